// SPDX-License-Identifier: GPL-2.0

//! Reading what is live in a victim.
//!
//! No file is locked for that. Only the thread that reads the victim could erase it, and a block
//! that is freed meanwhile is copied in vain.

use super::{LogStore, Outgoing, Span};
use crate::format::{FileOffset, InodeNo, Logged, SegmentNo, BLOCK};
use crate::platform::{Platform, Vector};
use crate::store::data::Buffer;
use crate::{Error, Result};

/// Where a span of survivors comes from.
#[derive(Clone, Copy)]
pub struct Origin {
    /// The file that the span belongs to.
    pub owner: InodeNo,
    /// Where the span is likely to be in its file.
    pub offset: FileOffset,
    /// Where the span is in the victim.
    pub extent: Logged,
}

/// The live blocks of one segment.
pub struct Survivors<P: Platform> {
    /// The live blocks, each at the offset that it has in the segment.
    pub buffer: Buffer<P>,
    /// The spans of the live blocks. A span's tag is its index in `origins`.
    pub outgoing: Outgoing<P>,
    /// Where each span comes from.
    pub origins: P::Vector<Origin>,
}

impl<P: Platform> Survivors<P> {
    /// An empty set of survivors.
    pub fn new() -> Result<Self> {
        Ok(Self {
            buffer: Buffer::new(0)?,
            outgoing: Outgoing::new()?,
            origins: Vector::with_capacity(0)?,
        })
    }

    /// Adds the block of `origin`, which is at `start` of the buffer. If it `continues` the last
    /// span, that span grows.
    fn add(&mut self, origin: Origin, start: usize, continues: bool) -> Result {
        let len = origin.extent.bytes as usize;
        match self
            .origins
            .last_mut()
            .zip(self.outgoing.last_mut())
            .filter(|_| continues)
        {
            Some((last, span)) => {
                last.extent.bytes += origin.extent.bytes;
                span.len += len;
                Ok(())
            }
            None => {
                self.outgoing.push(Span {
                    tag: self.origins.len(),
                    start,
                    len,
                })?;
                self.origins.push(origin)
            }
        }
    }
}

impl<P: Platform> LogStore<'_, P> {
    /// Fills `survivors` from segment `no`. Returns whether every live block could be read.
    /// Unreadable blocks are left out, so that a later read can try again.
    #[inline(never)]
    pub fn read_survivors(&self, no: SegmentNo, survivors: &mut Survivors<P>) -> Result<bool> {
        if survivors.buffer.is_empty() {
            survivors.buffer = Buffer::new((self.geometry.segment() / BLOCK) as u32)?;
        }
        survivors.outgoing.clear();
        survivors.origins.truncate(0);
        let base = self.geometry.address(no);
        let (mut from, mut is_whole) = (base, true);
        while let Some(summary) = self.next_summary(no, from)? {
            let mut next = None;
            for (index, extent) in summary.live_blocks() {
                let start = (extent.address - base) as usize;
                let bytes = survivors
                    .buffer
                    .get_mut(start..start + extent.bytes as usize);
                match self.read_block(&summary, extent.address, bytes.ok_or(Error::OutOfRange)?) {
                    Err(Error::DataIo) => is_whole = false,
                    Err(error) => return Err(error),
                    Ok(()) => {
                        let offset = summary.offset.plus(u64::from(index) * BLOCK);
                        let origin = Origin {
                            owner: summary.owner,
                            offset,
                            extent,
                        };
                        survivors.add(origin, start, next.replace(index + 1) == Some(index))?;
                    }
                }
            }
            from = summary.extent.end();
            P::relax();
        }
        if !is_whole {
            self.check_answers()?;
        }
        Ok(is_whole)
    }
}
