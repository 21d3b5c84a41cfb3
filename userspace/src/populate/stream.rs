// SPDX-License-Identifier: GPL-2.0

//! Making a regular file of all the bytes of a pipe.

use super::builder::{Builder, Owner, Stamps, PIECE};
use crate::paths;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Attributes, Changes, FileKind, Filesystem, InodeNo, Name, NewContent};
use std::io::Read;

/// Copies `input` to the new `name` in `directory`, which is to replace any `old` regular file,
/// and so gets its mode, its owner and its extended attributes.
pub(crate) fn copy_stream<P: Platform>(
    filesystem: &Filesystem<P>,
    mut input: impl Read,
    (directory, name): (InodeNo, Name<'_>),
    old: Option<Attributes>,
    stamps: Stamps,
) -> anyhow::Result<()> {
    let owner = stamps.owner.or(old.map(|old| Owner {
        uid: old.uid,
        gid: old.gid,
    }));
    let mut builder = Builder::new(filesystem, Stamps { owner, ..stamps });
    let file = builder.create(directory, name, NewContent::Regular)?;
    let xattrs = old
        .map(|old| paths::xattrs(filesystem, old.number))
        .transpose()?;
    // As after any write, the new contents do not get the capabilities of the old.
    for (name, value) in xattrs
        .iter()
        .flatten()
        .filter(|(name, _)| name != b"security.capability")
    {
        builder.set_xattr(file, FileKind::Regular, name, value)?;
    }
    let (mut piece, mut size) = (Vec::new(), 0);
    while input.by_ref().take(PIECE).read_to_end(&mut piece)? > 0 {
        builder.write(file, size, &piece)?;
        size += piece.len() as u64;
        piece.clear();
    }
    builder.close(file, size)?;
    let changes = Changes {
        permissions: Some(old.map_or(0o644, |old| old.permissions)),
        ..Changes::default()
    };
    filesystem.set_attributes(file, &changes)?;
    Ok(())
}
