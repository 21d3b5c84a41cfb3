// SPDX-License-Identifier: GPL-2.0

//! The cleaner: emptying a segment of a chip, by copying what is live in it.
//!
//! It runs under the mover's lock, and like the mover it locks a file only to swap its pointers.
//! Nothing on the chip changes while it is live, so a block that still has its old pointer has not
//! changed.

use crate::file::{File, Files};
use crate::format::{FileOffset, Logged, MapItem, Remote, Stream, BLOCK, MAX_FILE_SIZE};
use crate::platform::Platform;
use crate::store::data::log::{LogStore, Origin, Placed, Survivors, Writer};
use crate::{Counter, Error, Result, Structure};

/// Empties segments. It takes memory only when it is used.
pub(crate) struct Cleaner<P: Platform> {
    survivors: Survivors<P>,
    /// How far the last extent that was searched for had been shifted in its file, modulo 2^64. A
    /// collapse or an insertion shifts all later extents alike.
    shift: u64,
    /// Damage that the cleaner has passed over, and nobody has been told of.
    pub(crate) damage: Option<Error>,
}

impl<P: Platform> Cleaner<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            survivors: Survivors::new()?,
            shift: 0,
            damage: None,
        })
    }

    /// Cleans one segment, if there is a reason to and room for its contents. See
    /// [`LogStore::choose_victim`] for `wanted`.
    #[inline(never)]
    pub(crate) fn clean_segment(
        &mut self,
        files: &Files<P>,
        log: &LogStore<'_, P>,
        writer: &mut Writer<P>,
        wanted: u32,
    ) -> Result<bool> {
        let Self {
            survivors,
            shift,
            damage,
        } = self;
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
        let Some(victim) = log.choose_victim(writer, wanted)? else {
            return Ok(false);
        };
        if !log.read_survivors(victim.segment, survivors)? {
            damage.get_or_insert(Error::DataIo);
        }
        while !survivors.outgoing.is_done() {
            match log.write(
                writer,
                Stream::Cleaner,
                &survivors.buffer,
                &mut survivors.outgoing,
            ) {
                Err(Error::NoSpace) => return Ok(false),
                outcome => outcome?,
            }
            for placed in survivors.outgoing.placed() {
                let origin = survivors.origins.get(placed.tag).ok_or(Error::OutOfRange)?;
                let lock = files.lock_when_settled(origin.owner);
                match lock.and_then(|_lock| {
                    repoint(files, log, (origin, shift), placed, &survivors.buffer)
                }) {
                    Ok(()) | Err(Error::NotFound) => {}
                    // The segment is then stuck, and others are cleaned.
                    Err(error @ (Error::Corrupt(_) | Error::Io)) => *damage = Some(error),
                    Err(error) => return Err(error),
                }
                P::relax();
            }
        }
        log.finish_victim(victim).map(|()| true)
    }
}

/// Points the owner of `origin` to the copies in `placed`, whose bytes are in `buffer`. The caller
/// has locked the owner, which has no unfinished truncation or reshaping.
#[inline(never)]
fn repoint<P: Platform>(
    files: &Files<P>,
    log: &LogStore<'_, P>,
    (origin, shift): (&Origin, &mut u64),
    placed: &Placed,
    buffer: &[u8],
) -> Result {
    let mut summary = placed.summary(files.volume(), buffer, origin.owner, origin.offset);
    files
        .device()
        .counters()
        .add([(Counter::BytesCleaned, placed.extent.bytes.into())]);
    let (mut file, mut done) = (files.load(origin.owner)?, 0);
    while done < placed.extent.count() {
        let (old, before) = (
            origin.extent.part(placed.skip + done, 1),
            u64::from(done) * BLOCK,
        );
        let Some(found) = find_logged(log, &file, old, summary.offset.plus(before), shift)? else {
            done += 1;
            continue;
        };
        let new = Remote::in_log(found.offset, placed.extent.part(done, found.count));
        summary.offset = FileOffset(found.offset.0.saturating_sub(before));
        file.send_out(new, Some(&summary), &mut 0)?;
        done += new.count;
    }
    Ok(())
}

/// The remote extent of `file` from the block `old` on, if the file still has that block. The block
/// is at `hint` unless a collapse or an insertion has shifted it. That has most likely been by
/// `shift`, which a search updates.
#[inline(never)]
fn find_logged<P: Platform>(
    log: &LogStore<'_, P>,
    file: &File<'_, P>,
    old: Logged,
    hint: FileOffset,
    shift: &mut u64,
) -> Result<Option<Remote>> {
    let from_old = |item: MapItem| {
        let MapItem::Remote(remote) = item else {
            return None;
        };
        let skip = old.address.checked_sub(remote.logged()?.address)? / BLOCK;
        let rest = remote.part(skip.try_into().ok()?, u32::MAX)?;
        (rest.logged()?.part(0, 1) == old).then_some(rest)
    };
    // The file's number can have gone to something that is no regular file.
    let map = file.map().ok();
    let shifted = FileOffset(hint.0.wrapping_add(*shift) % MAX_FILE_SIZE);
    for guess in [hint, shifted] {
        let item = map.as_ref().map(|map| map.item_at(guess)).transpose()?;
        if let Some(found) = item.flatten().and_then(from_old) {
            return Ok(Some(found));
        }
    }
    if !log.is_live(old)? {
        return Ok(None);
    }
    let found = map
        .map(|map| map.search::<P, _>(usize::MAX, from_old))
        .transpose()?
        .flatten();
    let stray = Structure::DataTable.invalid("it gives a file an extent that it does not have");
    *shift = found.ok_or(stray)?.offset.0.wrapping_sub(hint.0);
    Ok(found)
}
