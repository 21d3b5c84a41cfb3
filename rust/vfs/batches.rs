// SPDX-License-Identifier: GPL-2.0

//! Putting and getting whole files in an open directory, with the checks of `open`, `read`, `write`
//! and `close`.
//!
//! A file that is put must appear whole or not at all, so it is made as `O_TMPFILE` makes one: as
//! an orphan, which is deleted when it is closed, or at the next mount after a crash. Its dentry is
//! unhashed, so no lookup finds it. Unlike that of `O_TMPFILE`, the dentry has the file's final
//! name, so security modules, fanotify and IMA are asked about the real path. The file is opened
//! and written through the VFS, and only then linked into the directory.
//!
//! The directory is locked, and freezing is held off, only while the file is made and while it is
//! linked. Opening and writing can wait for a listener of fanotify, which may need either.

use crate::creation::Draft;
use crate::prelude::*;
use crate::{bindings, File, FileSystem, Inode};
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use kernel::error::{from_err_ptr, to_result};
use kernel::types::ScopeGuard;

/// The longest buffer of a get. One read moves less than 2 GiB.
const MAX_GET_BYTES: usize = 1 << 30;

/// A dentry that is released when this is dropped.
///
/// # Invariants
///
/// The pointer is a counted reference.
struct Dentry(NonNull<bindings::dentry>);

impl Drop for Dentry {
    fn drop(&mut self) {
        // SAFETY: the reference is ours, by the type invariant.
        unsafe { bindings::dput(self.0.as_ptr()) };
    }
}

/// Why a file is opened.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Read,
    /// Writing a file that the current task has just made.
    WriteNew,
}

/// An open regular file that has no descriptor.
///
/// # Invariants
///
/// The pointer is a counted reference, which is dropped in the system call that has opened the
/// file, with no lock of the VFS held.
struct OpenFile(*mut bindings::file);

impl OpenFile {
    /// Opens `path`, with the checks that `open` makes once it has found or made a regular file.
    ///
    /// # Safety
    ///
    /// `path` must be valid, and lead to a regular file. The caller must hold no lock of the VFS,
    /// now or when it drops the result.
    unsafe fn new(path: &bindings::path, purpose: Purpose) -> Result<Self> {
        // Whoever has made a file may write it, whatever its mode.
        let (flags, access, permission) = match purpose {
            Purpose::Read => (bindings::O_NONBLOCK, bindings::MAY_READ, bindings::MAY_READ),
            Purpose::WriteNew => (bindings::O_WRONLY, bindings::MAY_WRITE, 0),
        };
        // SAFETY: the caller promises a valid path with an inode. `dentry_open` gives a reference
        // or an error, and no other task has the new file.
        unsafe {
            to_result(bindings::inode_permission(
                bindings::helper_path_idmap(path),
                bindings::helper_path_inode(path),
                (bindings::MAY_OPEN | permission) as c_int,
            ))?;
            let flags = (flags | bindings::O_LARGEFILE) as c_int;
            // INVARIANT: the reference is new, and the caller promises to hold no lock.
            let file = Self(from_err_ptr(bindings::helper_dentry_open(path, flags))?);
            if purpose == Purpose::WriteNew {
                // IMA lets a file lack its hash only if the opening has made the file.
                (*file.0).f_mode |= bindings::HELPER_FMODE_CREATED;
            }
            to_result(bindings::helper_security_file_post_open(
                file.0,
                access as c_int,
            ))?;
            Ok(file)
        }
    }

    /// Reads the start of the file into the `len` bytes at `to`. Returns how many it has read, or
    /// the file's size if that is more than `len`.
    fn read_start(&self, to: UserPtr, len: usize) -> Result<u64> {
        let (mut iter, mut position) = (MaybeUninit::uninit(), 0);
        // SAFETY: the file is open, by the type invariant. `import_ubuf` checks the user's range,
        // and fills `iter` if it succeeds.
        unsafe {
            to_result(bindings::import_ubuf(
                bindings::READ as c_int,
                to.as_mut_ptr(),
                len,
                iter.as_mut_ptr(),
            ))?;
            // A read stops short before an error, which only the next read reports.
            loop {
                let read = bindings::vfs_iter_read(self.0, iter.as_mut_ptr(), &mut position, 0);
                to_result(read.min(0) as c_int)?;
                let size = bindings::helper_i_size_read((*self.0).f_inode);
                if position as usize == len {
                    return Ok(position.max(size) as u64);
                } else if read == 0 || position >= size {
                    return Ok(position as u64);
                }
            }
        }
    }

    /// Writes all of `contents` at the start of the file.
    fn write_all(&self, contents: &[u8]) -> Result {
        let mut position = 0;
        // A write stops short before an error, which only the next write reports.
        while let Some(rest @ [_, ..]) = contents.get(position as usize..) {
            // SAFETY: the file is open, by the type invariant, and `rest` is valid for its length.
            let written = unsafe {
                bindings::kernel_write(self.0, rest.as_ptr().cast(), rest.len(), &mut position)
            };
            to_result(written.min(0) as c_int)?;
            if written == 0 {
                return Err(EIO);
            }
        }
        Ok(())
    }
}

impl Drop for OpenFile {
    /// Closes the file at once, as `close` does. With `fput`, all the files of a batch would stay
    /// open until the call returns, and one that has failed would keep its space from the others.
    fn drop(&mut self) {
        // SAFETY: by the type invariant, the reference is ours, and no lock is held that releasing
        // the file could need.
        unsafe { bindings::__fput_sync(self.0) };
    }
}

impl<T: FileSystem> File<T> {
    pub(crate) fn path(&self) -> &bindings::path {
        // SAFETY: the file is valid, and the path of an open file never changes.
        unsafe { &*bindings::helper_file_path(self.as_raw()) }
    }

    fn idmap(&self) -> *mut bindings::mnt_idmap {
        // SAFETY: the path of an open file is valid.
        unsafe { bindings::helper_path_idmap(self.path()) }
    }

    /// Reads the start of the regular file `name` of this directory into the `len` bytes at `to`.
    /// Returns how many it has read, or the file's size if that is more than `len`.
    pub fn get(&self, name: &CStr, to: UserPtr, len: usize) -> Result<u64> {
        if name.to_bytes().contains(&b'/') || len > MAX_GET_BYTES {
            return Err(EINVAL);
        }
        let (directory, mut found) = (self.path(), bindings::path::default());
        // SAFETY: the directory's path is valid, and the name is a C string. Without flags, the
        // lookup follows no symlink.
        to_result(unsafe {
            bindings::vfs_path_lookup(
                directory.dentry,
                directory.mnt,
                name.as_char_ptr(),
                0,
                &mut found,
            )
        })?;
        // SAFETY: the lookup has given us the references of the path.
        let found = ScopeGuard::new_with_data(found, |path| unsafe { bindings::path_put(&path) });
        // SAFETY: a path that a lookup has found has an inode.
        let mode = unsafe { (*bindings::helper_path_inode(&*found)).i_mode };
        // The type is checked first, because merely opening a pipe or a device has effects.
        match u32::from(mode) & bindings::S_IFMT {
            bindings::S_IFREG => {
                // SAFETY: the path is valid and leads to a regular file. An ioctl holds no lock.
                unsafe { OpenFile::new(&found, Purpose::Read) }?.read_start(to, len)
            }
            bindings::S_IFDIR => Err(EISDIR),
            bindings::S_IFLNK => Err(ELOOP),
            _ => Err(EINVAL),
        }
    }

    /// Fails unless this is a directory of a writable mount that the current task may add names to.
    /// [`Self::put`] makes its own checks, so this only lets a batch fail as a whole.
    pub fn require_writable_directory(&self) -> Result {
        if !self.inode().is_directory() {
            return Err(ENOTDIR);
        }
        self.with_write_access(|| {
            let access = (bindings::MAY_WRITE | bindings::MAY_EXEC) as c_int;
            // SAFETY: the inode and the idmap of an open file are valid.
            to_result(unsafe {
                bindings::inode_permission(self.idmap(), self.inode().as_raw(), access)
            })?;
            T::check(self.inode().super_block())
        })
    }

    /// Makes the regular file `name` in this directory, with all of `contents`, or else makes
    /// nothing. It gives `EEXIST` if the name is taken.
    pub fn put(&self, name: &CStr, mode: u16, contents: &[u8]) -> Result {
        if !self.inode().is_directory() {
            return Err(ENOTDIR);
        }
        let dentry = self.make_orphan(name, mode, contents.len())?;
        let path = bindings::path {
            mnt: self.path().mnt,
            dentry: dentry.0.as_ptr(),
        };
        // SAFETY: this directory holds the mount, and `dentry` holds a regular file. No lock is
        // held between the steps of a put.
        let file = unsafe { OpenFile::new(&path, Purpose::WriteNew) }?;
        file.write_all(contents)?;
        // SAFETY: the dentry is from `make_orphan` for this directory, and has not been linked.
        unsafe { self.link_orphan(name, &dentry) }?;
        // A watcher that was told of the write itself could not open the file by its name yet.
        // SAFETY: the file is open.
        unsafe { bindings::helper_fsnotify_modify(file.0) };
        Ok(())
    }

    /// Calls `action` with the negative dentry of `name`, if the current task may add that name to
    /// this directory. Meanwhile, the directory is locked and its mount stays writable.
    pub(crate) fn with_vacant_name<R>(
        &self,
        name: &CStr,
        action: impl FnOnce(*mut bindings::dentry) -> Result<R>,
    ) -> Result<R> {
        // SAFETY: the directory is open, and the name is a C string. `start_creating` gives an
        // error, or a child that is valid, with the directory locked, until `end_creating`.
        self.with_write_access(|| unsafe {
            let directory = self.inode().as_raw();
            let vacant = bindings::helper_start_creating(self.as_raw(), name.as_char_ptr());
            let vacant = from_err_ptr(vacant)?;
            let outcome = to_result(bindings::may_create_dentry(self.idmap(), directory, vacant))
                .and_then(|()| action(vacant));
            bindings::helper_end_creating(vacant);
            outcome
        })
    }

    /// Makes the checks of `O_CREAT | O_EXCL` for a file `name` that is to have `size` bytes. Then
    /// makes the file, empty and without a link, and returns an unhashed dentry of that name for
    /// it.
    #[inline(never)]
    fn make_orphan(&self, name: &CStr, mode: u16, size: usize) -> Result<Dentry> {
        // A file with contents gets no set-id bit, even if its maker could keep one in a write.
        let kept = if size == 0 { 0o7777 } else { 0o1777 };
        let mode = mode & kept | bindings::S_IFREG as u16;
        let (directory, idmap) = (self.inode(), self.idmap());
        // SAFETY: the directory is open and locked, `vacant` is a negative child of it, and the
        // name is a C string. `Draft::make` gives a reference to a new inode, which
        // `d_instantiate_new` takes and unlocks.
        self.with_vacant_name(name, |vacant| unsafe {
            // The write would find this too, but would also send `SIGXFSZ`.
            if size > bindings::helper_file_size_limit() {
                return Err(EFBIG);
            }
            let parent = directory.as_raw();
            let mode = bindings::mode_strip_sgid(idmap, parent, mode);
            let mode = bindings::helper_mode_strip_umask(parent, mode);
            to_result(bindings::helper_security_path_mknod(
                self.path(),
                vacant,
                mode,
            ))?;
            to_result(bindings::helper_security_inode_create(parent, vacant, mode))?;

            let dentry = bindings::d_alloc_name(self.path().dentry, name.as_char_ptr());
            // INVARIANT: a new dentry has one reference, which is ours.
            let dentry = Dentry(NonNull::new(dentry).ok_or(ENOMEM)?);
            let name = &raw const (*vacant).__bindgen_anon_1.d_name;
            let inode = Draft::new(idmap, directory, name, mode)?.make(directory, None, 0, b"")?;
            Inode::<T>::from_raw(inode).set_link_count(0);
            bindings::d_instantiate_new(dentry.0.as_ptr(), inode);
            Ok(dentry)
        })
    }

    /// Links the file of `dentry` into this directory as `name`, and lets lookups find `dentry`.
    /// Another task can have taken the name since the file was made, which gives `EEXIST`.
    ///
    /// # Safety
    ///
    /// `dentry` must be from [`Self::make_orphan`] for this directory, and not be linked yet.
    #[inline(never)]
    unsafe fn link_orphan(&self, name: &CStr, dentry: &Dentry) -> Result {
        let (directory, dentry) = (self.inode(), dentry.0.as_ptr());
        // SAFETY: the caller promises a positive dentry of `T`. It and `vacant` are children of the
        // directory, whose lock is all that `d_move` needs within one directory.
        self.with_vacant_name(name, |vacant| unsafe {
            to_result(bindings::helper_try_break_deleg_for_create(
                directory.as_raw(),
            ))?;
            let file = Inode::<T>::from_raw((*dentry).d_inode);
            let _lock = file.lock().write(0);
            // After an error the name may exist all the same, so no dentry may say that it does
            // not.
            T::link(directory, name.to_bytes(), file).inspect_err(|_| bindings::d_drop(vacant))?;
            bindings::d_move(dentry, vacant);
            bindings::helper_fsnotify_create(directory.as_raw(), dentry);
            Ok(())
        })
    }
}
