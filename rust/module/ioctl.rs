// SPDX-License-Identifier: GPL-2.0

//! The ioctls.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::{call, File};
use engine::ioctl::{Survey, COMPACT, SURVEY, SURVEY_FILE};
use engine::survey::{Piece, MAX_STEP_PIECES};
use kernel::prelude::*;
use kernel::uaccess::UserSlice;
use vfs::library::{cond_resched, require_admin};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The steps of one call of a survey.
const SURVEY_STEPS: usize = 4096;

fn copy_in<T: FromBytes + IntoBytes>(from: UserPtr) -> Result<T> {
    let mut value = T::new_zeroed();
    UserSlice::new(from, size_of::<T>()).reader().read_slice(value.as_mut_bytes())?;
    Ok(value)
}

fn copy_out<T: IntoBytes + Immutable + ?Sized>(to: UserPtr, value: &T) -> Result {
    UserSlice::new(to, size_of_val(value)).writer().write_slice(value.as_bytes())
}

pub(crate) fn dispatch(file: &File, command: u32, argument: UserPtr) -> Result {
    match command {
        COMPACT => {
            require_admin()?;
            let compact = || call(file.inode().super_block(), |engine| engine.compact());
            copy_out(argument, &file.with_write_access(compact)?)
        }
        SURVEY => require_admin().and_then(|()| survey(file, true, argument)),
        SURVEY_FILE => survey(file, false, argument),
        _ => Err(ENOTTY),
    }
}

/// A step reports under a lock, so its pieces go to the user only after it.
fn survey(file: &File, whole_device: bool, argument: UserPtr) -> Result {
    let mut request: Survey = copy_in(argument)?;
    let last_start = (request.capacity as usize).checked_sub(MAX_STEP_PIECES).ok_or(EINVAL)?;
    let array = UserPtr::from_addr(request.pieces.try_into()?);
    let mut pieces = KVVec::<Piece>::with_capacity(MAX_STEP_PIECES, GFP_KERNEL)?;
    let (mut count, mut more) = (0, true);
    for _ in 0..SURVEY_STEPS {
        pieces.clear();
        let report =
            |piece| pieces.push_within_capacity(piece).map_err(|_| engine::Error::NoMemory);
        more = call(file.inode().super_block(), |engine| match whole_device {
            true => engine.survey(&mut request.cursor, report),
            false => engine.survey_file(number(file.inode()), &mut request.cursor, report),
        })?;
        copy_out(array.wrapping_byte_add(count * size_of::<Piece>()), pieces.as_slice())?;
        count += pieces.len();
        if !more || count > last_start {
            break;
        }
        cond_resched();
    }
    (request.count, request.finished) = (count as u32, (!more).into());
    copy_out(argument, &request)
}
