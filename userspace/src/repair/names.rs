// SPDX-License-Identifier: GPL-2.0

//! Making the directories one tree that names every file, and nothing else.

use super::files::{Files, Trees};
use super::lanes::lane_of;
use super::losses::{Lost, Paths};
use super::tree::{item, Tree};
use super::Site;
use crate::check::duplicates::Duplicates;
use crate::check::inode_map::InodeMap;
use grainfs_engine::format::{Body, DirEntry, View, MAX_LINKS};
use grainfs_engine::{Error, FileKind, InodeNo, Name, NewContent, NewFile, Result, Timestamp};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

const LOST_AND_FOUND: &str = "lost+found";

struct Names<'a> {
    files: &'a mut Files,
    /// The trees of the directories, which are taken out of their files while the names are
    /// repaired.
    directories: BTreeMap<InodeNo, Box<Trees>>,
    /// How many entries name each file.
    links: InodeMap<u16>,
    paths: Paths,
    now: Timestamp,
}

fn entries(directory: InodeNo, trees: &Trees) -> impl Iterator<Item = DirEntry<'_>> {
    trees
        .entries
        .items()
        .flat_map(move |item| DirEntry::decode(item, directory))
}

/// Repairs the directories and the link counts. Returns the paths of the `files` that have lost
/// something, in this stage or an earlier one.
pub(super) fn reconnect(site: &mut Site<'_>, files: &mut Files, now: Timestamp) -> Result<Paths> {
    let (directories, others) = std::mem::take(&mut files.trees)
        .into_iter()
        .partition(|&(number, _)| files.inodes[number].kind == FileKind::Directory);
    files.trees = others;
    let mut links = InodeMap::default();
    links.insert(InodeNo::ROOT, 1);
    let mut names = Names {
        files,
        directories,
        links,
        paths: Paths::default(),
        now,
    };
    names.link_the_nameless();
    names.revive_directories(site);
    let parents = names.choose_parents(site)?;
    names.drop_wrong_entries(site, &parents);
    names.name_the_lost(site)?;
    names.finish(site)
}

impl Names<'_> {
    fn links_of(&self, number: InodeNo) -> u16 {
        self.links.get(number).copied().unwrap_or(0)
    }

    fn has_entries(&self, number: InodeNo) -> bool {
        let trees = self.directories.get(&number);
        trees.is_some_and(|trees| trees.entries.items().next().is_some())
    }

    /// Lets each holder and each unfinished snapshot keep the link that no entry stands for.
    fn link_the_nameless(&mut self) {
        for (number, outline) in self.files.inodes.iter().filter(|(_, it)| it.is_nameless) {
            let is_linked = outline.links > 0 || self.has_entries(number);
            self.links.insert(number, is_linked.into());
        }
    }

    fn make_directory(&mut self, number: InodeNo, permissions: u16, trees: Trees) {
        let new = NewFile {
            content: NewContent::Directory,
            permissions,
            uid: 0,
            gid: 0,
            xattrs: &[],
        };
        let inode = new.inode(number, 0, InodeNo::ROOT, self.now);
        self.files.inodes.add_changed(&inode, None);
        self.directories.insert(number, Box::new(trees));
    }

    /// Creates a new inode for the root if it has none, and for each lost directory that has leaves
    /// left.
    fn revive_directories(&mut self, site: &mut Site<'_>) {
        let superblock = &site.view.volume().superblock;
        let missing = site
            .old
            .owners()
            .chain([InodeNo::ROOT])
            .filter(|&number| !self.files.inodes.contains(number));
        for number in missing
            .filter(|&number| lane_of(number, superblock).is_some())
            .collect::<BTreeSet<_>>()
        {
            let mut trees = Trees::empty(number);
            trees.entries = Tree::salvage(site, number, None);
            if number == InodeNo::ROOT || trees.entries.searched {
                self.make_directory(
                    number,
                    if number == InodeNo::ROOT {
                        0o755
                    } else {
                        0o700
                    },
                    trees,
                );
                self.files.losses.insert((number, Lost::Attributes));
            }
        }
    }

    /// Chooses one parent for each directory, among the directories that name it. The parent that
    /// the directory's inode records is preferred. A loop of parents is cut.
    fn choose_parents(&self, site: &Site<'_>) -> Result<HashMap<InodeNo, InodeNo>> {
        let mut parents = HashMap::new();
        for (&number, trees) in &self.directories {
            for entry in entries(number, trees) {
                if !self.directories.contains_key(&entry.inode) {
                    continue;
                }
                let child = self.files.inodes.load(site.view, entry.inode)?;
                let parent = parents.entry(entry.inode).or_insert(number);
                if matches!(child.body, Body::Directory(child) if child.parent == number) {
                    *parent = number;
                }
            }
        }
        let mut reached_from = HashMap::new();
        for &start in self.directories.keys() {
            let mut next = Some(start);
            while let Some(directory) = next {
                next = match reached_from.insert(directory, start) {
                    None => parents.get(&directory).copied(),
                    Some(earlier) if earlier == start => parents.remove(&directory).and(None),
                    Some(_) => None,
                };
            }
        }
        Ok(parents)
    }

    fn drop_wrong_entries(&mut self, site: &mut Site<'_>, parents: &HashMap<InodeNo, InodeNo>) {
        let count = self.directories.len();
        let with_losses: HashSet<InodeNo> = self
            .files
            .losses
            .iter()
            .map(|&(number, _)| number)
            .collect();
        for (done, (&number, trees)) in self.directories.iter_mut().enumerate() {
            (site.progress)("Checking the directories", done, count);
            let mut duplicates = Duplicates::default();
            trees.entries.retain(site, |site, bytes| {
                let Ok(DirEntry { name, inode, .. }) = DirEntry::decode(bytes, number) else {
                    return false;
                };
                // An inode that has no name by its nature can have taken the number of the file
                // that had this one.
                let named = self
                    .files
                    .inodes
                    .get(inode)
                    .filter(|it| !it.is_dictionary && !it.is_nameless);
                let Some(kind) = named.map(|it| it.kind) else {
                    self.paths.add(inode, number, name.as_bytes());
                    self.files.losses.insert((inode, Lost::File));
                    return false;
                };
                let (links, is_directory) = (
                    self.links.get_or_insert(inode, 0),
                    kind == FileKind::Directory,
                );
                let may_name = if is_directory {
                    *links == 0 && parents.get(&inode) == Some(&number)
                } else {
                    *links < MAX_LINKS
                };
                if !may_name || !duplicates.admit(name, site.view.volume()) {
                    return false;
                }
                *links += 1;
                if is_directory || with_losses.contains(&inode) {
                    self.paths.add(inode, number, name.as_bytes());
                }
                item(|node| DirEntry { name, inode, kind }.splice_into(node, 0..0))
                    .map(|new| bytes.copy_from_slice(&new))
                    .is_ok()
            });
        }
    }

    /// Adds `files` to `directory` under their names. A name that is taken gets a number after it.
    fn add(
        &mut self,
        site: &mut Site<'_>,
        directory: InodeNo,
        files: Vec<(String, InodeNo)>,
    ) -> Result {
        let trees = self
            .directories
            .get_mut(&directory)
            .ok_or(Error::NotDirectory)?;
        let mut taken: HashSet<Vec<u8>> = entries(directory, trees)
            .map(|entry| entry.name.as_bytes().to_vec())
            .collect();
        let mut new = Vec::new();
        for (wanted, inode) in files {
            let mut name = wanted.clone();
            for suffix in 1.. {
                if taken.insert(name.clone().into_bytes()) {
                    break;
                }
                name = format!("{wanted}.{suffix}");
            }
            let entry = DirEntry {
                name: Name::new(name.as_bytes())?,
                inode,
                kind: self.files.inodes[inode].kind,
            };
            new.push(item(|node| entry.splice_into(node, 0..0))?);
            self.links.insert(inode, 1);
            self.paths.add(inode, directory, name.as_bytes());
        }
        trees.entries.insert(site, new);
        Ok(())
    }

    fn lost_and_found(&mut self, site: &mut Site<'_>) -> Result<InodeNo> {
        let is_it = |entry: &DirEntry<'_>| {
            entry.kind == FileKind::Directory && entry.name.as_bytes() == LOST_AND_FOUND.as_bytes()
        };
        if let Some(entry) = entries(InodeNo::ROOT, &self.directories[&InodeNo::ROOT]).find(is_it) {
            return Ok(entry.inode);
        }
        // Avoid the number of a lost file, which could still be in an entry if the repair is
        // interrupted.
        let is_unused = |number: &InodeNo| {
            !self.files.inodes.contains(*number)
                && !self.files.losses.contains(&(*number, Lost::File))
        };
        let number = (InodeNo::ROOT.0..)
            .map(InodeNo)
            .find(is_unused)
            .ok_or(Error::NoSpace)?;
        self.make_directory(number, 0o700, Trees::empty(number));
        self.files.leading = vec![InodeNo::ROOT, number];
        self.add(
            site,
            InodeNo::ROOT,
            vec![(LOST_AND_FOUND.to_owned(), number)],
        )
        .map(|()| number)
    }

    /// Puts each file that has no name, and is not being deleted, into `lost+found`.
    fn name_the_lost(&mut self, site: &mut Site<'_>) -> Result {
        let all = self.files.inodes.iter();
        let unnamed = all.filter(|&(number, _)| self.links_of(number) == 0);
        let lost =
            unnamed.filter(|&(number, outline)| outline.links > 0 || self.has_entries(number));
        let lost: Vec<(String, InodeNo)> = lost
            .map(|(number, _)| (format!("#{number}"), number))
            .collect();
        if lost.is_empty() {
            return Ok(());
        }
        self.files
            .losses
            .extend(lost.iter().map(|&(_, number)| (number, Lost::Name)));
        let directory = self.lost_and_found(site)?;
        self.add(site, directory, lost)
    }

    /// Sets each inode's link count and each directory's size, count of subdirectories and parent,
    /// and returns the directories' trees to their files.
    fn finish(mut self, site: &Site<'_>) -> Result<Paths> {
        let all = self.files.inodes.iter();
        let miscounted: Vec<(InodeNo, u16)> = all
            .filter(|&(number, outline)| outline.links != self.links_of(number))
            .map(|(number, _)| (number, self.links_of(number)))
            .collect();
        let Files { inodes, losses, .. } = self.files;
        for (number, links) in miscounted {
            inodes.edit(site.view, number, |inode| inode.links = links)?;
        }

        let subdirectories = |number, trees| {
            entries(number, trees).filter(|entry| entry.kind == FileKind::Directory)
        };
        let mut parents = HashMap::from([(InodeNo::ROOT, InodeNo::ROOT)]);
        for (&number, trees) in &self.directories {
            parents.extend(subdirectories(number, trees).map(|entry| (entry.inode, number)));
        }
        for (&number, trees) in &self.directories {
            inodes.edit(site.view, number, |inode| {
                let sizes = entries(number, trees).map(|entry| entry.size() as u64);
                inode.size = sizes.sum();
                if let Body::Directory(directory) = &mut inode.body {
                    directory.subdirectories = subdirectories(number, trees).count() as u64;
                    directory.parent = parents.get(&number).copied().unwrap_or(directory.parent);
                }
            })?;
        }
        losses.retain(|&(number, lost)| lost != Lost::File || !inodes.contains(number));
        self.files.trees.append(&mut self.directories);
        Ok(self.paths)
    }
}
