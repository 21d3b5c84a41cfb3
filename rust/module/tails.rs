// SPDX-License-Identifier: GPL-2.0

//! Packing a file's tail and sealing its chunks, once its writers are done with it.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::{call, policy, Engine, Inode, SuperBlock};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use engine::{Attributes, InodeNo, Pace};
use vfs::Patience;

/// From this many appends on without a closing, more are expected.
const STREAMING_APPENDS: u8 = 4;

/// What is to become of a file's tail when a writer closes it.
///
/// The tail of a file that is written once, in several pieces, gets room to grow, like that of a log
/// that is opened again and again. Only the first gives that up.
#[derive(Default)]
pub(crate) struct Tail {
    /// A write has found the file empty since it was last closed.
    from_empty: AtomicBool,
    /// Another write has followed that one, or a mapping may have given the tail a block.
    pub(crate) loose: AtomicBool,
    /// The appends since it was last closed, up to [`STREAMING_APPENDS`].
    appends: AtomicU8,
}

impl Tail {
    /// Notes a write of `range` to a file of `size`, whose lock the caller holds.
    pub(crate) fn pace(&self, range: Range<u64>, size: u64) -> Pace {
        if size == 0 {
            self.from_empty.store(true, Relaxed);
        } else if self.from_empty.load(Relaxed) {
            self.loose.store(true, Relaxed);
        }
        match self.appends.load(Relaxed) {
            _ if range.end <= size || range.start > size => {}
            STREAMING_APPENDS.. => return Pace::Streaming,
            appends => self.appends.store(appends + 1, Relaxed),
        }
        Pace::Single
    }

    /// Notes that a write with [`Pace::Streaming`] has ended. Another writer can have closed the file since
    /// that pace was chosen.
    pub(crate) fn keep_streaming(&self) {
        self.appends.store(STREAMING_APPENDS, Relaxed);
    }
}

/// Runs `change` on the tail of `file`. If the tail is in use, packing it is left to the next closing, and if
/// the filesystem is frozen, to the thaw.
fn move_tail(file: &Inode, change: fn(&Engine, InodeNo) -> engine::Result<Attributes>) {
    let sb = file.super_block();
    // A tail that stays where it is costs only space, but open chunks must be sealed.
    let change = || {
        let outcome = call(sb, |engine| change(engine, number(file)));
        outcome.is_ok_and(|it| !(it.chunked && it.unpacked))
    };
    let start = || match file.was_mapped() {
        true if file.is_mapped_for_writing() => None,
        true if policy::is_chunked(file) => Some(0),
        _ => Some(file.size()),
    };
    file.data().loose.store(false, Relaxed);
    let is_done = match sb.if_writable(|| file.with_end_unmapped(Patience::Brief, start, change)) {
        Some(outcome) => outcome == Some(true),
        None => pack_later(sb, number(file)),
    };
    if !is_done {
        file.data().loose.store(true, Relaxed);
    }
}

/// Packs the tail of `file`, or seals its chunks.
pub(crate) fn pack(file: &Inode) {
    move_tail(file, Engine::pack_tail);
}

/// Has the background work pack `file`, if its inode on the medium says that this is due. Returns whether it will.
#[inline(never)]
pub(crate) fn pack_later(sb: &SuperBlock, file: InodeNo) -> bool {
    let is_postponed = call(sb, |engine| match engine.attributes(file)?.unpacked {
        true => engine.postpone_packing(file).map(|()| true),
        false => Ok(false),
    });
    sb.start_background();
    is_postponed == Ok(true)
}

/// Does what is due when a writer closes `file`.
pub(crate) fn writer_closed(file: &Inode) {
    file.data().from_empty.store(false, Relaxed);
    let streamed = file.data().appends.swap(0, Relaxed) >= STREAMING_APPENDS;
    if file.data().loose.load(Relaxed) {
        pack(file);
    } else if streamed {
        move_tail(file, Engine::rest_tail);
    }
}
