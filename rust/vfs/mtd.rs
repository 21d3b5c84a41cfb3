// SPDX-License-Identifier: GPL-2.0

//! Raw NAND flash, through the MTD layer.
//!
//! The functions of the MTD layer are looked up when a chip is opened, and are not linked, so the
//! module also loads on a kernel without MTD.

use crate::bindings::{self, erase_info, mtd_info};
use crate::prelude::*;
use crate::DeviceId;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use kernel::error::{from_err_ptr, to_result};

/// A function of another module, which stays loaded for as long as this lives.
///
/// # Invariants
///
/// `symbol_get` has given `call`, and `address` is its address.
struct Symbol<F> {
    call: F,
    address: *mut c_void,
}

impl<F> Drop for Symbol<F> {
    fn drop(&mut self) {
        // SAFETY: this gives up the reference that `symbol_get` took, by the type invariant.
        unsafe { bindings::helper_symbol_put_addr(self.address) };
    }
}

/// Evaluates to the [`Symbol`] that `$helper` finds. If there is none, the enclosing function
/// returns `ENODEV`.
macro_rules! find {
    ($helper:ident) => {{
        // SAFETY: the helper only looks a symbol up.
        let call = unsafe { bindings::$helper() }.ok_or(ENODEV)?;
        // INVARIANT: every helper that this macro is given calls `symbol_get`.
        Symbol {
            call,
            address: call as *mut c_void,
        }
    }};
}

type Transfer<T> = unsafe extern "C" fn(*mut mtd_info, i64, usize, *mut usize, T) -> c_int;
type OfBlock = unsafe extern "C" fn(*mut mtd_info, i64) -> c_int;

/// A chip of single-level cells, or a partition of one, that one filesystem has to itself.
///
/// # Invariants
///
/// `get_mtd_device` has returned `mtd`. `claim` is null, or a directory that this value has created
/// in the device's sysfs directory.
pub struct NandDevice {
    mtd: NonNull<mtd_info>,
    claim: *mut bindings::kobject,
    /// The N of `/dev/mtdN`.
    number: u32,
    read_only: bool,
    put: Symbol<unsafe extern "C" fn(*mut mtd_info)>,
    read: Symbol<Transfer<*mut u8>>,
    write: Symbol<Transfer<*const u8>>,
    erase: Symbol<unsafe extern "C" fn(*mut mtd_info, *mut erase_info) -> c_int>,
    is_bad: Symbol<OfBlock>,
    mark_bad: Symbol<OfBlock>,
}

// SAFETY: an MTD device does its own locking, and may be used and released from any thread.
unsafe impl Send for NandDevice {}
// SAFETY: an MTD device does its own locking, so several threads may use it at once.
unsafe impl Sync for NandDevice {}

/// The minor number of the node at `path`, if that is one of an MTD device.
pub(crate) fn minor_at(path: &CStr) -> Result<Option<u32>> {
    let mut found = MaybeUninit::uninit();
    // SAFETY: the path is a C string. A lookup that succeeds fills `found`, with an inode that
    // stays valid until it is put.
    unsafe {
        let flags = bindings::HELPER_LOOKUP_FOLLOW;
        to_result(bindings::kern_path(
            path.as_char_ptr(),
            flags,
            found.as_mut_ptr(),
        ))?;
        let minor = bindings::helper_inode_mtd_minor(bindings::helper_path_inode(found.as_ptr()));
        bindings::path_put(found.as_ptr());
        Ok(minor.try_into().ok())
    }
}

impl NandDevice {
    /// Opens the node at `path` for `holder`. Returns `None` if the node is not an MTD device.
    /// Fails with `EOPNOTSUPP` for flash other than SLC NAND, and with `EBUSY` if the device has
    /// another user that the MTD layer counts.
    ///
    /// MTD has no exclusive open, so a directory named `holder` in the device's sysfs directory
    /// shows later callers that the device is taken.
    #[inline(never)]
    pub fn open(path: &CStr, holder: &CStr) -> Result<Option<Self>> {
        let Some(minor) = minor_at(path)? else {
            return Ok(None);
        };
        let (get, put) = (
            find!(helper_find_get_mtd_device),
            find!(helper_find_put_mtd_device),
        );
        let (read, write) = (find!(helper_find_mtd_read), find!(helper_find_mtd_write));
        let (erase, is_bad) = (
            find!(helper_find_mtd_erase),
            find!(helper_find_mtd_block_isbad),
        );
        let mark_bad = find!(helper_find_mtd_block_markbad);
        // SAFETY: the MTD module is loaded. Given a null pointer, `get_mtd_device` looks the device
        // up by number. Each device has two minor numbers, of which the odd one is read-only.
        let mtd = from_err_ptr(unsafe { (get.call)(ptr::null_mut(), (minor / 2) as c_int) })?;
        let (mtd, claim) = (NonNull::new(mtd).ok_or(ENODEV)?, ptr::null_mut());
        let (number, read_only) = (minor / 2, minor % 2 == 1);
        // INVARIANT: `get_mtd_device` has just returned `mtd`, and `claim` is null.
        let mut this = Self {
            mtd,
            claim,
            number,
            read_only,
            put,
            read,
            write,
            erase,
            is_bad,
            mark_bad,
        };
        // SAFETY: the device is open.
        if !unsafe { bindings::helper_mtd_is_slc_nand(this.raw()) } {
            return Err(EOPNOTSUPP);
        }
        // SAFETY: the device is open, so its folder is there. The name is a C string, and a null
        // node may be put. The device's lock is released on every path.
        let is_busy = unsafe {
            bindings::helper_mtd_lock(this.raw());
            let folder = bindings::helper_mtd_kobject(this.raw());
            let other = bindings::helper_kobject_find(folder, holder.as_char_ptr());
            bindings::kernfs_put(other);
            // One reference is the device's registration, and one is ours. The references to a
            // whole chip are not always counted.
            let is_busy = !other.is_null() || bindings::helper_mtd_references(this.raw()) > 2;
            if !is_busy {
                // INVARIANT: `claim` is created here, in the device's sysfs directory.
                this.claim = bindings::kobject_create_and_add(holder.as_char_ptr(), folder);
            }
            bindings::helper_mtd_unlock(this.raw());
            is_busy
        };
        (!this.claim.is_null())
            .then_some(Some(this))
            .ok_or(if is_busy { EBUSY } else { ENOMEM })
    }

    fn raw(&self) -> *mut mtd_info {
        self.mtd.as_ptr()
    }

    /// Which device this is.
    pub fn id(&self) -> DeviceId {
        DeviceId::Mtd(self.number)
    }

    /// The size of the device in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: the device is open.
        unsafe { bindings::helper_mtd_size(self.raw()) }
    }

    /// The size of a page in bytes.
    pub fn page_size(&self) -> u32 {
        // SAFETY: the device is open.
        unsafe { bindings::helper_mtd_writesize(self.raw()) }
    }

    /// The size of an erase block in bytes.
    pub fn erase_size(&self) -> u32 {
        // SAFETY: the device is open.
        unsafe { bindings::helper_mtd_erasesize(self.raw()) }
    }

    /// Whether the device is write-protected, or was opened through its read-only node.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the device is open.
        self.read_only || !unsafe { bindings::helper_mtd_is_writable(self.raw()) }
    }

    /// Fills `buffer` from `address`. `EUCLEAN` means that the buffer was filled, but that many
    /// bits had to be corrected.
    pub fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        let (address, mut done) = (address.try_into()?, 0);
        // SAFETY: the device is open, and checks the range. The pointer and the length are a
        // slice's.
        let status = unsafe {
            (self.read.call)(
                self.raw(),
                address,
                buffer.len(),
                &mut done,
                buffer.as_mut_ptr(),
            )
        };
        if done == buffer.len() {
            to_result(status)
        } else {
            Err(EIO)
        }
    }

    /// Programs `bytes` at `address`. `EIO` means that the chip failed to program them.
    pub fn write(&self, address: u64, bytes: &[u8]) -> Result {
        let (address, mut done) = (address.try_into()?, 0);
        // SAFETY: the device is open, and checks the range. The pointer and the length are a
        // slice's.
        to_result(unsafe {
            (self.write.call)(self.raw(), address, bytes.len(), &mut done, bytes.as_ptr())
        })?;
        (done == bytes.len()).then_some(()).ok_or(EIO)
    }

    /// Erases the block at `address`. `EIO` means that the chip failed to erase it.
    pub fn erase(&self, address: u64) -> Result {
        let mut request = erase_info {
            addr: address,
            len: self.erase_size().into(),
            fail_addr: 0,
        };
        // SAFETY: the device is open, checks the range, and is done with the request when it
        // returns.
        to_result(unsafe { (self.erase.call)(self.raw(), &mut request) })
    }

    /// Whether the block at `address` is marked as bad.
    pub fn is_bad(&self, address: u64) -> Result<bool> {
        // SAFETY: the device is open, and checks the address.
        let status = unsafe { (self.is_bad.call)(self.raw(), address.try_into()?) };
        to_result(status).map(|()| status > 0)
    }

    /// Marks the block at `address` as bad.
    pub fn mark_bad(&self, address: u64) -> Result {
        // SAFETY: the device is open, and checks the address.
        to_result(unsafe { (self.mark_bad.call)(self.raw(), address.try_into()?) })
    }
}

impl Drop for NandDevice {
    fn drop(&mut self) {
        // SAFETY: `claim` and `mtd` are ours, by the type invariant, and the `kobject` functions
        // accept a null pointer. Neither field is used again, and the symbols are put only after
        // this call.
        unsafe {
            bindings::kobject_del(self.claim);
            bindings::kobject_put(self.claim);
            (self.put.call)(self.raw());
        }
    }
}
