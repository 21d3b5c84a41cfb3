// SPDX-License-Identifier: GPL-2.0

//! The callbacks of a regular file.

use crate::fault::Faults;
use crate::layout::END;
use crate::prelude::*;
use crate::user::transfer;
use crate::{
    bindings, status, FileSystem, Inode, Patience, Remap, SyncScope, UserSink, UserSource,
};
use core::marker::PhantomData;
use core::ops::{Range, RangeInclusive};
use kernel::error::{from_result, to_result};
use kernel::uaccess::UserPtr;

/// The modes of `fallocate`.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Fallocate {
    Allocate { keep_size: bool },
    Unshare { keep_size: bool },
    Zero { keep_size: bool },
    Punch,
    Collapse,
    Insert,
}

/// What a filesystem does for an open regular file.
pub trait FileOperations: Sized + 'static {
    /// The least and the most bytes of a write with `RWF_ATOMIC`. Both are powers of two.
    const ATOMIC_WRITES: RangeInclusive<u32>;

    /// Gives `sink` up to `len` bytes from `offset`, and returns how many. The inode is locked,
    /// shared.
    fn read(file: &Inode<Self>, offset: u64, len: usize, sink: &mut UserSink) -> Result<usize>;

    /// Stores up to `len` bytes of `source` at `offset`, and returns how many. The inode
    /// is locked. The filesystem must update the inode's size and times, and call
    /// [`Inode::written`].
    fn write(file: &Inode<Self>, offset: u64, len: usize, source: &mut UserSource)
        -> Result<usize>;

    /// Writes `bytes` at `offset`, completely or not at all, even if the power fails. The locking
    /// and the duties are the same as for [`Self::write`]. `patience` comes from
    /// [`UserSource::patience`].
    fn write_atomically(
        file: &Inode<Self>,
        offset: u64,
        bytes: &[u8],
        patience: Patience,
    ) -> Result;

    /// Applies `mode` to `range`. The inode is locked. The filesystem must update the
    /// inode's size and times, even after an error.
    fn fallocate(file: &Inode<Self>, mode: Fallocate, range: Range<u64>) -> Result;

    /// Makes the ranges of `request` share their contents. Both inodes are locked, and neither
    /// range is mapped. A deduplication fails with `EBADE` if the contents differ. A clone must
    /// update the size and the times of its target, even after an error.
    fn remap(request: &Remap<'_, Self>) -> Result;

    /// Whether [`Self::remap`] can move any block of `file`, and not only those of its range and at
    /// its end.
    fn is_remapped_whole(file: &Inode<Self>) -> bool;

    /// Returns the first offset from `offset` on that is in a hole if `hole` is set, and in data
    /// otherwise. The end of the file counts as a hole.
    fn seek(file: &Inode<Self>, offset: u64, hole: bool) -> Result<Option<u64>>;

    /// Tells the filesystem that a file which was open for writing has been closed.
    fn writer_closed(file: &Inode<Self>);

    /// Does the ioctl `command` on a regular file or a directory.
    fn ioctl(file: &File<Self>, command: u32, argument: UserPtr) -> Result;
}

/// An open file of `T`, during a call on it.
///
/// # Invariants
///
/// The file is valid, and its inode is an [`Inode<T>`].
pub struct File<T>(*mut bindings::file, PhantomData<T>);

impl<T: FileSystem> File<T> {
    /// The inode of the file.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: by the type invariant.
        unsafe { Inode::from_raw((*self.0).f_inode) }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::file {
        self.0
    }

    /// Fails with `EPERM` unless the current task owns the file, or may act as its owner.
    pub fn require_owner(&self) -> Result {
        // SAFETY: the file is valid.
        unsafe { bindings::helper_file_owner_or_capable(self.0) }
            .then_some(())
            .ok_or(EPERM)
    }

    /// Notifies the file's watchers that one of its attributes has changed.
    pub fn notify_attributes(&self) {
        // SAFETY: the file is valid.
        unsafe { bindings::helper_fsnotify_xattr(self.0) };
    }

    /// Runs `change` if the mount is writable. The mount stays writable and unfrozen until `change`
    /// returns.
    pub fn with_write_access<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: the file is valid.
        to_result(unsafe { bindings::mnt_want_write_file(self.0) })?;
        let result = change();
        // SAFETY: the file is valid, and `mnt_want_write_file` has succeeded for it.
        unsafe { bindings::mnt_drop_write_file(self.0) };
        result
    }
}

/// # Safety
///
/// Only the VFS may call this, for a file of `T`.
pub(crate) unsafe extern "C" fn ioctl<T: FileSystem>(
    file: *mut bindings::file,
    command: c_uint,
    argument: c_ulong,
) -> c_long {
    // INVARIANT: the caller holds the file during the call.
    status(T::ioctl(
        &File(file, PhantomData),
        command,
        UserPtr::from_addr(argument),
    )) as c_long
}

/// Handles `fsync`: flushes the stores through the file's mappings, and commits every change that
/// has been deferred.
///
/// # Safety
///
/// Only the VFS may call this, for a file of `T`.
pub(crate) unsafe extern "C" fn sync<T: FileSystem>(
    file: *mut bindings::file,
    first: i64,
    last: i64,
    _: c_int,
) -> c_int {
    // SAFETY: the file is valid, and of `T`.
    from_result(|| unsafe {
        let inode = Inode::<T>::from_raw((*file).f_inode);
        T::check(inode.super_block())?;
        to_result(bindings::file_write_and_wait_range(file, first, last))?;
        // Another task can have cleaned the pages, and still be waiting for the device.
        if inode.is_under_writeback() {
            inode.super_block().region().fence()?;
        }
        inode
            .super_block()
            .make_durable(SyncScope::Changes)
            .map(|()| 0)
    })
}

pub(crate) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(crate) const REGULAR: &'static bindings::file_operations = &bindings::file_operations {
        fop_flags: bindings::HELPER_FOP_MMAP_SYNC,
        llseek: Some(Self::seek),
        read_iter: Some(Self::read),
        write_iter: Some(Self::write),
        mmap_prepare: Some(Faults::<T>::prepare),
        get_unmapped_area: Some(bindings::thp_get_unmapped_area),
        fallocate: Some(Self::fallocate),
        remap_file_range: Some(crate::remap::remap_file_range::<T>),
        setlease: Some(bindings::generic_setlease),
        open: Some(Self::open),
        release: Some(Self::release),
        unlocked_ioctl: Some(ioctl::<T>),
        compat_ioctl: Some(bindings::helper_compat_ptr_ioctl),
        fsync: Some(sync::<T>),
        splice_read: Some(bindings::copy_splice_read),
        splice_write: Some(bindings::iter_file_splice_write),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn read(iocb: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> isize {
        // SAFETY: the request is valid and this task's, its file is a regular one of `T`, and
        // `iter` is its destination.
        from_result(|| unsafe {
            let (file, position) = ((*iocb).ki_filp, (*iocb).ki_pos.try_into()?);
            if bindings::helper_iov_iter_count(iter) == 0 {
                return Ok(0);
            }
            let inode = Inode::<T>::from_raw((*file).f_inode);
            let read = {
                let sink = &mut UserSink::new(iter, iocb);
                let _lock = inode.lock().take::<false>(sink.may_block())?;
                T::check(inode.super_block())?;
                let most =
                    usize::try_from(inode.size().saturating_sub(position)).unwrap_or(usize::MAX);
                transfer(sink, position, most, |offset, len, sink| {
                    T::read(inode, offset, len, sink)
                })
                .map_err(|error| sink.refusal(error))
            };
            bindings::helper_file_accessed(file);
            (*iocb).ki_pos += read? as i64;
            Ok(read? as isize)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn write(iocb: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> isize {
        // SAFETY: the request is valid and this task's, its file is a regular one of `T`, and
        // `iter` is its source. The inode is locked for the calls that need that.
        from_result(|| unsafe {
            let file = (*iocb).ki_filp;
            let inode = Inode::<T>::from_raw((*file).f_inode);
            let lock = inode
                .lock()
                .take::<true>((*iocb).ki_flags & bindings::HELPER_IOCB_NOWAIT == 0)?;
            inode.require_mutable()?;
            let wanted = bindings::helper_iov_iter_count(iter);
            let is_atomic = (*iocb).ki_flags & bindings::HELPER_IOCB_ATOMIC != 0;
            if is_atomic {
                let fits = u32::try_from(wanted).is_ok_and(|len| T::ATOMIC_WRITES.contains(&len));
                fits.then_some(()).ok_or(EINVAL)?;
                to_result(bindings::generic_atomic_write_valid(iocb, iter))?;
            }
            if let nothing_or_error @ ..=0 = bindings::generic_write_checks(iocb, iter) {
                return Ok(nothing_or_error);
            }
            to_result(bindings::file_remove_privs(file))?;
            let (position, source) = ((*iocb).ki_pos.try_into()?, &mut UserSource::new(iter, iocb));
            let written = if !is_atomic {
                transfer(source, position, usize::MAX, |offset, len, source| {
                    T::write(inode, offset, len, source)
                })
            } else {
                Self::write_atomically(inode, position, wanted, source)
            };
            let written = written.map_err(|error| source.refusal(error))?;
            (*iocb).ki_pos += written as i64;
            // Other writers can go on, and share the commit.
            drop(lock);
            let sb = inode.super_block();
            let is_durable =
                sb.data().commit_interval().is_none() && !sb.region().has_flush_hints();
            if !is_durable && bindings::helper_iocb_is_dsync(iocb) {
                sb.make_durable(SyncScope::Changes)?;
            }
            Ok(written as isize)
        })
    }

    /// Handles a write with `RWF_ATOMIC`. `len` is the length that the user asked for. If a limit
    /// has since cut `source` short, the write is refused.
    #[inline(never)]
    fn write_atomically(
        inode: &Inode<T>,
        offset: u64,
        len: usize,
        source: &mut UserSource,
    ) -> Result<usize> {
        if source.left() != len {
            return Err(EINVAL);
        }
        let patience = source.patience();
        source
            .with_all(|bytes| T::write_atomically(inode, offset, bytes, patience))
            .map(|()| len)
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: the inode and the file are valid and of `T`, and nothing else has the file yet.
        from_result(|| unsafe {
            T::check(Inode::<T>::from_raw(inode).super_block())?;
            (*file).f_mode |=
                bindings::HELPER_FMODE_DIRECT | bindings::HELPER_FMODE_CAN_ATOMIC_WRITE;
            Ok(bindings::generic_file_open(inode, file))
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn seek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: the file is valid, and a regular one of `T`.
        unsafe {
            if !matches!(whence as u32, bindings::SEEK_DATA | bindings::SEEK_HOLE) {
                return bindings::generic_file_llseek(file, offset, whence);
            }
            let inode = Inode::<T>::from_raw((*file).f_inode);
            let _lock = inode.lock().read();
            let from = u64::try_from(offset)
                .ok()
                .filter(|&from| from < inode.size())
                .ok_or(ENXIO);
            match from.and_then(|from| {
                T::seek(inode, from, whence as u32 == bindings::SEEK_HOLE)?.ok_or(ENXIO)
            }) {
                Ok(found) => bindings::vfs_setpos(
                    file,
                    found as i64,
                    (*inode.super_block().as_raw()).s_maxbytes,
                ),
                Err(error) => error.to_errno().into(),
            }
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`], with a range that it has checked.
    unsafe extern "C" fn fallocate(
        file: *mut bindings::file,
        flags: c_int,
        offset: i64,
        len: i64,
    ) -> c_long {
        let keep_size = flags as u32 & bindings::FALLOC_FL_KEEP_SIZE != 0;
        let mode = match flags as u32 & !bindings::FALLOC_FL_KEEP_SIZE {
            0 => Fallocate::Allocate { keep_size },
            bindings::FALLOC_FL_UNSHARE_RANGE => Fallocate::Unshare { keep_size },
            bindings::FALLOC_FL_ZERO_RANGE => Fallocate::Zero { keep_size },
            bindings::FALLOC_FL_PUNCH_HOLE => Fallocate::Punch,
            bindings::FALLOC_FL_COLLAPSE_RANGE => Fallocate::Collapse,
            bindings::FALLOC_FL_INSERT_RANGE => Fallocate::Insert,
            _ => return EOPNOTSUPP.to_errno() as c_long,
        };
        // SAFETY: the file is valid, and a regular one of `T`.
        let inode = unsafe { Inode::<T>::from_raw((*file).f_inode) };
        let (_lock, range) = (
            inode.lock().write(0),
            offset as u64..offset as u64 + len as u64,
        );
        let change = || T::fallocate(inode, mode, range.clone());
        let checked = || {
            // SAFETY: the file and its inode are valid, and the inode is locked.
            unsafe {
                if matches!(
                    mode,
                    Fallocate::Allocate { keep_size: false }
                        | Fallocate::Unshare { keep_size: false }
                        | Fallocate::Zero { keep_size: false }
                ) {
                    to_result(bindings::inode_newsize_ok(inode.as_raw(), offset + len))?;
                }
                to_result(bindings::file_remove_privs(file))?;
            }
            T::with_room(inode.super_block(), || match mode {
                Fallocate::Allocate { .. } => change(),
                Fallocate::Unshare { .. } | Fallocate::Zero { .. } | Fallocate::Punch => inode
                    .with_range_unmapped(range.start.min(inode.size())..range.end, None, change),
                Fallocate::Collapse | Fallocate::Insert => {
                    inode.with_range_unmapped(range.start..END, Some(range.start), change)
                }
            })
        };
        // SAFETY: the file is valid, and is one of `inode`.
        status(checked().and_then(|()| unsafe { inode.end_change_through(file) })) as c_long
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn release(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: the VFS passes a valid file.
        if unsafe { bindings::helper_file_is_writable(file) } {
            // SAFETY: the VFS passes a valid inode of `T`.
            T::writer_closed(unsafe { Inode::from_raw(inode) });
        }
        0
    }
}
