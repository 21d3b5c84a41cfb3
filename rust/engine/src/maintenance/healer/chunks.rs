// SPDX-License-Identifier: GPL-2.0

//! Finding the damaged rows of a chunk with parity, and storing what is right again.

use super::dictionary::restore_from_other_copy;
use super::note_healed;
use crate::file::block_set::BlockSet;
use crate::file::read::blocks::part_of;
use crate::file::read::chunks::Health;
use crate::file::read::parity::parity_of;
use crate::file::{File, Reader, Workspace};
use crate::format::{holds, FileOffset, Grain, BLOCK};
use crate::platform::Platform;
use crate::{Error, Result};

/// A callback that gets a grain of the persistent memory, an address in either copy of it, and the
/// bytes that belong there.
type Visitor<'v> = &'v mut dyn FnMut(Grain, u64, &[u8]) -> Result;

/// Reads the chunk at `start`, and shows `visit` each range of the persistent memory that does not
/// hold what it should of that chunk or of its parity. Returns `None` if it has no checksums.
#[inline(never)]
pub(super) fn examine_chunk<P: Platform>(
    reader: &Reader<'_, P>,
    start: FileOffset,
    visit: Visitor<'_>,
) -> Result<Option<Health>> {
    let Workspace {
        chunk,
        stored,
        spare,
        ..
    } = &mut *reader.files.workspaces.take()?;
    let (device, map) = (reader.files.device(), reader.map());
    chunk.load(&map, start)?;
    if chunk.closed().is_none() && chunk.listed.is_empty() {
        return Ok(None);
    }
    let health = reader.read_stripe(chunk, stored, spare)?;
    if let Health::Lost(_) = health {
        return Ok(Some(health));
    }
    if chunk.trailing_parity().is_some() {
        // The bytes are on the data device, so the chunk can only be healed by storing it anew.
        reader.read_parity(chunk, spare)?;
        let (room, found) = spare.split_at_mut(BLOCK as usize);
        let is_right = parity_of(part_of(stored, start..chunk.end())?, room)? == found;
        return Ok(Some(if is_right { health } else { Health::Rebuilt }));
    }
    let mut compare = |grain, address, right: &[u8]| match holds(device, address, right) {
        true => Ok(()),
        false => visit(grain, address, right),
    };
    if let Some(parity) = chunk.parity {
        let right = parity_of(part_of(stored, start..chunk.end())?, spare)?;
        compare(parity.grain(), parity.block.address(), right)?;
    }
    for block in BlockSet::touching(start, start..chunk.end()).blocks(start) {
        let (mut position, end) = (block, chunk.end_of(block));
        while position < end {
            let Some(extent) = map.extent_at(position)?.filter(|it| !it.unwritten) else {
                break;
            };
            let right = part_of(stored, position..extent.end().min(end))?;
            if health == Health::Rebuilt {
                compare(extent.grain, extent.address_of(position), right)?;
            }
            if let Some(mirror) = extent.grain.mirror() {
                compare(extent.grain, mirror.second, right)?;
            }
            position = extent.end();
        }
    }
    Ok(Some(health))
}

/// Whether the chunk at `start` of a file with parity has checksums and is readable, but has damage
/// or lacks its redundancy. The caller holds the file's lock.
pub(crate) fn is_weak<P: Platform>(reader: &Reader<'_, P>, start: FileOffset) -> Result<bool> {
    let mut differs = false;
    let health = examine_chunk(reader, start, &mut |_, _, _| {
        differs = true;
        Ok(())
    })?;
    let is_settled = reader.chunks.is_some_and(|it| !it.recoding);
    Ok(match health {
        Some(Health::Sound) => differs || is_settled && !reader.map().is_redundant(start)?,
        Some(Health::Rebuilt) => true,
        Some(Health::Lost(_)) | None => false,
    })
}

/// Gives each damaged row of the persistent memory its bytes again, one to a transaction.
#[inline(never)]
fn rewrite_chunk<P: Platform>(
    file: &File<'_, P>,
    reader: &Reader<'_, P>,
    start: FileOffset,
) -> Result {
    let rewrite = &mut |grain, address, right: &[u8]| {
        let mut transaction = file.begin_on_any_lane()?;
        transaction.stage_contents(address, right)?;
        transaction.refresh(grain)?;
        transaction.commit()
    };
    examine_chunk(reader, start, rewrite).map(drop)
}

/// Heals the chunk at `start` of `file`, if it [`is_weak`]: in place, which needs no space, or if
/// that is not enough by storing it anew. Returns whether there was anything to heal.
#[inline(never)]
pub(crate) fn heal_chunk<P: Platform>(file: &mut File<'_, P>, start: FileOffset) -> Result<bool> {
    file.ignore_limits();
    let exclusion = file.files.dictionaries.exclude_readers_of(&file.inode);
    if exclusion.is_some() && restore_from_other_copy(file, start)? {
        note_healed(file.files, file.inode.number);
        return Ok(true);
    }
    let (reader, policy) = (Reader::of(file)?, file.inode.policy);
    if !policy.wants_parity() || start >= reader.end || !is_weak(&reader, start)? {
        return Ok(false);
    }
    match rewrite_chunk(file, &reader, start) {
        Ok(()) | Err(Error::Io) if is_weak(&reader, start)? => file.close_chunk(start),
        outcome => outcome,
    }?;
    note_healed(file.files, reader.owner);
    Ok(true)
}
