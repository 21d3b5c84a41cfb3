// SPDX-License-Identifier: GPL-2.0

//! What clones, deduplications and snapshots do to the [`Model`], in which nothing is shared.

use super::operation::{join, File, Ranges, Subject};
use super::snapshot::Snapshot;
use super::{policy_of, Model};
use rustix::io::Errno;
use std::collections::BTreeMap;

impl Model {
    /// The bytes of the source of `ranges`, if the two ranges can be shared.
    fn shareable(&mut self, ranges: &Ranges) -> Result<Vec<u8>, Errno> {
        let Ranges { from, to, len, .. } = *ranges;
        let (source, target) = (self.id(&ranges.source)?, self.id(&ranges.target)?);
        let overlaps = source == target && from.abs_diff(to) < len;
        let (source, target) = (&self.files[&source], &self.files[&target]);
        let bytes = source.contents.get(from as usize..(from + len) as usize);
        let is_whole = len % 4096 == 0 || to + len >= target.contents.len() as u64;
        self.may_grow_anew = true;
        let is_valid = is_whole && !overlaps && policy_of(source) == policy_of(target);
        Ok(bytes.filter(|_| is_valid).ok_or(Errno::INVAL)?.to_vec())
    }

    pub(super) fn reflink(&mut self, ranges: &Ranges) -> Result<(), Errno> {
        let bytes = self.shareable(ranges)?;
        if !bytes.is_empty() {
            self.write(&ranges.target, ranges.to, &bytes)?;
        }
        Ok(())
    }

    pub(super) fn dedupe(&mut self, ranges: &Ranges) -> Result<(), Errno> {
        let (bytes, to) = (self.shareable(ranges)?, ranges.to as usize);
        match self.contents(&ranges.target).get(to..to + bytes.len()) {
            None => Err(Errno::INVAL),
            Some(its) if its == bytes => Ok(()),
            Some(_) => Err(Errno::BADE),
        }
    }

    /// Takes over what a clone of `ranges` that has run out of space has left in `subject`, which
    /// must be a prefix of all that it would have done.
    pub(super) fn follow_partial_clone(&mut self, subject: &impl Subject, ranges: &Ranges) {
        let path = match &ranges.target {
            File::Named(path) => path.clone(),
            File::Open(index) => Snapshot::open_path(*index),
        };
        let found = subject.snapshot().0.remove(&path).unwrap().0.contents;
        let old = self.contents(&ranges.target).to_vec();
        self.reflink(ranges).unwrap();
        let new = &mut self.state(&ranges.target).unwrap().contents;
        let done = found.iter().zip(&*new).take_while(|(a, b)| a == b).count();
        let is_prefix = found.len() >= old.len() && found[done..] == old[done.min(old.len())..];
        assert!(is_prefix, "{ranges:?} has left other bytes than a prefix");
        *new = found;
    }

    pub(super) fn copy_tree(&mut self, from: &str, to: &str) -> Result<(), Errno> {
        if !self.is_directory(self.find(from)?) {
            return Err(Errno::NOTDIR);
        }
        let inside = |(path, &id): (&String, _)| match from {
            "" => Some((path.clone(), id)),
            _ if path == from => Some((String::new(), id)),
            _ => Some((path.strip_prefix(from)?.strip_prefix('/')?.to_owned(), id)),
        };
        let (tree, mut copies) = (
            Vec::from_iter(self.paths.iter().filter_map(inside)),
            BTreeMap::new(),
        );
        self.add(to, self.next)?;
        for (rest, id) in tree {
            let mut state = self.files[&id].clone();
            if rest.is_empty() {
                // The contents of the root stand for the label.
                state.contents.clear();
            }
            let copy = *copies.entry(id).or_insert_with(|| self.make(state));
            let path = if rest.is_empty() {
                to.to_owned()
            } else {
                join(to, &rest)
            };
            self.paths.insert(path, copy);
        }
        self.may_grow_anew = true;
        Ok(())
    }
}
