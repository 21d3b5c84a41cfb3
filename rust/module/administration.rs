// SPDX-License-Identifier: GPL-2.0

//! The ioctls that change a mounted filesystem as a whole: its size, its reserve and its records.

#![forbid(unsafe_code)]

use crate::exclusive::exclusively;
use crate::{call, errors, Engine, File, SuperBlock};
use core::sync::atomic::AtomicBool;
use engine::ioctl::Growth;
use engine::platform::{DataDevice, Medium};
use kernel::sync::{new_mutex, Mutex};
use vfs::library::require_admin;
use vfs::prelude::*;

/// What a mount keeps for an administrator's changes.
pub(crate) struct Administration {
    /// Lets one change run at a time. It is taken after write access, and before all else.
    pub(crate) turn: Pin<KBox<Mutex<()>>>,
    /// Whether the background work does the steps of a change of the data device.
    pub(crate) is_unattended: AtomicBool,
}

impl Administration {
    pub(crate) fn new(is_unattended: bool) -> Result<Self> {
        Ok(Self {
            turn: KBox::pin_init(new_mutex!(()), GFP_KERNEL)?,
            is_unattended: is_unattended.into(),
        })
    }
}

/// Runs `change` on the filesystem of `file` for an administrator, while no other such change runs.
pub(crate) fn administer<R>(
    file: &File,
    change: impl FnOnce(&SuperBlock) -> Result<R>,
) -> Result<R> {
    require_admin()?;
    let sb = file.inode().super_block();
    file.with_write_access(|| {
        let _turn = sb.data().administration.turn.lock();
        change(sb)
    })
}

/// Like [`call`], with the engine to itself.
pub(crate) fn call_exclusively<T>(
    sb: &SuperBlock,
    change: &mut dyn FnMut(&mut Engine) -> engine::Result<T>,
) -> Result<T> {
    exclusively(sb.data(), change)?.map_err(|error| errors::fail(sb, error))
}

#[inline(never)]
pub(crate) fn grow(sb: &SuperBlock, growth: Growth) -> Result {
    if growth.bytes != 0 {
        sb.follow_device_size()?;
    }
    call_exclusively(sb, &mut |engine| {
        let store = engine.store();
        let bytes = match growth.bytes {
            0 => engine.superblock().bytes(),
            Growth::WHOLE => store.device().medium().size(),
            bytes => bytes,
        };
        let data_bytes = match growth.data_bytes {
            0 => None,
            Growth::WHOLE => store
                .data()
                .and_then(|data| data.device())
                .map(DataDevice::size),
            bytes => Some(bytes),
        };
        engine.grow(bytes, data_bytes)
    })
}

pub(crate) fn reset_errors(sb: &SuperBlock, argument: u64) -> Result {
    match argument {
        0 => call(sb, Engine::reset_errors),
        _ => Err(EINVAL),
    }
}
