// SPDX-License-Identifier: GPL-2.0

//! Letting the engine make room, by unmapping the files that it wants to move or pack.
//!
//! The engine leaves a file alone once it has given out one of the file's blocks for a mapping.
//! Only the module can unmap such a block. It does so under the file's invalidate lock, which is
//! taken before every lock of the engine.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::wake::wake;
use crate::{call, errors, Engine, Inode, SuperBlock};
use engine::{FileOffset, InodeNo, Mappings, Unmap};
use kernel::sync::{new_mutex, Mutex};
use vfs::prelude::*;
use vfs::Patience;

/// The mappings of all files of a mount.
pub(crate) struct MappedFiles<'a>(pub(crate) &'a SuperBlock);

impl Mappings for MappedFiles<'_> {
    fn with_unmapped(
        &self,
        file: InodeNo,
        part: Unmap,
        change: &dyn Fn() -> engine::Result,
    ) -> engine::Result {
        // A mapped file whose inode is not found is being evicted.
        let file = self.0.mapped_inode(file.0).ok_or(engine::Error::Busy)?;
        // A file that nobody maps may be about to be deleted. Waiting could make this task the
        // file's last user, and the last user must wait for a pinned page without a time limit.
        let patience = if part == Unmap::Tail && file.is_mapped() {
            Patience::Brief
        } else {
            Patience::None
        };
        let start = || match part {
            Unmap::Tail => Some(file.size()),
            Unmap::All => Some(0),
            Unmap::Unused => (!file.is_mapped()).then_some(0),
        };
        let outcome = file
            .with_end_unmapped(patience, start, change)
            .ok_or(engine::Error::Busy)?;
        outcome.inspect_err(|&error| _ = errors::report(self.0, error))
    }
}

/// Moves `file` to the data device, even if it is mapped. Fails with `EBUSY` if a page stays
/// pinned.
pub(crate) fn move_out(file: &Inode) -> Result {
    let send = |engine: &Engine| {
        engine.note_unmapped(number(file));
        engine.move_out(number(file))
    };
    file.with_range_free(0..u64::MAX, Patience::Brief, || {
        call(file.super_block(), send)
    })
}

/// Calls the engine as [`call`] does, until it finds space or no more can be made. The caller has
/// write access, and holds no invalidate lock.
#[inline(always)]
pub(crate) fn call_with_room<T>(
    sb: &SuperBlock,
    mut action: impl FnMut(&Engine) -> engine::Result<T>,
) -> Result<T> {
    call(sb, |engine| {
        let outcome = engine.retry_with_unmapping(&MappedFiles(sb), || action(engine));
        wake(sb, engine);
        outcome
    })
}

/// Like [`call_with_room`], for an `attempt` that enters the engine itself. It can wait for long,
/// so its first run is outside the engine.
#[inline(always)]
pub(crate) fn with_room<T>(sb: &SuperBlock, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut outcome = attempt();
    let is_short = |outcome: &Result<T>| matches!(outcome, Err(error) if *error == ENOSPC);
    let mut is_first = true;
    // The last error is in `outcome`.
    _ = call_with_room(sb, |_| {
        if !core::mem::take(&mut is_first) {
            outcome = attempt();
        }
        match is_short(&outcome) {
            true => Err(engine::Error::NoSpace),
            false => Ok(()),
        }
    });
    outcome
}

/// A lock that lets only one page fault at a time borrow a block from the reserve. Without it, a
/// fault that has just had a block returned could lose that block to another fault.
pub(crate) struct Lender(Pin<KBox<Mutex<()>>>);

impl Lender {
    pub(crate) fn new() -> Result<Self> {
        KBox::pin_init(new_mutex!(()), GFP_KERNEL).map(Self)
    }
}

/// Borrows a block from the reserve for the page at `offset` of `file`, if that page is the file's
/// packed tail. Returns whether a block was borrowed. The reserve has only a few blocks, so earlier
/// borrowers are unmapped and return theirs; their next store faults and borrows again. The caller
/// has write access, and holds no invalidate lock.
#[inline(never)]
pub(crate) fn borrow(file: &Inode, offset: u64) -> bool {
    let (sb, mut skip) = (file.super_block(), 0);
    let _lender = sb.data().lender.0.lock();
    let lend = || {
        call(sb, |engine| {
            engine.lend_block(number(file), FileOffset(offset))
        })
    };
    let mut may_gain = true;
    loop {
        match file.without_faults(lend) {
            // The loan is tried once more after the last borrower, because another call may just
            // have packed that borrower's tail and freed its block.
            Err(error) if error == ENOSPC && may_gain => {
                may_gain = sb.data().engine().repay_next(&MappedFiles(sb), &mut skip)
            }
            outcome => return outcome == Ok(true),
        }
    }
}
