// SPDX-License-Identifier: GPL-2.0

//! Reading and writing.

#![forbid(unsafe_code)]

use crate::convert::{number, state, timestamp};
use crate::{call, File, Grainfs, Inode};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use engine::FileOffset;
use kernel::prelude::*;
use vfs::{UserSink, UserSource};

/// Tells a file that is written once, in several pieces, from a log that is opened again and again.
/// The tail of either gets room to grow, and the first gives that up when it is closed.
#[derive(Default)]
pub(crate) struct Growth {
    /// A write has found the file empty since it was last closed.
    from_empty: AtomicBool,
    /// Another write has followed that one.
    in_pieces: AtomicBool,
}

impl vfs::FileOperations for Grainfs {
    fn read(file: &Inode, offset: u64, len: usize, sink: &mut UserSink) -> Result<usize> {
        call(file.super_block(), |engine| engine.read(number(file), FileOffset(offset), len, sink))
    }

    fn write(file: &Inode, offset: u64, len: usize, source: &mut UserSource) -> Result<usize> {
        let growth = file.data();
        if file.size() == 0 {
            growth.from_empty.store(true, Relaxed);
        } else if growth.from_empty.load(Relaxed) {
            growth.in_pieces.store(true, Relaxed);
        }
        let now = timestamp(file.now());
        let (written, attributes) = call(file.super_block(), |engine| {
            engine.write(number(file), FileOffset(offset), len, source, now)
        })?;
        file.set_contents(&state(&attributes));
        Ok(written)
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        crate::ioctl::dispatch(file, command, argument)
    }

    fn writer_closed(file: &Inode) {
        let (growth, sb) = (file.data(), file.super_block());
        growth.from_empty.store(false, Relaxed);
        if growth.in_pieces.swap(false, Relaxed) {
            // A tail that stays where it is costs only space.
            _ = sb.if_writable(|| call(sb, |engine| engine.pack_tail(number(file))));
        }
    }
}
