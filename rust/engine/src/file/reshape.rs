// SPDX-License-Identifier: GPL-2.0

//! Punching a hole in a file, collapsing a range and inserting one: each all or nothing.
//!
//! The first transaction sets the size and does what it has room for. If that is not all, it leaves
//! the inode an orphan with a [`Reshape`], through which readers see the finished file, and whoever
//! next locks the file for a change does the rest.

use super::map_editor::MapEditor;
use super::{File, END_OF_MAP};
use crate::format::{Extents, FileOffset, Reshape, Timestamp, BLOCK, MAX_FILE_SIZE};
use crate::platform::Platform;
use crate::store::{Priority, Transaction};
use crate::{Error, Result, Structure};
use core::ops::Range;

/// Removes `len` bytes at `done`, and moves later extents down. Returns what is left to do. The
/// runs of a packed block move in one transaction.
fn collapse<P: Platform>(
    map: &mut MapEditor<'_, '_, P>,
    mut done: FileOffset,
    len: u64,
) -> Result<Option<Reshape>> {
    if !map.unmap_some(done, done.plus(len))? {
        return Ok(Some(Reshape::Collapse { done, len }));
    }
    while let Some(item) = map.read().from(done.plus(len))? {
        if item.offset() == item.offset().block_start() && !map.has_room() {
            return Ok(Some(Reshape::Collapse {
                done: done.round_up(BLOCK),
                len,
            }));
        }
        map.shift(item, FileOffset(item.offset().0 - len))?;
        done = FileOffset(item.end().0 - len);
    }
    Ok(None)
}

/// Moves the extents between `start` and `left` up by `len`. Returns what is left to do.
fn insert<P: Platform>(
    map: &mut MapEditor<'_, '_, P>,
    start: FileOffset,
    mut left: FileOffset,
    len: u64,
) -> Result<Option<Reshape>> {
    while let Some(item) = map
        .read()
        .before(left)?
        .filter(|item| start <= item.offset())
    {
        if left == left.block_start() && !map.has_room() {
            return Ok(Some(Reshape::Insert { start, left, len }));
        }
        if item.end().plus(len) > END_OF_MAP {
            return Err(Error::FileTooBig);
        }
        map.shift(item, item.offset().plus(len))?;
        left = item.offset();
    }
    Ok(None)
}

pub(crate) fn check_aligned(range: &Range<FileOffset>) -> Result {
    let aligned = !range.is_empty() && (range.start.0 | range.end.0) % BLOCK == 0;
    aligned
        .then_some(())
        .ok_or(Error::Invalid("the range is not in whole blocks"))
}

impl<'a, P: Platform> File<'a, P> {
    /// Does as much of `reshape` as the transaction has room for, and records the rest.
    pub(crate) fn reshape_some(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        reshape: Reshape,
    ) -> Result {
        let rest = self.edit_map(transaction, |map| match reshape {
            Reshape::Punch { start, end } => Ok((!map.unmap_some(start, end)?).then_some(reshape)),
            Reshape::Collapse { done, len } => collapse(map, done, len),
            Reshape::Insert { start, left, len } => insert(map, start, left, len),
        })?;
        if core::mem::replace(&mut self.inode.reshaping, rest.is_some()) || rest.is_some() {
            let value = rest.map(Reshape::encode);
            self.put_xattr(
                transaction,
                Reshape::NAME,
                value.as_ref().map(|value| value.as_slice()),
            )?;
        }
        Ok(())
    }

    /// The unfinished change of the file, if it has one.
    pub(crate) fn unfinished_reshape(&self) -> Result<Option<Reshape>> {
        if !self.inode.reshaping {
            return Ok(None);
        }
        let (mut value, owner) = ([0; Reshape::BYTES], self.inode.number);
        match self.read_xattr(Reshape::NAME, Some(&mut value)) {
            Err(Error::NoAttribute | Error::OutOfRange) => {
                Err(Structure::FileMap(owner).invalid("its unfinished change is missing"))
            }
            read => read.and_then(|_| Reshape::decode(value, owner)).map(Some),
        }
    }

    /// Runs `begin` as the first transaction of a change of a plain file. The change may zero a
    /// part of the blocks that the ends of `range` are inside.
    fn reshape(
        &mut self,
        range: Range<FileOffset>,
        now: Timestamp,
        begin: impl FnOnce(&mut Transaction<'a, P>, &mut Self) -> Result,
    ) -> Result {
        for edge in [range.start, range.end] {
            if edge < self.full_size() {
                self.recall_if_inside(edge)?;
            }
        }
        let mut transaction = self.begin()?;
        begin(&mut transaction, self)?;
        self.inode.touch(now);
        self.commit(transaction)
    }

    /// Makes `range` read as zeros, and frees the blocks that are wholly in it. Like ext4, it
    /// leaves what is preallocated past the end of the file.
    pub(crate) fn punch(&mut self, range: Range<FileOffset>, now: Timestamp) -> Result {
        self.ignore_limits();
        self.reshape(range.clone(), now, |transaction, file| {
            file.punch_inline_end(transaction, &range)?;
            if range.start >= file.end() {
                return file.map_in(&*transaction).map(drop);
            }
            let to = if range.end < file.end() {
                range.end
            } else {
                file.end().round_up(BLOCK)
            };
            let start = range.start.round_up(BLOCK).min(to);
            let end = to.block_start().max(start);
            if start < end {
                transaction.use_reserve();
                file.edit_map(transaction, |map| map.split(end))?;
                // A punch that is cut off must not leave an extent that is partly in the hole.
                file.edit_map(transaction, |map| map.split(start))?;
                file.reshape_some(transaction, Reshape::Punch { start, end })?;
            }
            [range.start..start, end..to]
                .into_iter()
                .try_for_each(|edge| file.zero_logged(transaction, edge))
        })
    }

    /// Zeroes the inline bytes in `range`. If that is all of them, the map takes over their range,
    /// so that it can be a hole.
    #[inline(never)]
    fn punch_inline_end(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        range: &Range<FileOffset>,
    ) -> Result {
        let (start, end) = (self.size(), self.full_size());
        let columns = range.start.since(start) as usize..range.end.min(end).since(start) as usize;
        if columns.is_empty() {
            return Ok(());
        }
        if columns.len() as u64 == end.since(start) {
            self.drop_inline_end();
            return Ok(());
        }
        let zero = |bytes: &mut [u8]| bytes.get_mut(columns.clone()).unwrap_or_default().fill(0);
        self.change_inline_end(transaction, end, &zero)
    }

    /// Zeroes `range`, within one block of the file, as a part of `transaction`.
    fn zero_logged(
        &self,
        transaction: &mut Transaction<'a, P>,
        mut range: Range<FileOffset>,
    ) -> Result {
        range.end = range.end.min(self.end());
        while !range.is_empty() {
            let extent = self.map_in(&*transaction)?.extent_at(range.start)?;
            let Some(extent) = extent.filter(|extent| !extent.unwritten) else {
                break;
            };
            let until = extent.end().min(range.end);
            transaction.zero(extent.address_of(range.start), until.since(range.start))?;
            range.start = until;
        }
        Ok(())
    }

    /// Takes `range` out of the file, which must go on after it.
    pub(crate) fn collapse(&mut self, range: Range<FileOffset>, now: Timestamp) -> Result {
        self.reshape(range.clone(), now, |transaction, file| {
            if range.end >= file.full_size() {
                return Err(Error::Invalid("the range reaches the end of the file"));
            }
            let len = range.end.since(range.start);
            file.edit_map(transaction, |map| {
                map.split(range.end).and_then(|()| map.split(range.start))
            })?;
            file.inode.size -= len;
            file.note_arrival(range.start..END_OF_MAP);
            file.reshape_some(
                transaction,
                Reshape::Collapse {
                    done: range.start,
                    len,
                },
            )
        })
    }

    /// Makes `range` a hole, and moves what was there and after it up.
    pub(crate) fn insert(&mut self, range: Range<FileOffset>, now: Timestamp) -> Result {
        // A file that is all inline may leave no room for a root, which the hole can come to need.
        if self.inode.root_room() < Extents::ITEM_BYTES {
            self.spill(Priority::Contents)?;
        }
        self.reshape(range.clone(), now, |transaction, file| {
            let (start, len) = (range.start, range.end.since(range.start));
            if start >= file.full_size() {
                return Err(Error::Invalid("the range starts past the end of the file"));
            }
            let last = file.map_in(&*transaction)?.before(END_OF_MAP)?;
            let left = last.map_or(start, |item| item.end().round_up(BLOCK).max(start));
            if left.max(file.full_size()).plus(len).0 > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
            file.edit_map(transaction, |map| map.split(start))?;
            file.inode.size += len;
            file.note_arrival(start..END_OF_MAP);
            file.reshape_some(transaction, Reshape::Insert { start, left, len })
        })
    }
}
