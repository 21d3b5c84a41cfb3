// SPDX-License-Identifier: GPL-2.0

//! The operations on inodes: lookup, creation, links, renames and attributes.

#![forbid(unsafe_code)]

use crate::convert::{errno, now_for, number, shown_flags, state, stored_flags, time, timestamp};
use crate::inode_data::update_stat;
use crate::room::call_with_room;
use crate::wake::call_to_read;
use crate::{call, mapping, policy, Engine, Grainfs, Inode, SuperBlock};
use engine::{
    Attributes, Changed, Destination, FileKind, InodeNo, Link, Name, NewContent, NewFile, Renamed,
    XattrChange, XattrName,
};
use kernel::sync::aref::ARef;
use vfs::prelude::*;
use vfs::{
    trace, Changes, Extent, Extra, InodeState, Listing, NewInode, Project, RenameMode, Time,
};

/// Returns the inode `file`, which must have `generation` if one is given. The attributes are read
/// while the inode is locked as new, so they cannot be stale. A file without a link is found only
/// while it is open.
pub(crate) fn load(sb: &SuperBlock, file: InodeNo, generation: Option<u32>) -> Result<ARef<Inode>> {
    let is_it = |its: u32| generation.is_none_or(|generation| generation == its);
    let mut is_unpacked = false;
    let inode = sb.inode(file.0, |data| {
        match call(sb, |engine| engine.attributes_and_cache(file, &data.stat)) {
            Ok(found) if found.links > 0 && is_it(found.generation) => {
                is_unpacked = found.unpacked;
                Ok(state(&found))
            }
            Err(error) if error != ENOENT => Err(error),
            _ => Err(ESTALE),
        }
    })?;
    if is_unpacked {
        inode.data().history.set_loose(true);
    }
    is_it(inode.generation()).then_some(inode).ok_or(ESTALE)
}

/// Calls `make` with the engine's form of `new`.
fn with_new_file<T>(new: &NewInode<'_>, make: impl FnOnce(&NewFile<'_>) -> Result<T>) -> Result<T> {
    let content = match FileKind::of_mode(new.mode).ok_or(EINVAL)? {
        FileKind::Regular => NewContent::Regular,
        FileKind::Directory => NewContent::Directory,
        FileKind::Symlink => NewContent::Symlink(new.target),
        kind => NewContent::Special {
            kind,
            device: new.device,
        },
    };
    let mut xattrs = KVec::new();
    for (name, value) in new.xattrs {
        xattrs.push(
            (XattrName::new(name).map_err(errno)?, value.as_slice()),
            GFP_KERNEL,
        )?;
    }
    make(&NewFile {
        content,
        permissions: new.mode,
        uid: new.uid,
        gid: new.gid,
        xattrs: &xattrs,
    })
}

fn link<'a>(directory: &Inode, name: &'a [u8], file: &Inode) -> Result<Link<'a>> {
    link_to(directory, name, number(file))
}

pub(crate) fn link_to<'a>(directory: &Inode, name: &'a [u8], file: InodeNo) -> Result<Link<'a>> {
    Ok(Link {
        directory: number(directory),
        name: Name::new(name).map_err(errno)?,
        file,
    })
}

/// Gives `follow` the value of a successful `outcome` where it is. The attributes that the engine
/// returns are large, and each layer that passed them on would copy them.
#[inline(always)]
fn in_place<T, R>(outcome: &engine::Result<T>, follow: impl FnOnce(&T) -> R) -> engine::Result<R> {
    outcome.as_ref().map(follow).map_err(|&error| error)
}

pub(crate) fn update_directory(engine: &Engine, directory: &Inode, attributes: &Attributes) {
    let state = state(attributes);
    directory.set_contents(&state);
    directory.set_link_count(state.links);
    update_stat(engine, directory);
}

fn update_link(engine: &Engine, directory: &Inode, file: &Inode, changed: &Changed) {
    update_directory(engine, directory, &changed.directory);
    file.set_links(&state(&changed.file));
}

#[inline(never)]
fn engine_changes(inode: &Inode, changes: &Changes<'_>) -> Result<engine::Changes> {
    Ok(engine::Changes {
        permissions: changes.mode,
        uid: changes.uid,
        gid: changes.gid,
        size: changes.size,
        accessed: changes.accessed.map(timestamp),
        modified: changes.modified.map(timestamp),
        changed: changes.changed.map(timestamp),
        flags: changes
            .flags
            .map(|wanted| stored_flags(inode, wanted))
            .transpose()?,
    })
}

/// Fails if `inode` is some other file of the same number, which only corruption can bring about.
fn check_identity(inode: ARef<Inode>, file: &Attributes) -> Result<ARef<Inode>> {
    if inode.generation() == file.generation && FileKind::of_mode(inode.mode()) == Some(file.kind) {
        return Ok(inode);
    }
    call(inode.super_block(), |_| {
        Err(engine::Structure::Inode(file.number).invalid("its number is used twice"))
    })
}

impl vfs::InodeOperations for Grainfs {
    fn lookup(directory: &Inode, name: &[u8], creating: bool) -> Result<Option<ARef<Inode>>> {
        trace::lookup(directory, name);
        let sb = directory.super_block();
        let lookup = if creating {
            Engine::lookup_for_creation
        } else {
            Engine::lookup
        };
        let found = call_to_read(sb, |engine| {
            lookup(engine, number(directory), Name::new(name)?)
        });
        match found {
            Ok(file) => check_identity(load(sb, file.number, None)?, &file).map(Some),
            Err(error) if error == ENOENT => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn list(directory: &Inode, listing: &mut Listing<'_>) -> Result {
        trace::readdir(directory.super_block(), directory.number());
        let finished = call_to_read(directory.super_block(), |engine| {
            engine.read_directory(number(directory), listing.position(), |entry| {
                listing.emit(
                    entry.position,
                    entry.name.as_bytes(),
                    entry.file.0,
                    entry.kind.mode(0),
                )
            })
        })?;
        if finished {
            listing.finish();
        }
        Ok(())
    }

    fn create(
        directory: &Inode,
        name: Option<&[u8]>,
        new: &NewInode<'_>,
    ) -> Result<(u64, InodeState)> {
        trace::create(directory, name.unwrap_or_default());
        let (sb, now) = (directory.super_block(), timestamp(directory.now()));
        let describe = |file: &Attributes| (file.number.0, state(file));
        let mut described = None;
        with_new_file(new, |new| {
            call_with_room(sb, |engine| {
                let follow = |made: &Changed| {
                    update_directory(engine, directory, &made.directory);
                    describe(&made.file)
                };
                described = Some(match name {
                    Some(name) => in_place(
                        &engine.create(number(directory), Name::new(name)?, new, now),
                        follow,
                    ),
                    None => in_place(
                        &engine.create_unnamed(number(directory), new, now),
                        describe,
                    ),
                }?);
                Ok(())
            })
        })?;
        directory.end_change()?;
        described.ok_or(EIO)
    }

    fn by_handle(sb: &SuperBlock, number: u64, generation: u32) -> Result<ARef<Inode>> {
        load(sb, InodeNo(number), Some(generation))
    }

    fn parent(directory: &Inode) -> Result<ARef<Inode>> {
        let sb = directory.super_block();
        directory.is_linked().then_some(()).ok_or(ENOENT)?;
        load(
            sb,
            call(sb, |engine| engine.parent(number(directory)))?,
            None,
        )
    }

    fn extents(
        inode: &Inode,
        of_xattrs: bool,
        offset: u64,
        emit: &mut dyn FnMut(Extent) -> Result<bool>,
    ) -> Result {
        mapping::extents(inode, of_xattrs, offset, emit)
    }

    fn link(directory: &Inode, name: &[u8], file: &Inode) -> Result {
        trace::link(directory, name);
        let (link, now) = (link(directory, name, file)?, now_for([directory, file]));
        call_with_room(directory.super_block(), |engine| {
            in_place(&engine.link_unnamed(link, now), |changed| {
                update_link(engine, directory, file, changed)
            })
        })?;
        directory.end_change()
    }

    fn unlink(directory: &Inode, name: &[u8], file: &Inode) -> Result {
        trace::unlink(directory, name);
        let (link, now) = (link(directory, name, file)?, now_for([directory, file]));
        call(directory.super_block(), |engine| {
            let outcome = match file.is_directory() {
                true => engine.remove_directory(link, now),
                false => engine.unlink(link, now),
            };
            in_place(&outcome, |changed| {
                update_link(engine, directory, file, changed)
            })
        })?;
        directory.end_change()
    }

    fn rename(
        from: (&Inode, &[u8]),
        to: (&Inode, &[u8]),
        file: &Inode,
        other: Option<&Inode>,
        mode: RenameMode<'_>,
    ) -> Result {
        trace::rename_from(from.0, from.1);
        trace::rename_to(to.0, to.1);
        let destination = match (other, mode) {
            (None, _) => Destination::Vacant(number(to.0), Name::new(to.1).map_err(errno)?),
            (Some(other), RenameMode::Replace(_)) => Destination::Replace(link(to.0, to.1, other)?),
            (Some(other), RenameMode::Exchange) => Destination::Exchange(link(to.0, to.1, other)?),
        };
        let (source, now) = (
            link(from.0, from.1, file)?,
            now_for([from.0, to.0, file, other.unwrap_or(file)]),
        );
        let follow = |engine: &Engine, renamed: &Renamed| {
            update_directory(engine, from.0, &renamed.from);
            if !core::ptr::eq(from.0, to.0) {
                update_directory(engine, to.0, &renamed.to);
            }
            // The VFS does not lock a directory that keeps its parent, so the link count that the
            // rename returned may be stale. Only the change time is copied.
            file.set_changed(time(renamed.file.changed));
            match (other.zip(renamed.other.as_ref()), mode) {
                (Some((other, attributes)), RenameMode::Replace(_)) => {
                    other.set_links(&state(attributes))
                }
                (Some((other, attributes)), RenameMode::Exchange) => {
                    other.set_changed(time(attributes.changed))
                }
                (None, _) => {}
            }
        };
        let rename = |whiteout: Option<&NewFile<'_>>| {
            call_with_room(file.super_block(), |engine| {
                in_place(
                    &engine.rename_leaving(source, destination, whiteout, now),
                    |renamed| follow(engine, renamed),
                )
            })
        };
        match mode {
            RenameMode::Replace(Some(whiteout)) => with_new_file(whiteout, |new| rename(Some(new))),
            _ => rename(None),
        }?;
        from.0.end_change().and_then(|()| to.0.end_change())
    }

    fn delete(sb: &SuperBlock, number: u64) {
        trace::delete(sb, number);
        // If either call fails, the file stays an orphan, and the next mount tries again.
        if sb
            .if_writable(|| call(sb, |engine| engine.delete(InodeNo(number))))
            .is_none()
        {
            _ = call(sb, |engine| engine.postpone_deletion(InodeNo(number)));
            sb.start_background();
        }
    }

    fn read_link(symlink: &Inode, target: &mut [u8]) -> Result {
        call(symlink.super_block(), |engine| {
            engine.read_link(number(symlink), target).map(drop)
        })
    }

    #[inline(always)]
    fn extra(inode: &Inode) -> Result<Extra> {
        let stat = call(inode.super_block(), |engine| {
            engine.stat(number(inode), &inode.data().stat)
        })?;
        Ok(Extra {
            allocated: stat.shown_bytes(),
            flags: shown_flags(stat),
        })
    }

    fn change(inode: &Inode, changes: &Changes<'_>) -> Result {
        trace::setattr(inode.super_block(), inode.number());
        let (acl, wanted_flags, changes) =
            (changes.acl, changes.flags, engine_changes(inode, changes)?);
        let method = wanted_flags.map(|wanted| policy::compression_for(inode, wanted));
        if let Some(method) = method.transpose()?.flatten() {
            return policy::set_compression(inode, method, &changes);
        }
        let outcome = call(inode.super_block(), |engine| match acl {
            Some((name, value)) => {
                let acl = XattrChange {
                    name: XattrName::new(name)?,
                    value: Some(value),
                    exists: None,
                };
                engine.set_xattr(number(inode), acl, &changes)
            }
            None => engine.set_attributes(number(inode), &changes),
        });
        if changes.size.is_some() {
            resized(inode, outcome)?;
        } else {
            outcome?;
        }
        inode.end_change()
    }

    fn project(inode: &Inode) -> Result<Project> {
        let engine::Project { id, is_inherited } =
            call(inode.super_block(), |engine| engine.project(number(inode)))?;
        Ok(Project { id, is_inherited })
    }

    fn set_project(inode: &Inode, Project { id, is_inherited }: Project, now: Time) -> Result {
        trace::setattr(inode.super_block(), inode.number());
        let project = engine::Project { id, is_inherited };
        call_with_room(inode.super_block(), |engine| {
            engine.set_project(number(inode), project, timestamp(now))
        })?;
        inode.end_change()
    }

    fn accessed(inode: &Inode, time: Time) -> Result {
        trace::setattr(inode.super_block(), inode.number());
        call(inode.super_block(), |engine| {
            engine.set_accessed(number(inode), timestamp(time))
        })
    }
}

/// Copies the file's size and times into the inode in memory after a call that ended with
/// `outcome`. A call that failed can have changed them too, so they are then read from the engine.
#[inline(never)]
pub(crate) fn resized(file: &Inode, outcome: Result<Attributes>) -> Result {
    let attributes =
        outcome.or_else(|_| call(file.super_block(), |engine| engine.attributes(number(file))))?;
    file.set_contents(&state(&attributes));
    update_stat(&file.super_block().data().engine(), file);
    outcome.map(drop)
}
