// SPDX-License-Identifier: GPL-2.0

//! The replica of an inode with parity: a second copy, which the inode translation table points to.
//!
//! A transaction that creates, moves or frees an inode's replica must be in the inode's lane.

use super::table::{edit, index_of, staged};
use super::{Inodes, LoadedInode};
use crate::format::{Grain, InodeNo, Replicas, Run, Stage, SUB_BLOCK};
use crate::platform::Platform;
use crate::store::{Priority, Reservation, Transaction};
use crate::{Error, Result, Structure};
use core::num::NonZeroU64;

fn address_of(run: Run) -> Option<NonZeroU64> {
    NonZeroU64::new(run.first.address())
}

impl LoadedInode {
    /// Stages the inode and its replica, after creating or freeing the replica as the policy asks.
    #[cold]
    #[inline(never)]
    pub(crate) fn save_with_replica<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
    ) -> Result {
        match (self.replica, self.inode.policy.wants_parity()) {
            (None, true) => {
                let room = transaction.grains(Priority::Contents).run(1, 1)?;
                self.set_replica(transaction, Some(room))?;
            }
            (Some(_), false) => self.set_replica(transaction, None)?,
            _ => {}
        }
        match self.replica {
            Some(replica) => {
                transaction
                    .device()
                    .check_copy(self.inode.number, replica.get(), SUB_BLOCK);
                self.inode.save_twice(transaction, self.slot, replica.get())
            }
            None => self.inode.save(transaction, self.slot),
        }
    }

    /// Whether the inode's replica is in `run`.
    pub(crate) fn has_replica_in(&self, run: Run) -> bool {
        self.replica.is_some() && self.replica == address_of(run)
    }

    /// Frees any replica, and makes `room` the new one if given. Saving the inode then fills it.
    #[inline(never)]
    pub(crate) fn set_replica<'a, P: Platform>(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        room: Option<Reservation<'a, P>>,
    ) -> Result {
        let number = self.inode.number;
        let index = index_of(transaction, number)?;
        let old = self
            .replica
            .map(|_| staged(transaction).replica(number))
            .transpose()?
            .flatten();
        let new = self.with_account(|_, account| {
            old.map_or(Ok(()), |old| transaction.free(account, Grain::Run(old)))?;
            match room
                .map(|room| transaction.claim(account, room))
                .transpose()?
            {
                Some(Grain::Run(run)) => Ok(Some(run)),
                Some(Grain::Blocks(_)) => Err(Error::NoSpace),
                None => Ok(None),
            }
        })?;
        self.replica = new.and_then(address_of);
        if let Some(replica) = self.replica {
            // What a free sub-block holds need not be durable, so all of it must be in the log.
            transaction.stage(replica.get(), &[0; SUB_BLOCK as usize])?;
        }
        edit(transaction, index, |leaf, at| {
            Replicas::set(leaf, at, number, new)
        })
    }
}

impl<P: Platform> Inodes<P> {
    /// The replica of `number`, whose lock the caller holds, and which must have one.
    #[cold]
    #[inline(never)]
    pub(crate) fn replica_of(&self, number: InodeNo) -> Result<Run> {
        let replica = self.with_table(self.lane_of(number), |table| table.replica(number))?;
        replica.ok_or(Structure::Inode(number).invalid("it has parity, and no replica"))
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn replica_address(&self, number: InodeNo) -> Result<NonZeroU64> {
        address_of(self.replica_of(number)?).ok_or(Error::OutOfRange)
    }
}
