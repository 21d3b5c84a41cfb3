// SPDX-License-Identifier: GPL-2.0

//! Read-only numbers under `/sys/fs/<filesystem>/<device>/`.

use crate::prelude::*;
use crate::{bindings, FileSystem};
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::types::Opaque;

/// A directory of sysfs.
///
/// # Invariants
///
/// This value owns a reference to the `kobject`, which `kobject_create_and_add` has made.
pub(crate) struct Folder(NonNull<bindings::kobject>);

impl Folder {
    /// # Safety
    ///
    /// `name` must be a C string, and `parent` a live `kobject`.
    unsafe fn new(name: *const c_char, parent: *mut bindings::kobject) -> Result<Self> {
        // SAFETY: the caller guarantees that `name` is a C string and `parent` is live. The new
        // `kobject` takes a reference to its parent.
        NonNull::new(unsafe { bindings::kobject_create_and_add(name, parent) })
            .map(Self)
            .ok_or(ENOMEM)
    }

    /// Creates `/sys/fs/<name>`, with the empty `.quota_file` that the quota tools can be pointed
    /// to. It is hidden, because scripts take each entry there for a device.
    pub(crate) fn of_filesystem(name: &CStr) -> Result<Self> {
        // SAFETY: `fs_kobj` is set once, before any module is loaded, and is never freed.
        let this = unsafe { Self::new(name.as_char_ptr(), bindings::fs_kobj) }?;
        // SAFETY: the folder is live, and takes its files with it when it is deleted.
        to_result(unsafe { bindings::helper_sysfs_create_quota_file(this.0.as_ptr()) })?;
        Ok(this)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // SAFETY: the reference is ours. Deleting the `kobject` first waits for the readers of its
        // files.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}

#[repr(C)]
struct Attribute<T> {
    raw: Opaque<bindings::kobj_attribute>,
    data: *const T,
    index: usize,
}

/// The files of one mount.
///
/// # Invariants
///
/// Each attribute's `data` is valid, and `attributes` does not change, while `_folder` lives.
pub(crate) struct Counters<T> {
    // The folder is dropped first, because its files point into the attributes.
    _folder: Folder,
    _attributes: KVec<Attribute<T>>,
}

impl<T: FileSystem> Counters<T> {
    /// Shows the counters of `data` in a new directory `name` of `parent`.
    ///
    /// # Safety
    ///
    /// `name` must be a C string, and `data` must stay valid until the result is dropped.
    pub(crate) unsafe fn new(parent: &Folder, name: *const c_char, data: *const T) -> Result<Self> {
        let mut attributes = KVec::new();
        for (index, name) in T::counter_names().enumerate() {
            let mut raw: bindings::kobj_attribute = pin_init::zeroed();
            (raw.attr.name, raw.attr.mode) = (name.as_char_ptr(), 0o444);
            #[cfg(linux_7_2)]
            let show = &mut raw.show;
            #[cfg(not(linux_7_2))]
            // SAFETY: the union is zeroed, which is `None` for each of its fields.
            let show = unsafe { &mut raw.__bindgen_anon_1.show };
            *show = Some(Self::show);
            // SAFETY: the attribute is valid, and ours.
            unsafe { bindings::helper_sysfs_attr_init(&mut raw.attr) };
            attributes.push(
                Attribute {
                    raw: Opaque::new(raw),
                    data,
                    index,
                },
                GFP_KERNEL,
            )?;
        }
        // SAFETY: `parent` is live, and the caller guarantees that `name` is a C string.
        let folder = unsafe { Folder::new(name, parent.0.as_ptr()) }?;
        let this = Self {
            _folder: folder,
            _attributes: attributes,
        };
        for attribute in &this._attributes {
            let (folder, raw) = (this._folder.0.as_ptr(), attribute.raw.get().cast());
            // SAFETY: the folder is live, and the attribute stays where it is until the folder is
            // deleted.
            to_result(unsafe { bindings::sysfs_create_file_ns(folder, raw, core::ptr::null()) })?;
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// Only sysfs may call this, for an attribute that [`Self::new`] has made.
    unsafe extern "C" fn show(
        _: *mut bindings::kobject,
        attribute: *mut bindings::kobj_attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: `attribute` is the first field of an `Attribute<T>`, whose data is valid by the
        // type invariant. `page` is the buffer of this read, and the format fits the argument.
        unsafe {
            let attribute = &*attribute.cast::<Attribute<T>>();
            let value: u64 = (*attribute.data).counter(attribute.index);
            bindings::sysfs_emit(page, c"%llu\n".as_char_ptr(), value) as isize
        }
    }
}
