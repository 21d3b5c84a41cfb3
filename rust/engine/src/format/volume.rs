// SPDX-License-Identifier: GPL-2.0

//! The facts that decoding needs, and the traits through which structures are loaded and saved.

use super::checksum::{Checksum, Tag};
use super::{InodeNo, Superblock};
use crate::platform::{fetch_by_reading, keep_by_reading, Platform};
use crate::{Error, Result, Structure};
use core::mem::MaybeUninit;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// What never changes while any call of a filesystem is running.
pub struct Volume {
    /// The superblock.
    pub superblock: Superblock,
    /// The seed of the checksums with a tag below 16.
    seed: Checksum,
    /// The value of the seed for the tags from 16 to 31.
    second_seed: u32,
    siphash: fn(&[u64; 2], &[u8]) -> u64,
}

impl Volume {
    /// The volume that `superblock` describes.
    pub fn new<P: Platform>(superblock: Superblock) -> Self {
        let seed = Checksum::seed(P::crc32c, &superblock.first_uuid);
        Self {
            superblock,
            seed,
            second_seed: seed.over(&[1]).value(),
            siphash: P::siphash,
        }
    }

    /// The keyed hash of a name.
    pub(super) fn hash(&self, name: &[u8]) -> u64 {
        (self.siphash)(&self.superblock.name_seed, name)
    }

    #[inline(always)]
    pub(super) fn checksum(&self, tag: Tag, identity: u64) -> Checksum {
        match tag as u8 {
            ..16 => self.seed.of(tag, identity),
            _ => self.seed.resumed(self.second_seed).of(tag, identity),
        }
    }
}

/// A way to read structures: the medium as it is, or as a transaction would leave it.
pub trait View {
    /// The filesystem that is being read.
    fn volume(&self) -> &Volume;

    /// Fills `buffer` from `address`.
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result;

    /// Notes that a structure of `owner` is damaged, and that its second copy has been read.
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

    /// See [`crate::platform::Medium::fetch_or_keep`].
    fn fetch_or_keep<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result)
    where
        Self: Sized,
    {
        keep_by_reading(len, room, |buffer| self.read(address, buffer))
    }
}

/// A way to save structures.
pub trait Stage: View {
    /// Replaces the bytes at `address`.
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result;

    /// Like [`Self::stage`], for whole words that are in use, so that bytes which do not
    /// change can be left out. Free space must not be saved like this, because what it holds need
    /// not be durable.
    fn update<const N: usize>(&mut self, address: u64, bytes: &[u8; N]) -> Result
    where
        Self: Sized,
    {
        self.stage(address, bytes)
    }
}

/// Memory for a raw structure that is only read.
pub(super) type RawRoom = MaybeUninit<[u8; 128]>;

/// Reads a raw structure whose identity is its address into `room`, and verifies it.
#[inline(always)]
pub(super) fn fetch_checked<'r, T: FromBytes + KnownLayout + Immutable>(
    view: &impl View,
    (tag, address): (Tag, u64),
    structure: Structure,
    room: &'r mut RawRoom,
) -> Result<&'r T> {
    let bytes = view.fetch(address, size_of::<T>(), room)?;
    view.volume()
        .checksum(tag, address)
        .verify(bytes, structure)?;
    T::ref_from_bytes(bytes).map_err(|_| Error::OutOfRange)
}

/// Reads and verifies a small raw structure whose identity is its address.
#[inline(always)]
pub(super) fn load_checked<T: FromBytes + IntoBytes + Immutable>(
    view: &impl View,
    tag: Tag,
    address: u64,
    structure: Structure,
) -> Result<T> {
    let mut raw = T::new_zeroed();
    read_checked(view, tag, address, raw.as_mut_bytes(), structure)?;
    Ok(raw)
}

/// Reads a raw structure whose identity is its address into `bytes`, and verifies it.
#[inline(always)]
pub(super) fn read_checked(
    view: &impl View,
    tag: Tag,
    address: u64,
    bytes: &mut [u8],
    structure: Structure,
) -> Result {
    view.read(address, bytes)?;
    view.volume()
        .checksum(tag, address)
        .verify(bytes, structure)
}

/// Like [`save_with_checksum`], through [`Stage::update`]. `bytes` are those of the raw structure.
#[inline(always)]
pub(super) fn update_with_checksum<const N: usize>(
    stage: &mut impl Stage,
    tag: Tag,
    address: u64,
    bytes: &mut [u8; N],
) -> Result {
    stage.volume().checksum(tag, address).add_checksum(bytes);
    stage.update(address, bytes)
}

/// Saves a raw structure whose identity is its address, with the checksum in its first four bytes.
#[inline(always)]
pub(super) fn save_with_checksum<T: FromBytes + IntoBytes + Immutable>(
    stage: &mut impl Stage,
    tag: Tag,
    address: u64,
    mut raw: T,
) -> Result {
    stage
        .volume()
        .checksum(tag, address)
        .add_checksum(raw.as_mut_bytes());
    stage.stage(address, raw.as_bytes())
}
