// SPDX-License-Identifier: GPL-2.0

//! One transaction: what it gathers, and where its commit takes that.

use super::compound::{Incoming, SpaceChange};
use super::contents::NewContents;
use super::redo::clocks::ClockSet;
use super::staging::{changed_len, unchanged_len, FRONT};
use super::writer::LINE;
use super::{Device, Journal, Lane, Mode};
use crate::format::{BlockNo, InodeNo, LaneNo, LaneState, Stage, View, Volume};
use crate::platform::{Guard, Medium, Platform, Vector};
use crate::Result;
use core::mem::MaybeUninit;

/// Changes that happen together or not at all.
pub struct Transaction<'a, P: Platform, Scratch: Send> {
    journal: &'a Journal<P, Scratch>,
    lane_no: LaneNo,
    /// The journal's mode, which does not change while a lane is locked.
    mode: Mode,
    /// Whether the transaction is worth a costly fence.
    is_due: bool,
    lane: Guard<'a, P, Lane<P, Scratch>>,
}

impl<'a, P: Platform, Scratch: Send> Transaction<'a, P, Scratch> {
    #[inline(always)]
    pub(super) fn new(
        journal: &'a Journal<P, Scratch>,
        (lane_no, mut lane): (LaneNo, Guard<'a, P, Lane<P, Scratch>>),
        mode: Mode,
    ) -> Self {
        lane.staging.clear();
        lane.contents.clear();
        lane.space.truncate(0);
        lane.state = lane.committed;
        Self {
            journal,
            lane_no,
            mode,
            is_due: true,
            lane,
        }
    }

    /// The state of the transaction's lane, as the commit will leave it.
    pub fn state(&mut self) -> &mut LaneState {
        &mut self.lane.state
    }

    /// Its lane.
    pub fn lane(&self) -> LaneNo {
        self.lane_no
    }

    /// Its number, which rises with each commit in its lane.
    pub fn sequence(&self) -> u64 {
        self.lane.sequence + 1
    }

    /// The lane's memory for the layer above.
    pub fn scratch(&mut self) -> &mut Scratch {
        &mut self.lane.scratch
    }

    /// The bytes of the lane's log that what is staged so far takes.
    pub fn log_bound(&self) -> usize {
        self.lane.staging.log().len()
    }

    /// The direct writes that the commit covers.
    pub fn contents(&mut self) -> &mut NewContents {
        &mut self.lane.contents
    }

    /// Has the commit cover `contents`, which were written before the transaction began, and leaves
    /// them empty.
    #[inline(always)]
    pub fn cover(&mut self, contents: &mut NewContents) {
        if !self.lane.contents.is_empty() {
            contents.flush(&mut self.device().writer());
        }
        self.lane.contents.take_from(contents);
    }

    /// Zeroes a reserved `block`, in which the transaction may then stage structures.
    pub fn zero_for_metadata(&mut self, block: BlockNo) -> Result {
        self.journal
            .zero_for_metadata(&mut self.lane.contents, block)
    }

    /// Stages `bytes` of a file's contents at `address`.
    pub fn stage_contents(&mut self, address: u64, bytes: &[u8]) -> Result {
        if !bytes.is_empty() {
            let room = self.room_for_contents(address, bytes.len())?;
            room.copy_from_slice(bytes);
        }
        Ok(())
    }

    /// Stages `len` bytes of a file's contents at `address` as they have been committed, and
    /// returns them to be changed. There must be at least one, and none may have been staged
    /// before.
    pub fn edit_contents(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        let device = self.device();
        let room = self.room_for_contents(address, len)?;
        device.read(address, room).map(|()| room)
    }

    #[inline(never)]
    fn room_for_contents(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        let clocks = ClockSet::of(&self.volume().superblock, address..address + len as u64);
        self.lane.staging.contents_clocks |= clocks;
        self.room(address, len)
    }

    /// Whether the transaction will join a compound transaction, and so must be told of the space
    /// that it takes and gives up.
    #[inline(always)]
    pub fn tracks_space(&self) -> bool {
        self.mode != Mode::Immediate
    }

    /// Notes `change`, if the transaction [tracks space](Self::tracks_space).
    #[inline(always)]
    pub fn note_space(&mut self, change: SpaceChange) -> Result {
        match self.tracks_space() {
            true => self.lane.space.push(change),
            false => Ok(()),
        }
    }

    /// Lets the transaction wait for another's fence where fences are costly, in every mode.
    pub fn make_lazy(&mut self) {
        self.is_due = false;
    }

    /// Whether the caller must call [`Journal::sync`] after the commit, once it has
    /// dropped the transaction.
    #[inline(always)]
    pub fn must_be_awaited(&self) -> bool {
        self.mode == Mode::Shared && self.is_due
    }

    /// Makes the staged changes and the covered contents visible, and durable as the journal's
    /// mode says.
    #[inline(never)]
    pub fn commit(&mut self) -> Result {
        self.journal.check_writable()?;
        let lane = &mut *self.lane;
        let is_empty = lane.staging.count() == 0 && lane.contents.is_empty();
        if is_empty && lane.state == lane.committed {
            match self.mode {
                _ if !lane.contents.has_overwritten => return Ok(()),
                Mode::Immediate => return self.journal.fence_overwrite(),
                _ => {}
            }
        }
        // A patch that cannot be applied must fail before its record is committed.
        let medium = self.journal.device().medium();
        if !medium.is_sound(0, medium.size() as usize) {
            lane.staging.check_sound(medium)?;
        }
        if self.mode == Mode::Immediate {
            let (log, state) = (&self.journal.log, (self.lane_no, &lane.state));
            lane.sequence =
                log.commit(state, &mut lane.staging, &mut lane.contents, lane.sequence)?;
        } else {
            self.join_compound()?;
        }
        let lane = &mut *self.lane;
        lane.committed = lane.state;
        lane.commits = lane.commits.wrapping_add(1);
        self.journal.note_commit(lane.commits);
        Ok(())
    }

    /// Commits, unlocks the lane, and waits for the fence if the journal's mode asks for that.
    pub fn commit_and_wait(mut self) -> Result {
        self.commit()?;
        let (journal, must_wait) = (self.journal, self.must_be_awaited());
        drop(self);
        if must_wait {
            journal.sync()?;
        }
        Ok(())
    }

    #[inline(never)]
    fn join_compound(&mut self) -> Result {
        let lane = &mut *self.lane;
        self.journal.log.gather(&mut Incoming {
            lane: self.lane_no,
            state: (lane.state != lane.committed).then_some(&lane.state),
            sequence: lane.sequence + 1,
            staging: &lane.staging,
            contents: &mut lane.contents,
            space: &lane.space,
            is_due: self.is_due,
            returns_early: self.mode == Mode::Deferred,
        })?;
        lane.sequence += 1;
        Ok(())
    }

    fn device(&self) -> &'a Device<P> {
        self.journal.device()
    }

    /// The part of the log that takes the new version of `len` bytes at `address`.
    #[inline(never)]
    fn room(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        let superblock = &self.device().volume().superblock;
        self.lane.staging.room(superblock, address, len)
    }
}

impl<P: Platform, Scratch: Send> View for Transaction<'_, P, Scratch> {
    fn volume(&self) -> &Volume {
        self.device().volume()
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.device().read(address, buffer)?;
        self.lane.staging.overlay(address, buffer);
        Ok(())
    }

    fn note_damage(&self, owner: InodeNo) {
        self.device().note_damage(owner);
    }

    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        let bytes = self.device().fetch(address, len, room)?;
        self.lane.staging.overlay(address, bytes);
        Ok(bytes)
    }

    fn fetch_or_keep<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        let (bytes, outcome) = self.device().fetch_or_keep(address, len, room);
        self.lane.staging.overlay(address, bytes);
        (bytes, outcome)
    }
}

impl<P: Platform, Scratch: Send> Stage for Transaction<'_, P, Scratch> {
    /// Inlining copies a structure of known size without a call.
    #[inline(always)]
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        if !bytes.is_empty() {
            self.room(address, bytes.len())?.copy_from_slice(bytes);
        }
        Ok(())
    }

    #[inline(never)]
    fn update<const N: usize>(&mut self, address: u64, bytes: &[u8; N]) -> Result {
        // A structure that changes twice is staged whole, so that further changes need no room.
        if self.lane.staging.touches(address, N) {
            return self.stage(address, bytes);
        }
        let (device, mut room) = (self.device(), MaybeUninit::<[u8; N]>::uninit());
        let (old, superblock) = (
            device.fetch(address, N, &mut room)?,
            &device.volume().superblock,
        );
        let staging = &mut self.lane.staging;
        let halves = old
            .split_at_checked(FRONT)
            .zip(bytes.split_first_chunk::<FRONT>());
        let Some(((old_front, old_rest), (front, rest))) = halves.filter(|_| N > LINE as usize)
        else {
            return staging.add_prefix(superblock, address, bytes, changed_len(old, bytes));
        };
        staging.add_prefix(superblock, address, front, changed_len(old_front, front))?;
        let end = changed_len(old_rest, rest);
        if end == 0 {
            return Ok(());
        }
        let start = unchanged_len(old_rest, rest);
        self.stage(
            address + (FRONT + start) as u64,
            rest.get(start..end).unwrap_or_default(),
        )
    }
}
