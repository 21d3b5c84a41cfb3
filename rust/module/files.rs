// SPDX-License-Identifier: GPL-2.0

//! Reading and writing.

#![forbid(unsafe_code)]

use crate::convert::{number, state, timestamp};
use crate::mover::{call_with_room, wake_after_read};
use crate::{call, policy, tails, transactions, File, Grainfs, Inode};
use core::ops::{Range, RangeInclusive};
use engine::{Attributes, FileOffset, Pace, Written};
use vfs::prelude::*;
use vfs::{trace, Fallocate, Patience, UserSink, UserSource};

impl vfs::FileOperations for Grainfs {
    const ATOMIC_WRITES: RangeInclusive<u32> = 512..=64 << 10;

    fn read(file: &Inode, offset: u64, len: usize, sink: &mut UserSink) -> Result<usize> {
        trace::read(file, offset, len as u64);
        let read = call(file.super_block(), |engine| {
            engine.read(number(file), FileOffset(offset), len, sink)
        });
        wake_after_read(file.super_block());
        read
    }

    fn write(file: &Inode, offset: u64, len: usize, source: &mut UserSource) -> Result<usize> {
        trace::write(file, offset, len as u64);
        let (pace, now) = (file.data().pace(offset..offset + len as u64, file.size()), file.now());
        let written = call_with_room(file.super_block(), |engine| {
            match engine.write_paced(
                number(file),
                FileOffset(offset),
                len,
                source,
                pace,
                timestamp(now),
            ) {
                Err(engine::Error::NeedsBytes) => Ok(None),
                written => written.map(Some),
            }
        });
        let Some(written) = written.transpose() else {
            return transactions::write_chunks(file, offset, len, source);
        };
        policy::follow_hint(file);
        if let Ok(Written { changed_inode: true, size, .. }) = written {
            file.set_size(size);
            file.set_modified(now);
            file.set_changed(now);
        }
        if pace == Pace::Streaming {
            file.data().keep_streaming();
        }
        // A write that fails can have stored more than it tells.
        let in_place = written.is_ok_and(|written| written.in_place && written.len == len);
        file.written(offset..offset + len as u64, in_place);
        Ok(written?.len)
    }

    fn write_atomically(file: &Inode, offset: u64, bytes: &[u8], patience: Patience) -> Result {
        trace::write(file, offset, bytes.len() as u64);
        transactions::write(file, offset, bytes, patience)
    }

    fn fallocate(file: &Inode, mode: Fallocate, range: Range<u64>) -> Result {
        trace::fallocate(file, range.start, range.end - range.start);
        // Growth stores the last chunk anew.
        let moves_end = matches!(mode, Fallocate::Allocate { .. }) && policy::is_chunked(file);
        let mode = match mode {
            Fallocate::Allocate { keep_size } => engine::Fallocate::Allocate { keep_size },
            Fallocate::Zero { keep_size } => engine::Fallocate::Zero { keep_size },
            Fallocate::Punch => engine::Fallocate::Punch,
            Fallocate::Collapse => engine::Fallocate::Collapse,
            Fallocate::Insert => engine::Fallocate::Insert,
        };
        let (range, now) = (FileOffset(range.start)..FileOffset(range.end), timestamp(file.now()));
        let change = || {
            let outcome =
                call(file.super_block(), |engine| engine.fallocate(number(file), mode, range, now));
            resized(file, outcome)
        };
        match moves_end {
            true => file.with_range_unmapped(file.size()..u64::MAX, None, change),
            false => change(),
        }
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
        tails::writer_closed(file);
    }
}

/// Takes over the size and the times after `outcome`. They can have changed even after an error.
#[inline(never)]
pub(crate) fn resized(file: &Inode, outcome: Result<Attributes>) -> Result {
    let attributes =
        outcome.or_else(|_| call(file.super_block(), |engine| engine.attributes(number(file))))?;
    file.set_contents(&state(&attributes));
    outcome.map(drop)
}
