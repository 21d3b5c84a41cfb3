// SPDX-License-Identifier: GPL-2.0

//! One transaction, and the order of its stores, flushes and fences.

use super::log::Log;
use super::{Device, Journal, Lane, Writer};
use crate::format::{Head, InodeNo, LaneNo, LaneState, Stage, View, Volume, LOG_BYTES};
use crate::platform::{Guard, Platform};
use crate::Result;
use core::mem::MaybeUninit;

/// Changes that happen together or not at all.
pub struct Transaction<'a, P: Platform, Scratch: Send> {
    journal: &'a Journal<P, Scratch>,
    lane_no: LaneNo,
    lane: Guard<'a, P, Lane<P, Scratch>>,
}

impl<'a, P: Platform, Scratch: Send> Transaction<'a, P, Scratch> {
    pub(super) fn new(
        journal: &'a Journal<P, Scratch>,
        lane_no: LaneNo,
        mut lane: Guard<'a, P, Lane<P, Scratch>>,
    ) -> Self {
        lane.staging.clear();
        lane.state = lane.head.state;
        Self {
            journal,
            lane_no,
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
    #[inline(never)]
    pub fn commit(&mut self) -> Result {
        self.journal.check_writable()?;
        let mut writer = self.device().writer();
        let head = self.write_log(&mut writer)?;
        if head.log_len == 0 && head.state == self.lane.head.state {
            return self.journal.commit_nothing();
        }
        self.publish(&mut writer, &head)
            .inspect_err(|_| self.journal.shut_down())?;
        self.lane.head = head;
        self.lane.staging.clear();
        self.journal.note_commit(head.sequence);
        Ok(())
    }

    fn device(&self) -> &'a Device<P> {
        &self.journal.device
    }

    fn write_log(&mut self, writer: &mut Writer<'_, P>) -> Result<Head> {
        let (device, volume) = (self.device(), self.device().volume());
        let after_last = (self.lane.head.log_start + self.lane.head.log_len).next_multiple_of(64);
        let mut head = Head {
            sequence: self.sequence(),
            log_start: if after_last + self.log_bound() <= LOG_BYTES {
                after_last
            } else {
                0
            },
            log_len: 0,
            log_checksum: 0,
            state: self.lane.state,
        };
        let address = head.log_address(volume, self.lane_no);
        let (patches, buffer) = self.lane.staging.patches()?;
        let mut log = Log::new(buffer, address, head.log_seed(volume, self.lane_no));
        for (patch, new) in patches {
            log.add(device, writer, patch, new)?;
        }
        (head.log_len, head.log_checksum) = log.finish(writer)?;
        Ok(head)
    }

    fn publish(&mut self, writer: &mut Writer<'_, P>, head: &Head) -> Result {
        let volume = self.device().volume();
        let address = Head::address(volume, self.lane_no, head.sequence);
        let encoded = head.encode(volume, self.lane_no);

        // A head is one cache line, so one flush covers both stores.
        let (status, rest) = encoded.split_at(8);
        writer.store(address, status)?;
        writer.store_and_flush(address + 8, rest)?;
        writer.fence()?;

        for (patch, new) in self
            .lane
            .staging
            .patches()?
            .0
            .filter(|(_, new)| !new.is_empty())
        {
            writer.store_and_flush(patch.address, new)?;
        }
        writer.fence()?;

        writer.store_and_flush(address, &Head::done_word(&encoded))?;
        writer.fence()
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
}

impl<P: Platform, Scratch: Send> Stage for Transaction<'_, P, Scratch> {
    #[inline(always)]
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.lane.staging.put(address, bytes)
    }
}
