// SPDX-License-Identifier: GPL-2.0

//! Reading and writing.

#![forbid(unsafe_code)]

use crate::convert::{number, state, timestamp};
use crate::{call, File, Grainfs, Inode};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use engine::{Attributes, FileOffset};
use kernel::prelude::*;
use vfs::{Fallocate, UserSink, UserSource};

/// Whether a file's tail is to be packed when a writer closes it.
///
/// The tail of a file that is written once, in several pieces, gets room to grow, like that of a log
/// that is opened again and again. Only the first gives that up.
#[derive(Default)]
pub(crate) struct Tail {
    /// A write has found the file empty since it was last closed.
    from_empty: AtomicBool,
    /// Another write has followed that one, or a mapping may have given the tail a block.
    pub(crate) loose: AtomicBool,
}

/// Packs the tail of `file`, or if it is in use, leaves that to its next closing.
pub(crate) fn pack(file: &Inode) {
    let sb = file.super_block();
    // A tail that stays where it is costs only space.
    let pack = || _ = call(sb, |engine| engine.pack_tail(number(file)));
    file.data().loose.store(false, Relaxed);
    if sb.if_writable(|| file.with_tail_unmapped(pack)).flatten().is_none() {
        file.data().loose.store(true, Relaxed);
    }
}

impl vfs::FileOperations for Grainfs {
    fn read(file: &Inode, offset: u64, len: usize, sink: &mut UserSink) -> Result<usize> {
        call(file.super_block(), |engine| engine.read(number(file), FileOffset(offset), len, sink))
    }

    fn write(file: &Inode, offset: u64, len: usize, source: &mut UserSource) -> Result<usize> {
        let tail = file.data();
        if file.size() == 0 {
            tail.from_empty.store(true, Relaxed);
        } else if tail.from_empty.load(Relaxed) {
            tail.loose.store(true, Relaxed);
        }
        let now = timestamp(file.now());
        let written = call(file.super_block(), |engine| {
            engine.write(number(file), FileOffset(offset), len, source, now)
        });
        _ = written.inspect(|written| file.set_contents(&state(&written.file)));
        // A write that fails can have stored more than it tells.
        let in_place = written.is_ok_and(|written| written.in_place && written.len == len);
        file.written(offset..offset + len as u64, in_place);
        Ok(written?.len)
    }

    fn fallocate(file: &Inode, mode: Fallocate, range: Range<u64>) -> Result {
        let mode = match mode {
            Fallocate::Allocate { keep_size } => engine::Fallocate::Allocate { keep_size },
            Fallocate::Zero { keep_size } => engine::Fallocate::Zero { keep_size },
            Fallocate::Punch => engine::Fallocate::Punch,
            Fallocate::Collapse => engine::Fallocate::Collapse,
            Fallocate::Insert => engine::Fallocate::Insert,
        };
        let (range, now) = (FileOffset(range.start)..FileOffset(range.end), timestamp(file.now()));
        resized(
            file,
            call(file.super_block(), |engine| engine.fallocate(number(file), mode, range, now)),
        )
    }

    fn seek(file: &Inode, offset: u64, hole: bool) -> Result<Option<u64>> {
        call(file.super_block(), |engine| match hole {
            true => Ok(Some(engine.next_hole(number(file), FileOffset(offset))?.0)),
            false => {
                Ok(engine.next_data(number(file), FileOffset(offset))?.map(|data| data.start.0))
            }
        })
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        crate::ioctl::dispatch(file, command, argument)
    }

    fn writer_closed(file: &Inode) {
        file.data().from_empty.store(false, Relaxed);
        if file.data().loose.load(Relaxed) {
            pack(file);
        }
    }
}

/// Takes over the size and the times after `outcome`. They can have changed even after an error.
pub(crate) fn resized(file: &Inode, outcome: Result<Attributes>) -> Result {
    let attributes =
        outcome.or_else(|_| call(file.super_block(), |engine| engine.attributes(number(file))))?;
    file.set_contents(&state(&attributes));
    outcome.map(drop)
}
