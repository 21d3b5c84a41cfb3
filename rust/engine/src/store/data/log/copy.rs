// SPDX-License-Identifier: GPL-2.0

//! Copying the segments of a chip to its replacement.
//!
//! A segment that the new chip cannot take, or that the old one cannot give whole, is retired. The
//! cleaner then moves its contents to other segments, and those are copied in turn. The records are
//! made to fit the new chip just before the change, or the old one again if that is cancelled.

use super::{LogStore, Writer};
use crate::format::{DataCounters, DataGeometry, Segment, SegmentNo, SegmentState, Stream};
use crate::platform::{Access, Chip, DataDevice, Health, Platform};
use crate::store::data::new_device::{on_replacement, REPLACEMENT_FAILED};
use crate::store::data::replacement::Replacement;
use crate::store::data::{NewDataDevice, NO_DATA_DEVICE};
use crate::{Error, Result};

/// The new chip, and the first segment after its labels.
fn target_of<P: Platform>(new: &NewDataDevice<P>) -> Result<(&dyn Chip, u32)> {
    match (new.device.access(), new.geometry) {
        (Access::Chip(chip), DataGeometry::Chip(geometry)) => Ok((chip, geometry.log().start)),
        _ => Err(NO_DATA_DEVICE),
    }
}

/// How the copy of a segment has ended.
enum Outcome {
    Copied(u64),
    Unreadable,
    Unwritable,
}

impl<P: Platform> LogStore<'_, P> {
    /// Copies segment `no` to the `replacement`. Returns the bytes that it has copied, or `None` if
    /// the cleaner must empty the segment first.
    #[inline(never)]
    pub(in crate::store::data) fn copy_segment(
        &self,
        replacement: &mut Replacement<P>,
        writer: &mut Writer<P>,
        no: u32,
    ) -> Result<Option<u64>> {
        let (target, first) = target_of(&replacement.new)?;
        let (is_label, no) = (no < first, SegmentNo(no));
        let (segment, address) = (self.segment(no)?, self.geometry.address(no));
        if !is_label && !on_replacement(target.is_bad(address))? {
            match self.copy_pages(target, &mut replacement.buffer, no)? {
                Outcome::Copied(bytes) => return Ok(Some(bytes)),
                Outcome::Unreadable => {}
                Outcome::Unwritable => {
                    // Makers allow for 2% of bad blocks. A chip that passes that is failing.
                    replacement.failures += 1;
                    if replacement.failures > self.geometry.log().end / 50 + 2 {
                        return Err(REPLACEMENT_FAILED);
                    }
                    on_replacement(target.mark_bad(address))?;
                }
            }
        }
        if segment.state.is_good() {
            let counters = self.data.counters();
            if self.geometry.capacity(counters.bad + 1) < counters.taken() {
                return Err(Error::NoSpace);
            }
            writer.close(no);
            self.retire(no)?;
        }
        Ok((segment.live == 0).then_some(0))
    }

    /// Where the last extent of segment `no` that is live ends, or where the segment starts.
    fn live_end(&self, no: SegmentNo) -> Result<u64> {
        let mut end = self.geometry.address(no);
        while let Some(summary) = self.next_summary(no, end)? {
            end = summary.extent.end();
        }
        Ok(end)
    }

    fn copy_pages(&self, target: &dyn Chip, buffer: &mut [u8], no: SegmentNo) -> Result<Outcome> {
        let (chip, size) = (self.chip()?, self.geometry.page() as usize);
        let (start, end) = (self.geometry.address(no), self.live_end(no)?);
        if start < end && on_replacement(target.erase(start))? == Health::Failing {
            return Ok(Outcome::Unwritable);
        }
        let page = buffer.get_mut(..size).ok_or(Error::OutOfRange)?;
        for address in (start..end).step_by(size) {
            match chip.read(address, page) {
                Err(Error::DataIo) => return Ok(Outcome::Unreadable),
                outcome => _ = outcome?,
            }
            if on_replacement(target.program(address, page))? == Health::Failing {
                return Ok(Outcome::Unwritable);
            }
            P::relax();
        }
        Ok(Outcome::Copied(end - start))
    }

    /// Replaces each record with what `change` makes of it.
    fn change_records(&self, change: &dyn Fn(SegmentNo, Segment) -> Result<Segment>) -> Result {
        for no in self.geometry.log().map(SegmentNo) {
            let old = self.segment(no)?;
            let new = change(no, old)?;
            let is_bad = |segment: Segment| u32::from(!segment.state.is_good());
            if new != old {
                self.update(no, &|segment| {
                    // A file can have freed some of the segment since it was read.
                    (segment.state, segment.erases) = (new.state, new.erases);
                    DataCounters {
                        bad: is_bad(new).wrapping_sub(is_bad(old)),
                        ..DataCounters::default()
                    }
                })?;
            }
            P::relax();
        }
        Ok(())
    }

    /// Makes the records those of the `replacement`, which is up to date: no segment is worn or
    /// erased, and only its own bad blocks count. The old chip stays usable with them, because a
    /// block's mark is looked at before each erase.
    pub(in crate::store::data) fn renew_records(&self, replacement: &Replacement<P>) -> Result {
        let (target, first) = target_of(&replacement.new)?;
        self.change_records(&|no, segment| {
            // The segments of the labels are about to leave the log, and must not count as bad.
            let is_bad = no.0 >= first && on_replacement(target.is_bad(self.geometry.address(no)))?;
            let state = match segment.state {
                _ if is_bad && segment.live == 0 => SegmentState::Bad,
                written @ SegmentState::Written(_) => written,
                _ => SegmentState::Written(Stream::Cold),
            };
            Ok(Segment {
                state,
                erases: 0,
                ..segment
            })
        })
    }

    /// Takes the empty segments back into use that were retired only for a replacement.
    pub(in crate::store::data) fn reinstate_segments(&self) -> Result {
        let chip = self.chip()?;
        self.change_records(&|no, segment| {
            let is_retired = !segment.state.is_good() && segment.live == 0;
            Ok(
                match is_retired && !chip.is_bad(self.geometry.address(no))? {
                    true => Segment {
                        state: SegmentState::Written(Stream::Cold),
                        ..segment
                    },
                    false => segment,
                },
            )
        })
    }
}
