// SPDX-License-Identifier: GPL-2.0

//! The collector, which makes a holder give up what is no longer shared.
//!
//! Blocks without a reference are freed. Once no block has more than one, those that a
//! [founder](crate::format::Founder) refers to go back to that file, which is then as it would be
//! if it had never shared them. A holder with no reference left loses its link.
//!
//! A count that is 0 never rises, because a reference is only ever copied from another. A count of
//! 1 rises only under the lock of the file that has the reference.

use crate::file::holder::Lot;
use crate::file::{File, Files};
use crate::format::{
    Extents, FileOffset, Founder, HolderNo, Inline, MapItem, Reference, ReferenceCounts, BLOCK,
    CHUNK, MAX_FILE_SIZE,
};
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::store::Transaction;
use crate::{Error, Result, Structure};
use core::ops::Range;

/// What the collector has done with a holder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Collected {
    /// Nothing, because it was not due.
    Nothing,
    /// It has given up what it could, and is still in use.
    Part,
    /// It has lost its link, and is to be deleted.
    All,
}

/// Makes `holder` give up all that it can, if it is due.
#[inline(never)]
pub(crate) fn collect<P: Platform>(files: &Files<P>, holder: HolderNo) -> Result<Collected> {
    let summary = |counts: ReferenceCounts| counts.is_due.then(|| counts.highest());
    let highest = apart(|| {
        files
            .store()
            .reference_counts(holder)
            .map(|it| it.and_then(summary))
    })?;
    if highest == Some(1) {
        for founder in founders_of(files, holder)?.into_iter().flatten() {
            // Contents that cannot go back stay in the holder, where they can be used as before.
            while matches!(give_back(files, holder, founder), Ok(true)) {
                P::relax();
            }
        }
    }
    if highest.is_none() {
        return Ok(Collected::Nothing);
    }
    loop {
        match files.change(holder.inode(), |file| free_unused(file, holder)) {
            Ok(Some(collected)) => return Ok(collected),
            Ok(None) => P::relax(),
            // Another collector has come first.
            Err(Error::NotFound) => return Ok(Collected::Part),
            Err(error) => return Err(error),
        }
    }
}

#[inline(never)]
fn founders_of<P: Platform>(files: &Files<P>, holder: HolderNo) -> Result<Option<[Founder; 2]>> {
    let founders = |it: &File<'_, P>| Ok(it.inode.is_holder().then(|| it.inode.founders()));
    match files.with_shared(holder.inode(), founders) {
        Err(Error::NotFound) => Ok(None),
        outcome => outcome,
    }
}

/// Frees blocks of `file` that have no reference, in one transaction. Returns `None` if some are
/// left.
#[inline(never)]
fn free_unused<P: Platform>(file: &mut File<'_, P>, holder: HolderNo) -> Result<Option<Collected>> {
    let mut transaction = file.begin()?.for_freeing();
    let Some(used) = used_units(&mut transaction, holder)? else {
        return Ok(Some(Collected::Part));
    };
    Structure::ReferenceTable
        .require(file.inode.is_holder(), "it names a file that is no holder")?;
    let mut is_done = true;
    if used == 0 {
        file.inode.links = 0;
    } else if !file.inode.is_chunked() {
        let blocks = (0..file.size().0.min(CHUNK).div_ceil(BLOCK)).rev();
        file.edit_map(&mut transaction, |map| {
            for block in blocks.filter(|block| used >> block & 1 == 0) {
                is_done = map.has_room();
                if !is_done {
                    break;
                }
                map.clear(FileOffset(block * BLOCK)..FileOffset((block + 1) * BLOCK))?;
            }
            Ok(())
        })?;
    }
    if is_done {
        transaction.end_collection(holder)?;
    }
    file.commit(transaction)?;
    Ok(is_done.then_some(if used == 0 {
        Collected::All
    } else {
        Collected::Part
    }))
}

/// A bit for each unit of `holder` that has a reference, if the holder is due.
#[inline(never)]
fn used_units<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    holder: HolderNo,
) -> Result<Option<u32>> {
    let counts = transaction.reference_counts(holder)?.filter(|it| it.is_due);
    let add_unit = |units: u32, &count: &u32| units << 1 | u32::from(count > 0);
    Ok(counts.map(|it| it.counts.iter().rev().fold(0, add_unit)))
}

/// Gives `founder` the contents of one of its references to `holder`, or of the start of one.
/// Returns whether it has.
#[inline(never)]
fn give_back<P: Platform>(files: &Files<P>, holder: HolderNo, founder: Founder) -> Result<bool> {
    if !founder.file.is_valid() || founder.start.0 >= MAX_FILE_SIZE {
        return Ok(false);
    }
    let numbers = [holder.inode(), founder.file];
    let _locks = files.inodes.locks.exclusive(numbers)?;
    let load = |index: usize| files.load(*numbers.get(index).ok_or(Error::NotFound)?);
    let mut both = apart(|| P::Vector::from_fn(numbers.len(), load))?;
    let [giver, taker] = &mut *both else {
        return Ok(false);
    };
    if !are_alike(giver, taker) {
        return Ok(false);
    }
    let Some((mut lot, start)) = returnable(giver, taker, (holder, founder.start))? else {
        return Ok(false);
    };
    let (range, is_chunked) = (start..start.plus(lot.len()), taker.inode.is_chunked());
    let mut transaction = giver.begin()?;
    transaction.widen();
    taker.ignore_limits();
    taker.edit_map(&mut transaction, |map| {
        map.clear_whole(range.clone(), is_chunked)
    })?;
    giver.hand_over(&mut transaction, &mut lot, (taker, start))?;
    giver.save(&mut transaction)?;
    taker.commit(transaction)?;
    taker.note_arrival(range);
    Ok(true)
}

/// Whether `taker` can have contents of its own that are stored as those of `holder` are.
fn are_alike<P: Platform>(holder: &File<'_, P>, taker: &File<'_, P>) -> bool {
    let (holder, taker) = (&holder.inode, &taker.inode);
    let has_room = |len: usize| {
        let room = taker.root_room_beside(Inline::ONE_OF_FRAME);
        taker.inline == Inline::NONE && room >= Some(len - 1 + Extents::ITEM_BYTES)
    };
    holder.is_holder()
        && !taker.is_nameless
        && taker.links > 0
        && taker.is_settled()
        && !taker.recoding
        && !taker.preallocated
        && holder.policy == taker.policy
        && (holder.frame_end().is_empty() || has_room(holder.frame_end().len()))
}

/// The first contents of `giver`, which is `holder`, that only `taker` refers to within a chunk
/// from `start`, and where they belong in `taker`.
#[inline(never)]
fn returnable<P: Platform>(
    giver: &File<'_, P>,
    taker: &File<'_, P>,
    (holder, start): (HolderNo, FileOffset),
) -> Result<Option<(Lot<P>, FileOffset)>> {
    let of_holder = |item: MapItem| -> Option<(MapItem, Reference)> {
        Some((item, item.reference().filter(|it| it.holder == holder)?))
    };
    let (map, start) = (taker.map()?, start.block_start());
    let found = match taker.inode.is_chunked() {
        true => (map.descriptor(start)?.map(MapItem::ChunkDescriptor)).and_then(of_holder),
        false => map.find(start..start.plus(CHUNK), || (), of_holder)?,
    };
    let Some((item, reference)) = found else {
        return Ok(None);
    };
    let Range { start, end } = item.range_in_file();
    // The grains of the holder must not pass the end of the file.
    let fits =
        end <= taker.size() || giver.size().since(reference.start()) == taker.size().since(start);
    if !fits || !taker.is_only_user(reference)? {
        return Ok(None);
    }
    let lot = match taker.inode.is_chunked() {
        true if start.0 > 0 && !giver.inode.frame_end().is_empty() => None,
        true => giver.lot_of_chunk(FileOffset(0))?,
        false => {
            giver.lot_of_blocks(reference.start()..reference.start().plus(end.since(start)))?
        }
    };
    let has_dictionary = start.0 == 0 && giver.inode.dictionary() == taker.inode.dictionary();
    let lot = lot.filter(|lot| has_dictionary || !lot.uses_dictionary());
    let lot = lot.filter(|lot| taker.may_be_small_stripe() || !lot.has_trailing_parity());
    Ok(lot.map(|lot| (lot, start)))
}
