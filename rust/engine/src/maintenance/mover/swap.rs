// SPDX-License-Identifier: GPL-2.0

//! Writing a batch to a disk, and swapping the pointers of the blocks that have not changed
//! meanwhile.

use super::batch::Batch;
use crate::file::{File, Files, Reader};
use crate::format::{FileOffset, InodeNo, MapItem, Remote, Summary, BLOCK};
use crate::platform::{Medium, Platform, Sink};
use crate::stack::apart;
use crate::store::data::extents::ExtentStore;
use crate::{Error, Result};
use core::mem::MaybeUninit;

/// A sink that takes only what equals the start of its bytes.
struct Same<'a>(&'a [u8]);

impl Same<'_> {
    fn take_if(&mut self, len: usize, is_same: impl FnOnce(&[u8]) -> bool) -> usize {
        match self.0.split_at_checked(len) {
            Some((front, rest)) if is_same(front) => {
                self.0 = rest;
                len
            }
            _ => 0,
        }
    }
}

impl<M: Medium> Sink<M> for Same<'_> {
    // Its buffer must not be on the stack while the data device is read.
    #[inline(never)]
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize> {
        let (mut room, mut done) = (MaybeUninit::<[u8; 1024]>::uninit(), 0);
        while done < len {
            let stored = medium.fetch(address + done as u64, len - done, &mut room)?;
            match self.take_if(stored.len(), |front| front == stored) {
                0 => break,
                taken => done += taken,
            }
        }
        Ok(done)
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        self.take_if(bytes.len(), |front| front == bytes)
    }

    fn zeros(&mut self, len: usize) -> usize {
        // What a short last block lacks reads as zeros.
        let kept = len.min(self.0.len());
        if self.take_if(kept, is_zero) == kept {
            len
        } else {
            0
        }
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// What has come of the swaps of a batch.
#[derive(Default)]
pub(crate) struct Swapped {
    /// The blocks that have left the persistent memory.
    pub(crate) moved: u64,
    /// The first error. It does not keep the other files from being swapped.
    pub(crate) failure: Option<Error>,
}

impl Swapped {
    /// Notes the `outcome` of swapping `part`. Returns how many blocks are done with: all or none.
    pub(crate) fn note(&mut self, outcome: Result<bool>, part: Remote) -> u32 {
        match outcome {
            Ok(true) => return part.count,
            Ok(false) | Err(Error::NotFound | Error::NoSpace) => {}
            Err(error) => self.failure = self.failure.or(Some(error)),
        }
        0
    }
}

impl<P: Platform> Batch<P> {
    /// Writes the batch to a disk, and points its files there. Returns the blocks that have left
    /// the persistent memory.
    #[inline(never)]
    pub(crate) fn send_to_disk(
        &mut self,
        files: &Files<P>,
        extents: &ExtentStore<'_, P>,
    ) -> Result<u64> {
        let bytes = &*self.buffer.blocks(0, self.filled)?;
        extents.write(&self.layout, bytes)?;
        let mut swapped = Swapped::default();
        for part in self.parts.iter_mut() {
            let these = bytes.get(part.start..part.start + part.remote.bytes() as usize);
            let (file, these) = self
                .files
                .get(part.file)
                .zip(these)
                .ok_or(Error::OutOfRange)?;
            let sent = Sent {
                remote: part.remote,
                summary: None,
                bytes: these,
                rows: part.rows(bytes),
            };
            let outcome = swap_part(files, file.file, &sent, &mut swapped.moved);
            part.left -= swapped.note(outcome, part.remote);
            P::relax();
        }
        swapped.failure.map_or(Ok(swapped.moved), Err)
    }
}

/// Blocks of a file that are durable on the data device.
pub(crate) struct Sent<'b> {
    pub(crate) remote: Remote,
    /// Their summary, on a chip.
    pub(crate) summary: Option<&'b Summary>,
    pub(crate) bytes: &'b [u8],
    /// All stored bytes of the file, if it takes its parity along. On a chip, the blocks can be
    /// only a part of those.
    pub(crate) rows: Option<&'b [u8]>,
}

/// Swaps the pointers of the blocks of `file` that still hold what has been `sent`, and adds those
/// that were local to `moved`. Returns whether all were swapped.
#[inline(never)]
pub(crate) fn swap_part<P: Platform>(
    files: &Files<P>,
    file: InodeNo,
    sent: &Sent<'_>,
    moved: &mut u64,
) -> Result<bool> {
    let tier = files.required_tier()?;
    let _lock = files.lock_when_settled(file)?;
    let reaches_parity = |rows: &&[u8]| (rows.len() as u64) <= sent.remote.end().0 - BLOCK;
    match sent.rows.filter(reaches_parity) {
        _ if tier.mapped.contains(file) => Ok(false),
        Some(rows) => swap_with_parity(files, file, (sent, rows), moved),
        None => swap_unchanged(files, file, sent, moved),
    }
}

/// Swaps all the blocks that have been `sent`, or none. The last of them is the parity of `rows`.
#[inline(never)]
fn swap_with_parity<P: Platform>(
    files: &Files<P>,
    number: InodeNo,
    (sent, rows): (&Sent<'_>, &[u8]),
    moved: &mut u64,
) -> Result<bool> {
    let file = &mut files.load(number)?;
    let descriptor = file
        .map()
        .is_ok()
        .then(|| apart(|| file.describe_stripe(rows)));
    let Some(descriptor) = descriptor.transpose()?.flatten() else {
        return Ok(false);
    };
    let is_unchanged = match sent.remote.part(0, sent.remote.count - 1) {
        Some(blocks) => unchanged_until(file, blocks, sent.bytes, true)? == blocks.end(),
        // A mirrored run must not stay behind.
        None => file.map()?.parity(descriptor.start)?.is_some(),
    };
    if is_unchanged {
        apart(|| file.send_out_with_parity((sent.remote, sent.summary), descriptor))?;
        *moved += u64::from(sent.remote.count);
    }
    Ok(is_unchanged)
}

#[inline(never)]
fn swap_unchanged<P: Platform>(
    files: &Files<P>,
    number: InodeNo,
    sent: &Sent<'_>,
    moved: &mut u64,
) -> Result<bool> {
    let file = &mut files.load(number)?;
    if file.map().is_err() {
        return Ok(false);
    }
    let (mut rest, mut is_whole) = (Some(sent.remote), true);
    while let Some(remote) = rest {
        let skipped = remote.offset.since(sent.remote.offset) as usize;
        let expected = sent.bytes.get(skipped..).unwrap_or_default();
        let end = unchanged_until(file, remote, expected, false)?;
        if let Some(same) = remote.cut(end).0 {
            file.send_out(same, sent.summary, moved)?;
        }
        is_whole &= end == remote.end();
        rest = remote.cut(end.plus(BLOCK)).1;
    }
    Ok(is_whole)
}

/// The end of the blocks at the start of the range of `remote` that are written or reserved, and
/// read as `expected`. Mirrored runs count only if they go `with_parity`.
#[inline(never)]
fn unchanged_until<P: Platform>(
    file: &File<'_, P>,
    remote: Remote,
    expected: &[u8],
    with_parity: bool,
) -> Result<FileOffset> {
    let (map, reader) = (file.map()?, Reader::new(file.files, file.inode.number)?);
    // A new policy can have put the same bytes in mirrored runs, which have no other redundancy.
    let can_go = |item: MapItem| match item {
        MapItem::Remote(remote) => !remote.is_lost() && !remote.is_shared(),
        MapItem::Local(it) => !it.unwritten && (with_parity || !it.grain.is_mirrored()),
        MapItem::ChunkDescriptor(_) | MapItem::Parity(_) | MapItem::Checksum(_) => false,
    };
    let limit = remote.end().min(reader.end.round_up(BLOCK));
    let (end, mut position) = (
        map.wanted_until(remote.offset, limit, can_go)?,
        remote.offset,
    );
    // What lies past the end of the file is never read.
    let all = reader.read_locked(&mut position, end.min(reader.end), &mut Same(expected))?;
    Ok(if all { end } else { position.block_start() })
}
