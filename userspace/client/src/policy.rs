// SPDX-License-Identifier: GPL-2.0

//! Policies, dictionaries and hints.

use crate::call::{address, call, checked};
use crate::{Placement, Policy, Scrub, Settings};
use grainfs_engine::ioctl::{NewDictionary, PolicyInfo, SettingsInfo};
use grainfs_engine::ioctl::{
    ADD_DICTIONARY, GET_POLICY, GET_SETTINGS, SCRUB, SET_POLICY, SET_SETTINGS, USE_DICTIONARY,
};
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

/// The policy of a file with its level of compression, and its dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SettingsState {
    /// The policy and the level.
    pub settings: Settings,
    /// See [`PolicyState::pending`].
    pub pending: bool,
    /// The number of the dictionary that the file uses, or that the directory hands on.
    pub dictionary: Option<u64>,
}

/// Like [`policy`], with the level and the dictionary.
pub fn settings(file: impl AsFd) -> Result<SettingsState> {
    let mut info = SettingsInfo::default();
    // SAFETY: the request writes one `SettingsInfo`.
    match unsafe { call(file.as_fd(), GET_SETTINGS, &mut info) } {
        // A module that has neither levels nor dictionaries lacks this request.
        Err(error) if error.raw_os_error() == Some(libc::ENOTTY) => {
            let state = policy(file)?;
            info = Settings::from(state.policy).into();
            info.policy.pending = state.pending.into();
        }
        outcome => outcome?,
    }
    Ok(SettingsState {
        settings: (info.settings()).ok_or(Error::from_raw_os_error(libc::EOPNOTSUPP))?,
        pending: info.policy.pending != 0,
        dictionary: Some(info.dictionary).filter(|&number| number != 0),
    })
}

/// Changes the settings that a `text` such as `compress=zstd:9` names, and keeps the other
/// settings. So only a text that names `protect=` can lower the protection. An unknown key or value
/// gives `EINVAL`.
pub fn change_policy(file: impl AsFd, text: impl AsRef<[u8]>) -> Result<()> {
    let present = settings(&file)?.settings;
    let changed = present.with(text.as_ref());
    let changed = changed.map_err(|_| Error::from_raw_os_error(libc::EINVAL))?;
    if changed == present.with_policy(changed.policy) {
        return set_policy(file, changed.policy);
    }
    // SAFETY: the request reads one `SettingsInfo`.
    unsafe { call(file.as_fd(), SET_SETTINGS, &mut SettingsInfo::from(changed)) }
}

/// Stores `bytes`, a dictionary of Zstandard of at most 512 KiB, and makes `file` use it as
/// [`use_dictionary`] does. Returns its number.
///
/// Whoever compresses with a dictionary can find out what it holds. So it should be `is_public`
/// only if every user may read all that it was trained on. Otherwise it serves only the files of
/// the user who owns `file`.
pub fn add_dictionary(file: impl AsFd, bytes: &[u8], is_public: bool) -> Result<u64> {
    let mut new = NewDictionary {
        bytes: address(bytes.as_ptr()),
        len: bytes.len().try_into().unwrap_or(u32::MAX),
        is_public: is_public.into(),
        number: 0,
    };
    // SAFETY: the request updates one `NewDictionary`, and reads at most `bytes`.
    unsafe { call(file.as_fd(), ADD_DICTIONARY, &mut new) }.map(|()| new.number)
}

/// Compresses `file` anew with the dictionary that `model` uses, or has a directory hand that on to
/// new files. The policy becomes `compress=zstd` if it has another method. It fails with `ENOENT`
/// if `model` has no dictionary, and with `EACCES` if that is for another user than the file's
/// owner.
pub fn use_dictionary(file: impl AsFd, model: impl AsFd) -> Result<()> {
    let mut descriptor = model.as_fd().as_raw_fd();
    // SAFETY: the request reads one `i32`.
    unsafe { call(file.as_fd(), USE_DICTIONARY, &mut descriptor) }
}

/// Replaces the whole policy of `file`, its protection included; [`change_policy`] changes single
/// settings. The contents are rewritten before this returns. Only the file's owner, or root, may
/// set its policy. A level of compression stays while the method does.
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
