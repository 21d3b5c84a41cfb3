// SPDX-License-Identifier: GPL-2.0

//! Writing an undo log. Its pieces are gathered in memory, and go out in few, long writes.

use super::staging::{Buffer, Patch};
use super::{Device, Writer};
use crate::format::{Checksum, UndoSpan, View};
use crate::platform::Platform;
use crate::{Error, Result};

pub(super) struct Log<'b> {
    buffer: &'b mut Buffer,
    gathered: usize,
    address: u64,
    written: usize,
    checksum: Checksum,
}

impl<'b> Log<'b> {
    pub(super) fn new(buffer: &'b mut Buffer, address: u64, seed: Checksum) -> Self {
        Self {
            buffer,
            gathered: 0,
            address,
            written: 0,
            checksum: seed,
        }
    }

    /// Logs the old contents of what `patch` changes to `new`.
    pub(super) fn add<P: Platform>(
        &mut self,
        device: &Device<P>,
        writer: &mut Writer<'_, P>,
        patch: &mut Patch,
        new: &[u8],
    ) -> Result {
        if self.gathered + 8 + new.len() > self.buffer.len() {
            self.write(writer)?;
        }
        let room = self
            .buffer
            .get_mut(self.gathered..)
            .and_then(|room| room.split_first_chunk_mut());
        let (word, old) = room.ok_or(Error::TransactionTooLarge)?;
        let old = old.get_mut(..new.len()).ok_or(Error::TransactionTooLarge)?;
        device.read(patch.address, old)?;
        let len = patch.trim(old, new);
        if len > 0 {
            *word = UndoSpan {
                address: patch.address,
                len,
            }
            .encode();
            self.gathered += 8 + len;
        }
        Ok(())
    }

    #[inline(always)]
    fn write<P: Platform>(&mut self, writer: &mut Writer<'_, P>) -> Result {
        let pieces = self.buffer.split_at(core::mem::take(&mut self.gathered)).0;
        writer.write(self.address + self.written as u64, pieces)?;
        self.checksum = self.checksum.over(pieces);
        self.written += pieces.len();
        Ok(())
    }

    /// Writes what is still gathered. Returns the size and the checksum of the log.
    pub(super) fn finish<P: Platform>(
        mut self,
        writer: &mut Writer<'_, P>,
    ) -> Result<(usize, u32)> {
        self.write(writer)
            .map(|()| (self.written, self.checksum.value()))
    }
}
