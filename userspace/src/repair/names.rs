// SPDX-License-Identifier: GPL-2.0

//! Making the directories one tree that names every file, and nothing else.

use super::files::{File, Files, Trees};
use super::lanes::lane_of;
use super::losses::{Lost, Paths};
use super::tree::{item, Tree};
use super::Site;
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
    links: HashMap<InodeNo, u16>,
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
    let is_directory = |file: &&mut File| file.inode.kind() == FileKind::Directory;
    let directories = files
        .all
        .values_mut()
        .filter(is_directory)
        .filter_map(|file| Some((file.inode.number, file.trees.take()?)));
    let (directories, links) = (directories.collect(), HashMap::from([(InodeNo::ROOT, 1)]));
    let mut names = Names {
        files,
        directories,
        links,
        paths: Paths::default(),
        now,
    };
    names.revive_directories(site);
    let parents = names.choose_parents();
    names.drop_wrong_entries(site, &parents);
    names.name_the_lost(site)?;
    Ok(names.finish())
}

impl Names<'_> {
    fn make_directory(&mut self, number: InodeNo, permissions: u16, trees: Trees) {
        let new = NewFile {
            content: NewContent::Directory,
            permissions,
            uid: 0,
            gid: 0,
            xattrs: &[],
        };
        let inode = new.inode(number, 0, InodeNo::ROOT, self.now);
        self.files.all.insert(
            number,
            File {
                inode,
                slot: None,
                replica: None,
                trees: None,
            },
        );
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
            .filter(|number| !self.files.all.contains_key(number));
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
    fn choose_parents(&self) -> HashMap<InodeNo, InodeNo> {
        let mut parents = HashMap::new();
        for (&number, trees) in &self.directories {
            for entry in entries(number, trees) {
                if let Some(Body::Directory(child)) =
                    self.files.all.get(&entry.inode).map(|file| file.inode.body)
                {
                    let parent = parents.entry(entry.inode).or_insert(number);
                    *parent = if child.parent == number {
                        number
                    } else {
                        *parent
                    };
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
        parents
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
            let mut seen = HashSet::new();
            trees.entries.retain(site, |_, bytes| {
                let Ok(DirEntry { name, inode, .. }) = DirEntry::decode(bytes, number) else {
                    return false;
                };
                let Some(kind) = self.files.all.get(&inode).map(|file| file.inode.kind()) else {
                    self.paths.add(inode, number, name.as_bytes());
                    self.files.losses.insert((inode, Lost::File));
                    return false;
                };
                let (links, is_directory) = (
                    self.links.entry(inode).or_default(),
                    kind == FileKind::Directory,
                );
                let may_name = if is_directory {
                    *links == 0 && parents.get(&inode) == Some(&number)
                } else {
                    *links < MAX_LINKS
                };
                if !may_name || !seen.insert(name.as_bytes().to_vec()) {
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
                kind: self.files.all[&inode].inode.kind(),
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
            !self.files.all.contains_key(number)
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
        let has_entries = |number| {
            self.directories
                .get(number)
                .is_some_and(|trees| trees.entries.items().next().is_some())
        };
        let unnamed = self
            .files
            .all
            .iter()
            .filter(|(number, _)| self.links.get(number).is_none_or(|&links| links == 0));
        let lost = unnamed.filter(|(number, file)| file.inode.links > 0 || has_entries(*number));
        let lost: Vec<(String, InodeNo)> = lost
            .map(|(&number, _)| (format!("#{number}"), number))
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
    fn finish(self) -> Paths {
        let (Files { all, losses, .. }, mut parents) =
            (self.files, HashMap::from([(InodeNo::ROOT, InodeNo::ROOT)]));
        for (&number, trees) in &self.directories {
            parents.extend(
                entries(number, trees)
                    .filter(|entry| entry.kind == FileKind::Directory)
                    .map(|entry| (entry.inode, number)),
            );
        }
        let mut directories = self.directories;
        for (
            &number,
            File {
                inode, trees: own, ..
            },
        ) in all.iter_mut()
        {
            inode.links = self.links.get(&number).copied().unwrap_or(0);
            if let (Body::Directory(directory), Some(trees)) =
                (&mut inode.body, directories.remove(&number))
            {
                inode.size = entries(number, &trees)
                    .map(|entry| entry.size() as u64)
                    .sum();
                directory.subdirectories = entries(number, &trees)
                    .filter(|entry| entry.kind == FileKind::Directory)
                    .count() as u64;
                directory.parent = parents.get(&number).copied().unwrap_or(directory.parent);
                *own = Some(trees);
            }
        }
        losses.retain(|(number, lost)| *lost != Lost::File || !all.contains_key(number));
        self.paths
    }
}
