// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a file, and deleting an object.
//!
//! The first transaction sets the size. If it cannot free all the grains, it leaves the inode an
//! orphan marked as trimming, and whoever next locks the file for a change frees the rest. None of
//! this needs free space.

use super::file_map::END_OF_MAP;
use super::locks::Exclusive;
use super::{Object, Objects, Transaction};
use crate::format::{Body, FileOffset, Inode, InodeNo, Target, MAX_FILE_SIZE};
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result, Structure};

impl Object {
    /// Frees the grains and the seals past the size: all `at_once`, or else it marks the inode if some are
    /// left.
    pub(super) fn trim<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        at_once: bool,
    ) -> Result {
        let (end, is_chunked) = (self.end(), self.inode.is_chunked());
        self.inode.trimming = !self.edit_map(transaction, |map| {
            let mut unmap = |start, end| match at_once {
                true => map.unmap(start, end).map(|()| true),
                false => map.unmap_some(start, end),
            };
            Ok(unmap(end, END_OF_MAP)?
                && (!is_chunked || unmap(end.of_seal(), END_OF_MAP.of_seal())?))
        })?;
        Ok(())
    }
}

impl<P: Platform> Objects<P> {
    /// Locks and loads `number`, once any truncation or reshaping of it is finished.
    #[inline(always)]
    pub(super) fn lock_settled(&self, number: InodeNo) -> Result<(Exclusive<'_, P, 1>, Object)> {
        loop {
            let lock = self.locks.exclusive([number])?;
            let object = self.load(number)?;
            if object.inode.is_settled() {
                return Ok((lock, object));
            }
            self.settle_some(number)?;
            drop(lock);
            P::relax();
        }
    }

    /// Likewise, for a caller that is deep in the stack, and loads the inode in another frame.
    #[inline(always)]
    pub(super) fn lock_when_settled(&self, number: InodeNo) -> Result<Exclusive<'_, P, 1>> {
        loop {
            let lock = self.locks.exclusive([number])?;
            if apart(|| self.load(number).map(|it| it.inode.is_settled()))? {
                return Ok(lock);
            }
            self.settle_some(number)?;
            drop(lock);
            P::relax();
        }
    }

    /// It loads the inode again, so that its caller's can stay in registers.
    #[inline(never)]
    pub(super) fn settle_some(&self, number: InodeNo) -> Result {
        let object = &mut self.load(number)?;
        let reshape = apart(|| self.reshape_of(object))?;
        let mut transaction = self.begin(object)?.for_freeing();
        match reshape {
            Some(reshape) => object.reshape_some(&mut transaction, reshape)?,
            None => object.trim(&mut transaction, false)?,
        }
        self.commit(transaction, object)
    }

    /// Finishes any truncation or reshaping of `number`, and returns its inode.
    #[inline(never)]
    pub(crate) fn settle(&self, number: InodeNo) -> Result<Inode> {
        self.lock_settled(number).map(|(_, object)| object.inode)
    }

    /// Applies `change` to the attributes of `number`, and sets its `size` if that is given, at once.
    #[inline(always)]
    pub(crate) fn update(
        &self,
        number: InodeNo,
        size: Option<u64>,
        change: impl Fn(&mut Inode),
    ) -> Result<Inode> {
        // Growth can need a moved block back, to zero its end.
        let outcome = self.with_space(1, || self.update_plain(number, size, &change));
        match size.filter(|_| matches!(outcome, Err(Error::Unsupported))) {
            Some(size) => self.resize_chunks(number, size, &change),
            None => outcome,
        }
    }

    #[inline(never)]
    fn update_plain(
        &self,
        number: InodeNo,
        size: Option<u64>,
        change: impl FnOnce(&mut Inode),
    ) -> Result<Inode> {
        self.store.journal().check_writable()?;
        let (lock, mut object) = self.lock_settled(number)?;
        // Keeping the size still frees what is preallocated past it.
        let shrinks = size.is_some_and(|size| size <= object.inode.size);
        if let Some(size) = size {
            object.require_plain()?;
            if size > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
            self.zero_slack(&mut object, FileOffset(size))?;
            object.inode.size = size;
            object.inode.preallocated &= size > 0;
        }
        change(&mut object.inode);
        let mut transaction = if shrinks { self.begin(&object) } else { self.begin_for(&object) }?;
        if shrinks {
            object.trim(&mut transaction, false)?;
        }
        self.commit(transaction, &mut object)?;
        drop(lock);
        if !shrinks {
            return Ok(object.inode);
        }
        // It has happened. An error in the rest comes again with the next change.
        self.pack_plain(number, false).or(Ok(object.inode))
    }

    /// Frees `number` and all its grains, if it has no link.
    pub(crate) fn delete(&self, number: InodeNo) -> Result {
        loop {
            let lock = self.locks.exclusive([number])?;
            let mut object = self.load(number)?;
            if object.inode.links > 0 {
                return Ok(());
            }
            let mut transaction = self.begin(&object)?;
            if Self::empty(&mut transaction, &mut object)? {
                if object.twin.is_some() {
                    object.set_twin(&mut transaction, None)?;
                    self.store.device().damage().take_healed(number);
                }
                self.free_number(&mut transaction, number)?;
                transaction.commit()?;
                self.tier().inspect(|tier| tier.forget(number));
                self.end_loan(number);
                return Ok(());
            }
            self.commit(transaction, &mut object)?;
            drop(lock);
            P::relax();
        }
    }

    /// Frees the grains of `object`, as far as the transaction has room. Returns whether that was all.
    fn empty(transaction: &mut Transaction<'_, P>, object: &mut Object) -> Result<bool> {
        if let Body::Regular(_) = object.inode.body {
            (object.inode.size, object.inode.reshaping) = (0, false);
            object.trim(transaction, false)?;
        }
        if object.inode.trimming || !object.remove_some_xattrs(transaction)? {
            return Ok(false);
        }
        match object.inode.body {
            Body::Directory(directory) => {
                let this = Structure::Directory(object.inode.number);
                this.require(directory.entries.is_empty(), "it has entries but no name")
            }
            Body::Symlink(Target::Outside { grain, .. }) => {
                object.with_account(|_, account| transaction.free(account, grain))
            }
            Body::Regular(_) | Body::Symlink(Target::Inline(_)) | Body::Special { .. } => Ok(()),
        }?;
        Ok(true)
    }
}
