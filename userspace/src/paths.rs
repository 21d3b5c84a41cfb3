// SPDX-License-Identifier: GPL-2.0

//! Finding a file in an image by its path, and reading its entries, its target and its attributes.
//!
//! A path is resolved as after a chroot: it starts at the image's root, with or without a leading
//! slash, and neither `..` nor a symlink can lead out.

use crate::text::escaped;
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::format::{MAX_TARGET, MAX_XATTR_VALUE};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Attributes, Error, FileKind, Filesystem, InodeNo, Name, XattrName};

/// The most symlinks in one path, which is the limit that Linux has.
const MOST_SYMLINKS: usize = 40;

/// What a path stands for if its last name is a symlink.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastLink {
    /// The file that the symlink leads to.
    Follow,
    /// The symlink itself, unless the path ends in a slash.
    Keep,
}

/// Makes a missing directory with a name, in a directory.
pub type MakeDirectory<'a> = &'a dyn Fn(InodeNo, Name<'_>) -> grainfs_engine::Result<InodeNo>;

/// One name on the way to a file, and the file that it names.
pub type Component = (Vec<u8>, InodeNo);

/// Where a path leads.
pub struct Place {
    /// The directories on the way, without the root and without detours.
    pub ancestors: Vec<Component>,
    /// The last name. The root has none.
    pub name: Option<Vec<u8>>,
    /// The file, unless the last name is not in its directory.
    pub file: Option<Attributes>,
}

impl Place {
    /// The directory that holds the last name.
    pub fn directory(&self) -> InodeNo {
        innermost(&self.ancestors)
    }

    /// The file, which must exist.
    pub fn existing(&self) -> Result<Attributes> {
        Ok(self.file.ok_or(Error::NotFound)?)
    }
}

fn innermost(directories: &[Component]) -> InodeNo {
    directories.last().map_or(InodeNo::ROOT, |&(_, it)| it)
}

/// Splits `path` into its names, with the first one last. Empty names and `.` are left out.
fn names_in_reverse(path: &[u8]) -> impl Iterator<Item = Vec<u8>> + '_ {
    path.rsplit(|&byte| byte == b'/')
        .filter(|name| !matches!(*name, b"" | b"."))
        .map(<[u8]>::to_vec)
}

/// Returns the file that `name` stands for in `directory`, if there is one.
pub fn find<P: Platform>(
    filesystem: &Filesystem<P>,
    directory: InodeNo,
    name: Name<'_>,
) -> grainfs_engine::Result<Option<Attributes>> {
    match filesystem.lookup(directory, name) {
        Err(Error::NotFound) => Ok(None),
        found => found.map(Some),
    }
}

/// Returns the target of `symlink`.
pub fn read_link<P: Platform>(
    filesystem: &Filesystem<P>,
    symlink: InodeNo,
) -> grainfs_engine::Result<Vec<u8>> {
    Ok(filesystem
        .read_link(symlink, &mut [0; MAX_TARGET])?
        .to_vec())
}

/// Returns the names in `directory` with their files, sorted by name.
pub fn entries<P: Platform>(
    filesystem: &Filesystem<P>,
    directory: InodeNo,
) -> grainfs_engine::Result<Vec<Component>> {
    let mut entries = Vec::new();
    filesystem.read_directory(directory, 0, |entry| {
        entries.push((entry.name.as_bytes().to_vec(), entry.file));
        true
    })?;
    entries.sort_unstable();
    Ok(entries)
}

/// The name and the value of an extended attribute.
pub type Xattr = (Vec<u8>, Vec<u8>);

/// Returns the extended attributes of `file`, sorted by name.
pub fn xattrs<P: Platform>(
    filesystem: &Filesystem<P>,
    file: InodeNo,
) -> grainfs_engine::Result<Vec<Xattr>> {
    let (mut names, mut room) = (Vec::new(), vec![0; MAX_XATTR_VALUE]);
    filesystem.list_xattrs(file, |name| {
        names.push(name.as_bytes().to_owned());
        Ok(())
    })?;
    names.sort_unstable();
    let with_value = |name: Vec<u8>| {
        let len = filesystem.xattr(file, XattrName::new(&name)?, Some(&mut room))?;
        Ok((name, room[..len].to_vec()))
    };
    names.into_iter().map(with_value).collect()
}

/// Follows `path`. A missing directory on the way is an error, unless `make` is given.
pub fn locate<P: Platform>(
    filesystem: &Filesystem<P>,
    path: &[u8],
    last: LastLink,
    make: Option<MakeDirectory<'_>>,
) -> Result<Place> {
    let mut left: Vec<_> = names_in_reverse(path).collect();
    let (mut ancestors, mut symlinks) = (Vec::new(), 0);
    while let Some(name) = left.pop() {
        if name == b".." {
            ancestors.pop();
            continue;
        }
        let (directory, is_last) = (innermost(&ancestors), left.is_empty());
        let file = find(filesystem, directory, Name::new(&name)?)?;
        let next = match (file, make) {
            (Some(link), _)
                if link.kind == FileKind::Symlink && (!is_last || last == LastLink::Follow) =>
            {
                symlinks += 1;
                ensure!(symlinks <= MOST_SYMLINKS, "its path has too many symlinks");
                let target = read_link(filesystem, link.number)?;
                left.extend(names_in_reverse(&target));
                if target.starts_with(b"/") {
                    ancestors.clear();
                }
                continue;
            }
            _ if is_last => {
                return Ok(Place {
                    ancestors,
                    name: Some(name),
                    file,
                })
            }
            (Some(file), _) if file.kind == FileKind::Directory => file.number,
            (Some(_), _) => bail!(Error::NotDirectory),
            (None, Some(make)) => make(directory, Name::new(&name)?)?,
            (None, None) => bail!(Error::NotFound),
        };
        ancestors.push((name, next));
    }
    let file = Some(filesystem.attributes(innermost(&ancestors))?);
    Ok(Place {
        name: ancestors.pop().map(|(name, _)| name),
        ancestors,
        file,
    })
}

/// Follows `path`, which a user has typed, to a file that must exist. An error names the path.
pub fn resolve<P: Platform>(
    filesystem: &Filesystem<P>,
    path: &[u8],
    last: LastLink,
) -> Result<(Place, Attributes)> {
    let needs_directory = path.ends_with(b"/") || path.ends_with(b"/.");
    let last = if needs_directory {
        LastLink::Follow
    } else {
        last
    };
    let follow = || {
        ensure!(!path.is_empty(), "a path is empty; the root is /");
        let place = locate(filesystem, path, last, None)?;
        let file = place.existing()?;
        if needs_directory && file.kind != FileKind::Directory {
            bail!(Error::NotDirectory);
        }
        Ok((place, file))
    };
    follow().with_context(|| escaped(path))
}
