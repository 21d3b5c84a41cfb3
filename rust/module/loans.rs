// SPDX-License-Identifier: GPL-2.0

//! Storing to mapped tails on a full device.
//!
//! The engine lends such a tail a block of its reserve, and has only a few. When they run out, or when another
//! call wants the space that a loan ties up, a borrower is unmapped and packed again. Its next store faults,
//! and borrows anew. So any number of files can be mapped, at the price of more faults.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::{call, Inode, SuperBlock};
use engine::FileOffset;
use kernel::sync::{new_mutex, Mutex};
use vfs::prelude::*;
use vfs::Patience;

/// How many loans one call ends at most. Others can borrow again meanwhile.
const MOST_REPAYMENTS: usize = 256;

/// Lets one fault at a time borrow, so that none loses the block that it has just got back to another.
pub(crate) struct Lender(Pin<KBox<Mutex<()>>>);

impl Lender {
    pub(crate) fn new() -> Result<Self> {
        KBox::pin_init(new_mutex!(()), GFP_KERNEL).map(Self)
    }
}

/// Unmaps the tail of the borrower after the `skip` oldest, and packs it. Returns whether there is such a
/// borrower, and counts it in `skip` if its page is pinned.
fn repay_next(sb: &SuperBlock, skip: &mut usize) -> bool {
    let Some(borrower) = sb.data().engine.borrower(*skip) else { return false };
    let packed = sb.mapped_inode(borrower.0).and_then(|file| {
        // A file that nobody maps may be about to be deleted. A wait would make this task its last user, who
        // has to wait for the pin without a limit.
        let patience = if file.is_mapped() { Patience::Brief } else { Patience::None };
        let repay = || call(sb, |engine| engine.repay(borrower)).ok();
        file.with_end_unmapped(patience, || Some(file.size()), repay).flatten()
    });
    *skip += usize::from(packed.is_none());
    true
}

/// Ends the loans that it can. Returns whether there were any. The caller has write access, and holds no
/// invalidate lock.
#[inline(never)]
pub(crate) fn repay_all(sb: &SuperBlock) -> bool {
    let mut skip = 0;
    let tried = (0..MOST_REPAYMENTS).take_while(|_| repay_next(sb, &mut skip)).count();
    tried > skip
}

/// Gets a block for the page at `offset` of `file`, if that is its packed tail. Returns whether it has. The
/// caller has write access, and holds no invalidate lock.
#[inline(never)]
pub(crate) fn borrow(file: &Inode, offset: u64) -> bool {
    let (sb, mut skip) = (file.super_block(), 0);
    let _lender = sb.data().lender.0.lock();
    let lend = || call(sb, |engine| engine.lend_block(number(file), FileOffset(offset)));
    let mut may_gain = true;
    loop {
        match file.without_faults(lend) {
            // It is tried once more after the last borrower, whom another call can just have packed.
            Err(error) if error == ENOSPC && may_gain => may_gain = repay_next(sb, &mut skip),
            outcome => return outcome == Ok(true),
        }
    }
}
