// SPDX-License-Identifier: GPL-2.0

//! Finding a lane's last transaction, and rolling it back if a crash cut it short.
//!
//! A power cut can leave only the head after the newest complete one in doubt. If that head or its
//! log is torn, the first fence was never passed and nothing was applied. Any other flaw there is
//! corruption. Rolling back changes only the logged words, so it can itself be interrupted.

use super::Device;
use crate::format::{Head, HeadSlot, LaneNo, UndoSpan, View};
use crate::platform::{Medium, Platform, Vector};
use crate::{Error, Refusal, Result, Structure};

/// A lane as it was found.
pub(super) struct Found<P: Platform> {
    lane: LaneNo,
    /// The newest transaction that is complete.
    pub(super) done: Head,
    /// The undo log of the transaction after `done`, if that is live. A torn log is left empty.
    live_log: Option<P::Vector<[u8; 8]>>,
}

/// Reads `lane`, and writes nothing.
#[inline(never)]
pub(super) fn examine<P: Platform>(device: &Device<P>, lane: LaneNo) -> Result<Found<P>> {
    let this = Structure::Lane(lane);
    let mut newest: Option<Head> = None;
    for place in 0..Head::RING {
        if let HeadSlot::Done(head) = Head::load(device, lane, place)? {
            newest = newest
                .filter(|newest| newest.sequence > head.sequence)
                .or(Some(head));
        }
    }
    let done = newest.ok_or(this.bad_checksum())?;
    let live_log = match Head::load(device, lane, done.sequence + 1)? {
        HeadSlot::Done(_) | HeadSlot::Void => None,
        HeadSlot::Damaged => return Err(this.bad_checksum()),
        HeadSlot::Live(head) => {
            this.require(
                head.sequence == done.sequence + 1,
                "a head is out of sequence",
            )?;
            Some(read_log(device, lane, &head)?)
        }
    };
    let found = Found {
        lane,
        done,
        live_log,
    };
    found.for_each_span(device, |_, _| {
        let writable = device.medium().is_writable();
        writable
            .then_some(())
            .ok_or(Error::Refused(Refusal::NeedsRecovery))
    })?;
    Ok(found)
}

fn read_log<P: Platform>(
    device: &Device<P>,
    lane: LaneNo,
    head: &Head,
) -> Result<P::Vector<[u8; 8]>> {
    let mut log = P::Vector::from_fn(head.log_len / 8, |_| Ok([0; 8]))?;
    device.read(
        head.log_address(device.volume(), lane),
        log.as_flattened_mut(),
    )?;
    if head
        .log_seed(device.volume(), lane)
        .over(log.as_flattened())
        .value()
        != head.log_checksum
    {
        log.truncate(0);
    }
    Ok(log)
}

impl<P: Platform> Found<P> {
    /// Calls `visit` with the address and the old contents of each span of the live log.
    fn for_each_span(
        &self,
        device: &Device<P>,
        mut visit: impl FnMut(u64, &[u8]) -> Result,
    ) -> Result {
        let malformed = Structure::Lane(self.lane).invalid("an undo log is malformed");
        let mut log = self.live_log.as_deref().unwrap_or_default();
        while let Some((&word, rest)) = log.split_first() {
            let span = UndoSpan::decode(word, device.volume()).ok_or(malformed)?;
            let (old, rest) = rest.split_at_checked(span.len / 8).ok_or(malformed)?;
            visit(span.address, old.as_flattened())?;
            log = rest;
        }
        Ok(())
    }

    /// Undoes the live transaction, if there is one.
    pub(super) fn roll_back(&self, device: &Device<P>) -> Result {
        let medium = device.medium();
        if self.live_log.is_none() || !medium.is_writable() {
            return Ok(());
        }
        self.for_each_span(device, |address, old| medium.write(address, old))?;
        medium.fence()?;
        let head = Head::address(device.volume(), self.lane, self.done.sequence + 1);
        medium.store_and_flush(head, &Head::void_word())?;
        medium.fence()
    }
}
