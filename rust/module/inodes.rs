// SPDX-License-Identifier: GPL-2.0

//! Names and attributes.

#![forbid(unsafe_code)]

use crate::convert::{errno, number, state, time, timestamp};
use crate::{call, Grainfs, Inode, SuperBlock};
use engine::{
    Attributes, Changed, Destination, FileKind, InodeNo, Link, Name, NewContent, NewFile,
};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use vfs::{Changes, Extra, Listing, NewInode, RenameMode};

/// The inode `file`. Its attributes are read while it is locked as new, so they cannot be stale.
pub(crate) fn load(sb: &SuperBlock, file: InodeNo) -> Result<ARef<Inode>> {
    sb.inode(file.0, || Ok(state(&call(sb, |engine| engine.attributes(file))?)))
}

fn link<'a>(directory: &Inode, name: &'a [u8], file: &Inode) -> Result<Link<'a>> {
    Ok(Link {
        directory: number(directory),
        name: Name::new(name).map_err(errno)?,
        file: number(file),
    })
}

fn update_directory(directory: &Inode, attributes: &Attributes) {
    directory.set_contents(&state(attributes));
    directory.set_links(&state(attributes));
}

fn update_link(directory: &Inode, file: &Inode, changed: &Changed) {
    update_directory(directory, &changed.directory);
    file.set_links(&state(&changed.file));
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
    fn lookup(directory: &Inode, name: &[u8]) -> Result<Option<ARef<Inode>>> {
        let sb = directory.super_block();
        match call(sb, |engine| engine.lookup(number(directory), Name::new(name)?)) {
            Ok(file) => check_identity(load(sb, file.number)?, &file).map(Some),
            Err(error) if error == ENOENT => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn list(directory: &Inode, listing: &mut Listing<'_>) -> Result {
        let finished = call(directory.super_block(), |engine| {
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

    fn create(directory: &Inode, name: &[u8], new: &NewInode<'_>) -> Result<ARef<Inode>> {
        let content = match FileKind::of_mode(new.mode).ok_or(EINVAL)? {
            FileKind::Regular => NewContent::Regular,
            FileKind::Directory => NewContent::Directory,
            FileKind::Symlink => NewContent::Symlink(new.target),
            kind => NewContent::Special { kind, device: new.device },
        };
        let new = NewFile { content, permissions: new.mode, uid: new.uid, gid: new.gid };
        let (sb, now) = (directory.super_block(), timestamp(directory.now()));
        let made =
            call(sb, |engine| engine.create(number(directory), Name::new(name)?, &new, now))?;
        update_directory(directory, &made.directory);
        check_identity(sb.inode(made.file.number.0, || Ok(state(&made.file)))?, &made.file)
    }

    fn link(directory: &Inode, name: &[u8], file: &Inode) -> Result {
        let (link, now) = (link(directory, name, file)?, timestamp(directory.now()));
        update_link(
            directory,
            file,
            &call(directory.super_block(), |engine| engine.link(link, now))?,
        );
        Ok(())
    }

    fn unlink(directory: &Inode, name: &[u8], file: &Inode) -> Result {
        let (link, now) = (link(directory, name, file)?, timestamp(directory.now()));
        let changed = call(directory.super_block(), |engine| match file.is_directory() {
            true => engine.remove_directory(link, now),
            false => engine.unlink(link, now),
        })?;
        update_link(directory, file, &changed);
        Ok(())
    }

    fn rename(
        from: (&Inode, &[u8]),
        to: (&Inode, &[u8]),
        file: &Inode,
        other: Option<&Inode>,
        mode: RenameMode,
    ) -> Result {
        let destination = match (other, mode) {
            (None, _) => Destination::Vacant(number(to.0), Name::new(to.1).map_err(errno)?),
            (Some(other), RenameMode::Replace) => Destination::Replace(link(to.0, to.1, other)?),
            (Some(other), RenameMode::Exchange) => Destination::Exchange(link(to.0, to.1, other)?),
        };
        let (source, now) = (link(from.0, from.1, file)?, timestamp(file.now()));
        let renamed = call(file.super_block(), |engine| engine.rename(source, destination, now))?;
        update_directory(from.0, &renamed.from);
        update_directory(to.0, &renamed.to);
        // The VFS does not lock a directory that keeps its parent, so its links may have moved on.
        file.set_changed(time(renamed.file.changed));
        match (other.zip(renamed.other), mode) {
            (Some((other, attributes)), RenameMode::Replace) => {
                other.set_links(&state(&attributes))
            }
            (Some((other, attributes)), RenameMode::Exchange) => {
                other.set_changed(time(attributes.changed))
            }
            (None, _) => {}
        }
        Ok(())
    }

    fn delete(sb: &SuperBlock, number: u64) {
        // If it fails, the file stays an orphan, and the next mount tries again.
        _ = call(sb, |engine| engine.delete(InodeNo(number)));
    }

    fn read_link(symlink: &Inode, target: &mut [u8]) -> Result {
        call(symlink.super_block(), |engine| engine.read_link(number(symlink), target).map(drop))
    }

    fn extra(inode: &Inode) -> Result<Extra> {
        let file = call(inode.super_block(), |engine| engine.attributes(number(inode)))?;
        Ok(Extra { allocated: file.allocated, born: time(file.born) })
    }

    fn change(inode: &Inode, changes: &Changes) -> Result {
        let changes = engine::Changes {
            permissions: changes.mode,
            uid: changes.uid,
            gid: changes.gid,
            size: changes.size,
            accessed: changes.accessed.map(timestamp),
            modified: changes.modified.map(timestamp),
            changed: changes.changed.map(timestamp),
        };
        let sb = inode.super_block();
        let outcome = call(sb, |engine| engine.set_attributes(number(inode), &changes));
        if changes.size.is_some() {
            // The new size can stand even after an error.
            inode.set_contents(&state(
                &outcome.or_else(|_| call(sb, |engine| engine.attributes(number(inode))))?,
            ));
        }
        outcome.map(drop)
    }
}
