// SPDX-License-Identifier: GPL-2.0

//! Handing contents over to a new holder, and taking them back.
//!
//! Either way no byte is copied. The items leave one file map and enter the other, and the runs get
//! their new owner in the sub-block table. Contents on a chip cannot change hands, because one
//! summary there can cover more than a holder takes.

use super::dictionary::Held;
use super::File;
use crate::format::{
    BlockChecksum, Body, DictionaryRole, Extents, FileOffset, Founder, HolderNo, Inline,
    InlineBytes, Inode, MapItem, Parity, Reference, Root, Timestamp, BLOCK, CHUNK,
};
use crate::platform::{Platform, Vector};
use crate::store::Transaction;
use crate::{Error, Result};
use core::ops::Range;

/// The most items of whole blocks that change hands in one transaction of plain files.
const MOST_ITEMS: usize = 12;

/// Items of a file map that can change hands together.
pub(crate) struct Lot<P: Platform> {
    /// The whole blocks or the chunk that they are in.
    pub(crate) range: Range<FileOffset>,
    /// The items but for the checksums, each cut to the range.
    items: P::Vector<MapItem>,
    checksums: P::Vector<BlockChecksum>,
}

/// Whether `item` is written contents that can go to another file.
fn can_change_hands(item: MapItem) -> bool {
    match item {
        MapItem::Local(extent) => !extent.unwritten,
        MapItem::Remote(remote) => remote.blocks().is_some(),
        MapItem::ChunkDescriptor(descriptor) => descriptor.is_closed(),
        MapItem::Parity(_) | MapItem::Checksum(_) => true,
    }
}

impl<P: Platform> Lot<P> {
    fn new(range: Range<FileOffset>) -> Result<Self> {
        Ok(Self {
            range,
            items: Vector::with_capacity(4)?,
            checksums: Vector::with_capacity(0)?,
        })
    }

    /// Adds what `item` has of the range. Returns false if that cannot change hands.
    fn add(&mut self, item: MapItem) -> Result<bool> {
        let Range { start, end } = self.range;
        match item {
            _ if !can_change_hands(item) => return Ok(false),
            MapItem::Checksum(checksum) => self.checksums.push(checksum),
            MapItem::ChunkDescriptor(_) | MapItem::Parity(_) => self.items.push(item),
            MapItem::Local(_) | MapItem::Remote(_) => {
                let part = item.cut(start).1.and_then(|rest| rest.cut(end).0);
                part.map_or(Ok(()), |part| self.items.push(part))
            }
        }?;
        Ok(true)
    }

    /// The bytes of its range.
    pub(crate) fn len(&self) -> u64 {
        self.range.end.since(self.range.start)
    }

    /// Whether the items are a chunk whose parity follows its bytes.
    pub(crate) fn has_trailing_parity(&self) -> bool {
        let has_it = |item: &MapItem| item.descriptor().is_some_and(|it| it.has_trailing_parity);
        self.items.iter().any(has_it)
    }

    /// The bytes that the items take on both devices.
    pub(crate) fn bytes(&self) -> u64 {
        self.items.iter().map(|item| item.stored()).sum()
    }

    /// Whether the items are a chunk that needs its file's dictionary.
    pub(crate) fn uses_dictionary(&self) -> bool {
        let uses_it = |item: &MapItem| item.descriptor().is_some_and(|it| it.uses_dictionary);
        self.items.iter().any(uses_it)
    }
}

impl<'a, P: Platform> File<'a, P> {
    /// Whether the file map may have references. It reads no node.
    #[inline(always)]
    pub(crate) fn may_share(&self) -> bool {
        let may_refer = |root: &Root| root.level() > 0 || Extents::has_extended(root.items());
        self.store().has_holders()
            && matches!(&self.inode.body, Body::Regular(root) if may_refer(root))
    }

    /// Whether no other reference than this one of the file uses any unit of it.
    #[inline(never)]
    pub(crate) fn is_only_user(&self, reference: Reference) -> Result<bool> {
        let counts = self.store().reference_counts(reference.holder)?;
        Ok(counts.is_some_and(|it| it.of(reference).iter().all(|&count| count == 1)))
    }

    /// The first blocks of `range` of a plain file that follow each other and can change hands, if
    /// the very first can.
    #[inline(never)]
    pub(crate) fn lot_of_blocks(&self, range: Range<FileOffset>) -> Result<Option<Lot<P>>> {
        let (map, mut position, mut lot) =
            (self.map()?, range.start, Lot::<P>::new(range.clone())?);
        // The runs of a packed block stay together.
        while position < range.end && (lot.items.len() < MOST_ITEMS || position.0 % BLOCK != 0) {
            match map.item_at(position)? {
                Some(item) if lot.add(item)? => position = item.end().min(range.end),
                _ => break,
            }
        }
        lot.range.end = position.round_up(BLOCK);
        Ok((position > range.start).then_some(lot))
    }

    /// All items of the chunk at `start`, if they can change hands.
    #[inline(never)]
    pub(crate) fn lot_of_chunk(&self, start: FileOffset) -> Result<Option<Lot<P>>> {
        let (map, end) = (self.map()?, start.plus(CHUNK));
        let (mut lot, mut position, mut is_whole) = (Lot::<P>::new(start..end)?, start, true);
        while position < end {
            let Some(item) = map.onward(position)?.filter(|it| it.offset() < end) else {
                break;
            };
            is_whole &= lot.add(item)?;
            position = item.end();
        }
        map.for_each_raw(start.of_descriptor()..end.of_descriptor(), |raw| {
            is_whole &= lot.add(map.decode(raw)?)?;
            Ok(())
        })?;
        Ok(is_whole.then_some(lot))
    }

    /// Moves the items of `lot` out of this file, and into the hole at `start` of `taker`.
    #[inline(never)]
    pub(crate) fn hand_over(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        lot: &mut Lot<P>,
        (taker, start): (&mut Self, FileOffset),
    ) -> Result {
        let (range, giver, is_chunked) = (
            lot.range.clone(),
            self.inode.number,
            self.inode.is_chunked(),
        );
        let mut frame_end = InlineBytes::NONE;
        if range.start.0 == 0 && !self.inode.frame_end().is_empty() {
            frame_end.set_frame_end(self.inode.frame_end());
            self.drop_frame_end();
        }
        self.edit_map(transaction, |map| {
            map.split(range.start)?;
            map.split(range.end)?;
            lot.items.iter().try_for_each(|&item| map.give_up(item))?;
            map.clear_whole(range.clone(), is_chunked)
        })?;

        let volume = self.files.volume();
        let moved = |offset: FileOffset| start.plus(offset.since(range.start));
        for checksum in lot.checksums.iter_mut() {
            *checksum = checksum.moved_to(volume, moved(checksum.start));
        }
        taker.edit_map(transaction, |map| {
            for &item in lot.items.iter() {
                let item = match item {
                    MapItem::ChunkDescriptor(it) => {
                        MapItem::ChunkDescriptor(it.moved_to(volume, start))
                    }
                    MapItem::Parity(it) => MapItem::Parity(Parity { start, ..it }),
                    _ => item.at(moved(item.offset())),
                };
                map.take_over(item, giver)?;
            }
            map.join_at(moved(range.end))?;
            map.set_checksums(&lot.checksums)
        })?;
        match frame_end.inline() {
            Inline::NONE => Ok(()),
            _ => taker.put_inline(transaction, &frame_end),
        }
    }

    /// Starts a transaction that makes a holder for `lot` of this file, which `other` is about to
    /// share. The transaction is complete once it has given both files a reference. The file's
    /// dictionary is `held`, and its readers are excluded.
    #[inline(never)]
    pub(crate) fn make_holder(
        &mut self,
        lot: &mut Lot<P>,
        other: Founder,
        held: &mut Held<'a, P>,
    ) -> Result<(Transaction<'a, P>, HolderNo)> {
        let (files, start) = (self.files, lot.range.start);
        let dictionary = self.inode.dictionary().filter(|_| lot.uses_dictionary());
        let make = |number, generation| {
            let body = Body::Regular(Root::EMPTY);
            let mut inode = Inode::new(number, generation, body, Timestamp(0));
            (inode.is_nameless, inode.uid, inode.policy) =
                (true, self.inode.uid, self.inode.policy);
            inode.size = lot.range.end.min(self.size()).since(start);
            inode.role = dictionary.map_or(DictionaryRole::None, DictionaryRole::User);
            let file = self.inode.number;
            inode.set_founders([Founder { file, start }, other]);
            inode
        };
        let inodes = &files.inodes;
        let (mut transaction, loaded) = inodes.create(inodes.local_lane(), make)?;
        let holder = &mut files.file(loaded);
        let number = HolderNo::of(holder.inode.number).ok_or(Error::NoSpace)?;
        transaction.widen();
        self.hand_over(&mut transaction, lot, (holder, FileOffset(0)))?;
        held.count(&mut transaction, dictionary, 1)?;
        holder.stage(&mut transaction)?;
        Ok((transaction, number))
    }
}
