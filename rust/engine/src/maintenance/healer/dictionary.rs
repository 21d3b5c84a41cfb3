// SPDX-License-Identifier: GPL-2.0

//! Checking a dictionary, and healing a chunk of one copy from the other.
//!
//! Damage that the parity of a chunk makes up for is healed as in any other file.

use super::chunks::{examine_chunk, is_weak};
use crate::file::block_set::BlockSet;
use crate::file::dictionary_cache::is_loss;
use crate::file::read::chunks::Health;
use crate::file::{Encoder, Encoding, File, Files, Plan, Reader};
use crate::format::{DictionaryLayout, FileOffset, InodeNo, CHUNK};
use crate::platform::Platform;
use crate::Result;

/// What the medium has of a dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DictionaryHealth {
    /// Both copies are right.
    Sound,
    /// It is damaged, and can be healed.
    Weak,
    /// Neither copy has some part of it, so the chunks that need it cannot be read.
    Lost,
}

fn health_of<P: Platform>(reader: &Reader<'_, P>, start: FileOffset) -> Result<DictionaryHealth> {
    let found = examine_chunk(reader, start, &mut |_, _, _| Ok(())).and_then(|health| {
        Ok(match health {
            Some(Health::Lost(_)) => DictionaryHealth::Lost,
            _ if is_weak(reader, start)? => DictionaryHealth::Weak,
            _ => DictionaryHealth::Sound,
        })
    });
    match found {
        Err(error) if is_loss(error) => Ok(DictionaryHealth::Lost),
        found => found,
    }
}

/// Compares both copies of dictionary `number` with their checksums.
#[inline(never)]
pub(crate) fn check<P: Platform>(files: &Files<P>, number: InodeNo) -> Result<DictionaryHealth> {
    let _lock = files.inodes.locks.shared(number)?;
    let (reader, layout, _) = match files.open_dictionary(number) {
        Err(error) if is_loss(error) => return Ok(DictionaryHealth::Lost),
        opened => opened?,
    };
    layout
        .chunks()
        .try_fold(DictionaryHealth::Sound, |worst, [first, second]| {
            let (first, second) = (
                health_of(&reader, first.start)?,
                health_of(&reader, second.start)?,
            );
            let either = first.max(second).min(DictionaryHealth::Weak);
            Ok(worst.max(either).max(first.min(second)))
        })
}

/// Stores the chunk at `start` of the dictionary `file` anew, if it is lost and the other copy has
/// its bytes. Returns whether it has.
#[inline(never)]
pub(super) fn restore_from_other_copy<P: Platform>(
    file: &mut File<'_, P>,
    start: FileOffset,
) -> Result<bool> {
    let mut plan = Plan::new(file.store())?;
    match plan_copy(file, &mut plan, start)? {
        true => file.commit_rearranging(&mut plan).map(|()| true),
        false => Ok(false),
    }
}

#[inline(never)]
fn plan_copy<P: Platform>(
    file: &File<'_, P>,
    plan: &mut Plan<'_, P>,
    start: FileOffset,
) -> Result<bool> {
    let layout = DictionaryLayout::of_file(file.inode.size);
    let pairs = layout.into_iter().flat_map(DictionaryLayout::chunks);
    let mut pairs = pairs.flat_map(|[one, other]| [[one.clone(), other.clone()], [other, one]]);
    let Some([own, other]) = pairs.find(|[own, _]| own.start == start) else {
        return Ok(false);
    };
    let (reader, len) = (Reader::of(file)?, own.end.since(start) as usize);
    let workspace = &mut *file.files.workspaces.take_empty()?;
    if reader.load_whole(own, workspace)? || !reader.load_whole(other, workspace)? {
        return Ok(false);
    }
    workspace.plain.get_mut(len..).unwrap_or_default().fill(0);
    let range = start..file.size().min(start.plus(CHUNK));
    let mut encoder = Encoder::new(range, Encoding::of(file.inode.policy), BlockSet::NONE);
    encoder.tune(&file.inode, workspace, false);
    encoder.fill(plan, workspace).map(|()| true)
}
