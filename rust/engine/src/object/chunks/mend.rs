// SPDX-License-Identifier: GPL-2.0

//! Putting a damaged chunk together from its parity, and storing what is right again.

use super::parity::{parity_of, Stripe};
use super::read::Health;
use super::Bench;
use crate::format::{
    holds, FileOffset, Form, Grain, InodeNo, MapItem, Seal, Stage, View, BLOCK, CHUNK,
};
use crate::object::layout::Layout;
use crate::object::plan::Encoding;
use crate::object::Objects;
use crate::platform::Platform;
use crate::{Error, Result};

/// Is given a grain of the persistent memory, an address in either copy of it, and the bytes that belong
/// there.
type Visitor<'v> = &'v mut dyn FnMut(Grain, u64, &[u8]) -> Result;

impl<P: Platform> Objects<P> {
    /// Fills `bytes` with what `seal` vouches for, and returns whether it could.
    #[cold]
    #[inline(never)]
    pub(super) fn rebuild(
        &self,
        layout: &Layout,
        seal: Seal,
        bytes: &mut [u8],
        spare: &mut [u8],
    ) -> Result<bool> {
        let parity = spare.get_mut(BLOCK as usize..).ok_or(Error::OutOfRange)?;
        if !self.read_parity(layout, seal, parity)? {
            return Ok(false);
        }
        let mut unreadable = 0;
        for (index, row) in (0..u32::BITS).zip(bytes.chunks_mut(BLOCK as usize)) {
            let is_read = self.read_row(layout, seal.start.plus(u64::from(index) * BLOCK), row)?;
            unreadable |= u32::from(!is_read) << index;
        }
        let is_right = |bytes: &[u8]| {
            P::relax();
            seal.admits(self.volume(), bytes)
        };
        Ok(is_right(bytes) || Stripe::new(bytes, spare, &is_right)?.solve(unreadable))
    }

    /// Fills `parity` with that of the chunk of `seal`, which for a mirrored one is its second copy. Returns
    /// whether it has any that can be read.
    #[inline(never)]
    fn read_parity(&self, layout: &Layout, seal: Seal, parity: &mut [u8]) -> Result<bool> {
        let (device, mut done) = (self.store.device(), 0);
        let map = layout.map(device);
        if let Some(found) = map.parity(seal.start)? {
            return Ok(device.read(found.block.address(), parity).is_ok());
        }
        while done < seal.len as usize {
            let grain = map.extent_at(seal.start.plus(done as u64))?.map(|extent| extent.grain);
            let Some((grain, mirror)) = grain.zip(grain.and_then(Grain::mirror)) else {
                return Ok(false);
            };
            let room = parity.get_mut(done..done + grain.bytes() as usize);
            if room.is_none_or(|room| device.read(mirror.second, room).is_err()) {
                return Ok(false);
            }
            done += grain.bytes() as usize;
        }
        Ok(true)
    }

    /// Fills `row` with what the devices still give of the block at `start`. Returns whether that was all.
    #[inline(never)]
    fn read_row(&self, layout: &Layout, start: FileOffset, row: &mut [u8]) -> Result<bool> {
        match self.read_stored(layout, start, row) {
            Err(Error::Io | Error::DataIo | Error::ContentsLost) => row.fill(0),
            outcome => return outcome.map(|()| true),
        }
        if let Some(MapItem::Far(far)) = layout.map(self.store.device()).item_at(start)? {
            let part = far.cut(start).1.and_then(|rest| rest.part(0, 1)?.logged());
            self.store.log().zip(part).map_or(Ok(()), |(log, part)| log.salvage(part, row))?;
        }
        Ok(false)
    }

    /// Reads the chunk of `seal`, and shows `visit` each stretch of the persistent memory that does not hold
    /// what it should of that chunk or of its parity.
    #[inline(never)]
    fn examine_chunk(&self, layout: &Layout, seal: Seal, visit: Visitor<'_>) -> Result<Health> {
        let (Bench { stored, spare, .. }, device) =
            (&mut *self.benches.take()?, self.store.device());
        let bytes = stored.get_mut(..seal.len as usize).ok_or(Error::OutOfRange)?;
        let (health, map) = (self.read_sealed(layout, seal, bytes, spare)?, layout.map(device));
        if health == Health::Lost {
            return Ok(health);
        }
        let mut compare = |grain, address, right: &[u8]| match holds(device, address, right) {
            true => Ok(()),
            false => visit(grain, address, right),
        };
        if let Some(parity) = map.parity(seal.start)? {
            compare(parity.grain(), parity.block.address(), parity_of(bytes, spare)?)?;
        }
        let (mut position, end) = (seal.start, seal.start.plus(seal.len.into()));
        while let Some(item) =
            map.onward(position)?.filter(|item| item.offset().max(position) < end)
        {
            let start = item.offset().max(position);
            position = item.end().min(start.block_start().plus(BLOCK));
            let Some(extent) = item.near().filter(|extent| !extent.unwritten) else {
                position = position.round_up(BLOCK);
                continue;
            };
            let right =
                start.since(seal.start) as usize..position.min(end).since(seal.start) as usize;
            let right = bytes.get(right).ok_or(Error::OutOfRange)?;
            if health == Health::Rebuilt {
                compare(extent.grain, extent.address_of(start), right)?;
            }
            extent.grain.mirror().map_or(Ok(()), |it| compare(extent.grain, it.second, right))?;
        }
        Ok(health)
    }

    /// Whether the closed chunk at `start` of a file with parity can be read, and is still not all that it
    /// should be. The caller holds the file's lock.
    pub(in crate::object) fn is_weak(&self, layout: &Layout, start: FileOffset) -> Result<bool> {
        let (map, mut differs) = (layout.map(self.store.device()), false);
        let Some(seal) = map.seal(start)?.filter(|seal| seal.form != Form::Open) else {
            return Ok(false);
        };
        let health = self.examine_chunk(layout, seal, &mut |_, _, _| {
            differs = true;
            Ok(())
        })?;
        let is_bare = layout.chunks.is_some_and(|it| !it.recoding) && !map.is_redundant(start)?;
        Ok(health == Health::Rebuilt || health == Health::Sound && (differs || is_bare))
    }

    /// Heals the chunk at `start` of `file`, if it [`Self::is_weak`]: in place, which needs no space, or if
    /// that is not enough by storing it anew. Returns whether there was anything to heal.
    #[inline(never)]
    pub(in crate::object) fn heal_chunk(&self, file: InodeNo, start: FileOffset) -> Result<bool> {
        self.store.journal().check_writable()?;
        let mut healed = false;
        self.with_space(CHUNK / BLOCK, || {
            let (_lock, mut object) = self.lock_settled(file)?;
            let (layout, policy) = (self.layout(file)?, object.inode.policy);
            if !policy.wants_parity() || start >= layout.end || !self.is_weak(&layout, start)? {
                return Ok(());
            }
            healed = true;
            match self.rewrite_chunk(&layout, start) {
                Ok(()) | Err(Error::Io) if self.is_weak(&layout, start)? => {
                    self.restore_chunk(&mut object, start, Encoding::of(policy))
                }
                outcome => outcome,
            }
            .map(|()| self.note_healed(file))
        })?;
        Ok(healed)
    }

    /// Gives each damaged row of the persistent memory its bytes again, one to a transaction.
    #[inline(never)]
    fn rewrite_chunk(&self, layout: &Layout, start: FileOffset) -> Result {
        let seal = layout.map(self.store.device()).seal(start)?.ok_or(Error::NotFound)?;
        let rewrite = &mut |grain, address, right: &[u8]| {
            let mut transaction = self.store.begin(self.local_lane())?;
            let (words, rest) = right.split_at(right.len() - right.len() % 8);
            transaction.stage(address, words)?;
            if !rest.is_empty() {
                let mut last = [0; 8];
                last.split_at_mut(rest.len()).0.copy_from_slice(rest);
                transaction.stage(address + words.len() as u64, &last)?;
            }
            transaction.refresh(grain)?;
            transaction.commit()
        };
        self.examine_chunk(layout, seal, rewrite).map(drop)
    }
}
