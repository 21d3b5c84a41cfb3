// SPDX-License-Identifier: GPL-2.0

//! The facts that decoding needs, and the traits through which structures are loaded and saved.

use super::checksum::{Checksum, Crc32c, Tag};
use super::{InodeNo, Superblock};
use crate::platform::fetch_by_reading;
use crate::{Result, Structure};
use core::hash::Hasher;
use core::mem::MaybeUninit;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What never changes while a filesystem is open.
pub struct Volume {
    /// The superblock.
    pub superblock: Superblock,
    seed: Checksum,
}

impl Volume {
    /// The volume that `superblock` describes.
    pub fn new(superblock: Superblock, crc32c: Crc32c) -> Self {
        let seed = Checksum::seed(crc32c, &superblock.uuid);
        Self { superblock, seed }
    }

    /// The keyed hash of a name.
    pub(super) fn hash(&self, name: &[u8]) -> u64 {
        let [k0, k1] = self.superblock.name_seed;
        // Deprecated in favour of a hasher that may change. This one is SipHash-2-4 for good.
        #[allow(deprecated)]
        let mut hasher = core::hash::SipHasher::new_with_keys(k0, k1);
        hasher.write(name);
        hasher.finish()
    }

    pub(super) fn checksum(&self, tag: Tag, identity: u64) -> Checksum {
        self.seed.of(tag, identity)
    }
}

/// A way to read structures: the medium as it is, or as a transaction would leave it.
pub trait View {
    /// The filesystem that is being read.
    fn volume(&self) -> &Volume;

    /// Fills `buffer` from `address`.
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result;

    /// Is told that a structure of `owner` is damaged, and that its second copy has been read.
    fn note_damage(&self, _owner: InodeNo) {}

    /// See [`crate::platform::Medium::fetch`].
    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]>
    where
        Self: Sized,
    {
        fetch_by_reading(len, room, |buffer| self.read(address, buffer))
    }
}

/// A way to save structures.
pub trait Stage: View {
    /// Replaces the bytes at `address`. Both are in whole 8-byte words.
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result;
}

/// Reads and verifies a raw structure whose identity is its address.
#[inline(always)]
pub(super) fn load_sealed<T: FromBytes + IntoBytes + Immutable>(
    view: &impl View,
    tag: Tag,
    address: u64,
    structure: Structure,
) -> Result<T> {
    let mut raw = T::new_zeroed();
    read_sealed(view, tag, address, raw.as_mut_bytes(), structure)?;
    Ok(raw)
}

/// Likewise, into `bytes`.
#[inline(always)]
pub(super) fn read_sealed(
    view: &impl View,
    tag: Tag,
    address: u64,
    bytes: &mut [u8],
    structure: Structure,
) -> Result {
    view.read(address, bytes)?;
    view.volume().checksum(tag, address).verify(bytes, structure)
}

/// Saves what [`load_sealed`] reads.
#[inline(always)]
pub(super) fn save_sealed<T: FromBytes + IntoBytes + Immutable>(
    stage: &mut impl Stage,
    tag: Tag,
    address: u64,
    mut raw: T,
) -> Result {
    stage.volume().checksum(tag, address).seal(raw.as_mut_bytes());
    stage.stage(address, raw.as_bytes())
}
