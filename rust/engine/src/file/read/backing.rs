// SPDX-License-Identifier: GPL-2.0

//! What stands behind a page of a file.
//!
//! Only whole blocks are ever mapped, because a run shares its page with other files. The caller
//! keeps a block that it has mapped from being freed or packed. Only the mover would move one, and
//! it leaves a file alone from when a block of it is handed out until the caller reports that it is
//! unmapped.

use super::Reader;
use crate::file::Mapping;
use crate::format::{Extent, FileOffset, Form, Grain, View, BLOCK};
use crate::platform::Platform;
use crate::Result;
use core::ops::Range;

/// What stands behind a page of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Nothing, for `len` bytes.
    Hole {
        /// In whole blocks.
        len: u64,
    },
    /// Memory that may be mapped.
    Blocks {
        /// Where it is on the medium.
        address: u64,
        /// In whole blocks.
        len: u64,
    },
    /// Memory that must not be mapped, or the data device. A reader needs a copy.
    Shared,
}

impl Backing {
    /// The range of the medium that may be mapped, if there is one.
    pub(crate) fn range(self) -> Option<Range<u64>> {
        match self {
            Self::Blocks { address, len } if len > 0 => Some(address..address + len),
            _ => None,
        }
    }
}

impl<P: Platform> Reader<'_, P> {
    /// What backs up to `len` bytes from the block at `start`. If the backing has bytes past the
    /// end of the file that are not all zero, it also returns their address and length.
    pub(crate) fn backing(
        &self,
        start: FileOffset,
        len: u64,
    ) -> Result<(Backing, Option<(u64, u64)>)> {
        let (end, last) = (self.size(), self.size().round_up(BLOCK));
        let len = match self.inline_end().map(|it| it.start.block_start()) {
            Some(block) if start == block => return Ok((Backing::Shared, None)),
            Some(block) if start < block => len.min(block.since(start)),
            _ => len,
        };
        if self.chunks.is_some() && start < last {
            let (map, chunk) = (self.map(), start.chunk_start());
            if len > BLOCK
                || map
                    .descriptor(chunk)?
                    .is_none_or(|descriptor| descriptor.form != Form::Open)
            {
                let is_hole = len == BLOCK && map.chunk_from(chunk)? != Some(chunk);
                return Ok((
                    if is_hole {
                        Backing::Hole { len }
                    } else {
                        Backing::Shared
                    },
                    None,
                ));
            }
        }
        let len_until = |until: FileOffset| until.block_start().since(start).min(len);
        let extent = match self.at(start)? {
            // What a truncation has yet to free is not the file's any more.
            _ if start >= last => return Ok((Backing::Hole { len }, None)),
            Mapping::Hole { until } => {
                return Ok((
                    Backing::Hole {
                        len: len_until(until),
                    },
                    None,
                ))
            }
            Mapping::Data(extent) if extent.unwritten => {
                return Ok((
                    Backing::Hole {
                        len: len_until(extent.end()),
                    },
                    None,
                ))
            }
            Mapping::Remote(reserved) if !reserved.is_moved() => {
                return Ok((
                    Backing::Hole {
                        len: len_until(reserved.end()),
                    },
                    None,
                ))
            }
            Mapping::Data(Extent {
                grain: Grain::Run(_),
                ..
            })
            | Mapping::Remote(_) => return Ok((Backing::Shared, None)),
            Mapping::Data(extent) => extent,
        };
        self.files
            .tier()
            .map_or(Ok(()), |tier| tier.mapped.add(self.owner))?;
        self.files.note_mapping();
        let len = len_until(extent.end().min(last));
        let slack = (end < start.plus(len)).then(|| (extent.address_of(end), last.since(end)));
        let dirty = slack.map_or(Ok(false), |(address, len)| self.has_nonzero(address, len))?;
        Ok((
            Backing::Blocks {
                address: extent.address_of(start),
                len,
            },
            slack.filter(|_| dirty),
        ))
    }

    #[inline(never)]
    fn has_nonzero(&self, address: u64, len: u64) -> Result<bool> {
        let mut buffer = [0; 256];
        for done in (0..len).step_by(buffer.len()) {
            let piece = buffer.split_at_mut((len - done).min(256) as usize).0;
            self.files.device().read(address + done, piece)?;
            if piece.iter().fold(0, |any, byte| any | byte) != 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
