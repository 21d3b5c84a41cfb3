// SPDX-License-Identifier: GPL-2.0

//! Reading a chunk, against its seal.

use super::Bench;
use crate::format::{Compression, FileOffset, Form, Seal, CHUNK};
use crate::journal::Wound;
use crate::object::layout::Layout;
use crate::object::Objects;
use crate::platform::{Codec, Platform, Sink};
use crate::{Counter, Error, Result};

/// What reading a chunk has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    /// It is damaged, and has been put together all the same.
    Rebuilt,
    Lost,
}

impl<P: Platform> Objects<P> {
    /// Fills `bytes` with what is stored from `start` on.
    #[inline(never)]
    pub(in crate::object) fn read_stored(
        &self,
        layout: &Layout,
        mut start: FileOffset,
        mut bytes: &mut [u8],
    ) -> Result {
        let end = start.plus(bytes.len() as u64);
        self.read_locked(layout, &mut start, end, &mut bytes)?.then_some(()).ok_or(Error::DataIo)
    }

    /// Fills `bytes` with what `seal` vouches for, from the chunk's parity if need be.
    #[inline(never)]
    pub(super) fn read_sealed(
        &self,
        layout: &Layout,
        seal: Seal,
        bytes: &mut [u8],
        spare: &mut [u8],
    ) -> Result<Health> {
        match self.read_stored(layout, seal.start, bytes) {
            Ok(()) if seal.admits(self.volume(), bytes) => Ok(Health::Sound),
            Ok(()) | Err(Error::Io | Error::DataIo | Error::ContentsLost)
                if self.rebuild(layout, seal, bytes, spare)? =>
            {
                Ok(Health::Rebuilt)
            }
            outcome => outcome.map(|()| Health::Lost),
        }
    }

    /// Fills `bench.plain` with the chunk at `start`, and returns its seal. What lies past the end of the
    /// file is arbitrary.
    #[inline(never)]
    pub(in crate::object) fn load_chunk(
        &self,
        layout: &Layout,
        start: FileOffset,
        Bench { plain, stored, spare, codec, .. }: &mut Bench<P>,
    ) -> Result<Option<Seal>> {
        let map = layout.map(self.store.device());
        let seal = map.seal(start)?;
        let len = match seal {
            Some(seal @ Seal { form: Form::Closed(method), .. }) => {
                let room = if method == Compression::None { &mut *plain } else { &mut *stored };
                let bytes = room.get_mut(..seal.len as usize).ok_or(Error::OutOfRange)?;
                let health = self.read_sealed(layout, seal, bytes, spare)?;
                if health == Health::Rebuilt {
                    let wound = Wound { file: layout.owner, chunk: Some(start) };
                    self.store.device().damage().note(wound);
                }
                match method {
                    _ if health == Health::Lost => None,
                    Compression::None => Some(bytes.len()),
                    _ => codec.expand(method, stored.split_at(seal.len as usize).0, plain)?,
                }
            }
            // A seal can be lost to damage of the map.
            None if layout.chunks.is_some_and(|chunks| !chunks.recoding) => {
                (map.chunk_from(start)? != Some(start)).then_some(0)
            }
            _ => self.read_stored(layout, start, plain).map(|()| Some(plain.len()))?,
        };
        let Some(rest) = len.and_then(|len| plain.get_mut(len..)) else {
            self.store.device().counters().add([(Counter::ChunkErrors, 1)]);
            return Err(Error::BadChunk(layout.owner, start));
        };
        rest.fill(0);
        Ok(seal)
    }

    /// Gives `sink` the file from `position` until `end`, within one chunk. Returns whether there is more.
    #[inline(never)]
    pub(in crate::object) fn read_chunk(
        &self,
        layout: &Layout,
        position: &mut FileOffset,
        end: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        if *position >= end {
            return Ok(false);
        }
        let start = position.chunk_start();
        if !sink.may_block()
            && layout.map(self.store.device()).has_moved(start..start.plus(CHUNK))?
        {
            return Err(Error::Busy);
        }
        let bench = &mut *self.benches.take()?;
        let this = (self.locks.turn(layout.owner)?, start);
        if bench.holds != Some(this) {
            bench.holds = None;
            // An open chunk changes without a lock.
            let seal = self.load_chunk(layout, start, bench)?;
            bench.holds = seal.is_none_or(|seal| seal.form != Form::Open).then_some(this);
        }
        let wanted = position.since(start) as usize..end.since(start).min(CHUNK) as usize;
        let bytes = bench.plain.get(wanted).ok_or(Error::OutOfRange)?;
        let taken = sink.take(bytes);
        *position = position.plus(taken as u64);
        Ok(taken == bytes.len() && *position < end)
    }
}
