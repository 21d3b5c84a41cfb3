// SPDX-License-Identifier: GPL-2.0

//! Objects whose contents lie in the persistent memory and on a data device.
//!
//! Every write lands in the persistent memory. The mover sends cold contents out, and whatever must change
//! a part of a moved block brings that block back first. Reads of moved blocks hold the inode's lock, as
//! all reads do, so no block is freed under them. The mover holds none while it writes.

mod batch;
mod choice;
mod cleaner;
mod flash;
mod gather;
mod mapped;
mod mover;
mod recall;
mod residents;
mod swap;

pub(super) use choice::Urgency;
pub use residents::TINY_FILE;

use super::{Object, Objects};
use crate::format::{FileOffset, InodeNo, Placement, Superblock};
use crate::platform::{LockClass, Mutex, Platform};
use crate::store::data::{DataStore, NO_DATA_DEVICE};
use crate::Result;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use mapped::Mapped;
use mover::Mover;
use residents::Residents;

/// How the mover works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MoverOptions {
    /// Whether it sends out all contents as soon as it can, and not only when space runs short.
    pub eager: bool,
    /// Whether it lays the fragments of a file, and the files of a directory, side by side.
    pub group_writes: bool,
}

impl Default for MoverOptions {
    fn default() -> Self {
        Self { eager: false, group_writes: true }
    }
}

/// What is kept in memory for a data device.
pub(super) struct Tier<P: Platform> {
    mover: P::Mutex<Mover<P>>,
    pub(super) residents: Residents<P>,
    pub(super) mapped: Mapped<P>,
    eager: AtomicBool,
    group_writes: AtomicBool,
    /// Whether the data device has been written since its last stamp.
    bursting: AtomicBool,
    /// With fewer free blocks than this, a burst is due.
    wake_below: AtomicU32,
    /// See [`Objects::last_gain`].
    last_gain: AtomicU32,
}

impl<P: Platform> Tier<P> {
    #[inline(never)]
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        let MoverOptions { eager, group_writes } = MoverOptions::default();
        Ok(Self {
            mover: Mutex::new(Mover::new(superblock)?, LockClass::Mover)?,
            residents: Residents::new(superblock)?,
            mapped: Mapped::new()?,
            eager: eager.into(),
            group_writes: group_writes.into(),
            bursting: false.into(),
            wake_below: mover::start_below(superblock).into(),
            last_gain: 0.into(),
        })
    }

    fn options(&self) -> MoverOptions {
        MoverOptions {
            eager: self.eager.load(Relaxed),
            group_writes: self.group_writes.load(Relaxed),
        }
    }

    /// Drops what it knows of `file`, which has been deleted.
    #[inline(never)]
    pub(super) fn forget(&self, file: InodeNo) {
        self.residents.take(file);
        self.mapped.remove(file);
    }
}

impl<P: Platform> Objects<P> {
    #[inline(always)]
    pub(super) fn tier(&self) -> Option<&Tier<P>> {
        self.tier.first()
    }

    fn required_tier(&self) -> Result<&Tier<P>> {
        self.tier().ok_or(NO_DATA_DEVICE)
    }

    pub(crate) fn data(&self) -> Result<&DataStore<P>> {
        self.store.data().ok_or(NO_DATA_DEVICE)
    }

    /// The blocks that the mover has freed with its last batch, or 0 if it has since found nothing that
    /// can go. Nothing counts the contents that could still be moved, so this stands in for them.
    pub(crate) fn last_gain(&self) -> u64 {
        self.tier().map_or(0, |tier| tier.last_gain.load(Relaxed).into())
    }

    pub(crate) fn mover_options(&self) -> Option<MoverOptions> {
        self.tier().map(Tier::options)
    }

    pub(crate) fn set_mover_options(&self, options: MoverOptions) -> Result {
        let tier = self.required_tier()?;
        tier.eager.store(options.eager, Relaxed);
        tier.group_writes.store(options.group_writes, Relaxed);
        Ok(())
    }

    /// Notes that `file` belongs with the others that are `related` to the same object.
    #[inline(always)]
    pub(crate) fn relate(&self, file: InodeNo, related: InodeNo) {
        if let Some(tier) = self.tier() {
            tier.residents.relate(file, related);
        }
    }

    /// Notes that `object` has just been given `range`, when it had `size`.
    #[inline(always)]
    pub(super) fn note_write(&self, object: &Object, range: Range<FileOffset>, size: FileOffset) {
        if let Some(tier) = self.tier() {
            tier.residents.note_write(
                object.inode.number,
                range,
                size,
                object.inode.policy.placement,
            );
        }
    }

    /// Notes that contents of `object` have come to lie at `offset` in some other way.
    pub(super) fn note_arrival(&self, object: &Object, offset: FileOffset) {
        if let Some(tier) = self.tier() {
            tier.residents.note_arrival(object.inode.number, offset, object.inode.policy.placement);
        }
    }

    /// Notes that the writer of `file` has hinted at a `placement`. Its policy counts for more.
    pub(crate) fn hint(&self, file: InodeNo, placement: Placement) -> Result {
        let Some(tier) = self.tier() else { return Ok(()) };
        self.with_shared(file, |object| {
            if object.inode.policy.placement == Placement::Auto {
                tier.residents.place(file, placement);
            }
            Ok(())
        })
    }

    /// The first file from `from` on that may be mapped.
    pub(crate) fn next_mapped(&self, from: InodeNo) -> Option<InodeNo> {
        self.tier()?.mapped.next(from)
    }

    pub(crate) fn note_unmapped(&self, file: InodeNo) {
        self.tier().inspect(|tier| tier.mapped.remove(file));
    }
}
