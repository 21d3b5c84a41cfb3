// SPDX-License-Identifier: GPL-2.0

//! Reporting where every byte of the device has gone, in steps, beside other work.
//!
//! A step holds one lock, for one group or one leaf. So the pieces add up to the device exactly if
//! nothing changes meanwhile, and nearly if something does.

use super::inode_table::{Scan, LEAF_TRIES};
use super::{Object, Objects};
use crate::format::{bit_range, Blocks, Body, Entries, FileOffset, Grain, GroupNo, InodeNo};
use crate::format::{LaneNo, MapItem, TableEntry, Target, Xattr, PER_BLOCK, SUB_BLOCK};
use crate::platform::Platform;
use crate::store::tree::{Tree, Visit};
use crate::store::Priority;
use crate::survey::{Cursor, Piece, Purpose};
use crate::{Error, Result};

// The stages of a survey.
const GROUPS: u32 = 0;
const TABLES: u32 = 1;
const INODES: u32 = 2;
const DATA_TABLE: u32 = 3;
// The parts of an inode.
const CONTENTS: u64 = 0;
const XATTRS: u64 = 1;

impl<P: Platform> Objects<P> {
    /// Reports the next pieces of the device. Returns whether there may be more.
    pub(crate) fn survey(
        &self,
        cursor: &mut Cursor,
        report: &mut impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        let (superblock, Cursor { stage, lane, item, key, .. }) =
            (&self.volume().superblock, *cursor);
        let next_lane = Cursor { stage, lane: lane.wrapping_add(1), ..Cursor::default() };
        let next_stage = Cursor { stage: stage.wrapping_add(1), ..Cursor::default() };
        *cursor = match stage {
            GROUPS if item < superblock.groups().into() => {
                self.store.grains(Priority::Contents).survey(GroupNo(item as u32), report)?;
                Cursor { item: item + 1, ..*cursor }
            }
            TABLES if lane < superblock.lanes() => self
                .survey_table(LaneNo(lane), key, report)?
                .map_or(next_lane, |key| Cursor { key, ..*cursor }),
            INODES if lane < superblock.lanes() => {
                self.survey_inode(*cursor, report)?.unwrap_or(next_lane)
            }
            DATA_TABLE if self.store.data().is_some() => {
                let report = |grain| report(Piece::new(grain, Purpose::Tables));
                let next = self.data()?.survey(self.store.device(), key, report)?;
                next.map_or(next_stage, |key| Cursor { key, ..*cursor })
            }
            GROUPS | TABLES | INODES => next_stage,
            _ => return Ok(false),
        };
        Ok(true)
    }

    /// Reports the next pieces of `number`. Returns whether there may be more.
    pub(crate) fn survey_file(
        &self,
        number: InodeNo,
        cursor: &mut Cursor,
        report: &mut impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        let next = self.with_shared(number, |object| match cursor.part {
            CONTENTS => {
                let has_xattrs = !object.inode.xattrs.is_empty();
                let next = self.survey_contents(object, cursor.key, report)?;
                if object.twin.is_some() && next.is_none() {
                    report(Piece::new(Grain::Run(self.twin_of(number)?), Purpose::Parity))?;
                }
                Ok(next.map(|key| (CONTENTS, key)).or(has_xattrs.then_some((XATTRS, 0))))
            }
            _ => Ok(self.survey_xattrs(object, cursor.key, report)?.map(|key| (XATTRS, key))),
        })?;
        (cursor.part, cursor.key) = next.unwrap_or_default();
        Ok(next.is_some())
    }

    fn survey_xattrs(
        &self,
        object: &Object,
        key: u64,
        report: &mut impl FnMut(Piece) -> Result,
    ) -> Result<Option<u64>> {
        let mut report = |grain| Piece::report(grain, Purpose::Xattrs, report);
        object.xattrs().walk_leaf(self.store.device(), key, |visit| match visit {
            Visit::Node(grain) => report(grain),
            Visit::Item(item) => {
                let xattr = Xattr::decode(item, object.inode.number)?;
                let mut grains = xattr.grains(self.volume());
                grains.try_for_each(|found| report(found?.0))
            }
        })
    }

    /// Reports a leaf of the table of `lane` with its inode blocks. Returns the key of the next.
    fn survey_table(
        &self,
        lane: LaneNo,
        key: u64,
        report: &mut impl FnMut(Piece) -> Result,
    ) -> Result<Option<u64>> {
        self.with_table(lane, |table| {
            table.tree().walk_leaf(self.store.device(), key, |visit| match visit {
                Visit::Node(grain) => report(Piece::new(grain, Purpose::Tables)),
                Visit::Item(item) => {
                    let TableEntry { block, filled, .. } = table.decode(item)?;
                    let Some(block) = block else { return Ok(()) };
                    let piece = Piece::new(Grain::Blocks(Blocks::one(block)), Purpose::Inodes);
                    report(piece.with_used(filled.count_ones() * SUB_BLOCK as u32))
                }
            })
        })
    }

    /// Reports a leaf of the first inode from `cursor` on. Returns where to go on in the same lane.
    fn survey_inode(
        &self,
        mut cursor: Cursor,
        report: &mut impl FnMut(Piece) -> Result,
    ) -> Result<Option<Cursor>> {
        let rank = |index: u32, position: u32| {
            u64::from(index) * u64::from(PER_BLOCK) + u64::from(position)
        };
        let Ok(from) = u32::try_from(cursor.item / u64::from(PER_BLOCK)) else { return Ok(None) };
        let ahead = |entry: &TableEntry| {
            let done = cursor.item.saturating_sub(rank(entry.index, 0)) as u32;
            entry.taken & bit_range(done, PER_BLOCK) as u32
        };
        let scan = self.with_table(LaneNo(cursor.lane), |table| {
            table.scan::<P>(from, LEAF_TRIES, |entry| ahead(entry) != 0)
        })?;
        let (entry, position) = match scan {
            Scan::Found(entry) => (entry, ahead(&entry).trailing_zeros()),
            Scan::Paused(next) => {
                return Ok(Some(Cursor { item: rank(next, 0), key: 0, part: 0, ..cursor }))
            }
            Scan::End => return Ok(None),
        };
        if cursor.item != rank(entry.index, position) {
            cursor = Cursor { item: rank(entry.index, position), key: 0, part: 0, ..cursor };
        }
        match self.survey_file(
            entry.number(position, &self.volume().superblock),
            &mut cursor,
            report,
        ) {
            Ok(true) => Ok(Some(cursor)),
            Ok(false) | Err(Error::NotFound) => {
                Ok(Some(Cursor { item: cursor.item + 1, key: 0, part: 0, ..cursor }))
            }
            Err(error) => Err(error),
        }
    }

    fn survey_contents(
        &self,
        object: &Object,
        key: u64,
        report: &mut impl FnMut(Piece) -> Result,
    ) -> Result<Option<u64>> {
        let device = self.store.device();
        match &object.inode.body {
            Body::Regular(_) => {
                let map = object.map(device)?;
                if key == 0 && self.store.data().is_some() {
                    report(Piece::file(object.end()))?;
                }
                map.tree().walk_leaf(device, key, |visit| match visit {
                    Visit::Node(grain) => Piece::report(grain, Purpose::FileMap, report),
                    Visit::Item(item) => match map.decode(item)? {
                        MapItem::Seal(_) => Ok(()),
                        MapItem::Parity(it) => report(Piece::new(it.grain(), Purpose::Parity)),
                        MapItem::Near(it) => {
                            report(match it.unwritten {
                                true => Piece::preallocated(it.grain, it.offset),
                                false => Piece::data(it.grain, it.offset, object.end()),
                            })?;
                            Piece::second_copy(it.grain, Purpose::Parity)
                                .map_or(Ok(()), &mut *report)
                        }
                        MapItem::Far(far) if far.is_lost() => Ok(()),
                        MapItem::Far(far) => report(Piece::far(far, object.end())),
                    },
                })
            }
            Body::Directory(directory) => {
                let tree = Tree::<Entries>::new(&directory.entries, object.inode.number);
                tree.walk_leaf(device, key, |visit| match visit {
                    Visit::Node(grain) => Piece::report(grain, Purpose::Directory, report),
                    Visit::Item(_) => Ok(()),
                })
            }
            Body::Symlink(Target::Outside { grain, .. }) => {
                report(Piece::data(*grain, FileOffset(0), object.end())).map(|()| None)
            }
            Body::Symlink(Target::Inline(_)) | Body::Special { .. } => Ok(None),
        }
    }
}
