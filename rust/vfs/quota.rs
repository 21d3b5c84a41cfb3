// SPDX-License-Identifier: GPL-2.0

//! `quotactl`, for a filesystem that keeps its quotas in its own metadata.
//!
//! The superblock belongs to the initial user namespace, so the kernel's ids are the stored ones.

use crate::prelude::*;
use crate::{bindings, status, FileSystem, SuperBlock, SyncScope};
use core::marker::PhantomData;
use kernel::error::from_result;

/// What a quota applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum QuotaType {
    User,
    Group,
    Project,
}

/// Each type, in the order of its number, with the flags of `Q_XQUOTAON` for counting its usage and
/// for enforcing its limits.
const TYPES: [(QuotaType, u32, u32); 3] = [
    (
        QuotaType::User,
        bindings::FS_QUOTA_UDQ_ACCT,
        bindings::FS_QUOTA_UDQ_ENFD,
    ),
    (
        QuotaType::Group,
        bindings::FS_QUOTA_GDQ_ACCT,
        bindings::FS_QUOTA_GDQ_ENFD,
    ),
    (
        QuotaType::Project,
        bindings::FS_QUOTA_PDQ_ACCT,
        bindings::FS_QUOTA_PDQ_ENFD,
    ),
];

/// The usage and the limits of one resource. A limit of 0 is no limit.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Resource {
    pub used: u64,
    pub soft: u64,
    pub hard: u64,
    /// When the grace time ends, in seconds since 1970, or 0 if it is not running.
    pub deadline: i64,
}

/// New values for some of the limits of a [`Resource`].
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct LimitChanges {
    pub soft: Option<u64>,
    pub hard: Option<u64>,
    pub deadline: Option<i64>,
}

/// What a filesystem does for `quotactl`. In each pair, space in bytes comes first, and then files.
/// The VFS has checked the permissions, and the filesystem is not frozen during a change.
pub trait QuotaOperations: Sized + 'static {
    /// Whether usage is being counted. No other method is called unless it is.
    fn has_quotas(sb: &SuperBlock<Self>) -> bool;

    /// Whether the limits of `kind` are enforced, and its grace times in seconds.
    fn quota_rules(sb: &SuperBlock<Self>, kind: QuotaType) -> Result<(bool, [u32; 2])>;

    /// Sets whether the limits of `kind` are enforced.
    fn enforce_quotas(sb: &SuperBlock<Self>, kind: QuotaType, is_enforced: bool) -> Result;

    /// Sets those of the grace times of `kind` that are given.
    fn set_grace(sb: &SuperBlock<Self>, kind: QuotaType, seconds: [Option<u32>; 2]) -> Result;

    /// The usage and the limits of `id`.
    fn quota(sb: &SuperBlock<Self>, kind: QuotaType, id: u32) -> Result<[Resource; 2]>;

    /// The lowest id from `from` on that has usage or limits, with those.
    fn next_quota(
        sb: &SuperBlock<Self>,
        kind: QuotaType,
        from: u32,
    ) -> Result<Option<(u32, [Resource; 2])>>;

    /// Changes the limits of `id`.
    fn set_limits(
        sb: &SuperBlock<Self>,
        kind: QuotaType,
        id: u32,
        changes: [LimitChanges; 2],
    ) -> Result;
}

fn type_of(number: usize) -> Result<QuotaType> {
    TYPES.get(number).map(|it| it.0).ok_or(EINVAL)
}

fn type_and_id(id: bindings::kqid) -> Result<(QuotaType, u32)> {
    // SAFETY: each member of the union wraps one `u32`.
    Ok((type_of(id.type_ as usize)?, unsafe {
        id.__bindgen_anon_1.uid.val
    }))
}

fn encode([space, inodes]: [Resource; 2]) -> bindings::qc_dqblk {
    bindings::qc_dqblk {
        d_space: space.used,
        d_spc_softlimit: space.soft,
        d_spc_hardlimit: space.hard,
        d_spc_timer: space.deadline,
        d_ino_count: inodes.used,
        d_ino_softlimit: inodes.soft,
        d_ino_hardlimit: inodes.hard,
        d_ino_timer: inodes.deadline,
        ..pin_init::zeroed()
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// Lets `Q_GETFMT` succeed if usage is being counted. It answers with the one format that tells
    /// the quota tools to go through `quotactl` alone. The caller holds `s_umount` exclusively.
    pub(crate) fn announce_quotas(&self) {
        if T::has_quotas(self) {
            // SAFETY: the superblock is valid, and `quotactl` reads these fields under `s_umount`.
            unsafe { bindings::helper_sb_set_hidden_quota_format(self.as_raw()) };
        }
    }
}

pub(crate) struct Quotas<T>(PhantomData<T>);

impl<T: FileSystem> Quotas<T> {
    pub(crate) const OPERATIONS: &'static bindings::quotactl_ops = &bindings::quotactl_ops {
        quota_enable: Some(Self::set_enforcement::<true>),
        quota_disable: Some(Self::set_enforcement::<false>),
        quota_sync: Some(Self::sync),
        get_state: Some(Self::get_state),
        set_info: Some(Self::set_info),
        get_dqblk: Some(Self::get),
        get_nextdqblk: Some(Self::get_next),
        set_dqblk: Some(Self::set),
        ..pin_init::zeroed()
    };

    /// The superblock, if it counts usage.
    ///
    /// # Safety
    ///
    /// `raw` must be a mounted `T` for `'a`.
    unsafe fn counting<'a>(raw: *mut bindings::super_block) -> Result<&'a SuperBlock<T>> {
        // SAFETY: the caller guarantees that the superblock is a mounted `T`.
        let sb = unsafe { SuperBlock::from_raw(raw) };
        T::has_quotas(sb).then_some(sb).ok_or(ESRCH)
    }

    /// Turns the enforcement of limits on or off. As on ext4 with quotas in its metadata, counting
    /// cannot be turned off this way.
    ///
    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn set_enforcement<const ON: bool>(
        raw: *mut bindings::super_block,
        flags: c_uint,
    ) -> c_int {
        from_result(|| {
            // SAFETY: the superblock is of a mounted `T`.
            let sb = unsafe { Self::counting(raw) }?;
            if !ON && TYPES.iter().any(|&(_, counts, _)| flags & counts != 0) {
                return Err(EOPNOTSUPP);
            }
            for (kind, ..) in TYPES.into_iter().filter(|it| flags & it.2 != 0) {
                T::enforce_quotas(sb, kind, ON)?;
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn sync(raw: *mut bindings::super_block, _: c_int) -> c_int {
        // SAFETY: the superblock is of a mounted `T`.
        let sb = unsafe { Self::counting(raw) };
        status(sb.map_or(Ok(()), |sb| sb.make_durable(SyncScope::Changes)))
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn get_state(
        raw: *mut bindings::super_block,
        out: *mut bindings::qc_state,
    ) -> c_int {
        from_result(|| {
            let mut state: bindings::qc_state = pin_init::zeroed();
            // SAFETY: the superblock is of a mounted `T`.
            if let Ok(sb) = unsafe { Self::counting(raw) } {
                for (of_type, (kind, ..)) in state.s_state.iter_mut().zip(TYPES) {
                    let (is_enforced, [space, inodes]) = T::quota_rules(sb, kind)?;
                    let enforced = if is_enforced {
                        bindings::QCI_LIMITS_ENFORCED
                    } else {
                        0
                    };
                    of_type.flags = bindings::QCI_SYSFILE | bindings::QCI_ACCT_ENABLED | enforced;
                    (of_type.spc_timelimit, of_type.ino_timelimit) = (space, inodes);
                }
            }
            // SAFETY: `out` is ours to fill.
            unsafe { out.write(state) };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn set_info(
        raw: *mut bindings::super_block,
        kind: c_int,
        info: *mut bindings::qc_info,
    ) -> c_int {
        from_result(|| {
            // SAFETY: the superblock is of a mounted `T`, and `info` is valid during the call.
            let (sb, info) = unsafe { (Self::counting(raw)?, &*info) };
            let given = info.i_fieldmask as u32;
            let known = bindings::QC_SPC_TIMER | bindings::QC_INO_TIMER | bindings::QC_FLAGS;
            if given & !known != 0 || given & bindings::QC_FLAGS != 0 && info.i_flags != 0 {
                return Err(EINVAL);
            }
            let seconds = [
                (given & bindings::QC_SPC_TIMER != 0).then_some(info.i_spc_timelimit),
                (given & bindings::QC_INO_TIMER != 0).then_some(info.i_ino_timelimit),
            ];
            T::set_grace(sb, type_of(kind as usize)?, seconds).map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn get(
        raw: *mut bindings::super_block,
        id: bindings::kqid,
        out: *mut bindings::qc_dqblk,
    ) -> c_int {
        // SAFETY: the superblock is of a mounted `T`, and `out` is ours to fill.
        from_result(|| unsafe {
            let (kind, id) = type_and_id(id)?;
            out.write(encode(T::quota(Self::counting(raw)?, kind, id)?));
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn get_next(
        raw: *mut bindings::super_block,
        id: *mut bindings::kqid,
        out: *mut bindings::qc_dqblk,
    ) -> c_int {
        // SAFETY: the superblock is of a mounted `T`, `id` is valid and ours to change, each member
        // of its union wraps one `u32`, and `out` is ours to fill.
        from_result(|| unsafe {
            let (kind, from) = type_and_id(*id)?;
            let (found, quota) = T::next_quota(Self::counting(raw)?, kind, from)?.ok_or(ENOENT)?;
            (*id).__bindgen_anon_1.uid.val = found;
            out.write(encode(quota));
            Ok(0)
        })
    }

    /// Usage is always what the files take, so a new value for it is passed over.
    ///
    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn set(
        raw: *mut bindings::super_block,
        id: bindings::kqid,
        new: *mut bindings::qc_dqblk,
    ) -> c_int {
        use bindings::{
            QC_INO_HARD, QC_INO_SOFT, QC_INO_TIMER, QC_SPC_HARD, QC_SPC_SOFT, QC_SPC_TIMER,
        };
        from_result(|| {
            // SAFETY: the superblock is of a mounted `T`, and `new` is valid during the call.
            let (sb, new) = unsafe { (Self::counting(raw)?, &*new) };
            let has = |fields: u32| new.d_fieldmask as u32 & fields != 0;
            let limits = QC_SPC_SOFT | QC_SPC_HARD | QC_INO_SOFT | QC_INO_HARD;
            let usage = bindings::QC_SPACE | bindings::QC_INO_COUNT;
            if has(!(limits | QC_SPC_TIMER | QC_INO_TIMER | usage)) {
                return Err(EINVAL);
            }
            let space = LimitChanges {
                soft: has(QC_SPC_SOFT).then_some(new.d_spc_softlimit),
                hard: has(QC_SPC_HARD).then_some(new.d_spc_hardlimit),
                deadline: has(QC_SPC_TIMER).then_some(new.d_spc_timer),
            };
            let inodes = LimitChanges {
                soft: has(QC_INO_SOFT).then_some(new.d_ino_softlimit),
                hard: has(QC_INO_HARD).then_some(new.d_ino_hardlimit),
                deadline: has(QC_INO_TIMER).then_some(new.d_ino_timer),
            };
            let (kind, id) = type_and_id(id)?;
            T::set_limits(sb, kind, id, [space, inodes]).map(|()| 0)
        })
    }
}
