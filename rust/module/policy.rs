// SPDX-License-Identifier: GPL-2.0

//! Policies: setting one by an ioctl, an extended attribute or `chattr`, hints, and scrubbing.

#![forbid(unsafe_code)]

use crate::convert::{number, time, timestamp};
use crate::room::{wake, wake_after_read, with_room};
use crate::user::{copy_in, copy_out};
use crate::{call, Engine, File, Inode};
use engine::ioctl::PolicyInfo;
use engine::{Attributes, Changes, Compression, Placement, Policy};
use vfs::prelude::*;
use vfs::{flags, Lifetime};

fn attributes(inode: &Inode) -> Result<Attributes> {
    call(inode.super_block(), |engine| {
        engine.attributes(number(inode))
    })
}

/// Whether the contents of `file` are in chunks. One that cannot be read is taken not to be.
pub(crate) fn is_chunked(file: &Inode) -> bool {
    attributes(file).is_ok_and(|file| file.chunked)
}

/// Runs `set`, which changes the policy of `inode`. The caller has locked that, and has write
/// access.
#[inline(never)]
pub(crate) fn change(inode: &Inode, set: &dyn Fn(&Engine) -> engine::Result<Attributes>) -> Result {
    let sb = inode.super_block();
    let outcome = with_room(sb, || {
        inode.with_range_unmapped(0..u64::MAX, None, || call(sb, set))
    });
    if outcome.is_err() {
        // The policy may stand, and the next closing then goes on with the contents.
        inode.data().set_loose(true);
    }
    inode.set_changed(time(attributes(inode)?.changed));
    outcome.map(drop)
}

fn set(inode: &Inode, policy: Policy) -> Result {
    let now = timestamp(inode.now());
    change(inode, &|engine| {
        engine.set_policy(number(inode), policy, Some(now))
    })
}

pub(crate) fn describe(inode: &Inode) -> Result<PolicyInfo> {
    let Attributes {
        policy,
        chunked,
        unpacked,
        ..
    } = attributes(inode)?;
    Ok(PolicyInfo {
        numbers: policy.numbers(),
        pending: (chunked && unpacked).into(),
    })
}

pub(crate) fn request(file: &File, info: PolicyInfo) -> Result {
    file.require_owner()?;
    let policy = Policy::from_numbers(info.numbers)
        .filter(|_| info.pending == 0)
        .ok_or(EINVAL)?;
    file.with_write_access(|| file.inode().with_lock(|| set(file.inode(), policy)))
}

/// The compression that the `wanted` flags of `chattr` ask of `inode`, unless it has that.
#[inline(never)]
pub(crate) fn compression_for(inode: &Inode, wanted: u32) -> Result<Option<Compression>> {
    Ok(
        match (
            attributes(inode)?.policy.compress,
            wanted & flags::FS_COMPR_FL != 0,
        ) {
            (Compression::None, true) => Some(Compression::Zstd),
            (Compression::Lz4 | Compression::Zstd, false) => Some(Compression::None),
            _ => None,
        },
    )
}

/// Gives `inode` a `method` of compression and makes the other `changes` of a `chattr`, all or
/// none. What cannot be stored anew at once stays pending, and the call succeeds: its flags stand,
/// and cannot be undone.
#[inline(never)]
pub(crate) fn set_compression(inode: &Inode, method: Compression, changes: &Changes) -> Result {
    let (sb, file) = (inode.super_block(), number(inode));
    inode.with_range_unmapped(0..u64::MAX, None, || {
        call(sb, |engine| engine.set_compression(file, method, changes))?;
        let is_stored = || call(sb, |engine| engine.pack_tail(file)).is_ok_and(|it| !it.unpacked);
        if !inode.is_directory() && !is_stored() {
            inode.data().set_loose(true);
        }
        Ok(())
    })?;
    wake(sb);
    Ok(())
}

/// Passes on what `F_SET_RW_HINT` has said of `file`, which has just been written.
#[inline(always)]
pub(crate) fn follow_hint(file: &Inode) {
    let placement = match file.lifetime() {
        None => return,
        Some(Lifetime::Short) => Placement::Hot,
        Some(Lifetime::Middling) => Placement::Auto,
        Some(Lifetime::Long) => Placement::Cold,
    };
    // It is only a hint.
    _ = file
        .super_block()
        .data()
        .engine
        .hint(number(file), placement);
}

/// Does a step of a scrub. It heals unless the filesystem is read-only or frozen.
#[inline(never)]
pub(crate) fn scrub(inode: &Inode, argument: UserPtr) -> Result {
    let (sb, mut scrub) = (inode.super_block(), copy_in(argument)?);
    let mut step = |heals| call(sb, |engine| engine.scrub(number(inode), &mut scrub, heals));
    sb.if_writable(|| step(true))
        .unwrap_or_else(|| step(false))?;
    wake_after_read(sb);
    copy_out(argument, &scrub)
}
