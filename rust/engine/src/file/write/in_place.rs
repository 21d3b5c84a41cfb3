// SPDX-License-Identifier: GPL-2.0

//! The commonest write, and the cheapest: one that falls within a grain that the file has.

use super::{Written, STEP_BYTES};
use crate::file::{FileMap, Files, Mapping};
use crate::format::{Extent, FileOffset, Grain, InodeNo, Placement, PlainFile, Timestamp, BLOCK};
use crate::journal::NewContents;
use crate::platform::{Platform, Source};
use crate::{Counter, Result};
use core::ops::Range;

/// Writes the bytes of `range` of `source` at `offset` of a file, in its written `extent`. The
/// first `visible` bytes from there are inside the file. Returns how many the source has given.
#[inline(always)]
pub(super) fn write_to_extent<P: Platform, S: Source<P::Medium>>(
    files: &Files<P>,
    contents: &mut NewContents,
    (extent, offset): (Extent, FileOffset),
    (range, visible): (Range<usize>, usize),
    source: &mut S,
) -> Result<usize> {
    let (journal, address) = (files.journal(), extent.address_of(offset));
    let may_be_mapped = |source: &S| files.may_be_mapped(extent.grain, source.is_mapped());
    let old = range.len().min(visible);
    let inside = (address, range.start..range.start + old);
    let overwritten = journal.overwrite(contents, inside, source, may_be_mapped)?;
    if overwritten < old || old == range.len() {
        return Ok(overwritten);
    }
    if may_be_mapped(source) {
        contents.expose();
    }
    let rest = range.start + old..range.end;
    Ok(old + journal.fill_from(contents, address + old as u64, rest, source)?)
}

/// What has come of an attempt to write in place.
pub(crate) enum Attempt {
    Done(Written),
    /// Nothing has been written, because the file is in chunks. It has this size.
    Chunked(FileOffset),
    /// Nothing has been written, for another reason.
    Declined,
}

/// Writes up to `len` bytes of `source` at `offset`, if the file is plain, they leave no gap in it,
/// and one written grain holds them all.
#[inline(always)]
pub(crate) fn write_in_place<P: Platform>(
    files: &Files<P>,
    number: InodeNo,
    offset: FileOffset,
    len: usize,
    source: &mut impl Source<P::Medium>,
    now: Timestamp,
) -> Result<Attempt> {
    let (device, end) = (files.device(), offset.plus(len as u64));
    let _lock = files.inodes.locks.exclusive([number])?;
    let mut file = PlainFile::at(files.inodes.slot_of(number)?);
    if !file.load(device, number) {
        return Ok(Attempt::Declined);
    }
    let Some(root) = file.plain_map(number) else {
        files.inodes.locks.keep_layouts(number)?;
        let chunked = file.chunked_map(number, files.volume());
        return Ok(chunked.map_or(Attempt::Declined, |_| Attempt::Chunked(file.size())));
    };
    let (size, has_inline_end) = (file.size_in_map(), file.size_in_map() != file.size());
    let limit = if has_inline_end {
        size
    } else {
        size.round_up(BLOCK)
    };
    if len as u64 > STEP_BYTES || offset > size || end > limit {
        return Ok(Attempt::Declined);
    }
    let extent = match FileMap::new(device, &root, number).at(offset)? {
        Mapping::Data(extent) if !extent.unwritten && end <= extent.end() => extent,
        _ => return Ok(Attempt::Declined),
    };
    if end > size && files.borrowers.must_repay_to_grow(files.store(), number) {
        return Ok(Attempt::Declined);
    }
    let mut contents = NewContents::NONE;
    let (place, visible) = ((extent, offset), size.since(offset) as usize);
    let len = write_to_extent(files, &mut contents, place, (0..len, visible), source)?;
    let changed_inode = len > 0 && file.note_write(offset.plus(len as u64), now);
    if changed_inode {
        let mut transaction = files.store().begin(files.inodes.local_lane())?;
        transaction.cover(&mut contents);
        file.save(&mut transaction)?;
        transaction.commit()?;
    } else {
        files.journal().end_overwrite(&mut contents)?;
    }
    // A block that the inline end lies over is mapped as a copy.
    let in_place = matches!(extent.grain, Grain::Blocks(_))
        && !file.is_preallocated()
        && !files.has_had_tier
        && (!has_inline_end || end <= size.block_start());
    if let Some(tier) = files.tier() {
        tier.heat_table
            .note_write(number, offset..end, size, Placement::Auto);
    }
    device
        .counters()
        .add([(Counter::BytesRequested, len as u64)]);
    Ok(Attempt::Done(Written {
        len,
        size: file.size().0,
        in_place,
        changed_inode,
    }))
}
