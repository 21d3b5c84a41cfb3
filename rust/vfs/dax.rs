// SPDX-License-Identifier: GPL-2.0

//! A block device's persistent memory, mapped whole.
//!
//! No Rust reference ever points into the region: other tasks and users' mappings change it at any
//! time. Bytes are only copied in and out, so a race gives wrong bytes and nothing worse.
//!
//! A page with a bad sector is refused whole, as the driver refuses it for DAX. A machine check
//! takes the whole page out of the kernel's mapping, however little of it is listed.

use crate::bindings;
use crate::host_flush::HostFlushes;
use crate::prelude::*;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use kernel::error::to_result;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::sync::{rcu, Arc};

pub(crate) const SECTOR: u64 = 512;
const PAGE: u64 = PAGE_SIZE as u64;

/// The memory of a DAX device.
///
/// # Invariants
///
/// - `dax` is a counted reference to the device.
/// - `disk` is a counted reference to the open block device, which starts at byte `start` of `dax`.
/// - `base` is valid for `size` bytes in any RCU read section that finds `gone` false, and so is
///   `bad_sectors`, the disk's list of them, unless it is null.
pub struct DaxRegion {
    dax: NonNull<bindings::dax_device>,
    disk: kernel::sync::aref::ARef<kernel::fs::File>,
    start: u64,
    gone: AtomicBool,
    base: *mut u8,
    /// It only rises, and never above `limit`.
    size: AtomicU64,
    /// The size that a partition could grow to, which is the rest of its disk.
    limit: u64,
    bad_sectors: *mut bindings::badblocks,
    /// The requests to the host, unless a fence alone makes stores durable.
    host_flushes: Option<HostFlushes>,
    /// Whether the region is made of NVDIMMs whose write queues can be drained on request.
    has_flush_hints: bool,
}

/// A superblock's use of a region. The filesystem can keep the region for longer, but would no
/// longer be told of the device's removal, so every access fails once the connection is dropped.
pub(crate) struct Connection(pub(crate) Arc<DaxRegion>);

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.disconnect();
    }
}

// SAFETY: the device and its mapping belong to no thread, and all access to them is by copying.
unsafe impl Send for DaxRegion {}
// SAFETY: the device and its mapping belong to no thread, and shared access only copies bytes in
// and out, so no reference into the region can be raced on.
unsafe impl Sync for DaxRegion {}

/// An RCU read section that has found a region's `gone` false.
struct Connected {
    _section: rcu::Guard,
}

/// A word at any address.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Word(u64);

/// Stores `bytes` at `to` a word at a time, in rising order. Patches are too short for a string
/// instruction to pay, and it would not keep the order.
///
/// # Safety
///
/// `to` must be in a region, and valid for the length of `bytes`.
#[inline(always)]
unsafe fn store_at(to: *mut u8, bytes: &[u8]) {
    let (from, len) = (bytes.as_ptr(), bytes.len());
    let Some(last) = len.checked_sub(8) else {
        for (at, &byte) in bytes.iter().enumerate() {
            // SAFETY: the offset is within the length.
            unsafe { to.add(at).write_volatile(byte) };
        }
        return;
    };
    // SAFETY: each caller passes an offset of at most `last`, and a `Word` needs no alignment.
    let copy_unaligned = |at: usize| unsafe {
        let word = from.add(at).cast::<Word>().read();
        to.add(at).cast::<Word>().write_volatile(word);
    };
    // A volatile store of a `Word` goes through the stack, which doubles the cost.
    // SAFETY: each caller passes an offset of at most `last`, at which `to` is aligned to a word.
    let copy_aligned = |at: usize| unsafe {
        let word = from.add(at).cast::<u64>().read_unaligned();
        to.add(at).cast::<u64>().write_volatile(word);
    };
    let mut at = (to as usize).wrapping_neg() % 8;
    // The first and the last word overlap their neighbours, unless they are aligned.
    if at != 0 {
        copy_unaligned(0);
    }
    let unrolled_end = at.wrapping_add(len.wrapping_sub(at) & !31);
    while at < unrolled_end {
        for word in 0..4 {
            copy_aligned(at.wrapping_add(8 * word));
        }
        at = at.wrapping_add(32);
    }
    while at <= last {
        copy_aligned(at);
        at = at.wrapping_add(8);
    }
    if at < len {
        copy_unaligned(last);
    }
}

impl DaxRegion {
    /// Maps all of the block device that `disk` has open. Fails with `EOPNOTSUPP` if the device has
    /// no DAX, or belongs to the device mapper. The device mapper can move its pages, and does not
    /// report the removal of the device below it.
    ///
    /// # Safety
    ///
    /// `disk` must be a block device, open for the caller's exclusive use. If the device is removed
    /// while the region is in use, the caller must [`Self::disconnect`] it before the removal ends.
    pub(crate) unsafe fn map(disk: &kernel::fs::File) -> Result<Self> {
        // SAFETY: the caller guarantees that `disk` is a block device.
        let (bdev, mut start) = (unsafe { bindings::file_bdev(disk.as_ptr()) }, 0);
        // SAFETY: `bdev` is open.
        if unsafe { bindings::helper_bdev_is_mapper(bdev) } {
            return Err(EOPNOTSUPP);
        }
        let host_flushes = HostFlushes::new()?;
        // SAFETY: `bdev` is open.
        let dax =
            unsafe { bindings::fs_dax_get_by_bdev(bdev, &mut start, ptr::null_mut(), ptr::null()) };
        let dax = NonNull::new(dax).ok_or(EOPNOTSUPP)?;
        // SAFETY: the reference was just taken, and `bdev` is open.
        let (synchronous, disk_bytes, bad_sectors) = unsafe {
            (
                bindings::dax_synchronous(dax.as_ptr()),
                bindings::helper_bdev_disk_bytes(bdev),
                (*(*bdev).bd_disk).bb.cast(),
            )
        };
        let (gone, base) = (AtomicBool::new(false), ptr::null_mut());
        // The driver offers forced unit access exactly if the region has a way to be flushed.
        // SAFETY: `bdev` is open.
        let has_flush_hints = synchronous && unsafe { bindings::helper_bdev_fua(bdev) };
        // INVARIANT: any pointer is valid for no bytes.
        let mut region = Self {
            dax,
            disk: disk.into(),
            start,
            gone,
            base,
            size: 0.into(),
            limit: disk_bytes.saturating_sub(start),
            bad_sectors,
            host_flushes: (!synchronous).then_some(host_flushes),
            has_flush_hints,
        };

        region.base = region.direct_access(0, 1)?.0;
        region.extend().map(|()| region)
    }

    /// Makes the region as large as its block device is now, if that is larger.
    pub(crate) fn extend(&self) -> Result {
        // SAFETY: the device is open.
        let bytes = unsafe { bindings::helper_bdev_nr_bytes(self.bdev()) };
        let (mut done, pages) = (
            self.size() >> PAGE_SHIFT,
            bytes.min(self.limit) >> PAGE_SHIFT,
        );
        while done < pages {
            let (next, count) = self.direct_access(done, pages - done)?;
            if next != self.base.wrapping_add((done << PAGE_SHIFT) as usize) {
                return Err(EOPNOTSUPP);
            }
            done += count;
        }
        // INVARIANT: the driver keeps the mapping at `base` until the device has been removed.
        self.size.fetch_max(pages << PAGE_SHIFT, Relaxed);
        Ok(())
    }

    /// The size that the region can reach.
    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    /// Returns the address of page `first`, and how many of `pages` are contiguous from there,
    /// which is at least one.
    fn direct_access(&self, first: u64, pages: u64) -> Result<(*mut u8, u64)> {
        let (mut address, first) = (
            ptr::null_mut(),
            ((self.start >> PAGE_SHIFT) + first) as c_ulong,
        );
        // The ordinary mode refuses the whole range for one bad sector, but only the accesses to
        // that sector's page should fail.
        let mode = bindings::dax_access_mode_DAX_RECOVERY_WRITE;
        // SAFETY: `dax` is referenced and read-locked, and the pages are those of the partition.
        let mapped = unsafe {
            let lock = bindings::dax_read_lock();
            let mapped = bindings::dax_direct_access(
                self.dax(),
                first,
                pages as c_long,
                mode,
                &mut address,
                ptr::null_mut(),
            );
            bindings::dax_read_unlock(lock);
            mapped
        };
        to_result(mapped.min(0) as c_int)?;
        (mapped > 0 && !address.is_null())
            .then_some((address.cast(), mapped as u64))
            .ok_or(EOPNOTSUPP)
    }

    /// Makes every access fail, and waits for those that have begun.
    pub(crate) fn disconnect(&self) {
        self.gone.store(true, Relaxed);
        // SAFETY: `synchronize_rcu` only requires that the caller may sleep.
        unsafe { bindings::synchronize_rcu() };
    }

    pub(crate) fn dax(&self) -> *mut bindings::dax_device {
        self.dax.as_ptr()
    }

    /// Where `len` bytes at `address` are on the DAX device, if they are whole pages of the region.
    pub(crate) fn device_offset(&self, address: u64, len: u64) -> Result<u64> {
        let inside = address
            .checked_add(len)
            .is_some_and(|end| end <= self.size());
        (inside && (address | len) % (1 << PAGE_SHIFT) == 0)
            .then_some(self.start + address)
            .ok_or(EIO)
    }

    pub(crate) fn bdev(&self) -> *mut bindings::block_device {
        // SAFETY: `disk` is an open block device, by the type invariant.
        unsafe { bindings::file_bdev(self.disk.as_ptr()) }
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Whether the device is write-protected.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the device is open.
        unsafe { bindings::helper_bdev_read_only(self.bdev()) }
    }

    /// Whether the driver knows of any bad sector.
    #[inline(always)]
    fn has_bad_sectors(&self, _connected: &Connected) -> bool {
        !self.bad_sectors.is_null()
            // SAFETY: the list is valid, by the type invariant. The driver can add to it at any
            // time.
            && unsafe { (&raw const (*self.bad_sectors).count).read_volatile() != 0 }
    }

    /// Returns the address of the first page that `range` touches and that has a bad sector. Not
    /// every machine survives reading such a page, and a store to one is lost.
    #[cold]
    #[inline(never)]
    fn first_bad_page(&self, connected: &Connected, range: Range<u64>) -> Option<u64> {
        if range.is_empty() || !self.has_bad_sectors(connected) {
            return None;
        }
        let start = range.start - range.start % PAGE;
        let (first, count) = (
            (self.start + start) / SECTOR,
            (range.end.next_multiple_of(PAGE) - start) / SECTOR,
        );
        let mut found = 0;
        // SAFETY: the list is valid, by the type invariant. It takes its own lock, and does not
        // sleep.
        let is_bad = unsafe {
            bindings::badblocks_check(self.bad_sectors, first, count, &mut found, &mut 0) != 0
        };
        is_bad.then(|| start + (found.saturating_sub(first) * SECTOR) / PAGE * PAGE)
    }

    /// The addresses of the pages that have a bad sector, in order.
    pub(crate) fn bad_pages(&self) -> impl Iterator<Item = u64> + '_ {
        let from = |start: u64| self.first_bad_page(&self.connected().ok()?, start..self.size());
        core::iter::successors(from(0), move |page| from(page + PAGE))
    }

    /// Whether a range touches no bad page. This returns true once the device is gone, and leaves
    /// the error to the accesses themselves.
    #[inline(always)]
    pub fn is_sound(&self, address: u64, len: usize) -> bool {
        self.with_range(address, len, drop).is_ok() || self.gone.load(Relaxed)
    }

    /// Keeps the device from going away while the result lives. Fails with `EIO` if it has gone.
    #[inline(always)]
    fn connected(&self) -> Result<Connected> {
        let section = rcu::read_lock();
        if self.gone.load(Relaxed) {
            return Err(EIO);
        }
        Ok(Connected { _section: section })
    }

    /// Calls `inspect`, which must not sleep, with a pointer into the direct map for the page at
    /// `address`. The page may be bad, so only its `struct page` may be looked at.
    #[inline(always)]
    pub(crate) fn with_page<T>(
        &self,
        address: u64,
        inspect: impl FnOnce(*mut u8) -> T,
    ) -> Result<T> {
        let _connected = self.connected()?;
        if address >= self.size() {
            return Err(EIO);
        }
        Ok(inspect(self.base.wrapping_add(address as usize)))
    }

    /// Calls `access`, which must not sleep, with a pointer that is valid for `len` bytes.
    #[inline(always)]
    pub(crate) fn with_range<T>(
        &self,
        address: u64,
        len: usize,
        access: impl FnOnce(*mut u8) -> T,
    ) -> Result<T> {
        let connected = self.connected()?;
        self.pointer_to(&connected, address, len).map(access)
    }

    /// A pointer that is valid for `len` bytes at `address` while the region is `connected`.
    #[inline(always)]
    fn pointer_to(&self, connected: &Connected, address: u64, len: usize) -> Result<*mut u8> {
        let end = address
            .checked_add(len as u64)
            .filter(|&end| end <= self.size())
            .ok_or(EIO)?;
        if self.has_bad_sectors(connected) && self.first_bad_page(connected, address..end).is_some()
        {
            return Err(EIO);
        }
        Ok(self.base.wrapping_add(address as usize))
    }

    /// Fills `buffer` from `address`. Poisoned memory gives `EIO`.
    #[inline]
    pub fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: a slice is valid for its length.
        unsafe { self.read_to(address, buffer.as_mut_ptr(), buffer.len()) }
    }

    /// Reads `len` bytes from `address`, or as many as fit, into the uninitialized `room`, and
    /// returns the bytes. Poisoned memory gives `EIO`.
    #[inline]
    pub fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        let (to, len) = (room.as_mut_ptr().cast::<u8>(), len.min(N));
        // SAFETY: the room has at least `len` bytes, and a read that succeeds has initialized them.
        unsafe {
            self.read_to(address, to, len)?;
            Ok(core::slice::from_raw_parts_mut(to, len))
        }
    }

    /// Like [`Self::fetch`], but returns the bytes after an error too. They are then zeros.
    #[inline]
    pub fn fetch_or_zero<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        let (to, len) = (room.as_mut_ptr().cast::<u8>(), len.min(N));
        // SAFETY: the room has at least `len` bytes. Either the read or the zeros initialize them.
        unsafe {
            let outcome = self.read_to(address, to, len);
            if outcome.is_err() {
                to.write_bytes(0, len);
            }
            (core::slice::from_raw_parts_mut(to, len), outcome)
        }
    }

    /// # Safety
    ///
    /// `to` must be valid for writing `len` bytes, and not in the region.
    #[inline(always)]
    unsafe fn read_to(&self, address: u64, to: *mut u8, len: usize) -> Result {
        let missed = self.with_range(address, len, |from| {
            // SAFETY: both pointers are valid for the length, and the ranges do not overlap.
            unsafe { bindings::helper_copy_mc_to_kernel(to.cast(), from.cast(), len) }
        })?;
        (missed == 0).then_some(()).ok_or(EIO)
    }

    /// Stores `bytes` through the cache. Aligned words are stored in order, each atomically.
    #[inline(always)]
    pub fn store(&self, address: u64, bytes: &[u8]) -> Result {
        // SAFETY: `to` is valid for the length.
        self.with_range(address, bytes.len(), |to| unsafe { store_at(to, bytes) })
    }

    /// Stores each piece that `next` gives at its address, as [`Self::store`] does. `next` must not
    /// sleep.
    #[inline(always)]
    pub fn store_each<'b>(&self, mut next: impl FnMut() -> Option<(u64, &'b [u8])>) -> Result {
        let connected = self.connected()?;
        while let Some((address, bytes)) = next() {
            let to = self.pointer_to(&connected, address, bytes.len())?;
            // SAFETY: `to` is valid for the length while `connected` lives.
            unsafe { store_at(to, bytes) };
        }
        Ok(())
    }

    /// Stores `bytes` as [`Self::store`] does, and then flushes their range as [`Self::flush`]
    /// does.
    #[inline(always)]
    pub fn store_and_flush(&self, address: u64, bytes: &[u8]) -> Result {
        // SAFETY: `to` is valid for the length, and `dax` is referenced.
        self.with_range(address, bytes.len(), |to| unsafe {
            store_at(to, bytes);
            bindings::dax_flush(self.dax.as_ptr(), to.cast(), bytes.len());
        })
    }

    /// Stores `bytes` past the cache, so they need no [`Self::flush`].
    #[inline]
    pub fn store_uncached(&self, address: u64, bytes: &[u8]) -> Result {
        self.with_range(address, bytes.len(), |to| {
            // SAFETY: both pointers are valid for the length, and a slice is never in the region.
            unsafe {
                bindings::helper_memcpy_flushcache(to.cast(), bytes.as_ptr().cast(), bytes.len())
            }
        })
    }

    /// Starts writing back the cache lines of a range.
    #[inline]
    pub fn flush(&self, address: u64, len: usize) -> Result {
        self.with_range(address, len, |start| {
            // SAFETY: `dax` is referenced, and the range is mapped.
            unsafe { bindings::dax_flush(self.dax.as_ptr(), start.cast(), len) }
        })
    }

    /// Waits until all that this task flushed has left the CPU. The next [`Self::fence`] of any
    /// task then covers it.
    #[inline]
    pub fn hand_over(&self) {
        // SAFETY: a barrier has no precondition.
        unsafe { bindings::helper_pmem_wmb() };
    }

    /// Waits until all that this task flushed is durable.
    #[inline]
    pub fn fence(&self) -> Result {
        self.hand_over();
        let Some(host_flushes) = &self.host_flushes else {
            return Ok(());
        };
        // SAFETY: the device is open.
        host_flushes.flush(|| to_result(unsafe { bindings::blkdev_issue_flush(self.bdev()) }))
    }

    /// Whether the region is a file of the host, which each fence must ask to write it out.
    pub fn needs_host_flushes(&self) -> bool {
        self.host_flushes.is_some()
    }

    /// Whether [`Self::drain`] has anything to do.
    #[inline]
    pub(crate) fn has_flush_hints(&self) -> bool {
        self.has_flush_hints
    }

    /// Writes to the NVDIMMs' flush hint addresses, if there are any, so that fenced stores leave
    /// the queues of the memory controller. Without flush hints, the platform is trusted to drain
    /// the queues when the power fails. This fails if a flush by the host has ever failed.
    #[inline]
    pub(crate) fn drain(&self) -> Result {
        if !self.has_flush_hints {
            return self
                .host_flushes
                .as_ref()
                .map_or(Ok(()), HostFlushes::check);
        }
        // SAFETY: the device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.bdev()) })
    }
}

impl Drop for DaxRegion {
    fn drop(&mut self) {
        // SAFETY: this gives up the reference of the type invariant.
        unsafe { bindings::fs_put_dax(self.dax(), ptr::null_mut()) };
    }
}
