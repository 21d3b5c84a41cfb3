// SPDX-License-Identifier: GPL-2.0

//! The contents of a directory, as this layer sees them: leaves of items in key order.

use super::{Leaf, Object, Objects, Transaction};
use crate::format::{Body, Directory, Entries, Node};
use crate::platform::Platform;
use crate::store::tree::{self, Tree};
use crate::{Error, Result};

fn directory_mut(body: &mut Body) -> Result<&mut Directory> {
    match body {
        Body::Directory(directory) => Ok(directory),
        _ => Err(Error::NotDirectory),
    }
}

impl Object {
    pub(crate) fn directory(&self) -> Result<&Directory> {
        match &self.inode.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub(crate) fn directory_mut(&mut self) -> Result<&mut Directory> {
        directory_mut(&mut self.inode.body)
    }

    /// Lets `change` alter the leaf for `key`.
    pub(crate) fn edit_leaf<P: Platform, T>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        key: u64,
        change: impl FnOnce(&mut Node) -> Result<T>,
    ) -> Result<T> {
        self.with_account(|inode, account| {
            tree::edit::<Entries, P, T>(
                transaction,
                account,
                &mut directory_mut(&mut inode.body)?.entries,
                key,
                change,
            )
        })
    }
}

impl<P: Platform> Objects<P> {
    /// Loads the leaf of `object` for `key` into `node`.
    pub(crate) fn load_leaf<'n>(
        &self,
        object: &Object,
        key: u64,
        node: &'n mut Node,
    ) -> Result<Leaf<'n>> {
        let tree = Tree::<Entries>::new(&object.directory()?.entries, object.inode.number);
        tree.load_leaf(self.store.device(), key, node)
    }
}
