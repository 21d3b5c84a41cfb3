// SPDX-License-Identifier: GPL-2.0

//! Checking directory entries against inodes: links, kinds, parents, and a way to the root.

use super::Report;
use grainfs_engine::format::{Body, DirEntry, Inode};
use grainfs_engine::{FileKind, InodeNo};
use std::collections::{HashMap, HashSet};

struct Known {
    number: InodeNo,
    /// `None` for an inode that cannot be read, which has been reported already.
    kind: Option<FileKind>,
    links: u16,
    parent: Option<InodeNo>,
}

struct Named {
    file: InodeNo,
    kind: FileKind,
    directory: InodeNo,
}

/// The inodes and the entries that were found.
#[derive(Default)]
pub(super) struct Names {
    inodes: Vec<Known>,
    entries: Vec<Named>,
}

impl Names {
    pub(super) fn add_inode(&mut self, inode: &Inode) {
        let parent = match inode.body {
            Body::Directory(directory) if inode.links > 0 => Some(directory.parent),
            _ => None,
        };
        self.inodes.push(Known {
            number: inode.number,
            kind: Some(inode.kind()),
            links: inode.links,
            parent,
        });
    }

    pub(super) fn add_unreadable(&mut self, number: InodeNo) {
        self.inodes.push(Known {
            number,
            kind: None,
            links: 0,
            parent: None,
        });
    }

    pub(super) fn add_entry(&mut self, directory: InodeNo, entry: DirEntry<'_>) {
        self.entries.push(Named {
            file: entry.inode,
            kind: entry.kind,
            directory,
        });
    }

    pub(super) fn check(mut self, report: &mut Report) {
        self.inodes.sort_unstable_by_key(|inode| inode.number);
        self.entries.sort_unstable_by_key(|entry| entry.file);
        let mut found = vec![0u64; self.inodes.len()];
        for &Named {
            file,
            kind,
            directory,
        } in &self.entries
        {
            let Ok(index) = self
                .inodes
                .binary_search_by_key(&file, |inode| inode.number)
            else {
                report.problem(format_args!(
                    "directory {directory} names inode {file}, which is not there"
                ));
                continue;
            };
            found[index] += 1;
            if self.inodes[index].kind.is_some_and(|its| its != kind) {
                report.problem(format_args!(
                    "directory {directory} has the wrong type for inode {file}"
                ));
            }
            if let Some(parent) = self.inodes[index].parent {
                report.compare(
                    format_args!("the parent of directory {file}"),
                    parent,
                    directory,
                );
            }
        }
        for (inode, found) in self
            .inodes
            .iter()
            .zip(found)
            .filter(|(inode, _)| inode.kind.is_some())
        {
            let found = found + u64::from(inode.number == InodeNo::ROOT);
            report.compare(
                format_args!("the count of links of inode {}", inode.number),
                inode.links.into(),
                found,
            );
        }
        self.check_for_loops(report);
    }

    /// Reports each loop of directories. Once every directory is named exactly once, by its parent,
    /// only a loop can cut a directory off from the root.
    fn check_for_loops(&self, report: &mut Report) {
        let directories = self
            .inodes
            .iter()
            .filter_map(|inode| Some((inode.number, inode.parent?)));
        let parents: HashMap<InodeNo, InodeNo> = directories.clone().collect();
        let mut settled = HashSet::from([InodeNo::ROOT]);
        for (start, _) in directories {
            let (mut path, mut next) = (HashSet::new(), Some(start));
            while let Some(directory) = next.filter(|directory| !settled.contains(directory)) {
                if !path.insert(directory) {
                    report.problem(format_args!("directory {directory} is its own ancestor"));
                    break;
                }
                next = parents.get(&directory).copied();
            }
            settled.extend(path);
        }
    }
}
