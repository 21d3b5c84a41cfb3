// SPDX-License-Identifier: GPL-2.0

//! Punching a hole in a file, collapsing a range and inserting one: each all or nothing.
//!
//! The first transaction sets the size and does what it has room for. If that is not all, it leaves
//! the inode an orphan with a [`Reshape`], through which readers see the finished file, and whoever
//! next locks the file for a change does the rest.

use super::file_map::END_OF_MAP;
use super::map_editor::MapEditor;
use super::{Object, Objects, Transaction};
use crate::format::{FileOffset, Inode, InodeNo, Reshape, Timestamp, BLOCK, MAX_FILE_SIZE};
use crate::platform::Platform;
use crate::{Error, Result, Structure};
use core::ops::Range;

/// Moves extents down. The runs of a packed block stay together. Returns what is left to do.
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
            return Ok(Some(Reshape::Collapse { done: done.round_up(BLOCK), len }));
        }
        map.shift(item, FileOffset(item.offset().0 - len))?;
        done = FileOffset(item.end().0 - len);
    }
    Ok(None)
}

/// Moves extents up, likewise.
fn insert<P: Platform>(
    map: &mut MapEditor<'_, '_, P>,
    start: FileOffset,
    mut left: FileOffset,
    len: u64,
) -> Result<Option<Reshape>> {
    while let Some(item) = map.read().before(left)?.filter(|item| start <= item.offset()) {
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

impl Object {
    /// Does as much of `reshape` as the transaction has room for, and records the rest.
    pub(super) fn reshape_some<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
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
}

fn check_aligned(range: &Range<FileOffset>) -> Result {
    let aligned = !range.is_empty() && (range.start.0 | range.end.0) % BLOCK == 0;
    aligned.then_some(()).ok_or(Error::Invalid("the range is not in whole blocks"))
}

impl<P: Platform> Objects<P> {
    /// The unfinished change of `object`, if it has one.
    pub(super) fn reshape_of(&self, object: &Object) -> Result<Option<Reshape>> {
        if !object.inode.reshaping {
            return Ok(None);
        }
        let (mut value, owner) = ([0; Reshape::BYTES], object.inode.number);
        match self.read_xattr(object, Reshape::NAME, Some(&mut value)) {
            Err(Error::NoAttribute | Error::OutOfRange) => {
                Err(Structure::FileMap(owner).invalid("its unfinished change is missing"))
            }
            read => read.and_then(|_| Reshape::decode(value, owner)).map(Some),
        }
    }

    /// Runs the first transaction of a change of `number`, and then the rest. The change may zero
    /// a part of the blocks that the ends of `range` are inside.
    fn reshape(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        now: Timestamp,
        begin: impl Fn(&mut Transaction<'_, P>, &mut Object) -> Result,
    ) -> Result<Inode> {
        self.store.journal().check_writable()?;
        let inode = self.with_space(1, || {
            let (_lock, mut object) = self.lock_settled(number)?;
            object.require_plain()?;
            for edge in [range.start, range.end] {
                if edge < object.end() {
                    self.recall_if_inside(&mut object, edge)?;
                }
            }
            let mut transaction = self.begin(&object)?;
            begin(&mut transaction, &mut object)?;
            (object.inode.modified, object.inode.changed) = (now, now);
            self.commit(transaction, &mut object).map(|()| object.inode)
        })?;
        if let Some(tier) = self.tier() {
            tier.residents.note_arrival(number, range.start, inode.policy.placement);
        }
        // It has happened. An error in the rest comes again with the next change.
        self.with_space(1, || self.settle(number)).or(Ok(inode))
    }

    /// Makes `range` read as zeros, and frees the blocks that are wholly in it. Like ext4, it leaves
    /// what is preallocated past the end of the file.
    pub(crate) fn punch(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        now: Timestamp,
    ) -> Result<Inode> {
        self.reshape(number, range.clone(), now, |transaction, object| {
            if range.start >= object.end() {
                return object.map(&*transaction).map(drop);
            }
            let to =
                if range.end < object.end() { range.end } else { object.end().round_up(BLOCK) };
            let start = range.start.round_up(BLOCK).min(to);
            let end = to.block_start().max(start);
            if start < end {
                transaction.use_reserve();
                object.edit_map(transaction, |map| map.split(end))?;
                // A punch that is cut off must not leave an extent that is partly in the hole.
                object.edit_map(transaction, |map| map.split(start))?;
                object.reshape_some(transaction, Reshape::Punch { start, end })?;
            }
            [range.start..start, end..to]
                .into_iter()
                .try_for_each(|edge| Self::zero_logged(transaction, object, edge))
        })
    }

    /// Zeroes `range`, within one block of the file, as a part of `transaction`.
    fn zero_logged(
        transaction: &mut Transaction<'_, P>,
        object: &Object,
        mut range: Range<FileOffset>,
    ) -> Result {
        range.end = range.end.min(object.end());
        while !range.is_empty() {
            let extent = object.map(&*transaction)?.extent_at(range.start)?;
            let Some(extent) = extent.filter(|extent| !extent.unwritten) else { break };
            let until = extent.end().min(range.end);
            transaction.zero(extent.address_of(range.start), until.since(range.start))?;
            range.start = until;
        }
        Ok(())
    }

    /// Takes `range` out of the file, which must go on after it.
    pub(crate) fn collapse(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        now: Timestamp,
    ) -> Result<Inode> {
        check_aligned(&range)?;
        self.reshape(number, range.clone(), now, |transaction, object| {
            if range.end >= object.end() {
                return Err(Error::Invalid("the range reaches the end of the file"));
            }
            let len = range.end.since(range.start);
            object.edit_map(transaction, |map| {
                map.split(range.end).and_then(|()| map.split(range.start))
            })?;
            object.inode.size -= len;
            object.reshape_some(transaction, Reshape::Collapse { done: range.start, len })
        })
    }

    /// Makes `range` a hole, and moves what was there and after it up.
    pub(crate) fn insert(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        now: Timestamp,
    ) -> Result<Inode> {
        check_aligned(&range)?;
        self.reshape(number, range.clone(), now, |transaction, object| {
            let (start, len) = (range.start, range.end.since(range.start));
            if start >= object.end() {
                return Err(Error::Invalid("the range starts past the end of the file"));
            }
            let last = object.map(&*transaction)?.before(END_OF_MAP)?;
            let left = last.map_or(start, |item| item.end().round_up(BLOCK).max(start));
            if left.max(object.end()).plus(len).0 > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
            object.edit_map(transaction, |map| map.split(start))?;
            object.inode.size += len;
            object.reshape_some(transaction, Reshape::Insert { start, left, len })
        })
    }
}
