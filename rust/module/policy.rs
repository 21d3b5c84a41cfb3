// SPDX-License-Identifier: GPL-2.0

//! Policies: setting one by an ioctl, an extended attribute or `chattr`, dictionaries, hints, and
//! scrubbing.

#![forbid(unsafe_code)]

use crate::convert::{number, time, timestamp};
use crate::room::with_room;
use crate::user::{copy_in, copy_list, copy_out};
use crate::wake::{call_to_read, wake};
use crate::{call, Engine, File, Inode};
use core::cell::Cell;
use engine::ioctl::{List, NewDictionary, PolicyInfo, SettingsInfo};
use engine::{
    Attributes, Changes, Compression, InodeNo, Placement, Policy, Timestamp, MAX_DICTIONARY,
};
use vfs::prelude::*;
use vfs::{flags, Lifetime};

fn attributes(inode: &Inode) -> Result<Attributes> {
    call(inode.super_block(), |engine| {
        engine.attributes(number(inode))
    })
}

/// Whether the contents of `file` are stored in chunks. Returns false if the inode cannot be read.
pub(crate) fn is_chunked(file: &Inode) -> bool {
    attributes(file).is_ok_and(|file| file.chunked)
}

/// Runs `set`, which changes the policy of `inode`. The caller has locked the inode, and has write
/// access to the mount.
#[inline(never)]
pub(crate) fn change(inode: &Inode, set: &dyn Fn(&Engine) -> engine::Result<Attributes>) -> Result {
    let sb = inode.super_block();
    let outcome = with_room(sb, || {
        inode.with_range_unmapped(0..u64::MAX, None, || call(sb, set))
    });
    if outcome.is_err() {
        // The new policy may have been stored despite the error. The next close of the file then
        // goes on converting the contents.
        inode.data().history.set_loose(true);
    }
    inode.set_changed(time(attributes(inode)?.changed));
    outcome.map(drop)
}

/// Runs `set` with the present time as [`change`] does, for an ioctl on `file`. The caller has
/// checked that its owner asks, before it has looked at the argument.
fn request(
    file: &File,
    set: &dyn Fn(&Engine, InodeNo, Timestamp) -> engine::Result<Attributes>,
) -> Result {
    let inode = file.inode();
    let locked = || {
        let now = timestamp(inode.now());
        change(inode, &|engine| set(engine, number(inode), now))
    };
    file.with_write_access(|| inode.with_lock(locked))?;
    inode.end_change().map(|()| file.notify_attributes())
}

#[inline(never)]
pub(crate) fn set_policy(file: &File, info: PolicyInfo) -> Result {
    file.require_owner()?;
    let policy = Policy::from_numbers(info.numbers).filter(|_| info.pending == 0);
    let policy = policy.ok_or(EINVAL)?;
    request(file, &|engine, file, now| {
        engine.set_policy(file, policy, Some(now))
    })
}

#[inline(never)]
pub(crate) fn set_settings(file: &File, info: SettingsInfo) -> Result {
    file.require_owner()?;
    let settings = info.requested().ok_or(EINVAL)?;
    request(file, &|engine, file, now| {
        engine.set_settings(file, settings, Some(now))
    })
}

#[inline(never)]
pub(crate) fn use_dictionary(file: &File, descriptor: i32) -> Result {
    file.require_owner()?;
    let model = file.neighbour(descriptor)?;
    request(file, &|engine, file, now| {
        let dictionary = engine.dictionary_of(number(&model))?;
        engine.use_dictionary(file, dictionary.ok_or(engine::Error::NotFound)?, now)
    })
}

#[inline(never)]
pub(crate) fn add_dictionary(file: &File, argument: UserPtr) -> Result {
    file.require_owner()?;
    let new: NewDictionary = copy_in(argument)?;
    if new.is_public > 1 {
        return Err(EINVAL);
    }
    let list = List {
        items: new.bytes,
        count: new.len.into(),
    };
    let (bytes, number) = (copy_list::<u8>(list, MAX_DICTIONARY)?, Cell::new(0));
    request(file, &|engine, file, now| {
        number.set(
            engine
                .add_dictionary(file, &bytes, new.is_public == 1, now)?
                .0,
        );
        engine.attributes(file)
    })?;
    let number = number.get();
    copy_out(argument, &NewDictionary { number, ..new })
}

/// Returns the compression method that the `wanted` flags of `chattr` ask for, or `None` if the
/// policy of `inode` already agrees with the flags.
#[inline(never)]
pub(crate) fn compression_for(inode: &Inode, wanted: u32) -> Result<Option<Compression>> {
    let is_set = wanted & flags::FS_COMPR_FL != 0;
    Ok(attributes(inode)?.policy.compression_for_flag(is_set))
}

/// Sets the compression `method` of `inode` and makes the other `changes` of a `chattr`,
/// atomically. Contents that cannot be converted at once stay pending. The call succeeds even then,
/// because the new flags are stored and cannot be undone.
#[inline(never)]
pub(crate) fn set_compression(inode: &Inode, method: Compression, changes: &Changes) -> Result {
    let (sb, file) = (inode.super_block(), number(inode));
    inode.with_range_unmapped(0..u64::MAX, None, || {
        store_method(inode, method, changes)?;
        let is_stored = || call(sb, |engine| engine.pack_tail(file)).is_ok_and(|it| !it.unpacked);
        if !inode.is_directory() && !is_stored() {
            inode.data().history.set_loose(true);
        }
        Ok(())
    })?;
    wake(sb, &sb.data().engine());
    Ok(())
}

/// Has a frame of its own, which is gone when the contents are converted.
#[inline(never)]
fn store_method(inode: &Inode, method: Compression, changes: &Changes) -> Result {
    call(inode.super_block(), |engine| {
        engine.set_compression(number(inode), method, changes)
    })
}

/// Gives the engine the lifetime hint that `F_SET_RW_HINT` has set on `file`, which has just been
/// written.
#[inline(always)]
pub(crate) fn follow_hint(file: &Inode) {
    let placement = match file.lifetime() {
        None => return,
        Some(Lifetime::Short) => Placement::Hot,
        Some(Lifetime::Middling) => Placement::Auto,
        Some(Lifetime::Long) => Placement::Cold,
    };
    // A hint that cannot be recorded is no reason to fail the write.
    _ = file
        .super_block()
        .data()
        .engine()
        .hint(number(file), placement);
}

/// Runs one step of a scrub. The step repairs the damage that it finds, unless the filesystem is
/// read-only or frozen.
#[inline(never)]
pub(crate) fn scrub(inode: &Inode, argument: UserPtr) -> Result {
    let (sb, mut scrub) = (inode.super_block(), copy_in(argument)?);
    let mut step =
        |heals| call_to_read(sb, |engine| engine.scrub(number(inode), &mut scrub, heals));
    sb.if_writable(|| step(true))
        .unwrap_or_else(|| step(false))?;
    copy_out(argument, &scrub)
}
