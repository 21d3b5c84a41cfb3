// SPDX-License-Identifier: GPL-2.0

//! Finding where a file's contents are stored, for page faults and for `FIEMAP`.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::inode_data::InodeData;
use crate::tails;
use crate::{call, room, wake, Grainfs, Inode, SuperBlock};
use engine::format::BLOCK;
use engine::space_map::{Cursor, GrainSize, Piece, Purpose};
use engine::{FileExtentKind, FileKind, FileOffset, InodeNo};
use kernel::page::PAGE_SIZE;
use vfs::library::{cond_resched, fatal_signal_pending};
use vfs::prelude::*;
use vfs::{trace, Backing, Extent, ExtentKind};

const _: () = assert!(PAGE_SIZE as u64 == BLOCK, "grainfs needs pages of 4 KiB");

impl vfs::MappingOperations for Grainfs {
    type InodeData = InodeData;

    fn backing(file: &Inode, offset: u64, len: u64, writable: bool) -> Result<Backing> {
        trace::fault(file, offset, len);
        let (sb, offset) = (file.super_block(), FileOffset(offset));
        let prepared = || {
            call(sb, |engine| {
                let backing = engine.backing(number(file), offset, len, writable);
                backing.inspect(|_| {
                    if writable {
                        wake::wake(sb, engine)
                    }
                })
            })
        };
        let backing = if writable {
            file.data().history.set_loose(true);
            prepared()
        } else {
            match call(sb, |engine| {
                engine.backing_as_it_is(number(file), offset, len)
            }) {
                shared @ Ok(engine::Backing::Shared) => sb.if_writable(prepared).unwrap_or(shared),
                found => found,
            }
        };
        Ok(match backing? {
            engine::Backing::Hole { len } => Backing::Hole(len),
            engine::Backing::Blocks { address, len } => Backing::Memory { address, len },
            engine::Backing::Shared => Backing::Elsewhere,
        })
    }

    fn read_page(file: &Inode, mut offset: u64, mut page: &mut [u8]) -> Result {
        // A read stops short just before an error, and only the next read returns that error.
        loop {
            match wake::call_to_read(file.super_block(), |engine| {
                engine.read(number(file), FileOffset(offset), page.len(), &mut page)
            })? {
                0 => break,
                read => offset += read as u64,
            }
        }
        Ok(())
    }

    fn unmapped_for_good(sb: &SuperBlock, number: u64, data: &InodeData) {
        sb.data().engine().note_unmapped(InodeNo(number));
        // If the tail is still unpacked, a page was pinned when the file was last closed. The write
        // history goes with the inode, so no later close would pack the tail.
        if data.history.is_loose() {
            tails::pack_later(sb, InodeNo(number));
        }
    }

    fn make_room(file: &Inode, offset: u64) -> bool {
        let sb = file.super_block();
        let has_gained = sb.data().engine().gain_from_mapped(&room::MappedFiles(sb));
        has_gained || room::borrow(file, offset)
    }
}

type Emit<'a> = &'a mut dyn FnMut(Extent) -> Result<bool>;

/// See [`vfs::InodeOperations::extents`].
pub(crate) fn extents(inode: &Inode, of_xattrs: bool, offset: u64, emit: Emit<'_>) -> Result {
    match (of_xattrs, FileKind::of_mode(inode.mode())) {
        (true, _) => nodes(inode, Purpose::Xattrs, offset, emit),
        (false, Some(FileKind::Regular)) => contents(inode, FileOffset(offset), emit),
        (false, _) => nodes(inode, Purpose::Directory, offset, emit),
    }
}

fn contents(file: &Inode, mut offset: FileOffset, emit: Emit<'_>) -> Result {
    // An extent is reported in parts if only some of it is shared.
    let mut reported = FileOffset(0);
    while let Some(file_extent) = call(file.super_block(), |engine| {
        engine.file_extent(number(file), offset)
    })? {
        let kind = match file_extent.kind {
            FileExtentKind::Packed => ExtentKind::Packed,
            FileExtentKind::Inline => ExtentKind::Inline,
            FileExtentKind::Blocks => ExtentKind::Blocks,
            FileExtentKind::Unwritten => ExtentKind::Unwritten,
            FileExtentKind::Moved => ExtentKind::Elsewhere,
            FileExtentKind::Logged => ExtentKind::Unaligned,
            FileExtentKind::Checksummed => ExtentKind::Encoded,
            FileExtentKind::Reserved => ExtentKind::Reserved,
            FileExtentKind::Lost => ExtentKind::Unknown,
        };
        let start = file_extent.start.max(reported);
        let (is_shared, until) = match kind {
            ExtentKind::Inline => (false, file_extent.end),
            _ => call(file.super_block(), |engine| {
                engine.sharing_at(number(file), start)
            })?,
        };
        // The file can have changed between the two calls.
        let end = if until > start {
            until.min(file_extent.end)
        } else {
            file_extent.end
        };
        if end > offset
            && !emit(Extent {
                offset: start.0,
                address: file_extent.address + start.since(file_extent.start),
                len: end.since(start),
                kind,
                is_shared,
            })?
        {
            break;
        }
        (offset, reported) = (offset.max(end), end);
        pause()?;
    }
    Ok(())
}

/// Reports the grains of `inode` that serve `purpose`. Such grains have no file offsets, so they
/// are reported as if they followed one another.
fn nodes(inode: &Inode, purpose: Purpose, from: u64, emit: Emit<'_>) -> Result {
    let (mut cursor, mut offset, mut more) = (Cursor::default(), 0, true);
    let mut pieces = KVVec::<Piece>::with_capacity(engine::space_map::MAX_STEP_PIECES, GFP_KERNEL)?;
    while more {
        pieces.clear();
        let report = |piece| {
            pieces
                .push_within_capacity(piece)
                .map_err(|_| engine::Error::NoMemory)
        };
        more = call(inode.super_block(), |engine| {
            engine.file_space_map(number(inode), &mut cursor, report)
        })?;
        for piece in pieces
            .iter()
            .filter(|piece| piece.purpose() == Some(purpose))
        {
            let kind = if piece.size() == Some(GrainSize::SubBlock) {
                ExtentKind::Packed
            } else {
                ExtentKind::Blocks
            };
            let extent = Extent {
                offset,
                address: piece.address,
                len: piece.bytes.into(),
                kind,
                is_shared: false,
            };
            offset += extent.len;
            if offset > from && !emit(extent)? {
                return Ok(());
            }
        }
        pause()?;
    }
    Ok(())
}

fn pause() -> Result {
    cond_resched();
    (!fatal_signal_pending()).then_some(()).ok_or(EINTR)
}
