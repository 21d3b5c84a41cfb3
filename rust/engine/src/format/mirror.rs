// SPDX-License-Identifier: GPL-2.0

//! Structures that are stored twice, in different blocks.
//!
//! Both copies have the same bytes, with the checksum of the first one's address, and one
//! transaction changes both. A reader takes the second if the first is damaged, and leaves the
//! repair to whoever may write.

use super::checksum::Tag;
use super::{Grain, InodeNo, Stage, View, Volume, BLOCK};
use crate::{Result, Structure};
use core::mem::MaybeUninit;

/// The addresses of the two copies of a structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mirror {
    /// The address of the copy that is usually read.
    pub first: u64,
    /// The address of the copy that is read if the first is damaged.
    pub second: u64,
}

impl Grain {
    /// Whether it is a run of a mirrored block. The next block has its second copy.
    pub fn is_mirrored(self) -> bool {
        matches!(self, Self::Run(run) if run.mirrored)
    }

    /// Its two copies, if it is mirrored.
    pub fn mirror(self) -> Option<Mirror> {
        self.is_mirrored().then(|| Mirror {
            first: self.address(),
            second: self.address() + BLOCK,
        })
    }

    /// The sub-blocks that it takes, with those of a second copy.
    pub fn space(self) -> u32 {
        self.sub_blocks() << u32::from(self.is_mirrored())
    }
}

/// Whether the medium has `bytes` at `address`, and can be read there.
#[inline(never)]
pub fn holds(view: &impl View, mut address: u64, bytes: &[u8]) -> bool {
    let mut room = MaybeUninit::<[u8; 128]>::uninit();
    bytes.chunks(size_of_val(&room)).all(|piece| {
        let stored = view.fetch(address, piece.len(), &mut room);
        address += piece.len() as u64;
        stored.is_ok_and(|stored| stored == piece)
    })
}

/// A function that verifies either copy of a structure of fixed size. Its errors name `this`.
pub(super) fn verifier(
    volume: &Volume,
    tag: Tag,
    mirror: Mirror,
    this: Structure,
) -> impl Fn(&[u8]) -> Result<usize> {
    let checksum = volume.checksum(tag, mirror.first);
    move |bytes| checksum.verify(bytes, this).map(|()| bytes.len())
}

impl Mirror {
    /// Fills `buffer` from the first copy that `verify` accepts. If that is the second, it tells
    /// `view` of the damage to `owner`.
    #[inline(never)]
    pub(super) fn read(
        self,
        view: &impl View,
        owner: Option<InodeNo>,
        buffer: &mut [u8],
        verify: &dyn Fn(&[u8]) -> Result<usize>,
    ) -> Result<usize> {
        let mut read = |address| view.read(address, buffer).and_then(|()| verify(buffer));
        read(self.first).or_else(|error| {
            let len = read(self.second).map_err(|_| error)?;
            owner.inspect(|&owner| view.note_damage(owner));
            Ok(len)
        })
    }

    /// Stages the copy that [`Self::read`] does not take, if it differs in the bytes that `verify`
    /// counts. Returns whether it does.
    pub(super) fn repair(
        self,
        stage: &mut impl Stage,
        buffer: &mut [u8],
        verify: &dyn Fn(&[u8]) -> Result<usize>,
    ) -> Result<bool> {
        let len = self.read(stage, None, buffer, verify)?.next_multiple_of(8);
        let sound = buffer.get(..len).unwrap_or(buffer);
        let other = [self.first, self.second]
            .into_iter()
            .find(|&at| !holds(stage, at, sound));
        other.map_or(Ok(false), |address| {
            stage.stage(address, sound).map(|()| true)
        })
    }

    /// Stages `bytes` as both copies.
    #[inline(never)]
    pub(super) fn stage(self, stage: &mut impl Stage, bytes: &[u8]) -> Result {
        [self.first, self.second]
            .into_iter()
            .try_for_each(|address| stage.stage(address, bytes))
    }
}

/// A stage that drops what it is given, for finding out whether something needs repair.
pub struct DryRun<'a, V>(pub &'a V);

impl<V: View> View for DryRun<'_, V> {
    fn volume(&self) -> &Volume {
        self.0.volume()
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.0.read(address, buffer)
    }
}

impl<V: View> Stage for DryRun<'_, V> {
    fn stage(&mut self, _address: u64, _bytes: &[u8]) -> Result {
        Ok(())
    }
}
