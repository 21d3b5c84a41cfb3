// SPDX-License-Identifier: GPL-2.0

//! The chunk that holds the end of a file: what a truncation, a growth and a close do with it.
//!
//! A truncation commits the new size alone, so that it needs neither space nor a read. The bytes
//! past the end stay in the last chunk, with their checksums and in its parity, until the chunk is
//! *clipped*. That follows at once, and is made up for before the file grows over those bytes.

use super::block_set::BlockSet;
use super::chunk_map::ChunkMap;
use super::read::blocks::is_damage;
use super::write::difference::NO_BYTES;
use super::write::protection::Protection;
use super::{Encoding, File, Plan, Reader};
use crate::format::{ChunkDescriptor, Compression, FileOffset, Form, Inode, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::store::Priority;
use crate::{Error, Result};

impl<P: Platform> File<'_, P> {
    /// Whether `chunk` has a checksum for each block that is mapped, and parity exactly if the
    /// policy asks for it. Its blocks can then be changed one by one.
    pub(crate) fn can_change_in_place(&self, chunk: &ChunkMap) -> Result<bool> {
        let policy = self.inode.policy;
        if chunk.descriptor.is_some() || !policy.wants_chunks() {
            return Ok(false);
        }
        Ok(match chunk.listed.is_empty() {
            true => {
                !self.inode.recoding || self.map()?.chunk_from(chunk.start)? != Some(chunk.start)
            }
            false if policy.wants_parity() => chunk.parity.is_some(),
            false => chunk.parity.is_none() && !self.is_mirrored(chunk)?,
        })
    }

    /// Whether `chunk` is one short block with a checksum, in mirrored runs.
    pub(crate) fn is_mirrored(&self, chunk: &ChunkMap) -> Result<bool> {
        let is_candidate = chunk.parity.is_none() && chunk.listed == BlockSet::of(chunk.start);
        let first = is_candidate.then(|| self.map()?.extent_at(chunk.start));
        Ok(first
            .transpose()?
            .flatten()
            .is_some_and(|it| it.grain.is_mirrored()))
    }

    /// Returns what `look` makes of the chunk at `start`.
    pub(crate) fn examine_chunk<T>(
        &self,
        start: FileOffset,
        look: impl FnOnce(&ChunkMap) -> Result<T>,
    ) -> Result<T> {
        let chunk = &mut self.files.workspaces.take()?.chunk;
        chunk.load(&self.map()?, start)?;
        look(chunk)
    }

    /// The start of the last chunk, unless the file ends with a whole chunk.
    pub(super) fn partial_chunk(&self) -> Option<FileOffset> {
        Some(self.size().chunk_start()).filter(|&start| start < self.size())
    }

    /// Drops the blocks and the bytes that the last chunk has past the end of the file. The chunk
    /// must be one that can be changed in place. This needs no space.
    #[inline(never)]
    pub(crate) fn clip_blocks(&mut self) -> Result {
        let (size, start) = (self.size(), self.size().chunk_start());
        let (reader, mut plan) = (Reader::of(self)?, Plan::new(self.store())?);
        let workspace = &mut *self.files.workspaces.take()?;
        workspace.chunk.load(&reader.map(), start)?;
        let past = BlockSet::within(start, size..start.plus(CHUNK));
        let is_cut =
            size != size.block_start() && workspace.chunk.end_of(size.block_start()) > size;
        if !is_cut && (workspace.chunk.listed & past).is_empty() {
            return Ok(());
        }
        let has_parity = workspace.chunk.parity.is_some();
        let (mut protection, _) = Protection::new(&reader, workspace, has_parity);
        if is_cut {
            protection.cut(&mut plan, size)?;
        }
        protection.remove(&mut plan, past)?;
        let patch = protection.finish_in_place(&mut plan, NO_BYTES)?;

        let mut transaction = self.begin()?.for_freeing();
        transaction.widen();
        plan.apply(&mut transaction, self, false)?;
        self.edit_map(&mut transaction, |map| {
            map.unmap(size, size.round_up(BLOCK))
        })?;
        self.hide_slack(&mut transaction, size)?;
        patch.stage(&mut transaction, workspace, NO_BYTES)?;
        self.commit(transaction)
    }

    /// Frees what a truncation from `old_size` has left past the end in the last chunk, and packs
    /// the rest.
    pub(crate) fn clip_last_chunk(&mut self, old_size: u64) -> Result<Inode> {
        self.ignore_limits();
        // An inline end that has only become shorter leaves the map as it was.
        let is_due =
            self.inode.is_chunked() && self.inode.size <= old_size && !self.has_inline_end();
        let Some(start) = self.partial_chunk().filter(|_| is_due) else {
            return Ok(self.inode);
        };
        let has_shrunk = self.inode.size < old_size;
        if self.examine_chunk(start, |chunk| self.can_change_in_place(chunk))? {
            self.clip_blocks()?;
            if has_shrunk {
                return self.pack_last_chunk(false);
            }
        } else if has_shrunk {
            self.close_chunk(start)?;
        }
        Ok(self.inode)
    }

    /// Makes sure that the last chunk has no bytes past the end of the file, which is about to grow
    /// over all of that chunk.
    #[inline(never)]
    pub(crate) fn prepare_growth(&mut self) -> Result {
        self.spill(Priority::Contents)?;
        let (Some(start), size) = (self.partial_chunk(), self.size()) else {
            return Ok(());
        };
        let look = |chunk: &ChunkMap| Ok((self.can_change_in_place(chunk)?, chunk.end() > size));
        match self.examine_chunk(start, look)? {
            (true, true) => self.clip_blocks(),
            (true, false) => Ok(()),
            // A call that lacks space comes here again and again. If each time moved the chunk, the
            // reclaimer would find new gaps, and the call would never give up.
            (false, _) if self.is_stored_exactly(start)? => Ok(()),
            (false, _) => self.restore_chunk(start, Encoding::of(self.inode.policy)),
        }
    }

    /// Whether the last chunk, at `start`, is compressed or mirrored as the policy asks, and has no
    /// byte past the end of the file.
    #[inline(never)]
    fn is_stored_exactly(&self, start: FileOffset) -> Result<bool> {
        let reader = Reader::of(self)?;
        let workspace = &mut *reader.workspace_for(start)?;
        workspace.vacate();
        workspace.chunk.load(&reader.map(), start)?;
        let is_compressed = |it: ChunkDescriptor| {
            it.form == Form::Closed(self.inode.policy.compress)
                && it.form != Form::Closed(Compression::None)
                && !it.has_trailing_parity
        };
        let end = match workspace.chunk.descriptor {
            _ if self.inode.recoding => return Ok(false),
            Some(descriptor) if is_compressed(descriptor) => {
                reader.check_loss(start, reader.load(BlockSet::ALL, workspace)?)?;
                start.plus(workspace.expanded as u64)
            }
            None if self.is_mirrored(&workspace.chunk)? => workspace.chunk.end(),
            _ => return Ok(false),
        };
        Ok(end <= self.size())
    }

    /// Stores the last chunk in as little space as the policy allows, if it is plain, and returns
    /// the inode. If the file `may_grow`, the chunk is not compressed. A lack of space or a damaged
    /// block leaves it as it is.
    #[inline(never)]
    pub(crate) fn pack_last_chunk(&mut self, may_grow: bool) -> Result<Inode> {
        let (before, size) = (self.inode, self.size());
        let Some(start) = self.partial_chunk() else {
            return Ok(before);
        };
        let compresses = before.policy.compress != Compression::None && !may_grow;
        let gains_inline_end =
            !may_grow && !self.has_inline_end() && self.fit_in_last_chunk().is_some();
        let (is_plain, is_anew, may_pack) = self.examine_chunk(start, |chunk| {
            let is_filled = !chunk.listed.is_empty() && chunk.listed == chunk.filled;
            let can_mirror = chunk.parity.is_some() && size.0 < BLOCK && !before.preallocated;
            Ok((
                self.can_change_in_place(chunk)? && chunk.end() <= size,
                is_filled && (compresses || can_mirror || gains_inline_end),
                chunk.may_pack(BlockSet::of(size)),
            ))
        })?;
        let outcome = match is_plain {
            true if is_anew => self.close_chunk(start),
            true if may_pack => self.pack(may_grow).map(drop),
            _ => Ok(()),
        };
        match outcome {
            Err(error) if error == Error::NoSpace || is_damage(error) => Ok(before),
            outcome => outcome.map(|()| self.inode),
        }
    }
}
