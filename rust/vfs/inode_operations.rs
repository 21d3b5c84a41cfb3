// SPDX-License-Identifier: GPL-2.0

//! The operations on an inode, and the callbacks for attributes and symlinks.

use crate::layout::END;
use crate::prelude::*;
use crate::xattr::{Acl, Xattrs};
use crate::{bindings, extents, Extent, FileSystem, Inode, InodeState, Listing, NewInode};
use crate::{RenameMode, SuperBlock, Time};
use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};
use kernel::error::{from_result, to_result};
use kernel::sync::aref::ARef;

/// What a filesystem does for an inode. The VFS has checked the permissions, and holds the locks
/// that `Documentation/filesystems/locking.rst` lists. When a method returns, the inodes in memory
/// must be up to date, and its change must be durable unless there is a
/// [`FileSystem::commit_interval`].
pub trait InodeOperations: Sized + 'static {
    /// Returns the file that `name` stands for in `directory`, if there is one. `creating` is a
    /// hint that the name will be created next if it is not found.
    fn lookup(
        directory: &Inode<Self>,
        name: &[u8],
        creating: bool,
    ) -> Result<Option<ARef<Inode<Self>>>>;

    /// Gives `listing` the entries of `directory` from the listing's position on, except `.` and
    /// `..`.
    fn list(directory: &Inode<Self>, listing: &mut Listing<'_>) -> Result;

    /// Creates a file of any kind, or, without a `name`, a regular file that has no link. Returns
    /// the new file's number and state.
    fn create(
        directory: &Inode<Self>,
        name: Option<&[u8]>,
        new: &NewInode<'_>,
    ) -> Result<(u64, InodeState)>;

    /// The file that has this `number` and `generation`, or else `ESTALE`.
    fn by_handle(sb: &SuperBlock<Self>, number: u64, generation: u32) -> Result<ARef<Inode<Self>>>;

    /// Returns the parent directory of `directory`.
    fn parent(directory: &Inode<Self>) -> Result<ARef<Inode<Self>>>;

    /// Calls `emit` with each extent that ends after `offset`, in order, until `emit` returns
    /// false. The extents are those of the extended attributes if `of_xattrs` is set, and those of
    /// the contents otherwise. No lock is held during `emit`.
    fn extents(
        inode: &Inode<Self>,
        of_xattrs: bool,
        offset: u64,
        emit: &mut dyn FnMut(Extent) -> Result<bool>,
    ) -> Result;

    /// Gives `file` another name.
    fn link(directory: &Inode<Self>, name: &[u8], file: &Inode<Self>) -> Result;

    /// Removes the name of `file`, which may be a directory.
    fn unlink(directory: &Inode<Self>, name: &[u8], file: &Inode<Self>) -> Result;

    /// Moves the name of `file` from `from` to `to`. `other` is the file that currently has the
    /// name `to`, if there is one.
    fn rename(
        from: (&Inode<Self>, &[u8]),
        to: (&Inode<Self>, &[u8]),
        file: &Inode<Self>,
        other: Option<&Inode<Self>>,
        mode: RenameMode<'_>,
    ) -> Result;

    /// Frees the file `number`, which has no link and no user left. The filesystem can be frozen or
    /// read-only, and this must not wait for a thaw.
    fn delete(sb: &SuperBlock<Self>, number: u64);

    /// Reads the target of `symlink` into `target`, whose length is the symlink's size.
    fn read_link(symlink: &Inode<Self>, target: &mut [u8]) -> Result;

    /// What `stat` shows beyond the inode in memory.
    fn extra(inode: &Inode<Self>) -> Result<Extra>;

    /// Stores all of `changes`, or none. The filesystem updates only the size of the inode in
    /// memory, and the caller updates the other attributes.
    fn change(inode: &Inode<Self>, changes: &Changes<'_>) -> Result;

    /// The project of `inode`.
    fn project(inode: &Inode<Self>) -> Result<Project>;

    /// Gives a regular file or a directory a `project`, and the change time `now`.
    fn set_project(inode: &Inode<Self>, project: Project, now: Time) -> Result;

    /// Stores the access `time`, which the inode in memory has already. It need not be durable
    /// before the filesystem is synchronized as a whole.
    fn accessed(inode: &Inode<Self>, time: Time) -> Result;
}

/// The attributes that an inode in memory does not keep.
pub struct Extra {
    /// The bytes that the file takes.
    pub allocated: u64,
    /// The flags of `chattr`, as bits from [`crate::flags`].
    pub flags: u32,
}

/// The project of a file, for project quotas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Project {
    /// The project's id.
    pub id: u32,
    /// Whether new files in this directory join the project.
    pub is_inherited: bool,
}

/// New values for some attributes.
#[derive(Default)]
#[allow(missing_docs)]
pub struct Changes<'a> {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub changed: Option<Time>,
    /// Any flags of `chattr`. The filesystem refuses the flags that it does not store.
    pub flags: Option<u32>,
    /// The name and the new value of the extended attribute that holds the file's access ACL, which
    /// must change with the mode.
    pub acl: Option<(&'a [u8], &'a [u8])>,
}

pub(crate) struct Tables<T>(PhantomData<T>);

impl<T: FileSystem> Tables<T> {
    /// The operations that every inode has.
    pub(crate) const PLAIN: &'static bindings::inode_operations = &bindings::inode_operations {
        setattr: Some(Self::setattr),
        getattr: Some(Self::getattr),
        update_time: Some(Self::update_time),
        listxattr: Some(Xattrs::<T>::list),
        get_inode_acl: Some(Xattrs::<T>::get_acl),
        set_acl: Some(Xattrs::<T>::set_acl),
        ..pin_init::zeroed()
    };

    /// The operations of a regular file, which a directory has too.
    pub(crate) const REGULAR: &'static bindings::inode_operations = &bindings::inode_operations {
        fiemap: Some(extents::fiemap::<T>),
        fileattr_get: Some(Self::get_flags),
        fileattr_set: Some(Self::set_flags),
        ..*Self::PLAIN
    };

    pub(crate) const SYMLINK: &'static bindings::inode_operations = &bindings::inode_operations {
        get_link: Some(Self::get_link),
        ..*Self::PLAIN
    };

    /// # Safety
    ///
    /// Only the VFS may call this, for a locked inode of `T`.
    unsafe extern "C" fn setattr(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        attr: *mut bindings::iattr,
    ) -> c_int {
        // SAFETY: the arguments are valid, the dentry is positive, `attr` is this task's, and the
        // inode is locked.
        from_result(|| unsafe {
            let inode = Inode::<T>::from_raw((*dentry).d_inode);
            // A file can have become immutable since it was opened. This is checked first, because
            // `setattr_prepare` can drop the file's capabilities.
            if (*inode.as_raw()).i_flags & bindings::S_IMMUTABLE != 0 {
                return Err(EPERM);
            }
            to_result(bindings::setattr_prepare(idmap, dentry, attr))?;
            let mut changes = Self::changes_of(idmap, inode, &*attr);
            // A truncation changes the mode only to drop the set-id bits, which no ACL holds.
            let is_chmod =
                |mode: &u16| changes.size.is_none() || (mode ^ inode.mode()) & 0o777 != 0;
            let acl = changes
                .mode
                .filter(is_chmod)
                .map(|mode| Acl::after_chmod(inode, mode));
            let acl = acl.transpose()?.flatten();
            changes.acl = acl
                .as_ref()
                .map(|(_, value)| (Acl::ACCESS, value.as_slice()));
            let (sb, change) = (inode.super_block(), || T::change(inode, &changes));
            match changes.size {
                Some(size) => T::with_room(sb, || {
                    inode.with_range_unmapped(size.min(inode.size())..END, Some(size), change)
                }),
                None if changes.acl.is_some() => T::with_room(sb, change),
                // The other attributes need no space. A transaction drops the set-id bits with
                // invalidate locks held, under which no room may be made.
                None => change(),
            }?;

            acl.as_ref().inspect(|(acl, _)| acl.cache_for_access(inode));
            // `setattr_copy` would take new times from the clock, and not the times that have been
            // stored, so the times are set separately.
            let times = bindings::ATTR_ATIME | bindings::ATTR_MTIME | bindings::ATTR_CTIME;
            let given =
                bindings::ATTR_ATIME_SET | bindings::ATTR_MTIME_SET | bindings::ATTR_CTIME_SET;
            let rest = bindings::iattr {
                ia_valid: (*attr).ia_valid & !(times | given),
                ..*attr
            };
            bindings::setattr_copy(idmap, inode.as_raw(), &rest);
            changes.accessed.inspect(|&time| inode.set_accessed(time));
            changes.modified.inspect(|&time| inode.set_modified(time));
            changes.changed.inspect(|&time| inode.set_changed(time));
            Ok(0)
        })
    }

    /// Returns the changes that `attr` asks for in `inode`, except the change to the ACL.
    ///
    /// # Safety
    ///
    /// `idmap` must be valid.
    unsafe fn changes_of<'a>(
        idmap: *mut bindings::mnt_idmap,
        inode: &Inode<T>,
        attr: &bindings::iattr,
    ) -> Changes<'a> {
        let (has, now) = (|bits: u32| attr.ia_valid & bits != 0, inode.now());
        // `truncate` leaves the times to the filesystem.
        let truncates = if has(bindings::ATTR_MTIME) {
            0
        } else {
            bindings::ATTR_SIZE
        };
        let time = |changes: u32, is_given: u32, given: Time| match has(is_given) {
            true => Some(given),
            false => has(changes).then_some(now),
        };
        // Only the holder of a delegation gives a change time, and that never goes back or into the
        // future.
        let delegated = Time::from(attr.ia_ctime).min(now).max(inode.changed());
        Changes {
            mode: has(bindings::ATTR_MODE).then_some(attr.ia_mode),
            uid: has(bindings::ATTR_UID).then(|| {
                // SAFETY: the arguments are valid, and `attr` has a user id.
                unsafe { bindings::helper_iattr_uid(idmap, inode.as_raw(), attr) }
            }),
            gid: has(bindings::ATTR_GID).then(|| {
                // SAFETY: the arguments are valid, and `attr` has a group id.
                unsafe { bindings::helper_iattr_gid(idmap, inode.as_raw(), attr) }
            }),
            size: has(bindings::ATTR_SIZE).then_some(attr.ia_size as u64),
            accessed: time(
                bindings::ATTR_ATIME,
                bindings::ATTR_ATIME_SET,
                attr.ia_atime.into(),
            ),
            modified: time(
                bindings::ATTR_MTIME | truncates,
                bindings::ATTR_MTIME_SET,
                attr.ia_mtime.into(),
            ),
            changed: time(
                bindings::ATTR_CTIME | truncates,
                bindings::ATTR_CTIME_SET,
                delegated,
            ),
            ..Changes::default()
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode of `T`.
    unsafe extern "C" fn get_flags(
        dentry: *mut bindings::dentry,
        out: *mut kernel::bindings::file_kattr,
    ) -> c_int {
        // SAFETY: the dentry is positive, and `out` is ours to fill.
        from_result(|| unsafe {
            let (inode, out) = (
                Inode::from_raw((*dentry).d_inode),
                out.cast::<bindings::file_kattr>(),
            );
            let (flags, project) = (T::extra(inode)?.flags, T::project(inode)?);
            let inherits = if project.is_inherited {
                bindings::FS_PROJINHERIT_FL
            } else {
                0
            };
            bindings::fileattr_fill_flags(out, flags | inherits);
            (*out).fsx_projid = project.id;
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for a locked inode of `T`.
    unsafe extern "C" fn set_flags(
        _: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        wanted: *mut kernel::bindings::file_kattr,
    ) -> c_int {
        from_result(|| {
            // SAFETY: the arguments are valid, and the dentry is positive.
            let (inode, wanted) = unsafe {
                (
                    Inode::<T>::from_raw((*dentry).d_inode),
                    &*wanted.cast::<bindings::file_kattr>(),
                )
            };
            let rest = bindings::file_kattr {
                fsx_projid: 0,
                ..*wanted
            };
            // SAFETY: `rest` is a valid reference.
            if unsafe { bindings::helper_fileattr_has_fsx(&rest) } {
                return Err(EOPNOTSUPP);
            }
            // Programs that put a tree in a project give its files the flag of its directories.
            let flags = wanted.flags & !bindings::FS_PROJINHERIT_FL;
            let project = Project {
                id: wanted.fsx_projid,
                is_inherited: flags != wanted.flags && inode.is_directory(),
            };
            let (old, now) = (T::extra(inode)?.flags, inode.now());
            let changes_project = project != T::project(inode)?;
            if old & flags & bindings::FS_IMMUTABLE_FL != 0 && (old != flags || changes_project) {
                return Err(EPERM);
            }
            let changes = Changes {
                flags: Some(flags),
                changed: Some(now),
                ..Changes::default()
            };
            if old != flags || !changes_project {
                T::with_room(inode.super_block(), || T::change(inode, &changes))?;
                inode.set_flags(flags);
                inode.set_changed(now);
            }
            if changes_project {
                T::set_project(inode, project, now)?;
                inode.set_changed(now);
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode of `T`.
    unsafe extern "C" fn getattr(
        idmap: *mut bindings::mnt_idmap,
        path: *const bindings::path,
        stat: *mut bindings::kstat,
        wanted: u32,
        _flags: c_uint,
    ) -> c_int {
        from_result(|| {
            // SAFETY: the arguments are valid, the dentry is positive, and `stat` is this task's.
            let (inode, stat) = unsafe {
                let inode = Inode::<T>::from_raw((*(*path).dentry).d_inode);
                bindings::generic_fillattr(idmap, wanted, inode.as_raw(), stat);
                (inode, &mut *stat)
            };
            let extra = match T::extra(inode) {
                // As on ext4, `stat` works after a shutdown, because programs that thaw or unmount
                // call it first.
                Err(_) if T::check(inode.super_block()).is_err() => {
                    stat.result_mask &= !bindings::STATX_BLOCKS;
                    return Ok(0);
                }
                extra => extra?,
            };
            (stat.blocks, stat.btime) = (extra.allocated.div_ceil(512), inode.born().into());
            stat.result_mask |= bindings::STATX_BTIME;
            // These attributes have the values of their flags.
            let shown = bindings::STATX_ATTR_IMMUTABLE
                | bindings::STATX_ATTR_APPEND
                | bindings::STATX_ATTR_NODUMP
                | bindings::STATX_ATTR_COMPRESSED;
            stat.attributes |= u64::from(extra.flags & shown);
            stat.attributes_mask |= u64::from(shown);
            let is_regular = u32::from(stat.mode) & bindings::S_IFMT == bindings::S_IFREG;
            if wanted & bindings::STATX_WRITE_ATOMIC != 0 && is_regular {
                let (least, most) = T::ATOMIC_WRITES.into_inner();
                // SAFETY: `stat` is ours to fill.
                unsafe { bindings::generic_fill_statx_atomic_writes(stat, least, most, 0) };
            }
            if wanted & bindings::STATX_DIOALIGN != 0 && is_regular {
                // Any alignment works for direct I/O, but programs expect to be told a device's
                // sector size.
                // SAFETY: the device is open.
                let sector = unsafe {
                    bindings::helper_bdev_logical_block_size(inode.super_block().region().bdev())
                };
                (stat.dio_mem_align, stat.dio_offset_align) = (sector, sector);
                stat.result_mask |= bindings::STATX_DIOALIGN;
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode of `T`.
    unsafe extern "C" fn update_time(
        raw: *mut bindings::inode,
        kind: bindings::fs_update_time,
        flags: c_uint,
    ) -> c_int {
        from_result(|| {
            // The only flag asks not to wait, and storing a time takes locks.
            if flags != 0 {
                return Err(EAGAIN);
            }
            // SAFETY: the inode is valid.
            let updated = unsafe { bindings::inode_update_time(raw, kind, flags) };
            if let unchanged_or_error @ ..=0 = updated {
                return Ok(unchanged_or_error);
            }
            // SAFETY: the caller holds a reference to the inode.
            let inode = unsafe { Inode::<T>::from_raw(raw) };
            if kind == bindings::fs_update_time_FS_UPD_ATIME {
                // SAFETY: the inode is valid.
                let accessed = unsafe { bindings::helper_inode_get_atime(raw) };
                return T::accessed(inode, accessed.into()).map(|()| 0);
            }
            let changes = Changes {
                // SAFETY: the inode is valid.
                modified: Some(unsafe { bindings::helper_inode_get_mtime(raw) }.into()),
                changed: Some(inode.changed()),
                ..Changes::default()
            };
            T::change(inode, &changes).map(|()| 0)
        })
    }

    /// Reads the target once, and leaves it in `i_link`, where path walks find it from then on.
    ///
    /// # Safety
    ///
    /// Only the VFS may call this, for a symlink of `T`.
    unsafe extern "C" fn get_link(
        dentry: *mut bindings::dentry,
        raw: *mut bindings::inode,
        _: *mut bindings::delayed_call,
    ) -> *const c_char {
        if dentry.is_null() {
            return ECHILD.to_ptr();
        }
        // SAFETY: outside an RCU walk the caller holds a reference. The field is aligned, and the
        // VFS only reads it, with `READ_ONCE`.
        let (inode, link) = unsafe {
            (
                Inode::<T>::from_raw(raw),
                AtomicPtr::from_ptr(&raw mut (*raw).__bindgen_anon_5.i_link),
            )
        };
        let read = || {
            let len = usize::try_from(inode.size())
                .ok()
                .filter(|&len| len < bindings::PATH_MAX as usize)
                .ok_or(ENAMETOOLONG)?;
            let mut target = KVec::from_elem(0u8, len + 1, GFP_KERNEL_ACCOUNT)?;
            T::read_link(inode, target.split_at_mut(len).0)?;
            Ok(
                match link.compare_exchange(
                    ptr::null_mut(),
                    target.as_mut_ptr(),
                    Ordering::AcqRel,
                    Ordering::Acquire,
                ) {
                    // The inode now owns the buffer, and frees it.
                    Ok(_) => target.into_raw_parts().0,
                    Err(earlier) => earlier,
                },
            )
        };
        read().unwrap_or_else(Error::to_ptr)
    }
}
