// SPDX-License-Identifier: GPL-2.0

//! Writing a batch to a chip.

use super::batch::Batch;
use super::swap::{swap_part, Sent, Swapped};
use crate::file::{Files, HeatEntry};
use crate::format::{Remote, Stream, SUB_BLOCK};
use crate::maintenance::cleaner::Cleaner;
use crate::platform::Platform;
use crate::store::data::log::{LogStore, Outgoing, Span, Writer};
use crate::{Error, Result};

/// What the mover keeps for a chip. It takes memory only when it is used.
pub(crate) struct Flash<P: Platform> {
    pub(crate) writer: Writer<P>,
    outgoing: Outgoing<P>,
    pub(crate) cleaner: Cleaner<P>,
}

impl<P: Platform> Flash<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            writer: Writer::new()?,
            outgoing: Outgoing::new()?,
            cleaner: Cleaner::new()?,
        })
    }

    /// Lines up the parts of `batch` that belong in `stream`.
    fn line_up(&mut self, batch: &Batch<P>, stream: Stream) -> Result {
        self.outgoing.clear();
        for (tag, part) in batch.parts.iter().enumerate() {
            let is_hot = batch
                .files
                .get(part.file)
                .is_some_and(HeatEntry::is_short_lived);
            if (is_hot && self.writer.options.separates) == (stream == Stream::Hot) {
                let len = part.len.next_multiple_of(SUB_BLOCK as usize);
                self.outgoing.push(Span {
                    tag,
                    start: part.start,
                    len,
                })?;
            }
        }
        Ok(())
    }

    /// Writes `batch` to the log, and points its files there. It cleans whenever it lacks a
    /// segment. Returns the blocks that have left the persistent memory, or [`Error::NoSpace`] if
    /// none could.
    #[inline(never)]
    pub(crate) fn send(
        &mut self,
        files: &Files<P>,
        log: &LogStore<'_, P>,
        batch: &mut Batch<P>,
    ) -> Result<u64> {
        let mut swapped = Swapped::default();
        let outcome = [Stream::Cold, Stream::Hot]
            .into_iter()
            .try_for_each(|stream| {
                self.line_up(batch, stream)?;
                while !self.outgoing.is_done() {
                    if log.needs_segment(&mut self.writer, stream, &self.outgoing) {
                        // A round of the chip that frees nothing is not tried again.
                        let mut round = log.geometry().log();
                        while round.next().is_some()
                            && self
                                .cleaner
                                .clean_segment(files, log, &mut self.writer, 0)?
                        {
                        }
                    }
                    log.write(&mut self.writer, stream, &batch.buffer, &mut self.outgoing)?;
                    swap_placed(files, &self.outgoing, batch, &mut swapped)?;
                }
                Ok(())
            });
        match swapped.failure.or(outcome.err()) {
            Some(Error::NoSpace) if swapped.moved > 0 => Ok(swapped.moved),
            failure => failure.map_or(Ok(swapped.moved), Err),
        }
    }
}

#[inline(never)]
fn swap_placed<P: Platform>(
    files: &Files<P>,
    outgoing: &Outgoing<P>,
    batch: &mut Batch<P>,
    swapped: &mut Swapped,
) -> Result {
    for placed in outgoing.placed() {
        let part = batch.parts.get_mut(placed.tag).ok_or(Error::OutOfRange)?;
        let file = batch.files.get(part.file).ok_or(Error::OutOfRange)?.file;
        let summary = placed.summary(files.volume(), &batch.buffer, file, part.remote.offset);
        let sent = Sent {
            remote: Remote::in_log(summary.offset, placed.extent),
            summary: Some(&summary),
            bytes: placed.bytes(&batch.buffer),
            rows: part.rows(&batch.buffer),
        };
        let outcome = swap_part(files, file, &sent, &mut swapped.moved);
        part.left -= swapped.note(outcome, sent.remote);
        P::relax();
    }
    Ok(())
}
