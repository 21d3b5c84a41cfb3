// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a file, and deleting a file.
//!
//! The first transaction sets the size. If it cannot free all the grains, it leaves the inode an
//! orphan marked as trimming, and whoever next locks the file for a change frees the rest. None of
//! this needs free space. Only a file that grows out of its inline end needs a sub-block.

use super::dictionary::Held;
use super::{File, END_OF_MAP};
use crate::format::{Body, FileOffset, Inode, Target, BLOCK, MAX_FILE_SIZE};
use crate::journal::NewContents;
use crate::platform::Platform;
use crate::store::{Priority, Transaction};
use crate::{Error, Result, Structure};

impl<'a, P: Platform> File<'a, P> {
    /// Frees the grains and the items of chunks past the end of the file. Unless `at_once` is set,
    /// it stops when the transaction is full, and marks the inode as trimming.
    pub(crate) fn trim(&mut self, transaction: &mut Transaction<'a, P>, at_once: bool) -> Result {
        let (end, is_chunked) = (self.end(), self.inode.is_chunked());
        if end.0 == 0 {
            self.drop_frame_end();
        }
        self.inode.trimming = !self.edit_map(transaction, |map| {
            let mut unmap = |start, end| match at_once {
                true => map.unmap(start, end).map(|()| true),
                false => map.unmap_some(start, end),
            };
            Ok(unmap(end, END_OF_MAP)?
                && (!is_chunked || unmap(end.of_descriptor(), END_OF_MAP.of_descriptor())?))
        })?;
        self.hide_slack(transaction, self.size())
    }

    /// Tells `transaction` that the rest of the block from `end` on, which was contents, no longer
    /// is.
    #[inline(always)]
    pub(super) fn hide_slack(
        &self,
        transaction: &mut Transaction<'a, P>,
        end: FileOffset,
    ) -> Result {
        match transaction.tracks_space() && end != end.block_start() {
            true => self.hide_rest_of_block(transaction, end),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn hide_rest_of_block(&self, transaction: &mut Transaction<'a, P>, end: FileOffset) -> Result {
        let Some(extent) = self.map_in(&*transaction)?.extent_at(end)? else {
            return Ok(());
        };
        let len = extent.end().min(end.round_up(BLOCK)).since(end);
        transaction.hide(extent.address_of(end)..extent.address_of(end) + len)
    }

    /// Applies `change` to the attributes, and sets the `size` of a plain file if one is given, in
    /// one transaction.
    #[inline(never)]
    pub(crate) fn update(&mut self, size: Option<u64>, change: impl FnOnce(&mut Inode)) -> Result {
        // Keeping the size still frees what is preallocated past it.
        let shrinks = size.is_some_and(|size| size <= self.inode.size);
        let mut contents = NewContents::NONE;
        let inline_size = size.map(FileOffset).filter(|&it| self.stays_inline(it));
        if let Some(size) = size.filter(|_| inline_size.is_none()) {
            if size > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
            match shrinks {
                true => self.drop_inline_end(),
                // A file can be made longer on a full device, as long as names can be added.
                false => self.spill(Priority::Names)?,
            }
            self.zero_slack(&mut contents, FileOffset(size), None)?;
            self.inode.size = size;
            self.inode.preallocated &= size > 0;
        }
        // Only the spilling takes space, and a new owner is checked in any case.
        self.ignore_limits();
        change(&mut self.inode);
        let mut transaction = if shrinks {
            self.begin()
        } else {
            self.begin_on_any_lane()
        }?;
        transaction.cover(&mut contents);
        if let Some(size) = inline_size {
            self.change_inline_end(&mut transaction, size, &|_| ())?;
        } else if shrinks {
            self.trim(&mut transaction, false)?;
        }
        self.commit(transaction)
    }

    /// Zeroes the stale bytes that the last grain has between the end of the file and `until`,
    /// before the file grows over them, as a part of `contents`. `is_mapped` is what the caller
    /// knows of the file's mappings.
    pub(crate) fn zero_slack(
        &mut self,
        contents: &mut NewContents,
        until: FileOffset,
        is_mapped: Option<bool>,
    ) -> Result {
        let end = self.size();
        // The descriptor of a compressed chunk says where its bytes end.
        if self.inode.is_chunked() && self.map()?.descriptor(end.chunk_start())?.is_some() {
            return Ok(());
        }
        if until > end {
            self.recall_if_inside(end)?;
        }
        self.zero_local_slack(contents, until, is_mapped)
    }

    /// Does [`Self::zero_slack`] for a file whose last block is stored plainly, and is not on the
    /// data device.
    pub(crate) fn zero_local_slack(
        &self,
        contents: &mut NewContents,
        until: FileOffset,
        is_mapped: Option<bool>,
    ) -> Result {
        let end = self.size();
        let map = self.map()?;
        match (until > end)
            .then(|| map.extent_at(end))
            .transpose()?
            .flatten()
        {
            Some(extent) if !extent.unwritten => {
                if self.files.may_be_mapped(extent.grain, is_mapped) {
                    contents.expose();
                }
                let len = extent.end().min(until).since(end);
                self.journal().zero(contents, extent.address_of(end), len)
            }
            _ => Ok(()),
        }
    }

    /// Frees the grains of a file that has no link, as far as one transaction can, and then its
    /// inode, which then stops being a user of its `dictionary`. Returns whether it is gone.
    pub(crate) fn delete_some(&mut self, dictionary: &mut Held<'a, P>) -> Result<bool> {
        let _exclusion = dictionary.exclude_readers();
        let (files, number, mut transaction) = (self.files, self.inode.number, self.begin()?);
        self.ignore_limits();
        if !self.empty(&mut transaction)? {
            return self.commit(transaction).map(|()| false);
        }
        if self.replica.is_some() {
            self.replace_replica(&mut transaction, None)?;
            files.device().damage().take_healed(number);
        }
        dictionary.count(&mut transaction, self.inode.dictionary(), -1)?;
        self.discharge(&mut transaction)?;
        files.inodes.free_number(&mut transaction, number)?;
        transaction.commit()?;
        files.tier().inspect(|tier| tier.forget(number));
        files.loose.forget(number);
        files.borrowers.end_loan(files.store(), number);
        Ok(true)
    }

    /// Frees the grains of the file, as far as the transaction has room. Returns whether that was
    /// all.
    fn empty(&mut self, transaction: &mut Transaction<'a, P>) -> Result<bool> {
        if let Body::Regular(_) = self.inode.body {
            self.drop_inline_end();
            (self.inode.size, self.inode.reshaping) = (0, false);
            self.trim(transaction, false)?;
        }
        if self.inode.trimming || !self.remove_some_xattrs(transaction)? {
            return Ok(false);
        }
        match self.inode.body {
            Body::Directory(directory) => {
                let this = Structure::Directory(self.inode.number);
                this.require(directory.entries.is_empty(), "it has entries but no name")
            }
            Body::Symlink(Target::Outside { grain, .. }) => {
                self.with_account(|_, account| transaction.free(account, grain))
            }
            Body::Regular(_) | Body::Symlink(Target::Inline(_)) | Body::Special { .. } => Ok(()),
        }?;
        Ok(true)
    }
}
