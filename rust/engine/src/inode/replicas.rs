// SPDX-License-Identifier: GPL-2.0

//! The replica of an inode with parity: a second copy, which the inode translation table points to.
//!
//! A transaction that creates, moves or frees an inode's replica must be in the inode's lane.

use super::table::{edit, index_of, staged};
use super::{Inodes, LoadedInode};
use crate::format::{Grain, InodeNo, Replicas, Run, Stage, PER_BLOCK, SUB_BLOCK};
use crate::platform::{Platform, Vector};
use crate::store::{Priority, Reservation, Transaction};
use crate::{Error, Result, Structure};
use core::num::NonZeroU64;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

fn address_of(run: Run) -> Option<NonZeroU64> {
    NonZeroU64::new(run.first.address())
}

/// A direct-mapped cache of where the replicas of recently changed inodes are. An entry is filled
/// under its inode's lock, and forgotten under the exclusive lock before the replica moves or goes.
pub(super) struct ReplicaCache<P: Platform>(P::Vector<AtomicU64>);

impl<P: Platform> ReplicaCache<P> {
    /// A prime, so that the numbers of different lanes do not fall in step.
    const ENTRIES: u64 = 251;
    /// The low bits of an entry have the replica's sub-block, or 0. The others tell its inode.
    const SUB_BLOCK_BITS: u32 = u32::BITS + PER_BLOCK.ilog2();

    pub(super) fn new() -> Result<Self> {
        Vector::from_fn(Self::ENTRIES as usize, |_| Ok(AtomicU64::new(0))).map(Self)
    }

    /// The entry of `number`, and its tag. Numbers whose tag does not fit are not cached.
    fn entry(&self, number: InodeNo) -> Option<(&AtomicU64, u64)> {
        let tag = (number.0 / Self::ENTRIES).checked_mul(1 << Self::SUB_BLOCK_BITS)?;
        Some((self.0.get((number.0 % Self::ENTRIES) as usize)?, tag))
    }

    fn get(&self, number: InodeNo) -> Option<NonZeroU64> {
        let (entry, tag) = self.entry(number)?;
        let sub_block = entry.load(Relaxed) ^ tag;
        (sub_block >> Self::SUB_BLOCK_BITS == 0).then(|| NonZeroU64::new(sub_block * SUB_BLOCK))?
    }

    fn set(&self, number: InodeNo, address: u64) {
        if let Some((entry, tag)) = self.entry(number) {
            entry.store(tag | (address / SUB_BLOCK), Relaxed);
        }
    }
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

    /// The address of [`Self::replica_of`].
    #[inline(never)]
    pub(crate) fn replica_address(&self, number: InodeNo) -> Result<NonZeroU64> {
        if let Some(address) = self.replicas.get(number) {
            return Ok(address);
        }
        let address = address_of(self.replica_of(number)?).ok_or(Error::OutOfRange)?;
        self.replicas.set(number, address.get());
        Ok(address)
    }

    /// Notes that a transaction moves or frees the replica of `number`, whose lock the caller holds
    /// exclusively.
    pub(crate) fn forget_replica(&self, number: InodeNo) {
        self.replicas.set(number, 0);
    }
}
