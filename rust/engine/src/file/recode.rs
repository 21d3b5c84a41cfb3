// SPDX-License-Identifier: GPL-2.0

//! Changing how the chunks of a file are stored, and not what they hold: for a new policy, for a
//! mapping that stores, after that mapping has gone, and to compress what was written plainly.

use super::block_set::BlockSet;
use super::inline::Fit;
use super::read::blocks::{is_damage, part_of};
use super::{Encoder, Encoding, File, Plan, Reader, Workspace};
use crate::format::{Body, Compression, FileOffset, Form, Inode, InodeNo, Policy, Settings, CHUNK};
use crate::platform::{Guard, Platform};
use crate::{Counter, Error, Result};

impl<'a, P: Platform> File<'a, P> {
    /// Sets the file's `settings`, and lets `touch` change its other attributes, in one
    /// transaction. Returns whether the contents must now be rewritten to match the policy.
    #[inline(never)]
    pub(crate) fn store_policy(
        &mut self,
        settings @ Settings { policy, level }: Settings,
        touch: &dyn Fn(&mut Inode),
    ) -> Result<bool> {
        let (old, kind) = (self.inode.policy, self.inode.kind());
        if !settings.is_consistent() {
            return Err(Error::Invalid("only zstd has levels"));
        }
        if policy.inherited(kind) != policy
            || !policy.is_possible(self.files.volume().superblock.features)
        {
            return Err(Error::Unsupported);
        }
        self.prepare_fields(&|inode| inode.level = level)?;
        let inode = &mut self.inode;
        let form = |it: Policy| (it.wants_chunks(), it.compress, it.wants_parity());
        let differs = form(old) != form(policy) || inode.level != level;
        inode.recoding |= differs && matches!(inode.body, Body::Regular(root) if !root.is_empty());
        (inode.policy, inode.level) = (policy, level);
        touch(inode);
        // Saving the inode makes or frees its replica.
        self.files.inodes.forget_replica(self.inode.number);
        let mut transaction = self.begin()?;
        self.fit_root(&mut transaction)?;
        self.commit(transaction)?;
        if let Some(tier) = self.files.tier() {
            tier.heat_table.place(self.inode.number, policy.placement);
        }
        Ok(self.inode.recoding)
    }

    /// Rewrites the first chunk at or after `from` if `policy` asks for that, and advances `from`.
    /// A chunk does not record its level, so the caller says whether the file `has_new_level`. An
    /// error that concerns only that chunk goes to `damage`. Returns whether to go on.
    pub(crate) fn recode_next(
        &mut self,
        (policy, has_new_level): (Policy, bool),
        from: &mut FileOffset,
        damage: &mut Option<Error>,
    ) -> Result<bool> {
        let (loose, inode) = (&self.files.loose, &self.inode);
        let number = inode.number;
        // A call that has changed the policy again rewrites the remaining chunks itself.
        if inode.policy != policy {
            return Ok(false);
        }
        let next = match inode.is_chunked() {
            true if inode.recoding || inode.unpacked && !loose.is_tracked(number) => {
                self.map()?.chunk_from(*from)?
            }
            true => loose.next(number, *from),
            false => None,
        };
        let Some(start) = next else {
            return self.end_recoding(*damage).map(|()| false);
        };
        let (is_due, is_checked) = self.is_due(start)?;
        if is_due || has_new_level && self.inode.recoding {
            // Only a new policy can make contents much larger. A scrub or the background work can
            // be the one to apply it, and must not lend the file's owner its privileges.
            if !self.inode.recoding {
                self.ignore_limits();
            } else if policy.compress == Compression::None && self.store().is_down_to_root_reserve()
            {
                return Err(Error::NoSpace);
            } else {
                self.insist_on_limits();
            }
            match self.close_chunk(start) {
                // A loose chunk has all the protection that it should have. So neither its damage
                // nor a lack of space for it may keep an open chunk from being closed.
                Err(error)
                    if is_checked
                        && !self.inode.recoding
                        && (error == Error::NoSpace || is_damage(error)) => {}
                Err(error @ (Error::BadChunk(..) | Error::Io | Error::DataIo)) if is_checked => {
                    damage.get_or_insert(error);
                }
                Err(Error::ContentsLost) => *damage = Some(Error::ContentsLost),
                outcome => outcome?,
            }
        }
        loose.remove(number, start);
        *from = start.plus(CHUNK);
        Ok(true)
    }

    /// Whether the chunk at `start` should be stored anew for the policy, and whether it has
    /// checksums.
    #[inline(never)]
    fn is_due(&self, start: FileOffset) -> Result<(bool, bool)> {
        let (
            Inode {
                policy, recoding, ..
            },
            map,
        ) = (self.inode, self.map()?);
        let first = map.chunk_item_from(start)?;
        let first = first.filter(|item| item.chunk() == Some(start));
        let form = first.and_then(|item| item.descriptor()).map(|it| it.form);
        let differs =
            || Ok(!policy.wants_chunks() || map.is_redundant(start)? != policy.wants_parity());
        let compresses = policy.compress != Compression::None;
        let is_due = match form {
            Some(Form::Open) => return Ok((true, false)),
            // The holder keeps the policy that it was made with.
            Some(Form::Shared) => recoding,
            Some(Form::Closed(method)) => recoding && (method != policy.compress || differs()?),
            // The last chunk is rewritten even if plain, as its blocks can pass the end of the
            // file.
            None if first.is_none() => {
                recoding && (policy.wants_chunks() || start.plus(CHUNK) >= self.end())
            }
            None if recoding => compresses || differs()?,
            None => compresses && start < self.end() && !map.has_moved(start..start.plus(CHUNK))?,
        };
        Ok((is_due, first.is_some()))
    }

    /// Records that no chunk waits any more, but for those that `damage` has kept as they were.
    fn end_recoding(&mut self, damage: Option<Error>) -> Result {
        let (inode, loose) = (&mut self.loaded.inode, &self.files.loose);
        let number = inode.number;
        if inode.is_chunked() && (inode.recoding || inode.unpacked) {
            // A damaged chunk keeps its checksums, so that it goes on giving an error. A plain
            // chunk with lost blocks stays plain, so that its other blocks can still be read.
            let wants_chunks = inode.policy.wants_chunks();
            inode.recoding &= damage.is_some_and(|it| it == Error::ContentsLost || !wants_chunks);
            inode.unpacked = false;
            self.commit(self.begin()?)?;
        }
        loose.forget(number);
        Ok(())
    }

    /// Compresses the chunk at `start`, if it is loose.
    #[inline(never)]
    pub(crate) fn compress_chunk(&mut self, start: FileOffset) -> Result {
        if !self.inode.is_chunked() || self.inode.recoding || self.is_due(start)? != (true, true) {
            return Ok(());
        }
        self.close_chunk(start)?;
        self.files.loose.remove(self.inode.number, start);
        Ok(())
    }

    /// Reads the chunk at `start`, and writes it again with `encoding`, in one transaction. All of
    /// it is in the map afterwards. An error leaves the file as it was.
    #[inline(always)]
    pub(crate) fn restore_chunk(&mut self, start: FileOffset, encoding: Encoding) -> Result {
        self.store_chunk_anew(self.workspace_for(start)?, (start, encoding), false)
    }

    /// Like [`Self::restore_chunk`], in as little space as the policy allows. The chunk's end can
    /// be inline afterwards.
    #[inline(always)]
    pub(crate) fn close_chunk(&mut self, start: FileOffset) -> Result {
        let encoding = Encoding::of(self.inode.policy);
        self.store_chunk_anew(self.workspace_for(start)?, (start, encoding), true)
    }

    /// Locks a workspace that has what it takes to store the chunk at `start` anew. Loading a
    /// dictionary takes much stack, so this comes before the frames of that work.
    #[inline(always)]
    fn workspace_for(&self, start: FileOffset) -> Result<Guard<'a, P, Workspace<P>>> {
        let dictionary = self.inode.dictionary().filter(|_| start.0 == 0);
        self.files.workspace_with([dictionary, None])
    }

    #[inline(never)]
    fn store_chunk_anew(
        &mut self,
        mut workspace: Guard<'a, P, Workspace<P>>,
        (start, encoding): (FileOffset, Encoding),
        may_inline: bool,
    ) -> Result {
        let (mut plan, dictionary) = (Plan::new(self.store())?, self.inode.dictionary());
        // A chunk that may no longer use its dictionary can become far larger.
        if start.0 == 0 && dictionary.is_some() && workspace.slot_for(&self.inode).is_none() {
            self.insist_on_limits();
        }
        self.plan_restoring(
            &mut plan,
            &mut workspace,
            (start, encoding),
            dictionary,
            may_inline,
        )?;
        self.count_if_shared(&workspace.chunk);
        drop(workspace);
        self.commit_rearranging(&mut plan)?;
        self.note_arrival(start..start.plus(CHUNK));
        Ok(())
    }

    /// Commits `plan`, after which the file reads the same. An error leaves the file as it was.
    #[inline(never)]
    pub(crate) fn commit_rearranging(&mut self, plan: &mut Plan<'a, P>) -> Result {
        let mut transaction = self.begin()?;
        transaction.widen();
        let before = self.inode;
        let outcome = plan.apply(&mut transaction, self, false);
        (outcome.and_then(|()| self.commit(transaction))).inspect_err(|_| self.inode = before)
    }

    /// Plans to store the chunk at `start` with `encoding`. What is stored of it so far can need
    /// the dictionary `old`. The `workspace` has that and the file's present one.
    #[inline(never)]
    pub(super) fn plan_restoring(
        &self,
        plan: &mut Plan<'_, P>,
        workspace: &mut Workspace<P>,
        (start, encoding): (FileOffset, Encoding),
        old: Option<InodeNo>,
        may_inline: bool,
    ) -> Result {
        let (mut reader, inode) = (Reader::of(self)?, &self.inode);
        reader.dictionary = old;
        let mut range = start..self.size().min(start.plus(CHUNK)).max(start);
        workspace.vacate();
        workspace.chunk.load(&reader.map(), start)?;
        let wanted = BlockSet::touching(start, range.clone());
        reader.check_loss(start, reader.load(wanted, workspace)?.among(wanted))?;
        if start == self.size().chunk_start() {
            let (size, plain) = (self.full_size(), &mut workspace.plain);
            part_of(plain, self.size()..size)?.copy_from_slice(inode.file_end());
            let fit = may_inline.then(|| self.fit_in_last_chunk()).flatten();
            let in_map = plan.cut_inline_end(fit, start, part_of(plain, start..size)?);
            (range.end, plan.drops_file_end) = (start.plus(in_map.len() as u64), true);
        }
        let is_whole_file = may_inline && inode.size <= CHUNK && !plan.has_inline();
        let mut encoder = Encoder::new(range, encoding, BlockSet::NONE);
        encoder.tune(inode, workspace, is_whole_file);
        encoder.keep_blocks(&reader, workspace, BlockSet::NONE, inode.preallocated)?;
        encoder.fill(plan, workspace)
    }

    /// The fit for the end of the file, if its last chunk is stored anew.
    pub(super) fn fit_in_last_chunk(&self) -> Option<Fit> {
        match self.size().chunk_start().0 {
            0 => Fit::anew(&self.inode, self.full_size()),
            _ => Fit::grown(&self.inode, self.full_size()),
        }
    }

    /// Marks the inode as unpacked for the next commit, because its tail or a chunk will wait for
    /// the closing of the file.
    pub(crate) fn mark_loose(&mut self) {
        if !core::mem::replace(&mut self.inode.unpacked, true) {
            self.files.loose.track(self.inode.number);
        }
    }

    /// Whether the file is in chunks, and that of `offset` is open.
    #[inline(never)]
    pub(crate) fn is_chunk_open(&self, offset: FileOffset) -> Result<bool> {
        if !self.inode.is_chunked() {
            return Ok(false);
        }
        let descriptor = self.map()?.descriptor(offset.chunk_start())?;
        Ok(descriptor.is_some_and(|it| it.form == Form::Open))
    }

    /// Makes sure that the chunk of `offset` is open: stored plainly with no checksums, so that a
    /// mapping can store to it.
    #[inline(never)]
    pub(crate) fn open_chunk(&mut self, offset: FileOffset) -> Result {
        let start = offset.chunk_start();
        if !self.is_chunk_open(start)? {
            self.files.loose.note_opened(self.inode.number, start)?;
            self.mark_loose();
            self.restore_chunk(start, Encoding::Open)?;
            self.device().counters().add([(Counter::ChunksOpened, 1)]);
        }
        Ok(())
    }
}
