// SPDX-License-Identifier: GPL-2.0

//! The part of a scrub that reads a file's contents, with or without a policy.
//!
//! A scrub is meant to find out what the devices hold now, so it never settles for what a read
//! buffer of the data device remembers. [`super::Healer`] goes through the metadata, and
//! [`super::chunks`] heals the chunks that are found weak here.

use super::chunks::is_weak;
use crate::file::block_set::BlockSet;
use crate::file::read::blocks::is_damage;
use crate::file::{Files, Mapping, Reader};
use crate::format::{Body, DataBlocks, FileOffset, InodeNo, MapItem, Remote, BLOCK, CHUNK};
use crate::ioctl::Scrub;
use crate::platform::Platform;
use crate::store::data::identify;
use crate::{Error, Result};
use core::ops::Range;

/// The blocks of the disk that hold what `remote` has of `range`, if it is on a disk.
fn disk_blocks(remote: Remote, range: &Range<FileOffset>) -> Option<DataBlocks> {
    remote.cut(range.start).1?.cut(range.end).0?.blocks()
}

/// Adds `bytes` to a count of a [`Scrub`], which comes from the caller and can have any value.
fn add(count: &mut u64, bytes: u64) {
    *count = count.saturating_add(bytes);
}

/// Reads up to a chunk of `file` from the position of `scrub` on, and advances that. Returns
/// whether it has met a chunk that needs healing, and the start of the chunk.
#[inline(never)]
pub(crate) fn scrub_contents<P: Platform>(
    files: &Files<P>,
    file: InodeNo,
    scrub: &mut Scrub,
) -> Result<(bool, Option<FileOffset>)> {
    let _lock = files.inodes.locks.shared(file)?;
    let inode = files.load(file)?.inode;
    if !matches!(inode.body, Body::Regular(_)) || scrub.position >= inode.size_in_map() {
        scrub.finished = 1;
    } else {
        let reader = Reader::new(files, file)?;
        if reader.chunks.is_none() {
            scrub_plain(&reader, scrub)?;
        } else if let Some(start) = scrub_chunk(&reader, scrub)? {
            let is_weak = inode.policy.wants_parity() && is_weak(&reader, start)?;
            return Ok((is_weak, Some(start)));
        }
    }
    if scrub.finished != 0 {
        // The checksum of the inode has covered these bytes. Without a policy, they count as the
        // rest of the file does.
        let count = if inode.is_chunked() {
            &mut scrub.sound
        } else {
            &mut scrub.unchecked
        };
        add(count, inode.inline.file_end_len());
    }
    Ok((false, None))
}

/// Makes sure that the next read of `range` of `remote` gives what the data device has now.
#[inline(never)]
fn refresh_buffers<P: Platform>(
    files: &Files<P>,
    remote: Remote,
    range: Range<FileOffset>,
    room: &mut [u8],
) -> Result {
    files.store().log().inspect(|log| log.forget_pages());
    match files.store().extents().zip(disk_blocks(remote, &range)) {
        Some((disk, blocks)) if disk.is_partly_at_hand(blocks) => {
            match disk.read_afresh(blocks, room) {
                // The scrub's own read meets the error again, and counts it.
                Err(Error::DataIo) => Ok(()),
                outcome => outcome,
            }
        }
        _ => Ok(()),
    }
}

/// Does [`refresh_buffers`] for the chunk at `start`, or for the holder that has its first block.
#[inline(never)]
fn refresh_chunk<P: Platform>(
    reader: &Reader<'_, P>,
    start: FileOffset,
    room: &mut [u8],
) -> Result {
    let mut refresh = |reader: &Reader<'_, P>, start: FileOffset| {
        let (map, mut position, end) = (reader.map(), start, start.plus(CHUNK));
        while let Some(item) = (map.onward(position)?).filter(|it| it.offset().max(position) < end)
        {
            if let MapItem::Remote(remote) = item {
                refresh_buffers(reader.files, remote, start..end, room)?;
            }
            position = item.end();
        }
        Ok(())
    };
    match reader.shared_part(start)? {
        Some(part) => reader.with_holder(part.reference.holder, |it| refresh(it, FileOffset(0))),
        None => refresh(reader, start),
    }
}

/// Whether `item` is on a chip, which keeps checksums of all that it holds unless a repair has lost
/// them. For a reference, it looks at the first block in the holder.
#[inline(never)]
fn has_checksums<P: Platform>(reader: &Reader<'_, P>, item: MapItem) -> Result<bool> {
    let stored = match item.reference() {
        Some(it) => reader.with_holder(it.holder, |holder| holder.map().item_at(it.start()))?,
        None => Some(item),
    };
    let Some(MapItem::Remote(remote)) = stored else {
        return Ok(false);
    };
    reader
        .files
        .store()
        .log()
        .zip(remote.logged())
        .map_or(Ok(false), |(log, part)| log.is_checked(part))
}

/// Reads the labels of the data device, so that a dead one is noticed even while no file is on it.
#[inline(never)]
pub(crate) fn scrub_data_device<P: Platform>(files: &Files<P>, scrub: &mut Scrub) -> Result {
    let Some(data) = files.store().data().and_then(|data| data.device()) else {
        return Ok(());
    };
    match identify(files.device(), data) {
        Err(Error::DataIo | Error::Refused(_)) => add(&mut scrub.damaged, BLOCK),
        outcome => _ = outcome?,
    }
    Ok(())
}

/// Checks the next chunk. Returns its start, if there is one and it can be read.
#[inline(never)]
fn scrub_chunk<P: Platform>(
    reader: &Reader<'_, P>,
    scrub: &mut Scrub,
) -> Result<Option<FileOffset>> {
    let map = reader.map();
    let next = map.chunk_from(FileOffset(scrub.position).chunk_start())?;
    let Some(start) = next.filter(|&start| start < reader.end) else {
        scrub.finished = 1;
        return Ok(None);
    };
    let (workspace, end) = (&mut *reader.workspace_for(start)?, start.plus(CHUNK));
    workspace.vacate();
    refresh_chunk(reader, start, &mut workspace.plain)?;
    let visible = start..end.min(reader.size());
    let wanted = BlockSet::touching(start, visible.clone());
    workspace.chunk.load(&map, start)?;
    let loss = reader.load(wanted, workspace)?;
    let lost = (loss.blocks & wanted).ranges(start);
    let damaged = lost.map(|it| it.end.min(visible.end).since(it.start)).sum();
    add(&mut scrub.damaged, damaged);
    let count = match reader.is_unchecked(&workspace.chunk) {
        true => &mut scrub.unchecked,
        false => &mut scrub.sound,
    };
    add(count, visible.end.since(start) - damaged);
    scrub.position = end.0;
    Ok(reader.check_loss(start, loss).is_ok().then_some(start))
}

/// Reads the start of the next extent of a file that is not in chunks, or passes over a hole.
#[inline(never)]
fn scrub_plain<P: Platform>(reader: &Reader<'_, P>, scrub: &mut Scrub) -> Result {
    let start = FileOffset(scrub.position).block_start();
    let item = match reader.at(start)? {
        Mapping::Data(extent) => MapItem::Local(extent),
        Mapping::Remote(remote) => MapItem::Remote(remote),
        Mapping::Hole { until } => {
            scrub.position = until.max(start.plus(1)).round_up(BLOCK).0;
            return Ok(());
        }
    };
    let mut end = item.end().round_up(BLOCK).min(reader.end);
    match item {
        _ if item.is_unwritten() => {}
        MapItem::Remote(remote) if remote.is_lost() => add(&mut scrub.damaged, end.since(start)),
        _ => {
            end = end.min(start.plus(CHUNK));
            let unreadable = count_unreadable(reader, item, start..end)?;
            add(&mut scrub.damaged, unreadable);
            let is_checked = has_checksums(reader, item)?;
            let count = if is_checked {
                &mut scrub.sound
            } else {
                &mut scrub.unchecked
            };
            add(count, end.since(start).saturating_sub(unreadable));
        }
    }
    scrub.position = end.0;
    Ok(())
}

/// Reads `range` of `item`, which is at most a chunk, and returns how many of its bytes cannot be
/// read.
#[inline(never)]
fn count_unreadable<P: Platform>(
    reader: &Reader<'_, P>,
    item: MapItem,
    range: Range<FileOffset>,
) -> Result<u64> {
    let room = &mut reader.files.workspaces.take_empty()?.plain;
    if is_readable(reader, item, range.clone(), room)? {
        return Ok(0);
    }
    let mut unreadable = 0;
    for start in (range.start.0..range.end.0)
        .step_by(BLOCK as usize)
        .map(FileOffset)
    {
        let end = range.end.min(start.plus(BLOCK));
        if !is_readable(reader, item, start..end, room)? {
            unreadable += end.since(start);
        }
    }
    Ok(unreadable)
}

/// Reads `range` of `item` from its device into `room`, and returns whether that has worked.
#[inline(never)]
fn is_readable<P: Platform>(
    reader: &Reader<'_, P>,
    item: MapItem,
    range: Range<FileOffset>,
    room: &mut [u8],
) -> Result<bool> {
    let on_disk = match item {
        MapItem::Remote(remote) if remote.is_shared() => {
            refresh_chunk(reader, range.start, room).map(|()| None)?
        }
        MapItem::Remote(remote) => {
            reader.files.store().log().inspect(|log| log.forget_pages());
            disk_blocks(remote, &range)
        }
        _ => None,
    };
    let outcome = match reader.files.store().extents().zip(on_disk) {
        Some((disk, blocks)) => disk.read_afresh(blocks, room),
        None => {
            let len = range.end.since(range.start) as usize;
            reader.read_stored(range.start, room.get_mut(..len).ok_or(Error::OutOfRange)?)
        }
    };
    match outcome {
        Err(error) if is_damage(error) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
