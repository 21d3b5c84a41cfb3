// SPDX-License-Identifier: GPL-2.0

//! The operations on an open regular file: reading, writing, `fallocate` and seeking.

#![forbid(unsafe_code)]

use crate::convert::{io, number, timestamp};
use crate::inode_data::update_stat;
use crate::inodes::resized;
use crate::platform::Pmem;
use crate::room::call_with_room;
use crate::wake::call_to_read;
use crate::{call, policy, sharing, tails, transactions, File, Grainfs, Inode};
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ops::{Range, RangeInclusive};
use engine::platform::Source;
use engine::{FileOffset, TailChange, Written};
use vfs::prelude::*;
use vfs::{trace, Fallocate, Patience, Remap, UserSink, UserSource};

/// The bytes of a write, and the file that they go to.
struct Writer<'a> {
    file: &'a Inode,
    source: &'a mut UserSource,
    /// Why the file could not be unmapped. The engine has no error for a call that is to be
    /// restarted.
    refusal: Cell<Option<Error>>,
}

impl Source<Pmem> for Writer<'_> {
    fn copy_to(
        &mut self,
        range: Range<usize>,
        medium: &Pmem,
        address: u64,
    ) -> engine::Result<usize> {
        io(self.source.copy_to(range, &medium.region, address))
    }

    fn copy_into(&mut self, skip: usize, buffer: &mut [u8]) -> engine::Result<usize> {
        Ok(self.source.copy_into(skip, buffer))
    }

    fn fetch<'r, const N: usize>(
        &mut self,
        skip: usize,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> engine::Result<&'r [u8]> {
        Ok(self.source.fetch(skip, len, room))
    }

    fn is_mapped(&self) -> Option<bool> {
        Some(self.file.was_mapped())
    }

    fn with_chunks_unmapped(
        &self,
        range: Range<FileOffset>,
        change: &mut dyn FnMut() -> engine::Result,
    ) -> engine::Result {
        let outcome =
            self.file
                .with_range_free(range.start.0..range.end.0, self.source.patience(), || {
                    Ok(change())
                });
        outcome.unwrap_or_else(|error| {
            self.refusal.set(Some(error));
            Err(engine::Error::Busy)
        })
    }

    fn may_block(&self) -> bool {
        self.source.may_block()
    }
}

impl vfs::FileOperations for Grainfs {
    const ATOMIC_WRITES: RangeInclusive<u32> = 512..=64 << 10;

    fn read(file: &Inode, offset: u64, len: usize, sink: &mut UserSink) -> Result<usize> {
        trace::read(file, offset, len as u64);
        call_to_read(file.super_block(), |engine| {
            engine.read(number(file), FileOffset(offset), len, sink)
        })
    }

    fn write(file: &Inode, offset: u64, len: usize, source: &mut UserSource) -> Result<usize> {
        trace::write(file, offset, len as u64);
        let (pace, now) = (
            file.data()
                .history
                .pace(offset..offset + len as u64, file.size()),
            file.now(),
        );
        let source = &mut Writer {
            file,
            source,
            refusal: Cell::new(None),
        };
        let written = call_with_room(file.super_block(), |engine| {
            let (number, offset, now) = (number(file), FileOffset(offset), timestamp(now));
            let written = engine.write_paced(number, offset, len, source, pace, now);
            if !written.is_ok_and(|written| written.in_place) {
                update_stat(engine, file);
            }
            written
        });
        policy::follow_hint(file);
        if let Ok(Written {
            changed_inode: true,
            size,
            ..
        }) = written
        {
            file.set_size(size);
            file.set_modified(now);
            file.set_changed(now);
        }
        file.data().history.finish(pace);
        // A write that fails can have stored more bytes than it reports, so only a complete write
        // counts as in place.
        let in_place = written.is_ok_and(|written| written.in_place && written.len == len);
        file.written(offset..offset + len as u64, in_place);
        written
            .map(|written| written.len)
            .map_err(|error| source.refusal.get().unwrap_or(error))
    }

    fn write_atomically(file: &Inode, offset: u64, bytes: &[u8], patience: Patience) -> Result {
        trace::write(file, offset, bytes.len() as u64);
        transactions::write(file, offset, bytes, patience)
    }

    fn fallocate(file: &Inode, mode: Fallocate, range: Range<u64>) -> Result {
        trace::fallocate(file, range.start, range.end - range.start);
        // Extending a chunked file can rewrite its last chunk, which must be unmapped first.
        let moves_end = matches!(mode, Fallocate::Allocate { .. }) && policy::is_chunked(file);
        let unshares = matches!(mode, Fallocate::Unshare { .. });
        let mode = match mode {
            Fallocate::Allocate { keep_size } | Fallocate::Unshare { keep_size } => {
                engine::Fallocate::Allocate { keep_size }
            }
            Fallocate::Zero { keep_size } => engine::Fallocate::Zero { keep_size },
            Fallocate::Punch => engine::Fallocate::Punch,
            Fallocate::Collapse => engine::Fallocate::Collapse,
            Fallocate::Insert => engine::Fallocate::Insert,
        };
        let (range, now) = (
            FileOffset(range.start)..FileOffset(range.end),
            timestamp(file.now()),
        );
        let change = || {
            let outcome = call(file.super_block(), |engine| match mode {
                engine::Fallocate::Allocate { keep_size } if unshares => {
                    engine.unshare(number(file), range, keep_size, now)
                }
                _ => engine.fallocate(number(file), mode, range, now),
            });
            resized(file, outcome)
        };
        match moves_end {
            true => file.with_range_unmapped(file.size()..u64::MAX, None, change),
            false => change(),
        }
    }

    fn remap(request: &Remap<'_, Self>) -> Result {
        sharing::remap(request)
    }

    fn is_remapped_whole(file: &Inode) -> bool {
        policy::is_chunked(file)
    }

    fn seek(file: &Inode, offset: u64, hole: bool) -> Result<Option<u64>> {
        call(file.super_block(), |engine| match hole {
            true => Ok(Some(engine.next_hole(number(file), FileOffset(offset))?.0)),
            false => Ok(engine
                .next_data(number(file), FileOffset(offset))?
                .map(|data| data.start.0)),
        })
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        crate::ioctl::dispatch(file, command, argument)
    }

    fn writer_closed(file: &Inode) {
        let engine = file.super_block().data().engine();
        let is_loose = || engine.has_loose_chunks(number(file));
        let due = file.data().history.close();
        if let Some(due) = due.or_else(|| is_loose().then_some(TailChange::Rest)) {
            tails::change(file, due);
        }
    }
}
