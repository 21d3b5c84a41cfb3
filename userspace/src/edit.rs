// SPDX-License-Identifier: GPL-2.0

//! Removing and replacing the files of an image that is not mounted.

use crate::paths::{self, Component};
use anyhow::{ensure, Result};
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Attributes, Destination, FileKind, Filesystem, InodeNo, Link, Name, Timestamp,
};
use std::collections::HashSet;

/// Removes `name`, which stands for `file`, from `directory`. If that was the last name of the
/// file, its space is freed.
pub fn remove_link<P: Platform>(
    filesystem: &Filesystem<P>,
    directory: InodeNo,
    name: Name<'_>,
    file: &Attributes,
    now: Timestamp,
) -> grainfs_engine::Result {
    let link = Link {
        directory,
        name,
        file: file.number,
    };
    let removed = match file.kind {
        FileKind::Directory => filesystem.remove_directory(link, now),
        _ => filesystem.unlink(link, now),
    }?;
    delete_if_unlinked(filesystem, &removed.file)
}

fn delete_if_unlinked<P: Platform>(
    filesystem: &Filesystem<P>,
    file: &Attributes,
) -> grainfs_engine::Result {
    match file.links {
        0 => filesystem.delete(file.number),
        _ => Ok(()),
    }
}

/// Removes the entry `top` of `directory`, with all that is below it. Returns how many names that
/// were.
pub fn remove_tree<P: Platform>(
    filesystem: &Filesystem<P>,
    directory: InodeNo,
    top: Component,
    now: Timestamp,
) -> Result<u64> {
    let (mut left, mut removed) = (vec![(directory, top)], 0);
    let mut listed = HashSet::new();
    while let Some((directory, (name, number))) = left.pop() {
        let file = filesystem.attributes(number)?;
        // A directory is met twice: to list its entries, and to remove it once they are gone.
        if file.kind == FileKind::Directory && listed.insert(number) {
            ensure!(
                number != InodeNo::ROOT && filesystem.parent(number)? == directory,
                "a directory has two names; run fsck.grainfs"
            );
            left.push((directory, (name, number)));
            let below = paths::entries(filesystem, number)?;
            left.extend(below.into_iter().map(|entry| (number, entry)));
        } else {
            remove_link(filesystem, directory, Name::new(&name)?, &file, now)?;
            removed += 1;
        }
    }
    Ok(removed)
}

/// Has `make` build a file or a tree under a temporary name in `directory`, and then renames that
/// to `name`, over any file that is there. After an error, the directory is as it was.
pub fn replace<P: Platform, T>(
    filesystem: &Filesystem<P>,
    (directory, name): (InodeNo, Name<'_>),
    now: Timestamp,
    make: impl FnOnce((InodeNo, Name<'_>)) -> Result<T>,
) -> Result<T> {
    // The name has no randomness, so that an image stays reproducible.
    let mut temporary = Vec::new();
    for attempt in 0u64.. {
        temporary = format!(".grainfs-put-{attempt}").into_bytes();
        let is_free = paths::find(filesystem, directory, Name::new(&temporary)?)?.is_none();
        if is_free && temporary != name.as_bytes() {
            break;
        }
    }
    let temporary = Name::new(&temporary)?;
    let link = |name, file: Attributes| Link {
        directory,
        name,
        file: file.number,
    };
    let outcome = make((directory, temporary)).and_then(|made| {
        let source = link(temporary, filesystem.lookup(directory, temporary)?);
        let destination = match paths::find(filesystem, directory, name)? {
            Some(old) => Destination::Replace(link(name, old)),
            None => Destination::Vacant(directory, name),
        };
        if let Some(old) = filesystem.rename(source, destination, now)?.other {
            delete_if_unlinked(filesystem, &old)?;
        }
        Ok(made)
    });
    if outcome.is_err() {
        if let Ok(Some(part)) = paths::find(filesystem, directory, temporary) {
            // The first error is the one to report.
            let part = (temporary.as_bytes().to_vec(), part.number);
            _ = remove_tree(filesystem, directory, part, now);
        }
    }
    outcome
}
