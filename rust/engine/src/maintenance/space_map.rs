// SPDX-License-Identifier: GPL-2.0

//! Reporting where every byte of the device has gone, in steps, beside other work.
//!
//! A step holds one lock, for one group or one leaf. So the pieces add up to the device exactly if
//! nothing changes meanwhile, and nearly if something does.

use crate::file::read::shared::SharedPart;
use crate::file::{File, Files, Reader};
use crate::format::{
    bit_range, BlockNo, Blocks, Body, Entries, FileOffset, Grain, GroupNo, InodeNo, LaneNo,
    MapItem, QuotaBlock, TableEntry, Target, Xattr, PER_BLOCK, SUB_BLOCK,
};
use crate::inode::table::{Scan, LEAF_TRIES};
use crate::platform::Platform;
use crate::space_map::{Cursor, Piece, Purpose};
use crate::store::tree::{Tree, Visit};
use crate::store::Priority;
use crate::{Error, Result};

// The stages of a space map, in order.
const GROUPS: u32 = 0;
const TABLES: u32 = 1;
const INODES: u32 = 2;
const DATA_TABLE: u32 = 3;
const QUOTA_TABLE: u32 = 4;
const REFERENCE_TABLE: u32 = 5;
// The parts of an inode.
const CONTENTS: u64 = 0;
const XATTRS: u64 = 1;

/// Reports the next pieces of the device. Returns whether there may be more.
pub(crate) fn space_map<P: Platform>(
    files: &Files<P>,
    cursor: &mut Cursor,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<bool> {
    let (
        superblock,
        Cursor {
            stage,
            lane,
            item,
            key,
            ..
        },
    ) = (&files.volume().superblock, *cursor);
    let next_lane = Cursor {
        stage,
        lane: lane.wrapping_add(1),
        ..Cursor::default()
    };
    let next_stage = Cursor {
        stage: stage.wrapping_add(1),
        ..Cursor::default()
    };
    *cursor = match stage {
        GROUPS if item < superblock.groups().into() => {
            files
                .store()
                .grains(Priority::Contents)
                .space_map(GroupNo(item as u32), report)?;
            Cursor {
                item: item + 1,
                ..*cursor
            }
        }
        TABLES if lane < superblock.lanes() => report_table(files, LaneNo(lane), key, report)?
            .map_or(next_lane, |key| Cursor { key, ..*cursor }),
        INODES if lane < superblock.lanes() => {
            report_inode(files, *cursor, report)?.unwrap_or(next_lane)
        }
        DATA_TABLE if files.store().data().is_some() => {
            let report = |grain| report(Piece::new(grain, Purpose::Tables));
            let next = files.data()?.space_map(files.device(), key, report)?;
            next.map_or(next_stage, |key| Cursor { key, ..*cursor })
        }
        QUOTA_TABLE if superblock.features.has_quotas() => {
            let next = report_quota_block(files, key, report)?;
            next.map_or(next_stage, |key| Cursor { key, ..*cursor })
        }
        REFERENCE_TABLE => {
            let report = |grain| report(Piece::new(grain, Purpose::Tables));
            let next = files.store().report_reference_table(key, report)?;
            next.map_or(next_stage, |key| Cursor { key, ..*cursor })
        }
        GROUPS | TABLES | INODES | DATA_TABLE | QUOTA_TABLE => next_stage,
        _ => return Ok(false),
    };
    Ok(true)
}

/// Reports the block of the quota table that has the number `key`, or its first one for 0. Returns
/// the key of the next.
#[inline(never)]
fn report_quota_block<P: Platform>(
    files: &Files<P>,
    key: u64,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<Option<u64>> {
    let no = match key {
        0 => files.store().first_quota_block()?,
        key => Some(BlockNo(key as u32)),
    };
    // The key comes from the caller, so a wrong one is no damage.
    let Some(block) = no.and_then(|no| QuotaBlock::load(files.device(), no).ok()) else {
        return Ok(None);
    };
    report(Piece::new(
        Grain::Blocks(Blocks::one(block.no)),
        Purpose::Tables,
    ))?;
    Ok(block.next.map(|next| next.0.into()))
}

/// Reports the next pieces of `number`. Returns whether there may be more.
pub(crate) fn file_space_map<P: Platform>(
    files: &Files<P>,
    number: InodeNo,
    cursor: &mut Cursor,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<bool> {
    let next = files.with_shared(number, |file| match cursor.part {
        CONTENTS => {
            let (has_xattrs, is_dictionary) =
                (!file.inode.xattrs.is_empty(), file.inode.users().is_some());
            let report = &mut |piece: Piece| match is_dictionary {
                true if piece.bytes == 0 => Ok(()),
                true => report(piece.of_dictionary()),
                false => report(piece),
            };
            let next = report_contents(file, cursor.key, report)?;
            if file.replica.is_some() && next.is_none() {
                report(Piece::new(
                    Grain::Run(files.inodes.replica_of(number)?),
                    Purpose::Parity,
                ))?;
            }
            Ok(next
                .map(|key| (CONTENTS, key))
                .or(has_xattrs.then_some((XATTRS, 0))))
        }
        _ => Ok(report_xattrs(file, cursor.key, report)?.map(|key| (XATTRS, key))),
    })?;
    (cursor.part, cursor.key) = next.unwrap_or_default();
    Ok(next.is_some())
}

/// Reports a leaf of the table of `lane` with its inode blocks. Returns the next leaf's key.
fn report_table<P: Platform>(
    files: &Files<P>,
    lane: LaneNo,
    key: u64,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<Option<u64>> {
    files.inodes.with_table(lane, |table| {
        table
            .tree()
            .walk_leaf(files.device(), key, |visit| match visit {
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
fn report_inode<P: Platform>(
    files: &Files<P>,
    mut cursor: Cursor,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<Option<Cursor>> {
    let rank =
        |index: u32, position: u32| u64::from(index) * u64::from(PER_BLOCK) + u64::from(position);
    let Ok(from) = u32::try_from(cursor.item / u64::from(PER_BLOCK)) else {
        return Ok(None);
    };
    let ahead = |entry: &TableEntry| {
        let done = cursor.item.saturating_sub(rank(entry.index, 0)) as u32;
        entry.taken & bit_range(done, PER_BLOCK) as u32
    };
    let scan = files.inodes.with_table(LaneNo(cursor.lane), |table| {
        table.scan::<P>(from, LEAF_TRIES, |entry| ahead(entry) != 0)
    })?;
    let (entry, position) = match scan {
        Scan::Found(entry) => (entry, ahead(&entry).trailing_zeros()),
        Scan::Paused(next) => {
            return Ok(Some(Cursor {
                item: rank(next, 0),
                key: 0,
                part: 0,
                ..cursor
            }))
        }
        Scan::End => return Ok(None),
    };
    if cursor.item != rank(entry.index, position) {
        cursor = Cursor {
            item: rank(entry.index, position),
            key: 0,
            part: 0,
            ..cursor
        };
    }
    match file_space_map(
        files,
        entry.number(position, &files.volume().superblock),
        &mut cursor,
        report,
    ) {
        Ok(true) => Ok(Some(cursor)),
        Ok(false) | Err(Error::NotFound) => Ok(Some(Cursor {
            item: cursor.item + 1,
            key: 0,
            part: 0,
            ..cursor
        })),
        Err(error) => Err(error),
    }
}

fn report_xattrs<P: Platform>(
    file: &File<'_, P>,
    key: u64,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<Option<u64>> {
    let mut report = |grain| Piece::report(grain, Purpose::Xattrs, report);
    file.xattrs()
        .walk_leaf(file.device(), key, |visit| match visit {
            Visit::Node(grain) => report(grain),
            Visit::Item(item) => {
                let xattr = Xattr::decode(item, file.inode.number)?;
                let mut grains = xattr.grains(file.files.volume());
                grains.try_for_each(|found| report(found?.0))
            }
        })
}

/// The marker for `item` of `file`, which is a reference.
#[inline(never)]
fn describe_reference<P: Platform>(file: &File<'_, P>, item: MapItem) -> Result<Piece> {
    let part = SharedPart::of(item).ok_or(Error::OutOfRange)?;
    let (reference, range) = (
        part.reference,
        part.range_in_holder(&(part.start..part.end)),
    );
    let has_moved = |holder: &Reader<'_, P>| holder.map().has_moved(range);
    let has_moved = file.files.tier().is_some()
        && Reader::of(file)?.with_holder(reference.holder, has_moved)?;
    Ok(Piece::shared(reference, part.start, has_moved))
}

fn report_contents<P: Platform>(
    file: &File<'_, P>,
    key: u64,
    report: &mut impl FnMut(Piece) -> Result,
) -> Result<Option<u64>> {
    let device = file.device();
    match &file.inode.body {
        Body::Regular(_) => {
            let map = file.map()?;
            if key == 0 && file.store().data().is_some() {
                report(Piece::file(file.end()))?;
            }
            let inline = file.inode.file_end().len() + file.inode.frame_end().len();
            if key == 0 && inline > 0 {
                report(Piece::inline(inline as u64))?;
            }
            if key == 0 && file.inode.is_holder() {
                report(Piece::holder(&file.inode))?;
            }
            map.tree().walk_leaf(device, key, |visit| match visit {
                Visit::Node(grain) => Piece::report(grain, Purpose::FileMap, report),
                Visit::Item(item) => match map.decode(item)? {
                    it if it.reference().is_some() => report(describe_reference(file, it)?),
                    MapItem::ChunkDescriptor(_) | MapItem::Checksum(_) => Ok(()),
                    MapItem::Parity(it) => report(Piece::new(it.grain(), Purpose::Parity)),
                    MapItem::Local(it) => {
                        report(match it.unwritten {
                            true => Piece::preallocated(it.grain, it.offset),
                            false => Piece::data(it.grain, it.offset, file.end()),
                        })?;
                        Piece::second_copy(it.grain, Purpose::Parity).map_or(Ok(()), &mut *report)
                    }
                    MapItem::Remote(remote) if remote.is_lost() => Ok(()),
                    MapItem::Remote(remote) => report(Piece::remote(remote, file.end())),
                },
            })
        }
        Body::Directory(directory) => {
            let tree = Tree::<Entries>::new(&directory.entries, file.inode.number);
            tree.walk_leaf(device, key, |visit| match visit {
                Visit::Node(grain) => Piece::report(grain, Purpose::Directory, report),
                Visit::Item(_) => Ok(()),
            })
        }
        Body::Symlink(Target::Outside { grain, .. }) => {
            report(Piece::data(*grain, FileOffset(0), file.end())).map(|()| None)
        }
        Body::Symlink(Target::Inline(_)) | Body::Special { .. } => Ok(None),
    }
}
