// SPDX-License-Identifier: GPL-2.0

//! Training on a tree that the engine has open, and giving such a tree its dictionary.

use super::readers::{Permissions, Readers};
use super::{Dictionary, Samples};
use crate::{acl, paths};
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Attributes, Error, FileKind, Filesystem, InodeNo, Result, Timestamp, XattrName,
};
use std::collections::HashMap;

fn permissions<P: Platform>(filesystem: &Filesystem<P>, file: &Attributes) -> Result<Permissions> {
    let has_acl = match filesystem.xattr(file.number, XattrName::new(acl::ACCESS)?, None) {
        Err(Error::NoAttribute) => false,
        found => found.map(|_| true)?,
    };
    Ok(Permissions {
        is_directory: file.kind == FileKind::Directory,
        mode: file.permissions,
        uid: file.uid,
        has_acl,
    })
}

/// Calls `visit` with each directory and regular file below the root, and with who may read it.
fn walk<P: Platform>(
    filesystem: &Filesystem<P>,
    mut visit: impl FnMut(&Attributes, Readers) -> Result,
) -> Result {
    let root = permissions(filesystem, &filesystem.attributes(InodeNo::ROOT)?)?;
    let mut directories = vec![(InodeNo::ROOT, Readers::of_top(root, true))];
    while let Some((directory, above)) = directories.pop() {
        for (_, number) in paths::entries(filesystem, directory)? {
            let file = filesystem.attributes(number)?;
            if matches!(file.kind, FileKind::Regular | FileKind::Directory) {
                let readers = above.of_entry(permissions(filesystem, &file)?);
                visit(&file, readers)?;
                directories.extend((file.kind == FileKind::Directory).then_some((number, readers)));
            }
        }
    }
    Ok(())
}

/// Trains on `samples` of the files of `filesystem`, which tells who may read each of them.
pub fn train<P: Platform>(
    filesystem: &Filesystem<P>,
    samples: &Samples<InodeNo>,
) -> anyhow::Result<Dictionary> {
    let mut known =
        HashMap::<InodeNo, Option<Readers>>::from_iter(samples.iter().map(|(&it, _)| (it, None)));
    walk(filesystem, |file, readers| {
        known
            .entry(file.number)
            .and_modify(|it| *it = Some(readers));
        Ok(())
    })?;
    Dictionary::for_audience(
        samples
            .iter()
            .filter_map(|(file, bytes)| Some((known[file]?, bytes))),
    )
}

impl Dictionary {
    /// Runs `fill`, which makes all files of the empty `filesystem`, such that they use this
    /// dictionary. A private one is added afterwards, when the files have their owners.
    pub fn fill<P: Platform, T>(
        &self,
        filesystem: &Filesystem<P>,
        now: Timestamp,
        fill: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let add = || filesystem.add_dictionary(InodeNo::ROOT, &self.bytes, self.is_public, now);
        if self.is_public {
            add()?;
            return fill();
        }
        let (filled, dictionary) = (fill()?, add()?);
        let method = filesystem.attributes(InodeNo::ROOT)?.policy.compress;
        walk(filesystem, |file, readers| {
            match readers.is_owners && file.policy.compress == method {
                true => filesystem
                    .use_dictionary(file.number, dictionary, now)
                    .map(drop),
                false => Ok(()),
            }
        })?;
        Ok(filled)
    }
}
