// SPDX-License-Identifier: GPL-2.0

//! Finding the damaged rows of a chunk with parity, and storing what is right again.

use super::note_healed;
use crate::file::read::chunks::Health;
use crate::file::read::parity::parity_of;
use crate::file::{Encoding, File, Reader, Workspace};
use crate::format::{holds, ChunkDescriptor, FileOffset, Form, Grain, BLOCK};
use crate::platform::Platform;
use crate::{Error, Result};

/// A callback that gets a grain of the persistent memory, an address in either copy of it, and the
/// bytes that belong there.
type Visitor<'v> = &'v mut dyn FnMut(Grain, u64, &[u8]) -> Result;

/// Reads the chunk of `descriptor`, and shows `visit` each range of the persistent memory that does
/// not hold what it should of that chunk or of its parity.
#[inline(never)]
fn examine_chunk<P: Platform>(
    reader: &Reader<'_, P>,
    descriptor: ChunkDescriptor,
    visit: Visitor<'_>,
) -> Result<Health> {
    let (Workspace { stored, spare, .. }, device) =
        (&mut *reader.files.workspaces.take()?, reader.files.device());
    let bytes = stored
        .get_mut(..descriptor.len as usize)
        .ok_or(Error::OutOfRange)?;
    let (health, map) = (reader.read_checked(descriptor, bytes, spare)?, reader.map());
    if health == Health::Lost {
        return Ok(health);
    }
    let mut compare = |grain, address, right: &[u8]| match holds(device, address, right) {
        true => Ok(()),
        false => visit(grain, address, right),
    };
    if let Some(parity) = map.parity(descriptor.start)? {
        compare(
            parity.grain(),
            parity.block.address(),
            parity_of(bytes, spare)?,
        )?;
    }
    let (mut position, end) = (
        descriptor.start,
        descriptor.start.plus(descriptor.len.into()),
    );
    while let Some(item) = map
        .onward(position)?
        .filter(|item| item.offset().max(position) < end)
    {
        let start = item.offset().max(position);
        position = item.end().min(start.block_start().plus(BLOCK));
        let Some(extent) = item.local().filter(|extent| !extent.unwritten) else {
            position = position.round_up(BLOCK);
            continue;
        };
        let right = start.since(descriptor.start) as usize
            ..position.min(end).since(descriptor.start) as usize;
        let right = bytes.get(right).ok_or(Error::OutOfRange)?;
        if health == Health::Rebuilt {
            compare(extent.grain, extent.address_of(start), right)?;
        }
        extent
            .grain
            .mirror()
            .map_or(Ok(()), |it| compare(extent.grain, it.second, right))?;
    }
    Ok(health)
}

/// Whether the closed chunk at `start` of a file with parity is readable, but has damage or lacks
/// its redundancy. The caller holds the file's lock.
pub(crate) fn is_weak<P: Platform>(reader: &Reader<'_, P>, start: FileOffset) -> Result<bool> {
    let (map, mut differs) = (reader.map(), false);
    let Some(descriptor) = map
        .descriptor(start)?
        .filter(|descriptor| descriptor.form != Form::Open)
    else {
        return Ok(false);
    };
    let health = examine_chunk(reader, descriptor, &mut |_, _, _| {
        differs = true;
        Ok(())
    })?;
    let is_bare = reader.chunks.is_some_and(|it| !it.recoding) && !map.is_redundant(start)?;
    Ok(health == Health::Rebuilt || health == Health::Sound && (differs || is_bare))
}

/// Gives each damaged row of the persistent memory its bytes again, one to a transaction.
#[inline(never)]
fn rewrite_chunk<P: Platform>(reader: &Reader<'_, P>, start: FileOffset) -> Result {
    let descriptor = reader.map().descriptor(start)?.ok_or(Error::NotFound)?;
    let rewrite = &mut |grain, address, right: &[u8]| {
        let mut transaction = reader
            .files
            .store()
            .begin(reader.files.inodes.local_lane())?;
        transaction.stage_contents(address, right)?;
        transaction.refresh(grain)?;
        transaction.commit()
    };
    examine_chunk(reader, descriptor, rewrite).map(drop)
}

/// Heals the chunk at `start` of `file`, if it [`is_weak`]: in place, which needs no space, or if
/// that is not enough by storing it anew. Returns whether there was anything to heal.
#[inline(never)]
pub(crate) fn heal_chunk<P: Platform>(file: &mut File<'_, P>, start: FileOffset) -> Result<bool> {
    let (reader, policy) = (
        Reader::new(file.files, file.inode.number)?,
        file.inode.policy,
    );
    if !policy.wants_parity() || start >= reader.end || !is_weak(&reader, start)? {
        return Ok(false);
    }
    match rewrite_chunk(&reader, start) {
        Ok(()) | Err(Error::Io) if is_weak(&reader, start)? => {
            file.restore_chunk(start, Encoding::of(policy))
        }
        outcome => outcome,
    }?;
    note_healed(file.files, reader.owner);
    Ok(true)
}
