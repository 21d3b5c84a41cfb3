// SPDX-License-Identifier: GPL-2.0

//! The ioctls.

#![forbid(unsafe_code)]

use crate::administration::{self, administer, call_exclusively};
use crate::convert::number;
use crate::data_device::Device;
use crate::user::{copy_in, copy_out, user_pointer};
use crate::{
    batches, call, device_change, policy, room, sharing, transactions, wake, Engine, File,
    SuperBlock,
};
use core::sync::atomic::Ordering::Relaxed;
use engine::format::{Label, BLOCK};
use engine::ioctl::{SpaceMapRequest, COMPACT, DATA_INFO, DESCRIBE, FILE_SPACE_MAP, SPACE_MAP};
use engine::ioctl::{ADD_DICTIONARY, GET_SETTINGS, SET_SETTINGS, SNAPSHOT, USE_DICTIONARY};
use engine::ioctl::{CHANGE_DEVICE, GROW, RECORD_SCRUB, RESET_ERRORS, SET_ROOT_RESERVE, STATUS};
use engine::ioctl::{CHIP_INFO, MOVE, MOVE_ALL_OUT, MOVE_CLEAN, MOVE_IN, MOVE_OUT};
use engine::ioctl::{GET_FILES, GET_POLICY, PUT_FILES, SCRUB, SET_POLICY, TRANSACT};
use engine::space_map::{Piece, MAX_STEP_PIECES};
use kernel::ioctl::{_IOR, _IOW, _IOWR};
use kernel::uaccess::UserSlice;
use vfs::library::{cond_resched, require_admin};
use vfs::prelude::*;

// These ioctls have the numbers that other filesystems use for them.
const LABEL_BYTES: usize = 256;
const GET_LABEL: u32 = _IOR::<[u8; LABEL_BYTES]>(0x94, 49);
const SET_LABEL: u32 = _IOW::<[u8; LABEL_BYTES]>(0x94, 50);
const GET_GENERATION: u32 = _IOR::<c_long>(b'v' as u32, 1);
const GET_GENERATION_32: u32 = _IOR::<c_int>(b'v' as u32, 1);
const SHUT_DOWN: u32 = _IOR::<u32>(b'X' as u32, 125);
const TRIM: u32 = _IOWR::<[u64; 3]>(b'X' as u32, 121);

/// The most steps of the space map that one ioctl call takes.
const SPACE_MAP_STEPS: usize = 4096;

pub(crate) fn dispatch(file: &File, command: u32, argument: UserPtr) -> Result {
    let sb = file.inode().super_block();
    match command {
        COMPACT => {
            require_admin()?;
            let compact = || call(sb, |engine| engine.compact());
            copy_out(argument, &file.with_write_access(compact)?)
        }
        SPACE_MAP => require_admin().and_then(|()| space_map(file, true, argument)),
        FILE_SPACE_MAP => space_map(file, false, argument),
        GET_GENERATION | GET_GENERATION_32 => copy_out(argument, &file.inode().generation()),
        GET_LABEL => get_label(sb, argument),
        SET_LABEL => require_admin().and_then(|()| set_label(file, argument)),
        SHUT_DOWN => require_admin().and_then(|()| shut_down(sb, copy_in(argument)?)),
        MOVE => move_contents(file, copy_in(argument)?),
        DESCRIBE => describe(sb, argument),
        DATA_INFO => copy_out(argument, &call(sb, |engine| Ok(engine.data_info()))?),
        CHIP_INFO => copy_out(argument, &call(sb, Engine::chip_info)?.ok_or(EOPNOTSUPP)?),
        GET_POLICY => {
            let info = call(sb, |engine| engine.policy_info(number(file.inode())))?;
            copy_out(argument, &info)
        }
        SET_POLICY => policy::set_policy(file, copy_in(argument)?),
        GET_SETTINGS => {
            let info = call(sb, |engine| engine.settings_info(number(file.inode())))?;
            copy_out(argument, &info)
        }
        SET_SETTINGS => policy::set_settings(file, copy_in(argument)?),
        ADD_DICTIONARY => policy::add_dictionary(file, argument),
        USE_DICTIONARY => policy::use_dictionary(file, copy_in(argument)?),
        TRANSACT => transactions::request(file, copy_in(argument)?),
        PUT_FILES => batches::put(file, copy_in(argument)?),
        SNAPSHOT => sharing::snapshot(file, copy_in(argument)?),
        GET_FILES => batches::get(file, copy_in(argument)?),
        SCRUB => policy::scrub(file.inode(), argument),
        TRIM => require_admin().and_then(|()| trim(file, argument)),
        STATUS => status(sb, argument),
        _ => dispatch_administration(file, command, argument),
    }
}

/// Handles the ioctls that change the filesystem as a whole.
#[inline(never)]
fn dispatch_administration(file: &File, command: u32, argument: UserPtr) -> Result {
    match command {
        GROW => {
            let growth = copy_in(argument)?;
            administer(file, |sb| administration::grow(sb, growth))
        }
        CHANGE_DEVICE => device_change::request(file, argument),
        SET_ROOT_RESERVE => {
            let bytes = copy_in(argument)?;
            administer(file, |sb| {
                call_exclusively(sb, &mut |it| it.set_root_reserve(bytes))
            })
        }
        RECORD_SCRUB => {
            let damaged = copy_in(argument)?;
            administer(file, |sb| call(sb, |engine| engine.record_scrub(damaged)))
        }
        RESET_ERRORS => {
            let zero = copy_in(argument)?;
            administer(file, |sb| administration::reset_errors(sb, zero))
        }
        _ => Err(ENOTTY),
    }
}

#[inline(never)]
fn status(sb: &SuperBlock, argument: UserPtr) -> Result {
    let mut status = call(sb, Engine::status)?;
    if status.device_change != 0 && sb.data().administration.is_unattended.load(Relaxed) {
        status.flags |= engine::ioctl::Status::CHANGING;
    }
    copy_out(argument, &status)
}

#[inline(never)]
fn get_label(sb: &SuperBlock, argument: UserPtr) -> Result {
    let (label, mut padded) = (call(sb, |engine| engine.label())?, [0; LABEL_BYTES]);
    padded
        .iter_mut()
        .zip(label.as_bytes())
        .for_each(|(to, from)| *to = *from);
    copy_out(argument, &padded)
}

#[inline(never)]
fn set_label(file: &File, argument: UserPtr) -> Result {
    let (sb, mut buffer) = (file.inode().super_block(), [0; LABEL_BYTES]);
    let text = UserSlice::new(argument, LABEL_BYTES)
        .reader()
        .strcpy_into_buf(&mut buffer)?;
    file.with_write_access(|| call(sb, |engine| engine.set_label(&Label::new(text.to_bytes())?)))?;
    file.inode().end_change()
}

#[inline(never)]
fn describe(sb: &SuperBlock, argument: UserPtr) -> Result {
    copy_out(argument, &call(sb, Engine::describe)?)
}

fn move_contents(file: &File, how: u64) -> Result {
    let (inode, sb) = (file.inode(), file.inode().super_block());
    sb.data().engine().data_space().ok_or(EOPNOTSUPP)?;
    let step = |action: &dyn Fn() -> Result<bool>| {
        file.with_write_access(|| {
            let outcome = action();
            wake::wake(sb, &sb.data().engine());
            outcome
        })
    };
    match how {
        MOVE_OUT | MOVE_IN if inode.is_directory() => return Err(EISDIR),
        MOVE_OUT | MOVE_IN => file.require_owner(),
        MOVE_CLEAN if sb.data().engine().store().log().is_none() => return Err(EOPNOTSUPP),
        MOVE_ALL_OUT | MOVE_CLEAN => require_admin(),
        _ => Err(EINVAL),
    }?;
    let mut more = step(&|| match how {
        MOVE_OUT => room::move_out(inode).map(|()| false),
        MOVE_IN => call(sb, |engine| engine.move_in(number(inode))).map(|()| false),
        MOVE_CLEAN => Ok(true),
        _ => {
            sb.data().engine().move_mapped_out(&room::MappedFiles(sb));
            Ok(true)
        }
    })?;
    let rest = if how == MOVE_CLEAN {
        Engine::clean_step
    } else {
        Engine::drain_step
    };
    while more {
        more = step(&|| call(sb, rest))?;
    }
    Ok(())
}

/// Handles `FITRIM`. The range is taken to be on the data device, because the persistent memory has
/// no use for discards.
fn trim(file: &File, argument: UserPtr) -> Result {
    let sb = file.inode().super_block();
    if sb.data().with_data_device(Device::can_discard) != Some(true) {
        return Err(EOPNOTSUPP);
    }
    let [start, len, least]: [u64; 3] = copy_in(argument)?;
    let (own_size, size) = call(sb, |engine| {
        let superblock = engine.superblock();
        Ok((
            superblock.bytes(),
            superblock.data().map_or(0, |data| data.bytes()),
        ))
    })?;
    if len < BLOCK || least > size || start >= size + own_size {
        return Err(EINVAL);
    }
    let range = start..start.saturating_add(len);
    let discarded = file.with_write_access(|| call(sb, |engine| engine.trim(range, least)))?;
    copy_out(argument, &[start, discarded, least])
}

/// Handles the shutdown ioctl that XFS and ext4 have. Mode 0 first makes stores through mappings
/// durable, by a freeze. Mode 1 first commits the changes that `commit=` has deferred, and mode 2
/// loses them.
fn shut_down(sb: &SuperBlock, mode: u32) -> Result {
    let engine = || sb.data().engine();
    match mode {
        0..3 if engine().check_running().is_err() => return Ok(()),
        0 => sb.while_frozen(|| engine().shut_down())?,
        1 => {
            // A commit that fails has shut the filesystem down, which is all that is asked for.
            _ = call(sb, Engine::sync_all);
            engine().shut_down();
        }
        2 => engine().shut_down(),
        _ => return Err(EINVAL),
    }
    sb.log_error(format_args!("shut down on request"));
    Ok(())
}

/// Handles the space map ioctls, for the whole device or for one file. A step reports its pieces
/// under a lock, so they are copied to the user only after the step.
fn space_map(file: &File, whole_device: bool, argument: UserPtr) -> Result {
    let mut request: SpaceMapRequest = copy_in(argument)?;
    let last_start = (request.capacity as usize)
        .checked_sub(MAX_STEP_PIECES)
        .ok_or(EINVAL)?;
    let array = user_pointer(request.pieces)?;
    let mut pieces = KVVec::<Piece>::with_capacity(MAX_STEP_PIECES, GFP_KERNEL)?;
    let (mut count, mut more) = (0, true);
    for _ in 0..SPACE_MAP_STEPS {
        pieces.clear();
        let report = |piece| {
            pieces
                .push_within_capacity(piece)
                .map_err(|_| engine::Error::NoMemory)
        };
        more = call(file.inode().super_block(), |engine| match whole_device {
            true => engine.space_map(&mut request.cursor, report),
            false => engine.file_space_map(number(file.inode()), &mut request.cursor, report),
        })?;
        copy_out(
            array.wrapping_byte_add(count * size_of::<Piece>()),
            pieces.as_slice(),
        )?;
        count += pieces.len();
        if !more || count > last_start {
            break;
        }
        cond_resched();
    }
    (request.count, request.finished) = (count as u32, (!more).into());
    copy_out(argument, &request)
}
