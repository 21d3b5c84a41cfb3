// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a file, and deleting an object.
//!
//! The first transaction sets the size. If it cannot free all the grains, it leaves the inode an
//! orphan marked as trimming, and whoever next locks the file for a change frees the rest. None of
//! this needs free space.

use super::locks::Exclusive;
use super::{orphans, Object, Objects, Transaction};
use crate::format::{Body, FileOffset, Inode, InodeNo, Target, MAX_FILE_SIZE};
use crate::platform::Platform;
use crate::{Error, Result, Structure};

/// Frees grains past the size, and marks `object` if some are left.
fn trim<P: Platform>(transaction: &mut Transaction<'_, P>, object: &mut Object) -> Result {
    let size = object.end();
    object.inode.trimming = !object.edit_map(transaction, |map| map.trim(size))?;
    Ok(())
}

impl<P: Platform> Objects<P> {
    /// Locks and loads `number`, once any truncation of it is finished.
    pub(super) fn lock_trimmed(&self, number: InodeNo) -> Result<(Exclusive<'_, P, 1>, Object)> {
        loop {
            let lock = self.locks.exclusive([number])?;
            let mut object = self.load(number)?;
            if !object.inode.trimming {
                return Ok((lock, object));
            }
            let mut transaction = self.begin(&object)?;
            trim(&mut transaction, &mut object)?;
            self.commit(transaction, &mut object)?;
            drop(lock);
            P::relax();
        }
    }

    /// Finishes any truncation of `number`.
    pub(crate) fn finish_trimming(&self, number: InodeNo) -> Result {
        self.lock_trimmed(number).map(drop)
    }

    /// Applies `change` to the attributes of `number`, and sets its `size` if that is given, at once.
    pub(crate) fn update(
        &self,
        number: InodeNo,
        size: Option<u64>,
        change: impl FnOnce(&mut Inode),
    ) -> Result<Inode> {
        self.store.journal().check_writable()?;
        let (lock, mut object) = self.lock_trimmed(number)?;
        let shrinks = size.is_some_and(|size| size < object.inode.size);
        if let Some(size) = size {
            if size > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
            self.zero_slack(&object, FileOffset(size))?;
            object.inode.size = size;
        }
        change(&mut object.inode);
        let mut transaction = self.begin(&object)?;
        if shrinks {
            trim(&mut transaction, &mut object)?;
        }
        self.commit(transaction, &mut object)?;
        drop(lock);
        if !shrinks {
            return Ok(object.inode);
        }
        self.pack_tail(number)
    }

    /// Frees `number` and all its grains, if it has no link.
    pub(crate) fn delete(&self, number: InodeNo) -> Result {
        loop {
            let (lock, mut object) = self.lock_trimmed(number)?;
            if object.inode.links > 0 {
                return Ok(());
            }
            let mut transaction = self.begin(&object)?;
            Self::empty(&mut transaction, &mut object)?;
            if !object.inode.trimming {
                orphans::set(&mut transaction, number, false)?;
                self.deallocate(&mut transaction, number)?;
                return transaction.commit();
            }
            self.commit(transaction, &mut object)?;
            drop(lock);
        }
    }

    fn empty(transaction: &mut Transaction<'_, P>, object: &mut Object) -> Result {
        match object.inode.body {
            Body::Regular(_) => {
                object.inode.size = 0;
                trim(transaction, object)
            }
            Body::Directory(directory) => {
                let this = Structure::Directory(object.inode.number);
                this.require(directory.entries.is_empty(), "it has entries but no name")
            }
            Body::Symlink(Target::Outside { grain, .. }) => {
                object.with_account(|_, account| transaction.free(account, grain))
            }
            Body::Symlink(Target::Inline(_)) | Body::Special { .. } => Ok(()),
        }
    }
}
