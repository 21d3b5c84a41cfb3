// SPDX-License-Identifier: GPL-2.0

//! One step of a write to a file in chunks.
//!
//! The bytes are placed by [`Fill`], as in a plain file, and [`Protection`] follows them. Visible
//! bytes change through the log, so that they do so together with their checksum and their parity.
//! A chunk that cannot be changed in place is first stored plainly. Where it is cheaper to store
//! the blocks or the whole chunk anew, the step leaves the write to [`super::edit`].

use super::encode::Encoding;
use super::fill::Fill;
use super::plan::Plan;
use super::protection::{Protection, Rest};
use super::{could_pack, Pace};
use crate::file::block_set::BlockSet;
use crate::file::chunk_map::ChunkMap;
use crate::file::inline::Fit;
use crate::file::{File, Files, Reader, Tail, Workspace};
use crate::format::{Compression, FileOffset, InodeNo, Timestamp, BLOCK, CHUNK};
use crate::platform::{Guard, Platform, Vector};
use crate::stack::apart;
use crate::store::tree::LockVersion;
use crate::store::Priority;
use crate::{Counter, Error, Result};
use core::ops::Range;

/// The most visible bytes that one step changes through the log. The log also takes a block of
/// parity and the nodes of the map. A larger overwrite writes fewer bytes if it goes to new blocks.
const MOST_LOGGED: u64 = 2 * BLOCK;

/// What a write does next with its chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    /// Changes the chunk in place.
    Write,
    /// Stores the chunk plainly, with a checksum for each block.
    Loosen,
    /// Drops the bytes that a truncation has left past the end of the file.
    Clip,
    /// Leaves the write to [`super::edit`].
    StoreAnew,
}

/// What a step has done.
pub(super) enum Progress {
    /// It has written at least one byte, and the file now has `size`.
    Written { reached: FileOffset, size: u64 },
    /// It has written nothing, and leaves the write to [`super::edit`].
    MustStoreAnew,
    /// It has written nothing, because it would have to wait for this range from the disk.
    MustFetch(Range<FileOffset>),
}

/// Bytes that are to be written to one chunk.
pub(super) struct ChunkWrite<'b> {
    pub(super) position: FileOffset,
    pub(super) bytes: &'b [u8],
    pub(super) pace: Pace,
    pub(super) low_on_space: bool,
    /// Whether the step may end with [`Progress::MustFetch`].
    pub(super) may_fetch: bool,
    pub(super) now: Timestamp,
}

impl ChunkWrite<'_> {
    fn end(&self) -> FileOffset {
        self.position.plus(self.bytes.len() as u64)
    }

    /// The blocks that the write touches, and those between it and the end of a file of `size`.
    fn blocks(&self, size: FileOffset) -> BlockSet {
        let start = self.position.chunk_start();
        BlockSet::touching(start, self.position.min(size)..self.end())
    }

    /// Writes to the file `number`, as much as one transaction takes.
    #[inline(never)]
    pub(super) fn run<P: Platform>(&self, files: &Files<P>, number: InodeNo) -> Result<Progress> {
        let (_lock, mut file) = files.lock(number)?;
        if self.position >= file.size() && file.stays_inline(self.end().max(file.full_size())) {
            return self.write_inline(&mut file);
        }
        let (start, policy) = (self.position.chunk_start(), file.inode.policy);
        // The cache is right only until this hold of the lock changes the file.
        let mut cached = Some(files.inodes.locks.layout_version(number)?.previous());
        let (mut is_prepared, mut previous) = (false, Action::Write);
        loop {
            let mut workspace = files.workspaces.take()?;
            self.load(&file, cached, &mut workspace.chunk)?;
            let action = self.next_action(&file, &workspace.chunk)?;
            let has_moved = self.has_moved(&file, &workspace.chunk)?;
            let must_fetch = has_moved && self.may_fetch && cached.is_some();
            if let Some(stored) = must_fetch
                .then(|| self.old_bytes(&file, &workspace.chunk))
                .flatten()
            {
                return Ok(Progress::MustFetch(stored));
            }
            if action == Action::Write && (is_prepared || !has_moved && file.size() >= start) {
                return self.finish(&mut file, workspace, cached);
            }
            drop(workspace);
            cached = None;
            match action {
                Action::Write => {
                    self.prepare(&mut file)?;
                    is_prepared = true;
                }
                Action::Loosen if previous == Action::Write => {
                    file.restore_chunk(start, Encoding::loose(policy))?;
                }
                Action::Clip if previous != Action::Clip => file.clip_blocks()?,
                _ => return Ok(Progress::MustStoreAnew),
            }
            previous = action;
        }
    }

    /// Writes to the inline end of the file, and to nothing else.
    #[inline(never)]
    fn write_inline<P: Platform>(&self, file: &mut File<'_, P>) -> Result<Progress> {
        let (reached, column) = (self.end(), self.position.since(file.size()) as usize);
        let size = reached.max(file.full_size());
        let mut transaction = file.begin_on_any_lane()?;
        file.change_inline_end(&mut transaction, size, &|bytes| {
            let old = bytes.iter_mut().skip(column);
            old.zip(self.bytes).for_each(|(old, new)| *old = *new);
        })?;
        file.inode.touch(self.now);
        file.commit(transaction)?;
        let counters = file.device().counters();
        counters.add([(Counter::BytesRequested, self.bytes.len() as u64)]);
        Ok(Progress::Written {
            reached,
            size: size.0,
        })
    }

    /// Whether the write replaces the inline end of `file`, or is worth storing anew so that the
    /// file gets one. A log that is to be compressed later is not.
    fn meets_inline_end<P: Platform>(&self, file: &File<'_, P>) -> bool {
        let end = self.end();
        if file.has_inline_end() {
            return end > file.size();
        }
        self.pace == Pace::Single
            && !self.low_on_space
            && file.inode.policy.compress == Compression::None
            && Fit::grown(&file.inode, end).is_some_and(|fit| fit.start >= file.size())
    }

    /// Fills `chunk` for the write, from the cache if the file still has the layout `cached`.
    #[inline(never)]
    fn load<P: Platform>(
        &self,
        file: &File<'_, P>,
        cached: Option<LockVersion>,
        chunk: &mut ChunkMap,
    ) -> Result {
        let (start, map) = (self.position.chunk_start(), file.map()?);
        let cache = &file.files.chunk_cache;
        let blocks = self.blocks(file.size());
        let copy = |version| {
            cache.with(version, start, |it| {
                chunk.copy_for(it, blocks | it.last_block())
            })
        };
        if !cached.map_or(Ok(false), copy)? {
            chunk.load(&map, start)?;
        }
        chunk.locate(&map, blocks)
    }

    /// Whether the data device may have a part of `chunk` that the write concerns.
    fn has_moved<P: Platform>(&self, file: &File<'_, P>, chunk: &ChunkMap) -> Result<bool> {
        let (start, blocks) = (chunk.start, self.blocks(file.size()));
        match chunk.closed() {
            _ if file.files.tier().is_none() => Ok(false),
            _ if chunk.is_shared() => Ok(true),
            Some(_) => file.map()?.has_moved(start..start.plus(CHUNK)),
            None if ((blocks & chunk.listed) - chunk.local).is_empty() => Ok(false),
            None => (file.map()?).has_moved(self.position.min(file.size())..self.end()),
        }
    }

    /// The stored range of `chunk` that the write has to read, for the bytes that it keeps or for
    /// the parity.
    fn old_bytes<P: Platform>(
        &self,
        file: &File<'_, P>,
        chunk: &ChunkMap,
    ) -> Option<Range<FileOffset>> {
        let (all, size) = (chunk.start..chunk.start.plus(CHUNK), file.size());
        let first = self.position.min(size).max(all.start);
        let blocks = first.block_start()..self.end().round_up(BLOCK);
        let replaces = |range: &Range<FileOffset>| {
            self.position == range.start && self.end() >= range.end.min(size)
        };
        match chunk.closed().is_some() || chunk.is_shared() {
            true => (!replaces(&all)).then_some(all),
            false => (chunk.parity.is_some() || !replaces(&blocks)).then_some(blocks),
        }
    }

    /// Does [`Self::write`], and keeps the cache right if that is the only change since the file
    /// had the layout `cached`.
    #[inline(always)]
    fn finish<P: Platform>(
        &self,
        file: &mut File<'_, P>,
        mut workspace: Guard<'_, P, Workspace<P>>,
        cached: Option<LockVersion>,
    ) -> Result<Progress> {
        let (files, start) = (file.files, self.position.chunk_start());
        let (had_parity, blocks) = (workspace.chunk.parity.is_some(), self.blocks(file.size()));
        let reached = match self.write(file, &mut workspace) {
            Ok(Some(reached)) => reached,
            // A bad sector is in the way, if there is an error.
            Ok(None) | Err(Error::Io) => return Ok(Progress::MustStoreAnew),
            Err(error) => return Err(error),
        };
        let is_described = had_parity || !file.inode.policy.wants_parity();
        let compresses = file.inode.policy.compress != Compression::None;
        if reached == start.plus(CHUNK) && compresses && files.loose.is_crowded(files.store()) {
            drop(workspace);
            // The write has happened, and a failure here costs only space.
            _ = file.compress_chunk(start);
        } else if let Some(version) = cached.filter(|_| is_described) {
            let (cache, chunk) = (&files.chunk_cache, &workspace.chunk);
            match chunk.is_complete {
                true => cache.put(version, chunk)?,
                false => _ = cache.with(version, start, |it| it.update_from(chunk, blocks))?,
            }
            files.inodes.locks.keep_layouts(version.owner)?;
        }
        let size = file.inode.size;
        Ok(Progress::Written { reached, size })
    }

    #[inline(never)]
    fn next_action<P: Platform>(&self, file: &File<'_, P>, chunk: &ChunkMap) -> Result<Action> {
        let (files, policy) = (file.files, file.inode.policy);
        let (start, end, size) = (chunk.start, self.end(), file.size());
        let compresses = policy.compress != Compression::None;
        let replaces_all = self.position == start && end >= size.min(start.plus(CHUNK));
        let has_stale_bytes = chunk.end() > size.max(start);
        if self.meets_inline_end(file) {
            return Ok(Action::StoreAnew);
        }
        if !file.can_change_in_place(chunk)? {
            let is_mirrored = policy.wants_parity() && file.is_mirrored(chunk)?;
            if is_mirrored && self.position <= chunk.end() && !has_stale_bytes {
                let runs = Tail::of(&file.map()?, start)?;
                if end <= runs.end {
                    return Ok(Action::Write);
                }
            }
            let is_crowded = compresses && end <= size && files.loose.is_crowded(files.store());
            let was_small = is_mirrored || chunk.trailing_parity().is_some();
            let stays_small = was_small && self.pace == Pace::Single;
            let is_anew = replaces_all || is_crowded || stays_small || self.low_on_space;
            return Ok(match is_anew || !policy.wants_chunks() {
                true => Action::StoreAnew,
                false => Action::Loosen,
            });
        }
        let is_reserved = chunk.listed != chunk.filled;
        let is_small = chunk.listed.is_empty() && end.max(size).0 < BLOCK;
        let overwritten = BlockSet::touching(start, self.position..end.min(size)) & chunk.filled;
        let is_large = end.min(size).since(self.position) > MOST_LOGGED && !overwritten.is_empty();
        let is_better_anew = compresses && replaces_all && !is_reserved
            || is_small && policy.wants_parity()
            || is_large;
        Ok(match is_better_anew {
            // New bytes need space either way, and less of it if they are compressed or mirrored.
            true if !self.low_on_space || chunk.listed.is_empty() => Action::StoreAnew,
            _ if has_stale_bytes => Action::Clip,
            _ => Action::Write,
        })
    }

    /// Does what must precede [`Self::write`] in transactions of its own: makes an earlier chunk
    /// that holds the end of the file ready for growth, and recalls what the write keeps.
    #[inline(never)]
    fn prepare<P: Platform>(&self, file: &mut File<'_, P>) -> Result {
        let size = file.size();
        if size < self.position.chunk_start() {
            file.prepare_growth()?;
        }
        if size < self.position {
            file.recall_if_inside(size)?;
        }
        match file.files.tier() {
            Some(_) => file.recall_for_write(self.position..self.end()),
            None => Ok(()),
        }
    }

    /// Changes `workspace.chunk` in place, as far as one transaction can, and gives it the new
    /// checksums. Returns the offset that it has reached, or `None` if it has changed nothing.
    #[inline(never)]
    fn write<P: Platform>(
        &self,
        file: &mut File<'_, P>,
        workspace: &mut Workspace<P>,
    ) -> Result<Option<FileOffset>> {
        let (files, position, size) = (file.files, self.position, file.size());
        let mut plan = Plan::new(files.store())?;
        workspace.checksums.truncate(0);
        plan.exchange_checksums(&mut workspace.checksums);
        if position > size {
            file.zero_slack(&mut plan.contents, position, Some(false))?;
        }
        let streams = file.may_stream(self.pace);
        let touched = BlockSet::touching(workspace.chunk.start, position..self.end());
        let packs = !streams && workspace.chunk.may_pack(touched);
        let reached = self.place(file, workspace, &mut plan, packs)?;
        // A chunk changes in several transactions only if there is no room to store it anew.
        if reached == position || reached < self.end() && !self.low_on_space {
            return Ok(None);
        }
        let has_new_tail = streams && !plan.is_empty() && reached > size && could_pack(reached);

        let policy = file.inode.policy;
        let has_parity = policy.wants_parity() && !file.is_mirrored(&workspace.chunk)?;
        let reader = Reader::of(file)?;
        let written = self.bytes.get(..reached.since(position) as usize);
        let written = written.unwrap_or_default();
        let patch = apart(|| {
            let (mut protection, _) = Protection::new(&reader, workspace, has_parity);
            protection.write(&mut plan, position, written, Rest::Kept)?;
            protection.finish_in_place(&mut plan, (position, written))
        })?;
        if !plan.is_empty() {
            workspace.chunk.forget_places(touched);
            plan.new_extents()
                .for_each(|it| workspace.chunk.note_extent(it));
        }

        let before = file.inode;
        if policy.compress != Compression::None {
            self.note_loose_chunks(file, reached);
        }
        if has_new_tail {
            file.mark_loose();
        }
        file.inode.size = file.full_size().max(reached).0;
        file.inode.touch(self.now);
        let mut transaction = file.begin_on_any_lane()?;
        workspace.overwrites.stage(&mut transaction, self.bytes)?;
        plan.apply(&mut transaction, file, self.low_on_space)?;
        patch.stage(&mut transaction, workspace, (position, written))?;
        match file.inode == before {
            true => transaction.commit(),
            false => file.commit(transaction),
        }?;
        plan.exchange_checksums(&mut workspace.checksums);
        (workspace.checksums.iter()).for_each(|&checksum| workspace.chunk.add(checksum));
        file.note_write(position..reached, size);
        let counters = files.device().counters();
        counters.add([(Counter::BytesRequested, reached.since(position))]);
        Ok(Some(reached))
    }

    /// Notes the chunks that wait to be compressed once the write has `reached` that far. The last
    /// chunk of a log stays plain until it is full, or until the file has grown past it.
    fn note_loose_chunks<P: Platform>(&self, file: &mut File<'_, P>, reached: FileOffset) {
        let (files, size, start) = (file.files, file.size(), self.position.chunk_start());
        let left_behind = file.partial_chunk().filter(|_| size < start);
        let is_log = self.position >= size && reached < start.plus(CHUNK);
        let chunks = [left_behind, (!is_log).then_some(start)];
        for chunk in chunks.into_iter().flatten() {
            file.mark_loose();
            files.loose.note_written(file.inode.number, chunk);
        }
    }

    /// Finds room for the bytes, and fills what is not visible yet. Returns how far it has got.
    #[inline(never)]
    fn place<'a, P: Platform>(
        &self,
        file: &File<'a, P>,
        workspace: &mut Workspace<P>,
        plan: &mut Plan<'a, P>,
        packs: bool,
    ) -> Result<FileOffset> {
        workspace.overwrites.reset(MOST_LOGGED);
        let mut fill = Fill {
            grains: file.store().grains(Priority::Contents),
            file,
            source: &mut { self.bytes },
            start: self.position,
            position: self.position,
            end: self.end(),
            growing: file.inode.size > 0,
            low_on_space: self.low_on_space,
            packs,
            in_place: false,
            extents: 0,
            plan,
            logged: Some(&mut workspace.overwrites),
            chunk: Some(&workspace.chunk),
        };
        match fill.run() {
            // After a failed allocation the plan lacks a change, so it must not be committed.
            Err(error) if fill.position == self.position || error == Error::NoMemory => Err(error),
            _ => Ok(fill.position),
        }
    }
}
