// SPDX-License-Identifier: GPL-2.0

//! The locks of inodes, found by number.
//!
//! They are a table, not a part of some inode in memory, so an inode can be locked without being
//! instantiated. Two numbers may share a lock. That is harmless because nobody keeps one to wait
//! for a user: see [`crate::platform::Source`].
//!
//! The reader of a file that shares contents has that file's lock, and so cannot take the lock of
//! the inode that has the contents. A second table has locks for such readers.

use super::stat_cache::Notice;
use crate::format::{InodeNo, LaneNo};
use crate::platform::{Platform, RwLock, Vector};
use crate::store::tree::LockVersion;
use crate::store::{Store, Transaction};
use crate::Result;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

/// A prime, so that the numbers of different lanes do not fall in step.
const LOCKS: u64 = 509;
const HOLDER_LOCKS: u64 = 61;

type Shared<'a, P> = <<P as Platform>::RwLock as RwLock>::Shared<'a>;
pub(crate) type Exclusive<'a, P, const N: usize> =
    [Option<<<P as Platform>::RwLock as RwLock>::Exclusive<'a>>; N];

struct Lock<P: Platform> {
    lock: P::RwLock,
    /// How often `lock` has been taken exclusively. It changes only under that lock.
    versions: AtomicU64,
    /// How many of those holds have called [`InodeLocks::keep_layouts`].
    harmless: AtomicU64,
    notice: Notice,
}

pub(crate) struct InodeLocks<P: Platform> {
    all: P::Vector<Lock<P>>,
    of_holders: P::Vector<P::RwLock>,
}

impl<P: Platform> InodeLocks<P> {
    pub(crate) fn new() -> Result<Self> {
        let lock = |_| {
            Ok(Lock {
                lock: RwLock::new()?,
                versions: AtomicU64::new(0),
                harmless: AtomicU64::new(0),
                notice: Notice::new(),
            })
        };
        Ok(Self {
            all: Vector::from_fn(LOCKS as usize, lock)?,
            of_holders: Vector::from_fn(HOLDER_LOCKS as usize, |_| RwLock::of_holders())?,
        })
    }

    /// The version of the lock of `owner`, which the caller holds shared or exclusively.
    pub(crate) fn version(&self, owner: InodeNo) -> Result<LockVersion> {
        Ok(LockVersion {
            owner,
            count: self.all.shard(owner.0 % LOCKS)?.versions.load(Relaxed),
        })
    }

    /// Like [`Self::version`], without the holds that have called [`Self::keep_layouts`]. What has
    /// been cached of a file's map is right for as long as this stays the same.
    #[inline(always)]
    pub(crate) fn layout_version(&self, owner: InodeNo) -> Result<LockVersion> {
        let lock = self.all.shard(owner.0 % LOCKS)?;
        let (all, harmless) = (lock.versions.load(Relaxed), lock.harmless.load(Relaxed));
        let count = all.wrapping_sub(harmless);
        Ok(LockVersion { owner, count })
    }

    /// Declares that the caller's exclusive hold of the lock of `owner` leaves all that is cached
    /// of file maps right. It may be called once in a hold, which must change nothing afterwards.
    pub(crate) fn keep_layouts(&self, owner: InodeNo) -> Result {
        let harmless = &self.all.shard(owner.0 % LOCKS)?.harmless;
        harmless.store(harmless.load(Relaxed).wrapping_add(1), Relaxed);
        Ok(())
    }

    /// The notice that belongs to the lock of `number`.
    #[inline(always)]
    pub(crate) fn notice(&self, number: InodeNo) -> Result<&Notice> {
        Ok(&self.all.shard(number.0 % LOCKS)?.notice)
    }

    /// Locks `number` for reading. The caller holds no other inode's lock.
    #[inline(always)]
    pub(crate) fn shared(&self, number: InodeNo) -> Result<Shared<'_, P>> {
        Ok(self.all.shard(number.0 % LOCKS)?.lock.shared())
    }

    /// Keeps transactions from changing `holder`. The caller has begun none.
    pub(crate) fn read_holder(&self, holder: InodeNo) -> Result<Shared<'_, P>> {
        Ok(self.of_holders.shard(holder.0 % HOLDER_LOCKS)?.shared())
    }

    /// Starts a transaction in `lane` that changes `holder`, whose lock the caller holds. It keeps
    /// out those who [read](Self::read_holder) it.
    #[inline(never)]
    pub(crate) fn begin_for_holder<'a>(
        &'a self,
        holder: InodeNo,
        store: &'a Store<P>,
        lane: LaneNo,
    ) -> Result<Transaction<'a, P>> {
        let exclusion = self.of_holders.shard(holder.0 % HOLDER_LOCKS)?.exclusive(0);
        let mut transaction = store.begin(lane)?;
        transaction.keep(exclusion);
        Ok(transaction)
    }

    /// Locks all of `numbers`, which may repeat, in the order of the table.
    pub(crate) fn exclusive<const N: usize>(
        &self,
        numbers: [InodeNo; N],
    ) -> Result<Exclusive<'_, P, N>> {
        let indexes = numbers.map(|number| number.0 % LOCKS);
        let (mut guards, mut least) = ([const { None }; N], 0);
        for (nesting, guard) in guards.iter_mut().enumerate() {
            let Some(index) = indexes.into_iter().filter(|&index| index >= least).min() else {
                break;
            };
            let Lock { lock, versions, .. } = self.all.shard(index)?;
            *guard = Some(lock.exclusive(nesting));
            versions.store(versions.load(Relaxed).wrapping_add(1), Relaxed);
            least = index + 1;
        }
        Ok(guards)
    }
}
