// SPDX-License-Identifier: GPL-2.0

//! Running the engine's mover, and letting it have the files that are mapped.
//!
//! The engine leaves a file alone once it has given out a block of it for a mapping. Only this side can
//! unmap that, and it does so under the file's invalidate lock, which comes before every lock of the engine.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::{call, loans, Engine, Inode, SuperBlock};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use engine::{Counter, InodeNo};
use vfs::library::{cond_resched, fatal_signal_pending};
use vfs::prelude::*;
use vfs::Patience;

/// How many calls may try again because another has made room. They may have failed just before it did.
const CREDITS: u32 = 64;
/// How often one call has the loans to mapped tails repaid. Their next stores borrow again.
const MOST_REPAYMENTS: u32 = 8;

/// How many of those are left.
#[derive(Default)]
pub(crate) struct Credits(AtomicU32);

/// Starts the mover if it has something to do, or if damage waits to be healed. The caller has write access.
#[inline(always)]
pub(crate) fn wake(sb: &SuperBlock) {
    if sb.data().engine.wants_moving() || sb.data().engine.wants_healing() {
        sb.start_background();
    }
}

/// Starts it if a read has found contents in danger or damage, and the filesystem can be written.
#[inline(always)]
pub(crate) fn wake_after_read(sb: &SuperBlock) {
    if sb.data().engine.wants_rescue() || sb.data().engine.wants_healing() {
        sb.if_writable(|| sb.start_background());
    }
}

/// Does a step of the mover. Returns whether there is more.
pub(crate) fn step(sb: &SuperBlock) -> bool {
    if !sb.data().engine.wants_moving() {
        return false;
    }
    match call(sb, Engine::move_step) {
        Ok(true) => return true,
        // The next burst can have the files that nobody maps any more.
        Ok(false) => for_each_mapped(sb, |file| {
            let all = || (!file.is_mapped()).then_some(0);
            file.with_end_unmapped(Patience::None, all, || {
                sb.data().engine.note_unmapped(number(file))
            });
        }),
        Err(_) => {}
    }
    false
}

fn for_each_mapped(sb: &SuperBlock, visit: impl Fn(&Inode)) {
    let mut from = InodeNo::ROOT;
    while let Some(file) = sb.data().engine.next_mapped(from).filter(|_| !fatal_signal_pending()) {
        // One that is not found is being evicted.
        sb.mapped_inode(file.0).inspect(|inode| visit(inode));
        from = InodeNo(file.0 + 1);
        cond_resched();
    }
}

/// Sends `file` to the data device, mapped or not. A pinned page gives `EBUSY` once `patience` is over.
pub(crate) fn move_out(file: &Inode, patience: Patience) -> Result {
    let moved = file.with_end_unmapped(
        patience,
        || Some(0),
        || {
            call(file.super_block(), |engine| {
                engine.note_unmapped(number(file));
                engine.move_out(number(file))
            })
        },
    );
    moved.unwrap_or(Err(EBUSY))
}

/// Sends each mapped file to the data device, unless a page of it is in use.
pub(crate) fn move_mapped_out(sb: &SuperBlock) {
    for_each_mapped(sb, |file| _ = move_out(file, Patience::None));
    wake(sb);
}

/// Sends out the mapped files, because all else has gone. Returns whether a call that has found no space
/// should try again. The caller has write access, and holds no invalidate lock.
#[inline(never)]
pub(crate) fn make_room(sb: &SuperBlock) -> bool {
    let (engine, Credits(credits)) = (&sb.data().engine, &sb.data().credits);
    let moved = engine.counter(Counter::BytesMoved);
    if engine.data_space().is_some_and(|space| space.free > 0) {
        move_mapped_out(sb);
    }
    if engine.counter(Counter::BytesMoved) != moved {
        credits.store(CREDITS, Relaxed);
    }
    !fatal_signal_pending()
        && credits.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
}

/// Like [`call`], for an `action` that takes space, with what [`make_room`] needs.
#[inline(always)]
pub(crate) fn call_with_room<T>(
    sb: &SuperBlock,
    mut action: impl FnMut(&Engine) -> engine::Result<T>,
) -> Result<T> {
    with_room(sb, || call(sb, &mut action))
}

/// Runs `attempt` until it finds space, or no more can be made. It must drop any invalidate lock that it takes.
#[inline(always)]
pub(crate) fn with_room<T>(sb: &SuperBlock, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut repayments = 0;
    loop {
        match attempt() {
            Err(error) if error == ENOSPC && make_room(sb) => {}
            Err(error)
                if error == ENOSPC && repayments < MOST_REPAYMENTS && loans::repay_all(sb) =>
            {
                repayments += 1;
            }
            outcome => {
                wake(sb);
                return outcome;
            }
        }
    }
}
