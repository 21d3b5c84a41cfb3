// SPDX-License-Identifier: GPL-2.0

//! All that a user can see of a filesystem, but for times and inode numbers.

use crate::model::operation::Path;
use grainfs_engine::FileKind;
use std::collections::{BTreeMap, HashMap};

#[derive(Clone, PartialEq, Eq)]
pub struct State {
    pub kind: FileKind,
    pub permissions: u16,
    pub owner: (u32, u32),
    pub links: u32,
    /// The bytes of a file, the target of a symlink, or for the root, the label.
    pub contents: Vec<u8>,
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

impl std::fmt::Debug for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            kind,
            permissions,
            owner,
            links,
            contents,
            xattrs,
        } = self;
        let xattrs: Vec<_> = xattrs
            .iter()
            .map(|(name, value)| (name, value.len()))
            .collect();
        write!(
            f,
            "{kind:?} {permissions:o} {owner:?}, {links} links, {} bytes, {xattrs:?}",
            contents.len()
        )
    }
}

/// Each path with its file's state and its file's first path. Open files are at `<index>`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Snapshot(pub BTreeMap<Path, (State, Path)>);

impl Snapshot {
    /// Takes each path with a number for its file.
    pub fn of(files: impl IntoIterator<Item = (Path, u64, State)>) -> Self {
        let sorted: BTreeMap<Path, (u64, State)> = files
            .into_iter()
            .map(|(path, id, state)| (path, (id, state)))
            .collect();
        let mut first = HashMap::new();
        let with_first = |(path, (id, state)): (Path, (u64, State))| {
            let first: &mut Path = first.entry(id).or_insert_with(|| path.clone());
            (path, (state, first.clone()))
        };
        Self(sorted.into_iter().map(with_first).collect())
    }

    /// What it would be with `directory` as the root. No link may lead out of that.
    pub fn below(&self, directory: &str) -> Self {
        let inside = |path: &Path| match path.strip_prefix(directory)? {
            "" => Some(Path::new()),
            rest => rest.strip_prefix('/').map(str::to_owned),
        };
        Self(
            self.0
                .iter()
                .filter_map(|(path, (state, first))| {
                    Some((inside(path)?, (state.clone(), inside(first)?)))
                })
                .collect(),
        )
    }

    pub fn open_path(index: usize) -> Path {
        format!("<{index}>")
    }

    /// The first way in which it differs from `expected`.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        let path = self
            .0
            .keys()
            .chain(expected.0.keys())
            .find(|path| self.0.get(*path) != expected.0.get(*path))?;
        let (found, expected) = (self.0.get(path), expected.0.get(path));
        let byte = found.zip(expected).and_then(|((found, _), (expected, _))| {
            found
                .contents
                .iter()
                .zip(&expected.contents)
                .position(|(found, expected)| found != expected)
        });
        Some(format!(
            "{path:?} is {found:?}, not {expected:?}; first wrong byte: {byte:?}"
        ))
    }
}
