// SPDX-License-Identifier: GPL-2.0

//! The contents of a symlink, which are written once.
//!
//! A target cannot be split over runs. One that is larger than a node takes a block, so that
//! compaction can always pack divided blocks nearly full.

use super::File;
use crate::format::{sub_blocks_for, Body, Target, View, SPLIT_NODE};
use crate::platform::Platform;
use crate::store::{Priority, Transaction};
use crate::{Error, Result};

impl<P: Platform> File<'_, P> {
    /// Makes a new file a symlink to `text`.
    pub(crate) fn set_target(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        text: &[u8],
    ) -> Result {
        self.inode.size = text.len() as u64;
        self.with_account(|inode, account| {
            inode.body = Body::Symlink(match Target::inline(text, inode.root_room()) {
                Some(target) => target,
                None => {
                    let grains = transaction.grains(Priority::Contents);
                    let room = match text.len() {
                        len @ ..=SPLIT_NODE => grains.piece(sub_blocks_for(len as u64))?,
                        _ => grains.small_block()?,
                    };
                    let grain = transaction.claim(account, room)?;
                    transaction.fill(grain.address(), text)?;
                    Target::outside(text, grain, account.owner, transaction.volume())
                }
            });
            Ok(())
        })
    }

    /// Reads the target of a symlink into the start of `buffer`.
    pub(crate) fn read_target<'b>(&self, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        let Body::Symlink(target) = self.inode.body else {
            return Err(Error::Invalid("not a symlink"));
        };
        let text = buffer
            .get_mut(..self.inode.size as usize)
            .ok_or(Error::NameTooLong)?;
        target.load(self.device(), self.inode.number, text)?;
        Ok(text)
    }
}
