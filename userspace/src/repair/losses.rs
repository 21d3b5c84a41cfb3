// SPDX-License-Identifier: GPL-2.0

//! Telling which files a repair could not keep as they were.

use crate::text::escaped;
use grainfs_engine::InodeNo;
use std::collections::HashMap;
use std::fmt;

/// The most bytes of a path that are shown.
const LONGEST_PATH: usize = 4096;

/// What a file has lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lost {
    /// The whole file, because its inode, or a symlink's target, was damaged.
    File,
    /// Some contents, because a part of the file map was damaged, or the data device does not have
    /// them.
    Contents,
    /// The record of an unfinished punch, collapse or insertion, which now stays half done.
    Order,
    /// The checksums of some contents on a chip. The contents are kept.
    Checksums,
    /// Some extended attributes.
    Xattrs,
    /// The owner, the mode and the extended attributes, because a directory's inode was damaged, or
    /// an inode may be forged.
    Attributes,
    /// For a directory, some entries.
    Entries,
    /// All of the file's names.
    Name,
    /// For the root directory, which stands for the filesystem: some limits or grace times.
    Quotas,
}

/// One loss of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    /// The file.
    pub inode: InodeNo,
    /// The file's path after the repair, or the path that it would have had. A file that is gone
    /// may have none.
    pub path: Option<Vec<u8>>,
    /// What the file has lost.
    pub lost: Lost,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{} (inode {})", escaped(path), self.inode)?,
            None => write!(f, "inode {}", self.inode)?,
        }
        f.write_str(match self.lost {
            Lost::File => " is lost",
            Lost::Contents => " has lost data, which gives an error until it is overwritten",
            Lost::Order => " has a half-done punch, collapse or insertion, so data is out of place",
            Lost::Checksums => " has lost checksums, so some of its data is now read unchecked",
            Lost::Xattrs => " has lost extended attributes",
            Lost::Attributes => " has lost its owner, mode and extended attributes",
            Lost::Entries => " has lost entries",
            Lost::Name => " has lost its name",
            Lost::Quotas => " has lost quota limits or grace times; compare repquota with a backup",
        })
    }
}

/// One name of each directory, and of each file that has lost something.
#[derive(Default)]
pub(super) struct Paths(HashMap<InodeNo, (InodeNo, Vec<u8>)>);

impl Paths {
    pub(super) fn add(&mut self, file: InodeNo, directory: InodeNo, name: &[u8]) {
        self.0
            .entry(file)
            .or_insert_with(|| (directory, name.to_vec()));
    }

    pub(super) fn of(&self, mut file: InodeNo) -> Option<Vec<u8>> {
        let (mut names, mut len) = (Vec::new(), 0);
        while file != InodeNo::ROOT && len < LONGEST_PATH {
            let (directory, name) = self.0.get(&file)?;
            names.push(name.as_slice());
            (file, len) = (*directory, len + name.len() + 1);
        }
        let start: &[u8] = if file == InodeNo::ROOT { b"/" } else { b".../" };
        names.reverse();
        Some([start, &names.join(&b'/')].concat())
    }
}
