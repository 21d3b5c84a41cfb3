// SPDX-License-Identifier: GPL-2.0

//! Small files with parity on the data device.
//!
//! A chunk's parity usually stays in the persistent memory, where a write can change it in place.
//! For a small file, that would leave most of its cost behind. So its parity goes along, in the
//! block after its bytes, and a descriptor takes the place of the checksums of its blocks. Any
//! change brings the file back whole, in its usual form.

use super::block_set::BlockSet;
use super::chunk_map::ChunkMap;
use super::File;
use crate::format::{ChunkDescriptor, Compression, FileOffset, Remote, Summary, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::{Counter, Result};

/// The most stored bytes of a file that takes its parity along.
const MOST_BYTES: u64 = 64 << 10;
const START: FileOffset = FileOffset(0);

impl<P: Platform> File<'_, P> {
    /// Whether the inode allows that the file takes its parity along.
    pub(crate) fn may_be_small_stripe(&self) -> bool {
        let inode = &self.inode;
        inode.policy.wants_parity() && inode.size <= CHUNK && !inode.preallocated && !inode.recoding
    }

    /// The number of stored bytes of `chunk`, if they can take their parity along.
    fn stripe_len(&self, chunk: &ChunkMap) -> Result<Option<usize>> {
        let end = chunk.end();
        let is_dense = end <= self.size() && chunk.listed == BlockSet::touching(START, START..end);
        let can_go = (1..=MOST_BYTES).contains(&end.0)
            && (chunk.closed().is_some() || is_dense)
            && chunk.trailing_parity().is_none()
            && self.map()?.is_redundant(START)?
            // A block without a checksum is damaged, and must go on giving an error.
            && self.map()?.onward(end.round_up(BLOCK))?.is_none();
        Ok(can_go.then_some(end.0 as usize))
    }

    /// The number of bytes that are stored of the file, if it can take its parity along.
    #[inline(never)]
    pub(crate) fn small_stripe(&self) -> Result<Option<usize>> {
        match self.may_be_small_stripe() {
            true => self.examine_chunk(START, |chunk| self.stripe_len(chunk)),
            false => Ok(None),
        }
    }

    /// The descriptor for the file with its parity behind `rows`, if it is still a
    /// [small stripe](Self::small_stripe) whose checksums admit those bytes.
    #[inline(never)]
    pub(crate) fn describe_stripe(&self, rows: &[u8]) -> Result<Option<ChunkDescriptor>> {
        let volume = self.files.volume();
        let describe = |chunk: &ChunkMap| {
            if self.stripe_len(chunk)? != Some(rows.len()) {
                return Ok(None);
            }
            // The bytes of a block that its checksum does not cover must be zeros.
            let is_right = |block: FileOffset| {
                let rest =
                    chunk.end_of(block).0 as usize..rows.len().min((block.0 + BLOCK) as usize);
                let rest = rows.get(rest).unwrap_or_default();
                chunk.admits(volume, block, rows) && rest.iter().all(|&byte| byte == 0)
            };
            Ok(match chunk.closed() {
                Some(descriptor) => Some(descriptor).filter(|it| it.admits(volume, rows)),
                None => (chunk.listed.blocks(START).all(is_right))
                    .then(|| ChunkDescriptor::over(volume, START, Compression::None, rows)),
            })
        };
        let found = self
            .may_be_small_stripe()
            .then(|| self.examine_chunk(START, describe));
        Ok(found
            .transpose()?
            .flatten()
            .map(ChunkDescriptor::with_trailing_parity))
    }

    /// Points the file's range of `remote`, which ends with the parity of `descriptor`, to the data
    /// device. The parity and the checksums in the persistent memory go in the same transaction.
    #[inline(never)]
    pub(crate) fn send_out_with_parity(
        &mut self,
        (remote, summary): (Remote, Option<&Summary>),
        descriptor: ChunkDescriptor,
    ) -> Result {
        let mut transaction = self.begin_on_any_lane()?.for_freeing();
        transaction.widen();
        self.edit_map(&mut transaction, |map| {
            map.clear(START.of_descriptor()..START.plus(CHUNK).of_descriptor())?;
            map.replace_with_remote(remote, summary, 0)?;
            map.set_descriptor(descriptor)
        })?;
        self.commit(transaction)?;
        let counters = self.device().counters();
        counters.add([(Counter::BytesMoved, remote.bytes())]);
        Ok(())
    }

    /// Brings back the chunk at `start` in its usual form, if its parity follows its bytes. Returns
    /// whether it has.
    #[inline(never)]
    pub(crate) fn recall_stripe(&mut self, start: FileOffset) -> Result<bool> {
        let descriptor = self.map()?.descriptor(start)?;
        let Some(descriptor) = descriptor.filter(|it| it.has_trailing_parity) else {
            return Ok(false);
        };
        self.close_chunk(start)?;
        let counters = self.device().counters();
        counters.add([(Counter::BytesRecalled, descriptor.len.into())]);
        Ok(true)
    }
}
