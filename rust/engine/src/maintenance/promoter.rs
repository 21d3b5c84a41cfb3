// SPDX-License-Identifier: GPL-2.0

//! The promoter, which brings contents that have been read twice back from the data device.
//!
//! It uses only persistent memory that is free, and stops well before the mover would start a
//! burst. So reading alone never sends anything out. Once writes start a burst, what has come back
//! competes with all other contents by its age and its heat.

use crate::file::recall::RECALL_BYTES;
use crate::file::tier::read_history::Wanted;
use crate::file::tier::SMALL_FILE;
use crate::file::{File, Files};
use crate::format::{FileOffset, Placement, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::{Error, Result};
use core::ops::Range;

/// The blocks that the promoter may fill: those that are free beyond three eighths of the
/// persistent memory. That is halfway between where the mover starts and where it stops.
fn room<P: Platform>(files: &Files<P>) -> u64 {
    let kept = files.volume().superblock.blocks() / 8 * 3;
    files.store().free_blocks().saturating_sub(kept).into()
}

/// Whether contents wait to be brought back, and there is room for some.
#[inline(always)]
pub(crate) fn is_due<P: Platform>(files: &Files<P>) -> bool {
    files.tier().is_some_and(|it| it.read_history.has_wanted()) && room(files) > 0
}

/// Brings back a part of the range that was wanted last.
#[inline(never)]
pub(crate) fn step<P: Platform>(files: &Files<P>) -> Result {
    let history = &files.required_tier()?.read_history;
    let Some(wanted) = history.take_wanted() else {
        return Ok(());
    };
    match promote_start(files, wanted) {
        Ok(Some(rest)) => history.put_back(rest),
        // The file has been deleted since, and its number can be that of another kind of file.
        Ok(None) | Err(Error::NotFound | Error::IsDirectory | Error::Invalid(_)) => {}
        // The contents stay where they are, and only their readers are told of a failing device.
        Err(Error::NoSpace | Error::DataIo | Error::BadChunk(..) | Error::ContentsLost) => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Brings back the start of the first moved extent of `wanted`. Returns what is left to look at.
fn promote_start<P: Platform>(files: &Files<P>, wanted: Wanted) -> Result<Option<Wanted>> {
    let Some((part, end)) = files.with_shared(wanted.file, |file| next_part(file, wanted))? else {
        return Ok(None);
    };
    files.prefetch(wanted.file, part.clone())?;
    let reached = files.change(wanted.file, |file| file.bring_back(part))?;
    let rest = |start| Wanted {
        start,
        end,
        ..wanted
    };
    Ok(reached.filter(|&start| start < end).map(rest))
}

/// The blocks of `file` that come back next, if any should, and where those for `wanted` end. A
/// small file comes back whole, so that it goes out in one piece again.
fn next_part<P: Platform>(
    file: &File<'_, P>,
    wanted: Wanted,
) -> Result<Option<(Range<FileOffset>, FileOffset)>> {
    let is_cold = file.inode.policy.placement == Placement::Cold;
    if is_cold || file.inode.links == 0 || wanted.start == wanted.end {
        return Ok(None);
    }
    let (start, end) = match file.inode.size <= SMALL_FILE {
        true => (FileOffset(0), file.end().round_up(BLOCK)),
        false if file.inode.is_chunked() => {
            (wanted.start.chunk_start(), wanted.end.round_up(CHUNK))
        }
        false => (wanted.start.block_start(), wanted.end.round_up(BLOCK)),
    };
    let Some(remote) = file.first_moved(start..end)? else {
        return Ok(None);
    };
    let part = remote.offset..remote.end().min(remote.offset.plus(RECALL_BYTES));
    let fits = part.end.since(part.start) / BLOCK <= room(file.files);
    Ok(fits.then_some((part, end)))
}
