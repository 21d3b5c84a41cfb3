// SPDX-License-Identifier: GPL-2.0

//! Changing how the chunks of a file are stored, and not what they hold: for a new policy, for a
//! mapping that stores, and after that mapping has gone.

use super::{Encoding, File, Plan, Reader};
use crate::format::{Body, ChunkDescriptor, FileOffset, Form, Inode, Policy, CHUNK};
use crate::platform::Platform;
use crate::{Counter, Error, Result};

fn is_closed(descriptor: ChunkDescriptor) -> bool {
    descriptor.form != Form::Open
}

impl<P: Platform> File<'_, P> {
    /// Sets the file's `policy`, and lets `touch` change its other attributes, in one transaction.
    /// Returns whether the contents must now be rewritten to match the policy.
    #[inline(never)]
    pub(crate) fn store_policy(
        &mut self,
        policy: Policy,
        touch: &dyn Fn(&mut Inode),
    ) -> Result<bool> {
        let (old, kind) = (self.inode.policy, self.inode.kind());
        if policy.inherited(kind) != policy
            || !policy.is_possible(self.files.volume().superblock.features)
        {
            return Err(Error::Unsupported);
        }
        let inode = &mut self.inode;
        let differs = (old.wants_chunks(), old.compress, old.wants_parity())
            != (
                policy.wants_chunks(),
                policy.compress,
                policy.wants_parity(),
            );
        inode.recoding |= differs && matches!(inode.body, Body::Regular(root) if !root.is_empty());
        // What is preallocated past the end is of no use to chunks.
        inode.trimming = inode.recoding;
        inode.policy = policy;
        touch(inode);
        inode.preallocated &= !inode.is_chunked();
        self.commit(self.begin()?)?;
        if let Some(tier) = self.files.tier() {
            tier.heat_table.place(self.inode.number, policy.placement);
        }
        Ok(self.inode.recoding)
    }

    /// Rewrites the first chunk at or after `from` if `policy` asks for that, and advances `from`.
    /// An error that concerns only that chunk goes to `damage`. Returns whether to go on.
    pub(crate) fn recode_next(
        &mut self,
        policy: Policy,
        from: &mut FileOffset,
        damage: &mut Option<Error>,
    ) -> Result<bool> {
        let inode = &self.inode;
        // A call that has changed the policy again rewrites the remaining chunks itself.
        if inode.policy != policy || !inode.is_chunked() || !(inode.recoding || inode.unpacked) {
            return Ok(false);
        }
        let map = self.map()?;
        let Some(start) = map.chunk_from(*from)?.filter(|&start| start < self.end()) else {
            // A damaged chunk stays closed, so that it goes on giving an error. A plain chunk with
            // lost blocks stays plain, so that its other blocks can still be read.
            self.inode.recoding &=
                damage.is_some_and(|it| it == Error::ContentsLost || !policy.wants_chunks());
            self.inode.unpacked = false;
            return self.commit(self.begin()?).map(|()| false);
        };
        let is_due = match map.descriptor(start)?.map(|descriptor| descriptor.form) {
            Some(Form::Open) => true,
            _ if !inode.recoding => false,
            Some(Form::Closed(method)) => {
                !policy.wants_chunks()
                    || method != policy.compress
                    || map.is_redundant(start)? != policy.wants_parity()
            }
            // The last chunk is rewritten even if plain, as its blocks can pass the end of the
            // file.
            None => policy.wants_chunks() || start.plus(CHUNK) >= self.end(),
        };
        if is_due {
            match self.restore_chunk(start, Encoding::of(policy)) {
                Err(error @ (Error::BadChunk(..) | Error::Io | Error::DataIo))
                    if self.map()?.descriptor(start)?.is_some_and(is_closed) =>
                {
                    damage.get_or_insert(error);
                }
                Err(Error::ContentsLost) => *damage = Some(Error::ContentsLost),
                outcome => outcome?,
            }
        }
        *from = start.plus(CHUNK);
        Ok(true)
    }

    /// Reads the chunk at `start`, and writes it again with `encoding`, in one transaction.
    #[inline(never)]
    pub(crate) fn restore_chunk(&mut self, start: FileOffset, encoding: Encoding) -> Result {
        let (reader, mut plan) = (
            Reader::new(self.files, self.inode.number)?,
            Plan::new(self.store())?,
        );
        let end = reader.size().min(start.plus(CHUNK));
        let mut workspace = self.files.workspaces.take_empty()?;
        let old = reader.load_chunk(start, &mut workspace)?;
        // What is stored plainly can stay, but for a tail, which may be better packed.
        let stays = old.is_none_or(|descriptor| descriptor.form == Form::Open)
            && encoding != Encoding::Open;
        let changed = if stays { end.block_start() } else { start }..end;
        plan.fill_chunk(&mut workspace, start..end, changed, encoding)?;
        drop(workspace);
        let mut transaction = self.begin()?;
        transaction.widen();
        plan.apply(&mut transaction, self, false)?;
        self.commit(transaction)?;
        self.note_arrival(start..start.plus(CHUNK));
        Ok(())
    }

    /// Makes sure that the chunk of `offset` is open: in whole blocks with no checksum, so that a
    /// mapping can store to it.
    #[inline(never)]
    pub(crate) fn open_chunk(&mut self, offset: FileOffset) -> Result {
        let descriptor = self.map()?.descriptor(offset.chunk_start())?;
        if descriptor.is_none_or(is_closed) {
            self.inode.unpacked = true;
            self.restore_chunk(offset.chunk_start(), Encoding::Open)?;
            self.device().counters().add([(Counter::ChunksOpened, 1)]);
        }
        Ok(())
    }

    /// Rewrites the last chunk if a truncation from `old_size` has cut it, to free the bytes past
    /// the new end.
    pub(crate) fn clip_last_chunk(&mut self, old_size: u64) -> Result<Inode> {
        let (inode, end) = (self.inode, FileOffset(self.inode.size));
        if inode.is_chunked() && inode.size < old_size && end != end.chunk_start() {
            self.restore_chunk(end.chunk_start(), Encoding::of(inode.policy))?;
        }
        Ok(self.inode)
    }
}
