// SPDX-License-Identifier: GPL-2.0

//! One step of a write to a file in chunks.
//!
//! The bytes are placed by [`Fill`], as in a plain file, and [`Protection`] follows them. Visible
//! bytes change through the log, so that they do so together with their checksum and their parity.
//! A chunk that cannot be changed in place is first stored plainly. Where it is cheaper to store
//! the blocks or the whole chunk anew, the step leaves the write to [`super::edit`].

use super::encode::Encoding;
use super::fill::{Fill, Overwrites};
use super::plan::Plan;
use super::protection::{Protection, Rest};
use super::{could_pack, Pace};
use crate::file::block_set::BlockSet;
use crate::file::chunk_map::ChunkMap;
use crate::file::{File, Files, Reader, Tail, Workspace};
use crate::format::{Compression, FileOffset, InodeNo, Timestamp, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::stack::apart;
use crate::store::Priority;
use crate::{Counter, Error, Result};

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

/// Bytes that are to be written to one chunk.
pub(super) struct ChunkWrite<'b> {
    pub(super) position: FileOffset,
    pub(super) bytes: &'b [u8],
    pub(super) pace: Pace,
    pub(super) low_on_space: bool,
    pub(super) now: Timestamp,
}

impl ChunkWrite<'_> {
    fn end(&self) -> FileOffset {
        self.position.plus(self.bytes.len() as u64)
    }

    /// Writes at least one of the bytes to `number`, and returns the offset that it has reached and
    /// the new size. Returns `None` if they are to be stored anew instead.
    #[inline(never)]
    pub(super) fn run<P: Platform>(
        &self,
        files: &Files<P>,
        number: InodeNo,
    ) -> Result<Option<(FileOffset, u64)>> {
        let (_lock, mut file) = files.lock(number)?;
        let (start, policy) = (self.position.chunk_start(), file.inode.policy);
        let (mut is_prepared, mut previous) = (false, Action::Write);
        loop {
            let mut workspace = files.workspaces.take()?;
            workspace.chunk.load(&file.map()?, start)?;
            let action = self.next_action(&file, &workspace.chunk)?;
            let must_prepare = files.tier().is_some() || file.size() < start;
            if action == Action::Write && (is_prepared || !must_prepare) {
                let reached = match self.write(&mut file, &mut workspace) {
                    // A bad sector is in the way.
                    Err(Error::Io) => return Ok(None),
                    outcome => outcome?,
                };
                drop(workspace);
                let size = file.inode.size;
                if reached == Some(start.plus(CHUNK)) && files.loose.is_crowded(files.store()) {
                    // The write has happened, and a failure here costs only space.
                    _ = file.compress_chunk(start);
                }
                return Ok(reached.map(|reached| (reached, size)));
            }
            drop(workspace);
            match action {
                Action::Write => {
                    self.prepare(&mut file)?;
                    is_prepared = true;
                }
                Action::Loosen if previous == Action::Write => {
                    file.restore_chunk(start, Encoding::loose(policy))?;
                }
                Action::Clip if previous != Action::Clip => file.clip_blocks()?,
                _ => return Ok(None),
            }
            previous = action;
        }
    }

    #[inline(never)]
    fn next_action<P: Platform>(&self, file: &File<'_, P>, chunk: &ChunkMap) -> Result<Action> {
        let (files, policy) = (file.files, file.inode.policy);
        let (start, end, size) = (chunk.start, self.end(), file.size());
        let compresses = policy.compress != Compression::None;
        let replaces_all = self.position == start && end >= size.min(start.plus(CHUNK));
        let has_stale_bytes = chunk.end() > size.max(start);
        if !file.can_change_in_place(chunk)? {
            let is_mirrored = policy.wants_parity() && file.is_mirrored(chunk)?;
            if is_mirrored && self.position <= chunk.end() && !has_stale_bytes {
                let runs = Tail::of(&file.map()?, start)?;
                if end <= runs.end {
                    return Ok(Action::Write);
                }
            }
            let is_crowded = compresses && end <= size && files.loose.is_crowded(files.store());
            let stays_mirrored = is_mirrored && self.pace == Pace::Single;
            let is_anew = replaces_all || is_crowded || stays_mirrored || self.low_on_space;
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

    /// Changes `workspace.chunk` in place, as far as one transaction can. Returns the offset that
    /// it has reached, or `None` if it has changed nothing.
    #[inline(never)]
    fn write<P: Platform>(
        &self,
        file: &mut File<'_, P>,
        workspace: &mut Workspace<P>,
    ) -> Result<Option<FileOffset>> {
        let (files, position, size) = (file.files, self.position, file.size());
        let (mut plan, mut overwrites) = (Plan::new(files.store())?, Overwrites::new(MOST_LOGGED)?);
        if position > size {
            file.zero_slack(&mut plan.contents, position, Some(false))?;
        }
        let streams = file.may_stream(self.pace);
        let touched = BlockSet::touching(workspace.chunk.start, position..self.end());
        let packs = !streams && workspace.chunk.may_pack(touched);
        let reached = self.place(file, (&mut plan, &mut overwrites), packs)?;
        // A chunk changes in several transactions only if there is no room to store it anew.
        if reached == position || reached < self.end() && !self.low_on_space {
            return Ok(None);
        }
        let has_new_tail = streams && !plan.is_empty() && reached > size && could_pack(reached);

        let policy = file.inode.policy;
        let has_parity = policy.wants_parity() && !file.is_mirrored(&workspace.chunk)?;
        let reader = Reader::of(file)?;
        let patch = apart(|| {
            let (mut protection, _) = Protection::new(&reader, workspace, has_parity);
            let written = self.bytes.get(..reached.since(position) as usize);
            protection.write(&mut plan, position, written.unwrap_or_default(), Rest::Kept)?;
            protection.finish_in_place(&mut plan)
        })?;

        if policy.compress != Compression::None {
            self.note_loose_chunks(file, reached);
        }
        if has_new_tail {
            file.mark_loose();
        }
        file.inode.size = size.max(reached).0;
        file.inode.touch(self.now);
        let mut transaction = file.begin_on_any_lane()?;
        overwrites.stage(&mut transaction, self.bytes)?;
        plan.apply(&mut transaction, file, self.low_on_space)?;
        patch.stage(&mut transaction)?;
        file.commit(transaction)?;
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
        (plan, overwrites): (&mut Plan<'a, P>, &mut Overwrites<P>),
        packs: bool,
    ) -> Result<FileOffset> {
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
            logged: Some(overwrites),
        };
        match fill.run() {
            // After a failed allocation the plan lacks a change, so it must not be committed.
            Err(error) if fill.position == self.position || error == Error::NoMemory => Err(error),
            _ => Ok(fill.position),
        }
    }
}
