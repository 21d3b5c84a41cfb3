// SPDX-License-Identifier: GPL-2.0

//! Policies and hints.

use crate::call::{call, checked};
use crate::{Placement, Policy, Scrub};
use grainfs_engine::ioctl::{PolicyInfo, GET_POLICY, SCRUB, SET_POLICY};
use std::io::{Error, Result};
use std::os::fd::{AsFd, AsRawFd};

const F_SET_RW_HINT: libc::c_int = 1036;

/// The policy of a file, and whether all of the file's contents follow it yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PolicyState {
    /// The policy.
    pub policy: Policy,
    /// Whether some contents are not currently stored as the policy asks. Either they have been
    /// stored to through a mapping that still exists, or a change of the policy is unfinished.
    pub pending: bool,
}

/// Reads the policy of a file or a directory.
pub fn policy(file: impl AsFd) -> Result<PolicyState> {
    let mut info = PolicyInfo::default();
    // SAFETY: the request writes one `PolicyInfo`.
    unsafe { call(file.as_fd(), GET_POLICY, &mut info) }?;
    let policy =
        Policy::from_numbers(info.numbers).ok_or(Error::from_raw_os_error(libc::EOPNOTSUPP))?;
    Ok(PolicyState {
        policy,
        pending: info.pending != 0,
    })
}

/// Changes the `settings` that a text such as `compress=zstd` names, and keeps the other settings.
/// So only a text that names `protect=` can lower the protection. An unknown key or value gives
/// `EINVAL`.
pub fn change_policy(file: impl AsFd, settings: impl AsRef<[u8]>) -> Result<()> {
    let changed = policy(&file)?.policy.with(settings.as_ref());
    set_policy(
        file,
        changed.map_err(|_| Error::from_raw_os_error(libc::EINVAL))?,
    )
}

/// Replaces the whole policy of `file`, its protection included; [`change_policy`] changes single
/// settings. The contents are rewritten before this returns. Only the file's owner, or root, may
/// set its policy.
pub fn set_policy(file: impl AsFd, policy: Policy) -> Result<()> {
    // SAFETY: the request reads one `PolicyInfo`.
    unsafe {
        call(
            file.as_fd(),
            SET_POLICY,
            &mut PolicyInfo {
                numbers: policy.numbers(),
                pending: 0,
            },
        )
    }
}

/// Hints where later writes to `file` belong, with `F_SET_RW_HINT`. The hint lasts while the kernel
/// keeps the inode in memory, and a placement in the file's policy overrides it.
pub fn hint(file: impl AsFd, placement: Placement) -> Result<()> {
    let lifetime: u64 = match placement {
        Placement::Auto => 1,
        Placement::Hot => 2,
        Placement::Cold => 4,
    };
    // SAFETY: the command reads one `u64`.
    checked(unsafe { libc::fcntl(file.as_fd().as_raw_fd(), F_SET_RW_HINT, &raw const lifetime) })
}

/// Checks and repairs the next parts of `file`, and adds the findings to `progress`. Returns
/// whether parts are left.
pub fn scrub(file: impl AsFd, progress: &mut Scrub) -> Result<bool> {
    // SAFETY: the request updates one `Scrub`.
    unsafe { call(file.as_fd(), SCRUB, progress) }.map(|()| progress.finished == 0)
}
