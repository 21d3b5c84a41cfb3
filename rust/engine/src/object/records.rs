// SPDX-License-Identifier: GPL-2.0

//! The contents of a directory, as this layer sees them: leaves of items in key order.

use super::{Leaf, Object, Objects, Transaction};
use crate::format::{Body, Directory, Entries, InodeNo, Node, NodeRoom};
use crate::platform::Platform;
use crate::store::tree::{self, Tree, Turn};
use crate::{Error, Result};
use core::num::NonZeroU64;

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
        let first =
            self.turn.take().map(|count| Turn { owner: self.inode.number, count: count.get() });
        self.with_account(|inode, account| {
            tree::edit_prepared::<Entries, P, T>(
                transaction,
                account,
                &mut directory_mut(&mut inode.body)?.entries,
                key,
                first,
                change,
            )
        })
    }
}

impl<P: Platform> Objects<P> {
    /// Calls `read` with the items of the leaf of `directory` for `key`, and keeps that leaf at hand.
    pub(crate) fn prepare_leaf<T>(
        &self,
        directory: InodeNo,
        key: u64,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        self.with_shared(directory, |object| {
            let tree = Tree::<Entries>::new(&object.directory()?.entries, directory);
            self.store.prepare_edit(&tree, key, self.locks.turn(directory)?, read)
        })
    }

    /// Lets the next edit of `directory` use a leaf that is at hand. The caller has locked it exclusively,
    /// and has changed nothing since.
    pub(crate) fn expect_leaf(&self, directory: &mut Object) -> Result {
        directory.turn = NonZeroU64::new(self.locks.turn(directory.inode.number)?.count);
        Ok(())
    }

    /// The leaf of a `directory` of `owner` for `key`. The caller holds the owner's lock.
    pub(crate) fn leaf<'r>(
        &self,
        owner: InodeNo,
        directory: &'r Directory,
        key: u64,
        room: &'r mut NodeRoom,
    ) -> Result<Leaf<'r>> {
        Tree::<Entries>::new(&directory.entries, owner).leaf(self.store.device(), key, room)
    }
}
