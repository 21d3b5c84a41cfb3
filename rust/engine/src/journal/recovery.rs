// SPDX-License-Identifier: GPL-2.0

//! Finding the live records, and replaying them.
//!
//! A power cut can leave only the newest record of each lane in doubt, and only if its head is not
//! confirmed. If that record's head, log or contents are torn, or another part of it is, then its
//! fence was never passed, and nothing of it was applied. Any other flaw is corruption.
//!
//! The records are replayed in memory, in the order of their sequence numbers. A range that a
//! record lists as new contents loses the patches of the earlier records: those were for a grain
//! that has since been freed. The medium changes only when the filesystem becomes writable, and
//! since replay can be repeated, that may be interrupted anywhere.

use super::compound::{Overlay, MOST_TRANSACTIONS};
use super::redo::Ring;
use super::survey::{Survey, Surveyed};
use super::{undo, Device, Writer, ZEROS};
use crate::format::{bits, holds, EntryKind, Head, HeadSlot, LaneNo, LogEntry, View};
use crate::platform::{Platform, Vector};
use crate::{Error, Result, Structure};
use core::mem::MaybeUninit;

/// More patched sub-blocks than the live records of the most lanes can have.
const MOST_CELLS: usize = 1 << 17;
/// About how many patches an ordinary record has. The medium can lack so many of the earlier records
/// only because a missing one has replaced them.
const PATCHES_OF_A_RECORD: usize = 8;

/// What the newest record of a lane shows by itself.
#[derive(Clone, Copy)]
enum Verdict {
    /// Its fence was passed.
    Committed,
    /// Its log is torn.
    Torn,
    /// Its log is whole. It has a part in each lane of `parts`.
    Whole { parts: u64, has_contents: bool },
}

/// What a crash has left to be done before the first commit.
pub(super) struct Recovery<P: Platform> {
    pub(super) survey: Survey<P>,
    /// The sum of the live records.
    pub(super) patches: Overlay<P>,
    /// The ranges of the records whose fences may have been cut short. If only the kernel has
    /// crashed, they can be whole in the caches without being durable.
    unfenced: P::Vector<LogEntry>,
    /// The addresses of the heads that are kept as the newest of their lanes, and whose
    /// confirmations must be made durable.
    unconfirmed: P::Vector<u64>,
    /// The addresses of the heads that are dropped.
    dropped: P::Vector<u64>,
    log: P::Vector<[u8; 8]>,
}

impl<P: Platform> Recovery<P> {
    /// Reads the journal of `device`, and writes nothing. If the survey of the result has a flaw,
    /// records may be missing, and [`Self::replay_around_gaps`] has chosen among the others.
    #[inline(never)]
    pub(super) fn examine(device: &Device<P>) -> Result<Self> {
        let mut this = Self {
            survey: Survey::of(device)?,
            patches: Overlay::none()?,
            unfenced: Vector::with_capacity(0)?,
            unconfirmed: Vector::with_capacity(0)?,
            dropped: Vector::with_capacity(0)?,
            log: Vector::with_capacity(0)?,
        };
        if this.survey.has_live_logs {
            this.patches = Overlay::new(8 * this.survey.live().len())?;
            this.drop_torn_records(device)?;
            this.replay(device, 0)?;
            if this.survey.flaw.is_some() {
                this.replay_around_gaps(device)?;
            }
        }
        this.find_unconfirmed(device)?;
        this.roll_back_undo_logs(device)?;
        Ok(this)
    }

    /// Notes the newest head of each lane that stays, unless its confirmation does not matter.
    fn find_unconfirmed(&mut self, device: &Device<P>) -> Result {
        for lane in (0..device.volume().superblock.lanes()).map(LaneNo) {
            let Some(newest) = self.survey.lane(lane)?.newest else {
                continue;
            };
            let (place, is_live) = (newest.place(), newest.sequence() > self.survey.horizon);
            let head = Head::address(device.volume(), lane, place);
            let is_pending = matches!(Head::load(device, lane, place)?, HeadSlot::Pending(..));
            if is_pending {
                self.note_unfenced(head, Head::BYTES)?;
            }
            // If only the kernel has crashed, a confirmation can be in the caches alone.
            if is_pending || is_live && self.survey.has_live_logs {
                self.unconfirmed.push(head)?;
            }
        }
        Ok(())
    }

    fn note_unfenced(&mut self, address: u64, len: usize) -> Result {
        let range = LogEntry::new(EntryKind::Checked, address, len);
        self.unfenced.push(range)
    }

    /// A horizon that retires every record. It leaves out the sequence numbers that the two
    /// compound transactions which a crash can lose may have given to inodes, as their generations.
    pub(super) fn horizon(&self) -> u64 {
        self.survey.latest + 2 * MOST_TRANSACTIONS
    }

    /// The ring of `lane`, with its newest record that is not torn.
    pub(super) fn ring(&self, device: &Device<P>, lane: LaneNo) -> Result<Ring<P>> {
        let (lost, found) = (
            Structure::Lane(lane).bad_checksum(),
            self.survey.lane(lane)?,
        );
        let place = found.newest.ok_or(lost)?.place();
        let (HeadSlot::Confirmed(head, state) | HeadSlot::Pending(head, state)) =
            Head::load(device, lane, place)?
        else {
            return Err(lost);
        };
        let mut ring = Ring::new(lane, place, &head, state)?;
        ring.is_settled = !found.has_records_to_retire(self.survey.horizon);
        Ok(ring)
    }

    /// Reads the log of `record`, and returns its head, or `None` if the log is not intact.
    fn read_log(&mut self, device: &Device<P>, record: Surveyed) -> Result<Option<Head>> {
        let (volume, lane) = (device.volume(), record.lane());
        let (HeadSlot::Confirmed(head, _) | HeadSlot::Pending(head, _)) =
            Head::load(device, lane, record.place())?
        else {
            return Ok(None);
        };
        self.log.truncate(head.log_len / 8);
        while self.log.len() < head.log_len / 8 {
            self.log.push([0; 8])?;
        }
        device.read(head.log_address(volume, lane), self.log.as_flattened_mut())?;
        let checksum = head.log_seed(volume, lane).over(self.log.as_flattened());
        let is_intact = head.log_len == 0 || checksum.value() == head.log_checksum;
        Ok((is_intact && self.is_well_formed(device)).then_some(head))
    }

    fn is_well_formed(&self, device: &Device<P>) -> bool {
        let (mut entries, mut listed) = (LogEntry::all(&self.log), 0);
        let is_possible = entries.all(|(entry, bytes)| {
            listed += usize::from(bytes.is_empty());
            entry.is_possible(device.volume())
        });
        is_possible && entries.is_finished() && listed <= LogEntry::MOST_LISTED
    }

    /// The lanes that have a part of the record of `lane` whose log has just been read.
    fn parts(&self, lane: LaneNo) -> u64 {
        let names = LogEntry::all(&self.log).find(|(entry, _)| entry.is(EntryKind::Parts));
        let others = names.and_then(|(_, bytes)| bytes.first_chunk().copied());
        others.map_or(0, u64::from_le_bytes) | 1 << (lane.0 % u64::BITS)
    }

    /// Whether the contents that the log which has just been read lists are those of `head`.
    fn has_contents(&self, device: &Device<P>, head: &Head) -> bool {
        let (mut sum, mut room) = (0, MaybeUninit::<[u8; 256]>::uninit());
        for (entry, _) in LogEntry::all(&self.log).filter(|(it, _)| it.is(EntryKind::Checked)) {
            let mut checksum = LogEntry::contents_seed(device.volume(), entry.address());
            for address in entry.range().step_by(size_of_val(&room)) {
                match device.fetch(address, (entry.range().end - address) as usize, &mut room) {
                    Ok(bytes) => checksum = checksum.over(bytes),
                    // A bad sector shows no stale bytes, and the record may be in place already.
                    Err(_) => return true,
                }
            }
            sum ^= LogEntry::share_of(checksum.value());
        }
        sum == head.contents_checksum
    }

    fn judge(&mut self, device: &Device<P>, lane: LaneNo) -> Result<Verdict> {
        let newest = self.survey.lane(lane)?.newest;
        let Some(record) = newest.filter(|it| it.sequence() > self.survey.horizon) else {
            return Ok(Verdict::Committed);
        };
        if let HeadSlot::Confirmed(..) = Head::load(device, lane, record.place())? {
            return Ok(Verdict::Committed);
        }
        let Some(head) = self.read_log(device, record)? else {
            return Ok(Verdict::Torn);
        };
        self.note_unfenced(head.log_address(device.volume(), lane), head.log_len)?;
        for (entry, _) in LogEntry::all(&self.log).filter(|(it, _)| it.is(EntryKind::Checked)) {
            self.unfenced.push(entry)?;
        }
        Ok(Verdict::Whole {
            parts: self.parts(lane),
            has_contents: self.has_contents(device, &head),
        })
    }

    /// Drops the newest record of each lane where that was never committed.
    #[inline(never)]
    fn drop_torn_records(&mut self, device: &Device<P>) -> Result {
        let lanes = device.volume().superblock.lanes();
        let mut verdicts = P::Vector::with_capacity(lanes as usize)?;
        for lane in (0..lanes).map(LaneNo) {
            let sequence = self.survey.lane(lane)?.newest.map_or(0, Surveyed::sequence);
            verdicts.push((sequence, self.judge(device, lane)?))?;
        }
        for (&(sequence, verdict), lane) in verdicts.iter().zip((0..).map(LaneNo)) {
            let parts = match verdict {
                Verdict::Committed => continue,
                Verdict::Torn => 1 << (lane.0 % u64::BITS),
                Verdict::Whole { parts, .. } => parts,
            };
            let newest_of_parts = || bits(parts).map(|lane| verdicts.get(lane as usize));
            // A lane gets no later head until the fence of all parts has been passed.
            let is_committed = newest_of_parts().flatten().any(|&(its, verdict)| {
                its > sequence || its == sequence && matches!(verdict, Verdict::Committed)
            });
            let is_whole = newest_of_parts().all(|part| {
                matches!(part, Some(&(its, Verdict::Whole { has_contents: true, .. })) if its == sequence)
            });
            if !is_committed && !is_whole {
                let place = self.survey.drop_newest(lane)?;
                self.dropped
                    .push(Head::address(device.volume(), lane, place))?;
            }
        }
        Ok(())
    }

    /// Decides about the records before a missing one, once all intact records have been replayed.
    ///
    /// If the records are in place already, an earlier one would undo what the missing one has
    /// stored, so it is left out. But if the medium lacks most of the patches, they were still
    /// waiting for a checkpoint, and the later records build on the earlier ones.
    #[cold]
    #[inline(never)]
    fn replay_around_gaps(&mut self, device: &Device<P>) -> Result {
        let (mut held, mut lacking) = (0, 0);
        for patch in self.patches.patches() {
            match holds(device, patch.address, patch.bytes) {
                true => held += 1,
                false => lacking += 1,
            }
        }
        if lacking > held.max(PATCHES_OF_A_RECORD) {
            return Ok(());
        }
        self.patches.clear();
        self.replay(device, self.survey.last_missing)
    }

    /// Replays the intact live records with a sequence number above `after`.
    #[inline(never)]
    fn replay(&mut self, device: &Device<P>, after: u64) -> Result {
        let mut index = 0;
        while let Some(&record) = self.survey.live().get(index) {
            index += 1;
            if record.sequence() <= after {
                continue;
            }
            let has_part = |this: &Self, lane| this.survey.is_live(LaneNo(lane), record.sequence());
            if self.read_log(device, record)?.is_some()
                && bits(self.parts(record.lane())).all(|lane| has_part(self, lane))
                && self.patches.cells() < MOST_CELLS
            {
                self.replay_log()?;
            } else {
                let flaw = Structure::Lane(record.lane()).invalid("a committed record is damaged");
                self.survey.note_flaw(flaw, record.sequence());
            }
            P::relax();
        }
        Ok(())
    }

    /// Replays the log that has just been read.
    fn replay_log(&mut self) -> Result {
        let patches = &mut self.patches;
        for (entry, _) in LogEntry::all(&self.log) {
            if entry.is(EntryKind::Zeros) {
                patches.replay(
                    entry.address(),
                    ZEROS.get(..entry.bytes()).unwrap_or(&ZEROS),
                )?;
            } else if entry.is(EntryKind::Checked) || entry.is(EntryKind::Written) {
                patches.remove(&entry.range());
            }
        }
        let mut own = LogEntry::all(&self.log).filter(|(entry, _)| entry.is(EntryKind::Patch));
        own.try_for_each(|(patch, bytes)| patches.replay(patch.address(), bytes))
    }

    /// Adds the old bytes of each transaction that the undo journal has left unfinished.
    #[inline(never)]
    fn roll_back_undo_logs(&mut self, device: &Device<P>) -> Result {
        for lane in (0..device.volume().superblock.lanes()).map(LaneNo) {
            let Some(head) = self.survey.lane(lane)?.undo else {
                continue;
            };
            if self.dropped.is_empty() && self.patches.cells() == 0 {
                self.patches = Overlay::new(256)?;
            }
            match undo::roll_back(device, lane, &head, &mut self.patches) {
                Err(flaw @ Error::Corrupt(_)) => self.survey.note_flaw(flaw, u64::MAX),
                outcome => outcome?,
            }
            let place = head.sequence as usize;
            self.dropped
                .push(Head::address(device.volume(), lane, place))?;
        }
        Ok(())
    }

    /// Whether the medium lacks any of the patches.
    #[inline(never)]
    pub(super) fn changes_anything(&self, device: &Device<P>) -> bool {
        let mut patches = self.patches.patches();
        patches.any(|patch| !holds(device, patch.address, patch.bytes))
    }

    /// Whether a commit was cut short.
    pub(super) fn has_dropped_any(&self) -> bool {
        !self.dropped.is_empty()
    }

    /// Makes the records that recovery has relied on durable, and then their confirmations. The
    /// replay can change contents that they have a checksum of, and a second recovery must not take
    /// them for torn.
    pub(super) fn secure_records(&self, writer: &mut Writer<'_, P>) -> Result {
        if self.unconfirmed.is_empty() {
            return Ok(());
        }
        for range in self.unfenced.iter() {
            // The contents can be on a bad sector.
            _ = writer.flush(range.address(), range.bytes());
        }
        if writer.has_flushed() {
            writer.fence()?;
        }
        let (offset, mark) = Head::CONFIRMATION;
        for &head in self.unconfirmed.iter() {
            writer.store_and_flush(head + offset, &mark)?;
        }
        writer.fence()
    }

    /// Makes `patches` durable in place.
    pub(super) fn put_in_place(writer: &mut Writer<'_, P>, patches: &Overlay<P>) -> Result {
        if patches.cells() == 0 {
            return Ok(());
        }
        for patch in patches.patches() {
            writer.apply_patch(patch.address, patch.bytes)?;
        }
        writer.fence()
    }

    /// Makes the dropped heads void. A later horizon would otherwise pass them off as committed.
    pub(super) fn void_dropped_heads(&self, writer: &mut Writer<'_, P>) -> Result {
        if self.dropped.is_empty() {
            return Ok(());
        }
        for &head in self.dropped.iter() {
            writer.store_and_flush(head, &Head::void_word())?;
        }
        writer.fence()
    }
}
