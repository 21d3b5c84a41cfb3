// SPDX-License-Identifier: GPL-2.0

//! Sharing contents between files: clones, deduplication and snapshots.

#![forbid(unsafe_code)]

use crate::convert::{number, timestamp};
use crate::inode_data::update_stat;
use crate::inodes::{link_to, load, resized, update_directory};
use crate::room::call_with_room;
use crate::user::user_pointer;
use crate::{call, File, Grainfs, Inode};
use core::cell::Cell;
use engine::format::MAX_NAME;
use engine::ioctl::SnapshotRequest;
use engine::{FileOffset, InodeNo, RangePair};
use kernel::uaccess::UserSlice;
use vfs::library::require_admin;
use vfs::prelude::*;
use vfs::{trace, Patience, Remap};

/// See [`vfs::FileOperations::remap`].
pub(crate) fn remap(request: &Remap<'_, Grainfs>) -> Result {
    let Remap { source, target, .. } = *request;
    let sb = target.super_block();
    trace::share_from(source, request.from, request.len);
    trace::share_to(target, request.to, request.len);
    let pair = RangePair {
        source: number(source),
        from: FileOffset(request.from),
        target: number(target),
        to: FileOffset(request.to),
        len: request.len,
    };
    let outcome = if request.is_deduplication {
        let is_equal = call(sb, |engine| engine.dedupe_range(pair));
        update_stat(&sb.data().engine(), target);
        is_equal.and_then(|is_equal| is_equal.then_some(()).ok_or(EBADE))
    } else {
        let now = timestamp(target.now());
        resized(target, call(sb, |engine| engine.clone_range(pair, now)))
    };
    update_stat(&sb.data().engine(), source);
    outcome
}

/// Handles the snapshot ioctl, which makes a name in `directory`.
#[inline(never)]
pub(crate) fn snapshot(directory: &File, request: SnapshotRequest) -> Result {
    // A snapshot reads every file of its tree, keeps their owners, and holds up every writer.
    require_admin()?;
    if request.flags != 0 {
        return Err(EINVAL);
    }
    // A name that is cut off to fit is still too long.
    let mut buffer = KVec::from_elem(0, MAX_NAME + 2, GFP_KERNEL)?;
    let name = UserSlice::new(user_pointer(request.name)?, buffer.len())
        .reader()
        .strcpy_into_buf(&mut buffer)?;
    directory.snapshot(&*directory.neighbour(request.source)?, name)
}

impl vfs::SnapshotOperations for Grainfs {
    fn check_place(source: &Inode, directory: &Inode) -> Result {
        call(source.super_block(), |engine| {
            engine.check_snapshot_place(number(source), number(directory))
        })
    }

    fn copy_tree(source: &Inode) -> Result<(u64, Result)> {
        let (sb, now) = (source.super_block(), timestamp(source.now()));
        trace::snapshot(sb, source.number());
        // The engine has no error for much of what can keep an inode from being loaded.
        let refusal = Cell::new(None);
        // Each inode is loaded, because a file can be mapped and read at any time during a freeze.
        let without_mappings = |file, change: &dyn Fn() -> engine::Result| {
            let outcome = load(sb, file, None).and_then(|file| {
                file.with_range_free(0..u64::MAX, Patience::Brief, || Ok(change()))
            });
            outcome.unwrap_or_else(|error| {
                refusal.set(Some(error));
                Err(engine::Error::Busy)
            })
        };
        let copy = call(sb, |engine| {
            engine.snapshot(number(source), &without_mappings, now)
        })?;
        let outcome = refusal
            .get()
            .map_or_else(|| call(sb, |_| copy.outcome), Err);
        Ok((copy.top.0, outcome))
    }

    fn name_copy(directory: &Inode, name: &[u8], top: u64) -> Result {
        trace::link(directory, name);
        let (link, now) = (
            link_to(directory, name, InodeNo(top))?,
            timestamp(directory.now()),
        );
        call_with_room(directory.super_block(), |engine| {
            let changed = engine.name_snapshot(link, now)?;
            update_directory(engine, directory, &changed.directory);
            Ok(())
        })
    }
}
