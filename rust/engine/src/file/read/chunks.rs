// SPDX-License-Identifier: GPL-2.0

//! Reading a chunk, verifying its checksum, and rebuilding a damaged chunk from its parity.

use super::parity::Stripe;
use super::Reader;
use crate::file::Workspace;
use crate::format::{
    ChunkDescriptor, Compression, FileOffset, Form, Grain, MapItem, View, BLOCK, CHUNK,
};
use crate::journal::DamageRecord;
use crate::platform::{Codec, Platform, Sink};
use crate::{Counter, Error, Result};

/// What reading a chunk has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Health {
    Sound,
    /// The chunk is damaged on the device, and its right bytes have been rebuilt in memory.
    Rebuilt,
    Lost,
}

impl<P: Platform> Reader<'_, P> {
    /// Gives `sink` the file from `position` until `end`, within one chunk. Returns whether there
    /// is more.
    #[inline(never)]
    pub(crate) fn read_chunk(
        &self,
        position: &mut FileOffset,
        end: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        if *position >= end {
            return Ok(false);
        }
        let start = position.chunk_start();
        let workspace = &mut *self.files.workspaces.take()?;
        let this = (self.files.inodes.locks.version(self.owner)?, start);
        if workspace.holds != Some(this) {
            let may_wait = self.files.tier().is_none() || sink.may_block();
            if !may_wait && self.map().has_moved(start..start.plus(CHUNK))? {
                return Err(Error::Busy);
            }
            workspace.holds = None;
            // An open chunk changes without a lock.
            let descriptor = self.load_chunk(start, workspace)?;
            workspace.holds = descriptor
                .is_none_or(|descriptor| descriptor.form != Form::Open)
                .then_some(this);
        }
        let wanted = position.since(start) as usize..end.since(start).min(CHUNK) as usize;
        let bytes = workspace.plain.get(wanted).ok_or(Error::OutOfRange)?;
        let taken = sink.take(bytes);
        *position = position.plus(taken as u64);
        Ok(taken == bytes.len() && *position < end)
    }

    /// Fills `workspace.plain` with the chunk at `start`, and returns its descriptor. What lies
    /// past the end of the file is arbitrary.
    #[inline(never)]
    pub(crate) fn load_chunk(
        &self,
        start: FileOffset,
        Workspace {
            plain,
            stored,
            spare,
            codec,
            ..
        }: &mut Workspace<P>,
    ) -> Result<Option<ChunkDescriptor>> {
        let map = self.map();
        let descriptor = map.descriptor(start)?;
        let len = match descriptor {
            Some(
                descriptor @ ChunkDescriptor {
                    form: Form::Closed(method),
                    ..
                },
            ) => {
                let room = if method == Compression::None {
                    &mut *plain
                } else {
                    &mut *stored
                };
                let bytes = room
                    .get_mut(..descriptor.len as usize)
                    .ok_or(Error::OutOfRange)?;
                let health = self.read_checked(descriptor, bytes, spare)?;
                if health == Health::Rebuilt {
                    let record = DamageRecord {
                        file: self.owner,
                        chunk: Some(start),
                    };
                    self.files.device().damage().note(record);
                }
                match method {
                    _ if health == Health::Lost => None,
                    Compression::None => Some(bytes.len()),
                    _ => codec.expand(method, stored.split_at(descriptor.len as usize).0, plain)?,
                }
            }
            // Stored bytes with no descriptor mean that the map is damaged.
            None if self.chunks.is_some_and(|chunks| !chunks.recoding) => {
                (map.chunk_from(start)? != Some(start)).then_some(0)
            }
            _ => self.read_stored(start, plain).map(|()| Some(plain.len()))?,
        };
        let Some(rest) = len.and_then(|len| plain.get_mut(len..)) else {
            self.files
                .device()
                .counters()
                .add([(Counter::ChunkErrors, 1)]);
            return Err(Error::BadChunk(self.owner, start));
        };
        rest.fill(0);
        Ok(descriptor)
    }

    /// Reads the stored bytes of a closed chunk and verifies them, using its parity if they fail.
    #[inline(never)]
    pub(crate) fn read_checked(
        &self,
        descriptor: ChunkDescriptor,
        bytes: &mut [u8],
        spare: &mut [u8],
    ) -> Result<Health> {
        match self.read_stored(descriptor.start, bytes) {
            Ok(()) if descriptor.admits(self.files.volume(), bytes) => Ok(Health::Sound),
            Ok(()) | Err(Error::Io | Error::DataIo | Error::ContentsLost)
                if self.rebuild(descriptor, bytes, spare)? =>
            {
                Ok(Health::Rebuilt)
            }
            outcome => outcome.map(|()| Health::Lost),
        }
    }

    /// Rebuilds a chunk's stored `bytes` from its parity. Returns whether they match its checksum.
    #[cold]
    #[inline(never)]
    pub(crate) fn rebuild(
        &self,
        descriptor: ChunkDescriptor,
        bytes: &mut [u8],
        spare: &mut [u8],
    ) -> Result<bool> {
        let parity = spare.get_mut(BLOCK as usize..).ok_or(Error::OutOfRange)?;
        if !self.read_parity(descriptor, parity)? {
            return Ok(false);
        }
        let mut unreadable = 0;
        for (index, row) in (0..u32::BITS).zip(bytes.chunks_mut(BLOCK as usize)) {
            let is_read = self.read_row(descriptor.start.plus(u64::from(index) * BLOCK), row)?;
            unreadable |= u32::from(!is_read) << index;
        }
        let is_right = |bytes: &[u8]| {
            P::relax();
            descriptor.admits(self.files.volume(), bytes)
        };
        Ok(is_right(bytes) || Stripe::new(bytes, spare, &is_right)?.solve(unreadable))
    }

    /// Reads the chunk's parity block into `parity`, or the second copy of a mirrored chunk.
    /// Returns false if the chunk has neither, or if that cannot be read.
    #[inline(never)]
    fn read_parity(&self, descriptor: ChunkDescriptor, parity: &mut [u8]) -> Result<bool> {
        let (device, mut done) = (self.files.device(), 0);
        let map = self.map();
        if let Some(found) = map.parity(descriptor.start)? {
            return Ok(device.read(found.block.address(), parity).is_ok());
        }
        while done < descriptor.len as usize {
            let grain = map
                .extent_at(descriptor.start.plus(done as u64))?
                .map(|extent| extent.grain);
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

    /// Fills `row` with what the devices still give of the block at `start`. Returns whether that
    /// was all.
    #[inline(never)]
    fn read_row(&self, start: FileOffset, row: &mut [u8]) -> Result<bool> {
        match self.read_stored(start, row) {
            Err(Error::Io | Error::DataIo | Error::ContentsLost) => row.fill(0),
            outcome => return outcome.map(|()| true),
        }
        if let Some(MapItem::Remote(remote)) = self.map().item_at(start)? {
            let part = remote
                .cut(start)
                .1
                .and_then(|rest| rest.part(0, 1)?.logged());
            self.files
                .store()
                .log()
                .zip(part)
                .map_or(Ok(()), |(log, part)| log.salvage(part, row))?;
        }
        Ok(false)
    }
}
