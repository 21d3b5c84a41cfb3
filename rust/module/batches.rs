// SPDX-License-Identifier: GPL-2.0

//! Putting and getting many small files in one call.

#![forbid(unsafe_code)]

use crate::convert::{errno, number, timestamp};
use crate::user::{copy_list, copy_out, user_pointer};
use crate::{inodes, room, File, Grainfs, Inode};
use engine::format::MAX_NAME;
use engine::ioctl::{BatchEntry, List, MAX_BATCH_ENTRIES, MAX_BATCH_ENTRY_BYTES};
use engine::{Member, Name, NewContent, NewFile, MAX_GROUP};
use kernel::uaccess::UserSlice;
use vfs::library::{cond_resched, fatal_signal_pending};
use vfs::prelude::*;
use vfs::{Filler, NewInode};

/// A name that is cut off is still too long.
type NameRoom = [u8; MAX_NAME + 2];

/// The largest file that is put together with others. Past that, copying outweighs what they share.
const MOST_GROUPED_BYTES: usize = MAX_BATCH_ENTRY_BYTES / MAX_GROUP;

fn name_of<'r>(entry: &BatchEntry, room: &'r mut NameRoom) -> Result<&'r CStr> {
    if fatal_signal_pending() {
        return Err(EINTR);
    }
    UserSlice::new(user_pointer(entry.name)?, room.len())
        .reader()
        .strcpy_into_buf(room)
}

/// Copies `entry` from the user.
fn fetch<'r>(
    entry: &BatchEntry,
    name: &'r mut NameRoom,
    room: &'r mut [u8],
) -> Result<vfs::BatchEntry<'r>> {
    let name = name_of(entry, name)?;
    let contents = room.get_mut(..entry.len as usize).ok_or(EFBIG)?;
    UserSlice::new(user_pointer(entry.bytes)?, contents.len())
        .reader()
        .read_slice(contents)?;
    Ok(vfs::BatchEntry {
        name,
        mode: entry.mode.try_into()?,
        contents,
    })
}

fn result_of(outcome: Result<u64>) -> i64 {
    outcome.map_or_else(|error| error.to_errno().into(), |len| len as i64)
}

/// Makes `entries` in `directory`, as `files`, in one transaction.
fn make_group(
    directory: &Inode,
    entries: &[vfs::BatchEntry<'_>],
    files: &[NewInode<'_>],
) -> Result {
    let mut members = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (
        entry,
        &NewInode {
            mode,
            uid,
            gid,
            contents,
            ..
        },
    ) in entries.iter().zip(files)
    {
        vfs::trace::create(directory, entry.name.to_bytes());
        let name = Name::new(entry.name.to_bytes()).map_err(errno)?;
        let new = NewFile {
            content: NewContent::Regular,
            permissions: mode,
            uid,
            gid,
            xattrs: &[],
        };
        members.push(
            Member {
                name,
                new,
                contents,
            },
            GFP_KERNEL,
        )?;
    }
    let (sb, now) = (directory.super_block(), timestamp(directory.now()));
    // An error is met again, and reported, when they are put one by one.
    let after = sb
        .data()
        .engine
        .create_group(number(directory), &members, now)
        .map_err(errno)?;
    inodes::update_directory(directory, &after);
    room::wake(sb);
    Ok(())
}

/// The memory for the names and the contents of one group.
struct Rooms {
    names: KVec<NameRoom>,
    contents: KVVec<u8>,
}

#[inline(never)]
fn put_together(
    directory: &File,
    filler: &Filler<'_, Grainfs>,
    group: &[BatchEntry],
    rooms: &mut Rooms,
) -> Result {
    let (mut entries, mut rest) = (
        KVec::with_capacity(group.len(), GFP_KERNEL)?,
        &mut rooms.contents[..],
    );
    for (entry, name) in group.iter().zip(rooms.names.iter_mut()) {
        let room;
        (room, rest) = rest.split_at_mut_checked(entry.len as usize).ok_or(EFBIG)?;
        entries.push(fetch(entry, name, room)?, GFP_KERNEL)?;
    }
    filler.put_together(&entries, |files| {
        make_group(directory.inode(), &entries, files)
    })
}

#[inline(never)]
pub(crate) fn put(directory: &File, list: List) -> Result {
    let mut entries = copy_list::<BatchEntry>(list, MAX_BATCH_ENTRIES)?;
    // The results go to the same memory. If that cannot be written, no file is to be made.
    copy_out(user_pointer(list.items)?, &entries[..])?;
    let longest = entries
        .iter()
        .map(|entry| entry.len as usize)
        .max()
        .unwrap_or(0);
    let rooms = &mut Rooms {
        names: KVec::from_elem([0; MAX_NAME + 2], MAX_GROUP, GFP_KERNEL)?,
        contents: KVVec::from_elem(
            0,
            longest.saturating_mul(MAX_GROUP).min(MAX_BATCH_ENTRY_BYTES),
            GFP_KERNEL,
        )?,
    };
    directory.with_filler(|filler| {
        for group in entries.chunks_mut(MAX_GROUP) {
            let is_made = group.len() > 1
                && group
                    .iter()
                    .all(|entry| entry.len as usize <= MOST_GROUPED_BYTES)
                && put_together(directory, filler, group, rooms).is_ok();
            for (entry, name) in group.iter_mut().zip(rooms.names.iter_mut()) {
                let outcome = match is_made {
                    true => Ok(()),
                    false => fetch(entry, name, &mut rooms.contents).and_then(|it| filler.put(it)),
                };
                entry.result = result_of(outcome.map(|()| entry.len.into()));
            }
            cond_resched();
        }
        Ok(())
    })?;
    copy_out(user_pointer(list.items)?, &entries[..])
}

#[inline(never)]
pub(crate) fn get(directory: &File, list: List) -> Result {
    directory
        .inode()
        .is_directory()
        .then_some(())
        .ok_or(ENOTDIR)?;
    let (mut entries, mut room) = (
        copy_list::<BatchEntry>(list, MAX_BATCH_ENTRIES)?,
        [0; MAX_NAME + 2],
    );
    for entry in entries.iter_mut() {
        let get = |name| directory.get(name, user_pointer(entry.bytes)?, entry.len as usize);
        entry.result = result_of(name_of(entry, &mut room).and_then(get));
        cond_resched();
    }
    copy_out(user_pointer(list.items)?, &entries[..])
}
