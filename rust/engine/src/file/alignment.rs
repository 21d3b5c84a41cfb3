// SPDX-License-Identifier: GPL-2.0

//! Guessing from its first write that a file will be large.
//!
//! The first 2 MiB of a file can be a huge page only if they start an empty group, and that must be
//! decided before the size is known. A wrong guess wastes no space, because other files fill the
//! rest of the group, but it uses up an empty group. So only a few guesses may be unconfirmed at a
//! time, and each file that grows past 2 MiB confirms one.

use super::{reserve_body, File};
use crate::format::{BlockNo, FileOffset, BLOCK, GROUP_BLOCKS, GROUP_BYTES};
use crate::platform::Platform;
use crate::store::{Grains, Reservation};
use crate::Result;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A first write of a multiple of this size looks like a full buffer, with more to follow.
const BUFFER_BYTES: u64 = 64 << 10;

/// How many guesses may be unconfirmed, for each [`BUFFER_BYTES`] that speak for another one.
const GUESSES_PER_BUFFER: u64 = 4;

/// Unconfirmed guesses may take one group for each this many groups' worth of free blocks.
const FREE_GROUPS_PER_GUESS: u32 = 8;

/// The number of files that were guessed to be large, less those that have since become large.
#[derive(Default)]
pub(crate) struct Guesses(AtomicU32);

impl<'a, P: Platform> File<'a, P> {
    /// Reserves blocks for a write, as [`reserve_body`] does. The start of a file that looks as if
    /// it will be large also goes to an empty group.
    #[inline(always)]
    pub(crate) fn reserve_for_write(
        &self,
        grains: &Grains<'a, P>,
        range: Range<FileOffset>,
        goal: Option<BlockNo>,
    ) -> Result<Reservation<'a, P>> {
        if range.start.0 == 0 {
            if let Some(room) = self.reserve_on_a_guess(grains, range.end.0)? {
                return Ok(room);
            }
        } else if range.start.0 == GROUP_BYTES {
            let confirm = |count: u32| count.checked_sub(1);
            _ = self.files.guesses.0.fetch_update(Relaxed, Relaxed, confirm);
        }
        reserve_body(grains, range, goal)
    }

    /// Reserves the file's first `len` bytes at the start of an empty group, if the file is likely
    /// enough to fill that group. A write that fills it at once needs no guess.
    #[inline(never)]
    fn reserve_on_a_guess(
        &self,
        grains: &Grains<'a, P>,
        len: u64,
    ) -> Result<Option<Reservation<'a, P>>> {
        let evidence = match len {
            GROUP_BYTES.. => return Ok(None),
            _ if self.inode.size >= GROUP_BYTES => GROUP_BYTES,
            _ if len % BUFFER_BYTES == 0 => len,
            _ => return Ok(None),
        };
        let affordable = grains.available() / GROUP_BLOCKS / FREE_GROUPS_PER_GUESS;
        let allowed = (evidence / BUFFER_BYTES * GUESSES_PER_BUFFER).min(affordable.into());
        let unconfirmed = &self.files.guesses.0;
        if u64::from(unconfirmed.load(Relaxed)) >= allowed {
            return Ok(None);
        }
        let room = grains.aligned_blocks(None, (len / BLOCK) as u32)?;
        unconfirmed.fetch_add(room.is_some().into(), Relaxed);
        Ok(room)
    }
}
