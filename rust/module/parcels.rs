// SPDX-License-Identifier: GPL-2.0

//! Putting and getting many small files in one call.

#![forbid(unsafe_code)]

use crate::convert::{errno, number, timestamp};
use crate::user::{copy_list, copy_out, user_pointer};
use crate::{inodes, room, File, Grainfs, Inode};
use engine::format::MAX_NAME;
use engine::ioctl::{List, Parcel, MAX_PARCELS, MAX_PARCEL_BYTES};
use engine::{Member, Name, NewContent, NewFile, MAX_GROUP};
use kernel::uaccess::UserSlice;
use vfs::library::{cond_resched, fatal_signal_pending};
use vfs::prelude::*;
use vfs::{Filler, NewInode};

/// A name that is cut off is still too long.
type NameRoom = [u8; MAX_NAME + 2];

/// The largest file that is put together with others. Past that, copying outweighs what they share.
const MOST_GROUPED_BYTES: usize = MAX_PARCEL_BYTES / MAX_GROUP;

fn name_of<'r>(parcel: &Parcel, room: &'r mut NameRoom) -> Result<&'r CStr> {
    if fatal_signal_pending() {
        return Err(EINTR);
    }
    UserSlice::new(user_pointer(parcel.name)?, room.len()).reader().strcpy_into_buf(room)
}

/// Copies `parcel` from the user.
fn fetch<'r>(
    parcel: &Parcel,
    name: &'r mut NameRoom,
    room: &'r mut [u8],
) -> Result<vfs::Parcel<'r>> {
    let name = name_of(parcel, name)?;
    let contents = room.get_mut(..parcel.len as usize).ok_or(EFBIG)?;
    UserSlice::new(user_pointer(parcel.bytes)?, contents.len()).reader().read_slice(contents)?;
    Ok(vfs::Parcel { name, mode: parcel.mode.try_into()?, contents })
}

fn result_of(outcome: Result<u64>) -> i64 {
    outcome.map_or_else(|error| error.to_errno().into(), |len| len as i64)
}

/// Makes `parcels` in `directory`, as `files`, in one transaction.
fn make_group(directory: &Inode, parcels: &[vfs::Parcel<'_>], files: &[NewInode<'_>]) -> Result {
    let mut members = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (parcel, &NewInode { mode, uid, gid, contents, .. }) in parcels.iter().zip(files) {
        vfs::trace::create(directory, parcel.name.to_bytes());
        let name = Name::new(parcel.name.to_bytes()).map_err(errno)?;
        let new =
            NewFile { content: NewContent::Regular, permissions: mode, uid, gid, xattrs: &[] };
        members.push(Member { name, new, contents }, GFP_KERNEL)?;
    }
    let (sb, now) = (directory.super_block(), timestamp(directory.now()));
    // An error is met again, and reported, when they are put one by one.
    let after = sb.data().engine.create_group(number(directory), &members, now).map_err(errno)?;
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
    group: &[Parcel],
    rooms: &mut Rooms,
) -> Result {
    let (mut parcels, mut rest) =
        (KVec::with_capacity(group.len(), GFP_KERNEL)?, &mut rooms.contents[..]);
    for (parcel, name) in group.iter().zip(rooms.names.iter_mut()) {
        let room;
        (room, rest) = rest.split_at_mut_checked(parcel.len as usize).ok_or(EFBIG)?;
        parcels.push(fetch(parcel, name, room)?, GFP_KERNEL)?;
    }
    filler.put_together(&parcels, |files| make_group(directory.inode(), &parcels, files))
}

#[inline(never)]
pub(crate) fn put(directory: &File, list: List) -> Result {
    let mut parcels = copy_list::<Parcel>(list, MAX_PARCELS)?;
    // The results go to the same memory. If that cannot be written, no file is to be made.
    copy_out(user_pointer(list.items)?, &parcels[..])?;
    let longest = parcels.iter().map(|parcel| parcel.len as usize).max().unwrap_or(0);
    let rooms = &mut Rooms {
        names: KVec::from_elem([0; MAX_NAME + 2], MAX_GROUP, GFP_KERNEL)?,
        contents: KVVec::from_elem(
            0,
            longest.saturating_mul(MAX_GROUP).min(MAX_PARCEL_BYTES),
            GFP_KERNEL,
        )?,
    };
    directory.with_filler(|filler| {
        for group in parcels.chunks_mut(MAX_GROUP) {
            let is_made = group.len() > 1
                && group.iter().all(|parcel| parcel.len as usize <= MOST_GROUPED_BYTES)
                && put_together(directory, filler, group, rooms).is_ok();
            for (parcel, name) in group.iter_mut().zip(rooms.names.iter_mut()) {
                let outcome = match is_made {
                    true => Ok(()),
                    false => fetch(parcel, name, &mut rooms.contents).and_then(|it| filler.put(it)),
                };
                parcel.result = result_of(outcome.map(|()| parcel.len.into()));
            }
            cond_resched();
        }
        Ok(())
    })?;
    copy_out(user_pointer(list.items)?, &parcels[..])
}

#[inline(never)]
pub(crate) fn get(directory: &File, list: List) -> Result {
    directory.inode().is_directory().then_some(()).ok_or(ENOTDIR)?;
    let (mut parcels, mut room) = (copy_list::<Parcel>(list, MAX_PARCELS)?, [0; MAX_NAME + 2]);
    for parcel in parcels.iter_mut() {
        let get = |name| directory.get(name, user_pointer(parcel.bytes)?, parcel.len as usize);
        parcel.result = result_of(name_of(parcel, &mut room).and_then(get));
        cond_resched();
    }
    copy_out(user_pointer(list.items)?, &parcels[..])
}
