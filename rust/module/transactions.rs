// SPDX-License-Identifier: GPL-2.0

//! Atomic writes, which go to new blocks or chunks: transactions and `RWF_ATOMIC`.

#![forbid(unsafe_code)]

use crate::convert::{now_for, number, state};
use crate::room::with_room;
use crate::user::{copy_list, user_pointer};
use crate::{errors, policy, File, Inode};

use engine::ioctl::{EditRequest, List, MAX_EDITED_BYTES, MAX_EDITED_FILES, MAX_EDITS};
use engine::{Change, Edit, FileOffset};
use kernel::uaccess::UserSlice;

use vfs::prelude::*;
use vfs::{Patience, Permit};

/// Makes `edits` to `files`, which are locked and unmapped, and copies the new sizes and times into
/// the inodes in memory.
fn apply<'a>(files: impl Iterator<Item = &'a Inode> + Clone, edits: &[Edit<'_>]) -> Result {
    let Some(sb) = files.clone().next().map(Inode::super_block) else {
        return Ok(());
    };
    let outcome = sb
        .data()
        .engine()
        .transact(edits, now_for(files.clone()), |after| {
            if let Some(file) = files.clone().find(|file| number(file) == after.number) {
                file.set_contents(&state(&after));
                policy::follow_hint(file);
            }
        });
    outcome.map_err(|error| match error {
        engine::Error::TransactionTooLarge => E2BIG,
        _ => errors::fail(sb, error),
    })
}

/// Writes `bytes` at `offset` of `file`, completely or not at all. The caller has locked the file.
/// `patience` is explained at [`vfs::UserSource::patience`].
#[inline(never)]
pub(crate) fn write(file: &Inode, offset: u64, bytes: &[u8], patience: Patience) -> Result {
    // This caller must not block, and the write could wait for the data device: the rest of a block
    // or a chunk can be there, and so can the space for its replacement.
    if patience == Patience::None && file.super_block().data().engine().data_space().is_some() {
        return Err(EBUSY);
    }
    let edit = Edit {
        file: number(file),
        change: Change::Write(FileOffset(offset), bytes),
    };
    let range = offset.min(file.size())..offset + bytes.len() as u64;
    let attempt = || {
        file.with_range_free(range.clone(), patience, || {
            apply([file].into_iter(), &[edit])
        })
    };
    with_room(file.super_block(), attempt)
}

/// Handles the transaction ioctl, which makes the edits in `list`. All arguments are copied and
/// checked before any file is locked.
#[inline(never)]
pub(crate) fn request(file: &File, list: List) -> Result {
    let requests = copy_list::<EditRequest>(list, MAX_EDITS)?;
    let total = requests
        .iter()
        .fold(0, |sum: u64, request| sum.saturating_add(request.len));
    if total > MAX_EDITED_BYTES as u64 {
        return Err(E2BIG);
    }
    let mut bytes = KVVec::from_elem(0, total as usize, GFP_KERNEL)?;
    let (mut permits, mut edits, mut rest) = (KVec::new(), KVec::new(), bytes.as_mut_slice());
    for &EditRequest {
        file: descriptor,
        kind,
        offset,
        bytes,
        len,
    } in requests.iter()
    {
        let room;
        (room, rest) = rest.split_at_mut(len as usize);
        let (permit, change) = match (kind, len) {
            (EditRequest::WRITE, _) => {
                let permit = file.permit_write(descriptor, offset, room.len())?;
                UserSlice::new(user_pointer(bytes)?, room.len())
                    .reader()
                    .read_slice(room)?;
                (permit, Change::Write(FileOffset(offset), room))
            }
            (EditRequest::TRUNCATE, 0) => (
                file.permit_truncation(descriptor, offset)?,
                Change::Truncate(offset),
            ),
            _ => return Err(EINVAL),
        };
        edits.push(
            Edit {
                file: number(permit.inode()),
                change,
            },
            GFP_KERNEL,
        )?;
        permits.push(permit, GFP_KERNEL)?;
    }
    if Edit::files(&edits).count() > MAX_EDITED_FILES {
        return Err(E2BIG);
    }
    let sb = file.inode().super_block();
    edits
        .iter()
        .for_each(|edit| vfs::trace::transact(sb, edit.file.0));
    let attempt = || {
        Permit::use_all(&permits, || {
            apply(permits.iter().map(Permit::inode), &edits)
        })
    };
    permits.first().map_or(Ok(()), |any| {
        any.with_write_access(|| with_room(sb, attempt))
    })?;
    permits.iter().try_for_each(Permit::end_change)
}
