// SPDX-License-Identifier: GPL-2.0

//! One transaction, and the order of its stores, flushes and fences.

use super::{Device, Journal, Lane, Writer};
use crate::format::{Head, LaneNo, LaneState, Stage, UndoSpan, View, Volume, LOG_BYTES, MAX_NODE};
use crate::platform::{Guard, Platform};
use crate::Result;

/// Changes that happen together or not at all.
pub struct Transaction<'a, P: Platform, Scratch: Send> {
    journal: &'a Journal<P, Scratch>,
    lane_no: LaneNo,
    lane: Guard<'a, P, Lane<P, Scratch>>,
    /// The lane as the commit will leave it.
    pub state: LaneState,
}

impl<'a, P: Platform, Scratch: Send> Transaction<'a, P, Scratch> {
    pub(super) fn new(
        journal: &'a Journal<P, Scratch>,
        lane_no: LaneNo,
        mut lane: Guard<'a, P, Lane<P, Scratch>>,
    ) -> Self {
        lane.staging.clear();
        Self { journal, lane_no, state: lane.head.state, lane }
    }

    /// Its lane.
    pub fn lane(&self) -> LaneNo {
        self.lane_no
    }

    /// Its number, which rises with each commit in its lane.
    pub fn sequence(&self) -> u64 {
        self.lane.head.sequence + 1
    }

    /// The lane's memory for the layer above.
    pub fn scratch(&mut self) -> &mut Scratch {
        &mut self.lane.scratch
    }

    /// The most bytes of the lane's log that what is staged so far can take.
    pub fn log_bound(&self) -> usize {
        self.lane.staging.log_bound()
    }

    /// Makes the staged changes, and the caller's earlier writes to the device, durable.
    pub fn commit(&mut self) -> Result {
        self.journal.check_writable()?;
        let mut writer = self.device().writer();
        let head = self.write_log(&mut writer)?;
        if head.log_len == 0 && head.state == self.lane.head.state {
            return writer.fence();
        }
        self.publish(&mut writer, &head).inspect_err(|_| self.journal.shut_down())?;
        self.lane.head = head;
        self.lane.staging.clear();
        Ok(())
    }

    fn device(&self) -> &'a Device<P> {
        &self.journal.device
    }

    /// Finds the words that change, and logs their old contents.
    #[inline(never)]
    fn write_log(&mut self, writer: &mut Writer<'_, P>) -> Result<Head> {
        let (device, volume) = (self.device(), self.device().volume());
        let after_last = (self.lane.head.log_start + self.lane.head.log_len).next_multiple_of(64);
        let mut head = Head {
            sequence: self.sequence(),
            log_start: if after_last + self.log_bound() <= LOG_BYTES { after_last } else { 0 },
            log_len: 0,
            log_checksum: 0,
            state: self.state,
        };
        let log = head.log_address(volume, self.lane_no);
        let mut checksum = head.log_seed(volume, self.lane_no);
        // The spare word in front lets each span's first word go just before its old contents: it
        // overwrites a word that does not change.
        let mut buffer = [0; 8 + MAX_NODE];
        for (unit, new) in self.lane.staging.units() {
            let old = buffer.split_at_mut(8).1.split_at_mut(new.len()).0;
            device.read(unit.address, old)?;
            let words = old.chunks_exact(8).zip(new.chunks_exact(8));
            unit.changed =
                words.rev().fold(0, |mask, (old, new)| mask << 1 | u128::from(old != new));
            for span in unit.spans() {
                let piece = buffer.split_at_mut(8 + span.end).0.split_at_mut(span.start).1;
                let word = UndoSpan { address: unit.address + span.start as u64, len: span.len() }
                    .encode();
                piece.split_at_mut(8).0.copy_from_slice(&word);
                writer.store(log + head.log_len as u64, piece)?;
                checksum = checksum.over(piece);
                head.log_len += piece.len();
            }
        }
        writer.flush(log, head.log_len)?;
        head.log_checksum = checksum.value();
        Ok(head)
    }

    fn publish(&mut self, writer: &mut Writer<'_, P>, head: &Head) -> Result {
        let volume = self.device().volume();
        let address = Head::address(volume, self.lane_no, head.sequence);
        let encoded = head.encode(volume, self.lane_no);

        let (status, rest) = encoded.split_at(8);
        writer.store(address, status)?;
        writer.store(address + 8, rest)?;
        writer.flush(address, encoded.len())?;
        writer.fence()?;

        for (unit, new) in self.lane.staging.units() {
            let mut changed = None;
            for span in unit.spans() {
                writer.store(
                    unit.address + span.start as u64,
                    new.get(span.clone()).unwrap_or_default(),
                )?;
                changed.get_or_insert(span.clone()).end = span.end;
            }
            if let Some(range) = changed {
                writer.flush(unit.address + range.start as u64, range.len())?;
            }
        }
        writer.fence()?;

        writer.store(address, &Head::done_word(&encoded))?;
        writer.flush(address, 8)?;
        writer.fence()
    }
}

impl<P: Platform, Scratch: Send> View for Transaction<'_, P, Scratch> {
    fn volume(&self) -> &Volume {
        self.device().volume()
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        let staged = self.lane.staging.get(address).unwrap_or_default();
        let (front, rest) = buffer.split_at_mut(staged.len().min(buffer.len()));
        front.copy_from_slice(staged.split_at(front.len()).0);
        self.device().read(address + front.len() as u64, rest)
    }
}

impl<P: Platform, Scratch: Send> Stage for Transaction<'_, P, Scratch> {
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.lane.staging.put(address, bytes)
    }
}
