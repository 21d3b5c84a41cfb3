// SPDX-License-Identifier: GPL-2.0

//! Checking directory entries against inodes: links, kinds, parents, and a way to the root.
//!
//! A filesystem can have many millions of files, so an inode is remembered in 8 bytes, and an entry
//! in 6.

use super::inode_map::InodeMap;
use super::Report;
use grainfs_engine::format::{Body, DirEntry, Inode};
use grainfs_engine::{FileKind, InodeNo};
use std::collections::{BTreeMap, HashSet};

/// The 40 bits of an inode number.
#[derive(Clone, Copy)]
struct ShortNo([u8; 5]);

impl ShortNo {
    fn new(number: InodeNo) -> Self {
        let [a, b, c, d, e, ..] = number.0.to_le_bytes();
        Self([a, b, c, d, e])
    }

    fn get(self) -> InodeNo {
        let [a, b, c, d, e] = self.0;
        InodeNo(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]))
    }
}

#[derive(Clone, Copy)]
struct Known {
    /// `None` for an inode that cannot be read, which has been reported already.
    kind: Option<FileKind>,
    links: u16,
    /// Whether its link stands for no entry.
    is_nameless: bool,
    /// How many of the entries that have been checked name it.
    names: u32,
}

struct Named {
    file: ShortNo,
    kind: FileKind,
}

/// The inodes and the entries that were found.
#[derive(Default)]
pub(super) struct Names {
    inodes: InodeMap<Known>,
    /// The parent that each directory with a name records.
    parents: BTreeMap<InodeNo, InodeNo>,
    entries: Vec<Named>,
    /// The directories that the `entries` belong to, in order, each with the number of its own.
    directories: Vec<(InodeNo, usize)>,
}

impl Names {
    pub(super) fn add_inode(&mut self, inode: &Inode) {
        if let (Body::Directory(directory), 1.., false) =
            (&inode.body, inode.links, inode.is_nameless)
        {
            self.parents.insert(inode.number, directory.parent);
        }
        self.add(
            inode.number,
            Some(inode.kind()),
            inode.links,
            inode.is_nameless,
        );
    }

    pub(super) fn add_unreadable(&mut self, number: InodeNo) {
        self.add(number, None, 0, false);
    }

    fn add(&mut self, number: InodeNo, kind: Option<FileKind>, links: u16, is_nameless: bool) {
        let names = u32::from(is_nameless && links > 0);
        self.inodes.insert(
            number,
            Known {
                kind,
                links,
                is_nameless,
                names,
            },
        );
    }

    pub(super) fn add_entry(&mut self, directory: InodeNo, entry: DirEntry<'_>) {
        match self.directories.last_mut() {
            Some((last, count)) if *last == directory => *count += 1,
            _ => self.directories.push((directory, 1)),
        }
        self.entries.push(Named {
            file: ShortNo::new(entry.inode),
            kind: entry.kind,
        });
    }

    pub(super) fn check(mut self, report: &mut Report) {
        let directories = std::mem::take(&mut self.directories)
            .into_iter()
            .flat_map(|(directory, count)| std::iter::repeat_n(directory, count));
        for (entry, directory) in std::mem::take(&mut self.entries).iter().zip(directories) {
            self.check_entry(directory, entry, report);
        }
        for (number, inode) in self.inodes.iter().filter(|(_, it)| it.kind.is_some()) {
            let found = u64::from(inode.names) + u64::from(number == InodeNo::ROOT);
            report.compare(
                format_args!("the count of links of inode {number}"),
                inode.links.into(),
                found,
            );
        }
        self.check_for_loops(report);
    }

    /// Compares `entry` of `directory` with its inode, and counts it among that inode's names.
    fn check_entry(&mut self, directory: InodeNo, entry: &Named, report: &mut Report) {
        let file = entry.file.get();
        let named = self.inodes.get_mut(file).filter(|it| !it.is_nameless);
        let Some(Known { kind, names, .. }) = named else {
            report.problem(format_args!(
                "directory {directory} names inode {file}, which is not there"
            ));
            return;
        };
        *names = names.saturating_add(1);
        if kind.is_some_and(|its| its != entry.kind) {
            report.problem(format_args!(
                "directory {directory} has the wrong type for inode {file}"
            ));
        }
        if *kind == Some(FileKind::Directory) {
            if let Some(&parent) = self.parents.get(&file) {
                report.compare(
                    format_args!("the parent of directory {file}"),
                    parent,
                    directory,
                );
            }
        }
    }

    /// Reports each loop of directories. Once every directory is named exactly once, by its parent,
    /// only a loop can cut a directory off from the root.
    fn check_for_loops(&self, report: &mut Report) {
        let mut settled = HashSet::from([InodeNo::ROOT]);
        for &start in self.parents.keys() {
            let (mut path, mut next) = (HashSet::new(), Some(start));
            while let Some(directory) = next.filter(|directory| !settled.contains(directory)) {
                if !path.insert(directory) {
                    report.problem(format_args!("directory {directory} is its own ancestor"));
                    break;
                }
                next = self.parents.get(&directory).copied();
            }
            settled.extend(path);
        }
    }
}
