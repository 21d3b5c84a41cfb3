// SPDX-License-Identifier: GPL-2.0

//! Finding the item of a file that points to a run, for compaction.
//!
//! The sub-block table names only a run's owner. A tail is found at the end of the map, and a node
//! tells its own keys. That leaves the pieces of extended attributes, and packed blocks in the
//! middle of a file, such as the ends of compressed chunks. An index in DRAM has the key for each
//! of those, unless its map is so small that a search costs no more.
//!
//! The index is only a hint, and each answer is checked. It starts empty at a mount. The first run
//! of a file that it lacks has all that file's runs entered, so the work stays linear.

use super::File;
use crate::format::{Extent, FileOffset, Grain, MapItem, Root, Run, Superblock, Xattr};
use crate::format::{View, SUB_BLOCK};
use crate::platform::{LockClass, Mutex, Platform};
use crate::sorted_set::SortedSet;
use crate::Result;

/// A map has its runs indexed from this many levels below its root on.
const INDEXED_LEVEL: u8 = 2;
/// The most leaves of a map with fewer levels. A deeper one was begun with these.
const UNINDEXED_LEAVES: usize = 4;
/// The most entries for each block of the persistent memory, and in all. Each takes 16 bytes.
const MOST_ENTRIES: (usize, usize) = (8, 1 << 20);
/// Marks the key of an extended attribute. No key of a tree has this bit.
const OF_XATTR: u64 = 1 << 63;

/// Which item of its owner points to a run.
#[derive(Clone, Copy)]
pub(crate) enum Referrer {
    Extent(Extent),
    /// One of the extended attributes with this key.
    Xattr(u64),
}

pub(crate) struct BackReferences<P: Platform> {
    /// The address of each run, with the key of its item.
    entries: P::Mutex<SortedSet<P, (u64, u64)>>,
    capacity: usize,
}

impl<P: Platform> BackReferences<P> {
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let (per_block, most) = MOST_ENTRIES;
        Ok(Self {
            entries: Mutex::new(SortedSet::new()?, LockClass::HeatTable)?,
            capacity: most.min(per_block.saturating_mul(superblock.blocks() as usize)),
        })
    }

    /// Whether the runs of the map at `root` belong in the index.
    #[inline(always)]
    pub(crate) fn covers(root: &Root) -> bool {
        root.level() >= INDEXED_LEVEL
    }

    /// Notes that `extent` of a map that the index covers has been mapped.
    pub(crate) fn add_extent(&self, extent: Extent) {
        self.set(extent.grain, Some(Extent::key(extent.offset)));
    }

    /// Notes that `grain` holds a piece of the extended attribute with `key`.
    pub(crate) fn add_xattr_piece(&self, grain: Grain, key: u64) {
        self.set(grain, Some(key | OF_XATTR));
    }

    /// Notes that `grain` is being freed.
    pub(crate) fn remove(&self, grain: Grain) {
        self.set(grain, None);
    }

    #[inline(never)]
    fn set(&self, grain: Grain, key: Option<u64>) {
        let Grain::Run(run) = grain else { return };
        let (address, entries) = (run.first.address(), &mut *self.entries.lock());
        if let Some(old) = entries
            .first_from((address, 0))
            .filter(|it| it.0 == address)
        {
            entries.remove(old);
        }
        let Some(key) = key else { return };
        if entries.len() >= self.capacity {
            // Some entries are for runs that have been freed, so a full index must make way.
            let next = entries.first_from((address, 0));
            let evicted = next.or_else(|| entries.first_from((0, 0)));
            evicted.inspect(|&entry| entries.remove(entry));
        }
        // Without the memory, the run is searched for.
        _ = entries.insert((address, key));
    }

    fn get(&self, run: Run) -> Option<u64> {
        let address = run.first.address();
        let found = self.entries.lock().first_from((address, 0));
        found.filter(|it| it.0 == address).map(|it| it.1)
    }
}

impl<P: Platform> File<'_, P> {
    /// The extent or the extended attribute that `run` belongs to.
    #[inline(never)]
    pub(crate) fn referrer_of(&self, run: Run) -> Result<Option<Referrer>> {
        if let Some(found) = self.indexed_referrer(run)? {
            return Ok(Some(found));
        }
        let is_it = |item: MapItem| item.local().filter(|it| it.grain == Grain::Run(run));
        if let Ok(map) = self.map() {
            if let Some(extent) = map.search::<P, _>(UNINDEXED_LEAVES, is_it)? {
                return Ok(Some(Referrer::Extent(extent)));
            }
        }
        self.index_all(run)
    }

    #[inline(never)]
    fn indexed_referrer(&self, run: Run) -> Result<Option<Referrer>> {
        Ok(match (self.files.back_references.get(run), self.map()) {
            (Some(key), _) if key & OF_XATTR != 0 => {
                let key = key & !OF_XATTR;
                self.has_xattr_piece(key, run)?
                    .then_some(Referrer::Xattr(key))
            }
            (Some(key), Ok(map)) => {
                let extent = map.extent_at(FileOffset(key * SUB_BLOCK))?;
                let extent = extent.filter(|it| it.grain == Grain::Run(run));
                extent.map(Referrer::Extent)
            }
            _ => None,
        })
    }

    /// Enters all runs of the file into the index, and returns the referrer of `run`.
    #[inline(never)]
    fn index_all(&self, run: Run) -> Result<Option<Referrer>> {
        let (index, volume) = (&self.files.back_references, self.device().volume());
        let mut found = None;
        self.for_each_xattr(|item| {
            let xattr = Xattr::decode(item, self.inode.number)?;
            for (grain, _) in xattr.grains(volume).flatten() {
                index.add_xattr_piece(grain, xattr.key);
                if grain == Grain::Run(run) {
                    found = Some(Referrer::Xattr(xattr.key));
                }
            }
            Ok(())
        })?;
        let Ok(map) = self.map() else {
            return Ok(found);
        };
        map.search::<P, ()>(usize::MAX, |item| {
            let extent = item.local()?;
            index.add_extent(extent);
            if extent.grain == Grain::Run(run) {
                found = Some(Referrer::Extent(extent));
            }
            None
        })?;
        Ok(found)
    }
}
