// SPDX-License-Identifier: GPL-2.0

//! Reading from a file in chunks. A compressed chunk is verified, rebuilt and expanded as a whole.
//! Of any other, [`super::blocks`] reads only the blocks that are wanted.

use super::blocks::{part_of, Loss};
use super::parity::Stripe;
use super::Reader;
use crate::file::block_set::BlockSet;
use crate::file::chunk_map::ChunkMap;
use crate::file::Workspace;
use crate::format::{ChunkDescriptor, Compression, FileOffset, Form, Grain, View, BLOCK, CHUNK};
use crate::platform::{Codec, Platform, Sink};
use crate::{Error, Result};
use core::ops::Range;

/// What reading a chunk has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Health {
    Sound,
    /// The chunk is damaged on the device, and its right bytes have been rebuilt in memory.
    Rebuilt,
    /// It cannot be rebuilt. A device has given this error, or the bytes have failed their
    /// checksum.
    Lost(Option<Error>),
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
        let mut range = *position..end.min(start.plus(CHUNK));
        let workspace = &mut *self.workspace_for(start)?;
        let version = self.files.inodes.locks.version(self.owner)?;
        let needed = BlockSet::touching(start, range.clone());
        let wanted = needed - workspace.turn_to(version, start);
        if !wanted.is_empty() {
            let may_wait = self.files.tier().is_none() || sink.may_block();
            if !may_wait && self.needs_data_device(range.clone())? {
                return Err(Error::Busy);
            }
            let cached = workspace.take_cached();
            self.describe(&mut workspace.chunk, start, wanted)?;
            let loss = self.load(wanted, workspace)?;
            match loss.among(needed).blocks.first(start) {
                Some(lost) if lost > range.start => range.end = lost,
                Some(_) => {
                    // A chunk with one checksum is damaged from its start.
                    let is_whole = workspace.chunk.is_read_whole();
                    let loss = if is_whole { loss } else { loss.among(needed) };
                    return self.check_loss(start, loss).map(|()| false);
                }
                None => workspace.cache(version, (cached | wanted) - loss.blocks),
            }
        }
        let bytes = part_of(&mut workspace.plain, range)?;
        let taken = sink.take(bytes);
        *position = position.plus(taken as u64);
        Ok(taken == bytes.len() && *position < end)
    }

    /// Gives `chunk` what it takes to read the `wanted` blocks of the chunk at `start`.
    #[inline(always)]
    fn describe(&self, chunk: &mut ChunkMap, start: FileOffset, wanted: BlockSet) -> Result {
        let version = self.files.inodes.locks.layout_version(self.owner)?;
        let (cache, mut is_located) = (&self.files.chunk_cache, false);
        let is_cached = cache.with(version, start, |cached| {
            is_located = cached.has_located(wanted);
            match is_located {
                true => chunk.copy_for(cached, wanted),
                false => chunk.clone_from(cached),
            }
        })?;
        if is_located {
            return Ok(());
        }
        if !is_cached {
            chunk.load(&self.map(), start)?;
        }
        chunk.locate(&self.map(), wanted)?;
        cache.put(version, chunk)
    }

    /// The range of the file map that holds what it takes to read `range`, within one chunk.
    pub(crate) fn stored_for(&self, range: Range<FileOffset>) -> Result<Range<FileOffset>> {
        let chunk = range.start.chunk_start()..range.start.chunk_start().plus(CHUNK);
        Ok(match self.map().descriptor(chunk.start)? {
            Some(descriptor) if descriptor.form != Form::Open => chunk,
            _ => range.start.block_start()..range.end.min(chunk.end).round_up(BLOCK),
        })
    }

    /// Fills at least the `wanted` blocks of `workspace.plain` with those of `workspace.chunk`,
    /// which has been loaded. What lies past the end of the file is arbitrary.
    #[inline(always)]
    pub(crate) fn load(&self, wanted: BlockSet, workspace: &mut Workspace<P>) -> Result<Loss> {
        match workspace.chunk.is_shared() {
            true => self.load_shared(wanted, workspace),
            false => self.load_own(wanted, workspace),
        }
    }

    /// Does [`Self::load`] for a chunk that is not shared.
    #[inline(never)]
    pub(crate) fn load_own(&self, wanted: BlockSet, workspace: &mut Workspace<P>) -> Result<Loss> {
        let Workspace {
            chunk,
            plain,
            stored,
            spare,
            codec,
            dictionaries,
            ..
        } = workspace;
        let Some(ChunkDescriptor {
            form: Form::Closed(method),
            len,
            uses_dictionary,
            ..
        }) = chunk.descriptor
        else {
            return self.load_blocks(chunk, wanted, plain, spare);
        };
        let image = match method {
            Compression::None => &mut *plain,
            _ => &mut *stored,
        };
        let health = self.read_stripe(chunk, image, spare)?;
        let (expanded, cause) = match (health, method) {
            (Health::Lost(cause), _) => (None, cause),
            (_, Compression::None) => (Some(len as usize), None),
            _ => {
                let frame = self.complete_frame(chunk.start, stored, len as usize);
                let loaded = self.dictionary.and_then(|it| dictionaries.find(it));
                let expanded = match (frame, uses_dictionary, loaded) {
                    (Some(frame), false, _) => codec.expand(method, frame, plain)?,
                    (Some(frame), true, Some((slot, _))) => {
                        codec.expand_with_dictionary(slot, frame, plain)?
                    }
                    (None, ..) | (_, true, None) => None,
                };
                (expanded, None)
            }
        };
        if health == Health::Rebuilt {
            self.note_damage(chunk.start);
        }
        let Some(expanded) = expanded else {
            let blocks = BlockSet::ALL;
            return Ok(Loss { blocks, cause });
        };
        let visible = self.size().round_up(BLOCK).since(chunk.start).min(CHUNK) as usize;
        plain.get_mut(expanded..visible).unwrap_or_default().fill(0);
        workspace.expanded = expanded;
        Ok(Loss::NONE)
    }

    /// Adds any inline end of the compressed chunk at `start` to the `len` bytes that `stored` has
    /// of it, and returns the whole frame.
    fn complete_frame<'s>(
        &self,
        start: FileOffset,
        stored: &'s mut [u8],
        len: usize,
    ) -> Option<&'s [u8]> {
        let end = match start.0 {
            0 => self.inline.frame_end(&self.root),
            _ => &[],
        };
        let frame = stored.get_mut(..len + end.len())?;
        frame.split_at_mut(len).1.copy_from_slice(end);
        Some(frame)
    }

    /// Fills `image` with all that is stored of `chunk`, which has been loaded completely and has
    /// checksums. It uses the parity if they fail.
    #[inline(never)]
    pub(crate) fn read_stripe(
        &self,
        chunk: &mut ChunkMap,
        image: &mut [u8],
        spare: &mut [u8],
    ) -> Result<Health> {
        let all = BlockSet::touching(chunk.start, chunk.start..chunk.end());
        let Some(descriptor) = chunk.closed() else {
            let loss = self.read_verified(chunk, all, image)?;
            if loss.blocks.is_empty() {
                return Ok(Health::Sound);
            }
            let left = self.rebuild_blocks(chunk, loss, image, spare)?;
            return Ok(match left.blocks.is_empty() {
                true => Health::Rebuilt,
                false => Health::Lost(left.cause),
            });
        };
        let unreadable = self.read_blocks(chunk, all, image, &|it| chunk.end_of(it))?;
        let rows = part_of(image, chunk.start..chunk.end())?;
        let is_right = |rows: &[u8]| {
            P::relax();
            descriptor.admits(self.files.volume(), rows)
        };
        let is_read = unreadable.blocks.is_empty();
        if is_right(rows) {
            return Ok(if is_read {
                Health::Sound
            } else {
                Health::Rebuilt
            });
        }
        let suspects = if is_read { all } else { unreadable.blocks };
        let is_rebuilt = self.read_parity(chunk, spare)?
            && Stripe::new(rows, spare, &is_right)?.solve(suspects, is_read);
        Ok(match is_rebuilt {
            true => Health::Rebuilt,
            false => Health::Lost(unreadable.cause),
        })
    }

    /// Reads the parity of `chunk` into the second block of `spare`, or the second copy of a
    /// mirrored chunk. Returns false if the chunk has neither, or if the persistent memory cannot
    /// give it.
    #[cold]
    #[inline(never)]
    pub(crate) fn read_parity(&self, chunk: &ChunkMap, spare: &mut [u8]) -> Result<bool> {
        let parity = spare.get_mut(BLOCK as usize..).ok_or(Error::OutOfRange)?;
        let (device, mut position) = (self.files.device(), chunk.start);
        if let Some(found) = chunk.parity {
            return Ok(device.read(found.block.address(), parity).is_ok());
        }
        if let Some(stored) = chunk.trailing_parity() {
            let (bytes, rest) = parity.split_at_mut(stored.end.since(stored.start) as usize);
            rest.fill(0);
            // What is left of a damaged parity can still make up for a part of a row.
            return self.salvage(stored.start, bytes).map(|_| true);
        }
        while position < chunk.end() {
            let grain = self.map().extent_at(position)?.map(|extent| extent.grain);
            let Some((grain, mirror)) = grain.zip(grain.and_then(Grain::mirror)) else {
                return Ok(false);
            };
            let room = part_of(parity, position..position.plus(grain.bytes())).ok();
            if room.is_none_or(|room| device.read(mirror.second, room).is_err()) {
                return Ok(false);
            }
            position = position.plus(grain.bytes());
        }
        Ok(true)
    }
}
