// SPDX-License-Identifier: GPL-2.0

//! What differs between the supported kernel series. Kbuild sets `linux_7_2` when it builds for
//! Linux 7.2, and only this crate sees that setting.

use crate::bindings;
use kernel::prelude::*;

/// The kernel crate's prelude, with the error codes that it lacks in Linux 7.2.
pub mod prelude {
    pub use kernel::prelude::*;

    #[cfg(linux_7_2)]
    macro_rules! codes {
        ($($name:ident),*) => {$(
            #[allow(missing_docs)]
            // SAFETY: an `Error` has one field, of this size, which holds a negated errno.
            pub const $name: Error = unsafe { core::mem::transmute(-(crate::bindings::$name as i32)) };
        )*};
    }

    #[cfg(linux_7_2)]
    codes!(
        EBADE,
        EBADMSG,
        ELOOP,
        ENAMETOOLONG,
        ENODATA,
        ENOTEMPTY,
        EOPNOTSUPP,
        ESTALE,
        EUCLEAN
    );
}

/// Opens the block device at `path` for `sb` alone. The superblock is then told if the device is
/// removed. An error is returned as an error pointer.
///
/// # Safety
///
/// `sb` must be a superblock that is being filled or is mounted, and must stay until
/// [`release_device`].
pub(crate) unsafe fn open_device(
    path: &CStr,
    sb: *mut bindings::super_block,
) -> *mut bindings::file {
    // SAFETY: the superblock is valid, and the path is a C string.
    unsafe {
        let (path, mode) = (path.as_char_ptr(), bindings::helper_sb_open_mode(sb));
        #[cfg(linux_7_2)]
        return bindings::bdev_file_open_by_path(
            path,
            mode,
            sb.cast(),
            &raw const bindings::fs_holder_ops,
        );
        #[cfg(not(linux_7_2))]
        bindings::fs_bdev_file_open_by_path(path, mode, sb.cast(), sb)
    }
}

/// Keeps `bdev` from being frozen until [`allow_freeze`]. Returns false if it is frozen, or is
/// being frozen. Linux 7.2 cannot keep a freeze from beginning.
///
/// # Safety
///
/// `bdev` must be open.
pub(crate) unsafe fn deny_freeze(bdev: *mut bindings::block_device) -> bool {
    // SAFETY: the caller guarantees that the device is open.
    unsafe {
        #[cfg(linux_7_2)]
        return (&raw const (*bdev).bd_fsfreeze_count.counter).read_volatile() == 0;
        #[cfg(not(linux_7_2))]
        (bindings::bdev_deny_freeze(bdev) == 0)
    }
}

/// # Safety
///
/// `_bdev` must be open, and [`deny_freeze`] must have succeeded for it.
pub(crate) unsafe fn allow_freeze(_bdev: *mut bindings::block_device) {
    // SAFETY: the caller guarantees that the device is open, and that a freeze is denied.
    #[cfg(not(linux_7_2))]
    unsafe {
        bindings::bdev_allow_freeze(_bdev)
    };
}

/// # Safety
///
/// `file` must be a block device that was opened for `_sb`, and must not be used again.
pub(crate) unsafe fn release_device(file: *mut bindings::file, _sb: *mut bindings::super_block) {
    // SAFETY: the caller guarantees that `file` was opened for `_sb`, and is not used again.
    unsafe {
        #[cfg(linux_7_2)]
        bindings::bdev_fput(file);
        #[cfg(not(linux_7_2))]
        bindings::fs_bdev_file_release(file, _sb);
    }
}
