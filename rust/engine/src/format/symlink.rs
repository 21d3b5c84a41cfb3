// SPDX-License-Identifier: GPL-2.0

//! The target of a symlink: in the inode if it fits, or else in one grain.

use super::checksum::Tag;
use super::grain::Pointer;
use super::node::ROOT_BYTES;
use super::packed::copy_prefix;
use super::{Grain, InodeNo, View, Volume};
use crate::{Error, Result, Structure};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};
use zerocopy_derive::*;

/// The longest target, in bytes.
pub const MAX_TARGET: usize = 4095;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawOutside {
    checksum: U32,
    pointer: Pointer,
}

/// Where a symlink's target is. Its length is the inode's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// In the inode.
    Inline([u8; ROOT_BYTES]),
    /// In a grain.
    Outside {
        /// The grain.
        grain: Grain,
        /// The checksum of the text.
        checksum: u32,
    },
}

impl Target {
    /// Checks that a symlink can have `text` as its target.
    pub fn check(text: &[u8]) -> Result {
        match text.len() {
            0 => Err(Error::NotFound),
            len if len > MAX_TARGET => Err(Error::NameTooLong),
            _ if text.contains(&0) => Err(Error::Invalid("a symlink target has a NUL")),
            _ => Ok(()),
        }
    }

    /// The inline form of `text`, if it fits in the inode's `room`.
    pub fn inline(text: &[u8], room: usize) -> Option<Self> {
        let mut bytes = [0; ROOT_BYTES];
        copy_prefix(&mut bytes, text);
        (text.len() <= room).then_some(Self::Inline(bytes))
    }

    /// The form for `text` of symlink `owner`, once it stands in `grain`.
    pub fn outside(text: &[u8], grain: Grain, owner: InodeNo, volume: &Volume) -> Self {
        Self::Outside {
            grain,
            checksum: volume.checksum(Tag::Symlink, owner.0).over(text).value(),
        }
    }

    /// Fills `text`, which has the size of the inode of `owner`.
    pub fn load(&self, view: &impl View, owner: InodeNo, text: &mut [u8]) -> Result {
        let this = Structure::Symlink(owner);
        match *self {
            Self::Inline(bytes) => copy_prefix(text, &bytes),
            Self::Outside { grain, .. } => {
                view.read(grain.address(), text)?;
                if Self::outside(text, grain, owner, view.volume()) != *self {
                    return Err(this.bad_checksum());
                }
            }
        }
        Self::check(text).map_err(|_| this.invalid("it has a NUL"))
    }

    pub(super) fn decode(
        body: [u8; ROOT_BYTES],
        room: usize,
        size: u64,
        volume: &Volume,
    ) -> Option<Self> {
        if size <= room as u64 {
            return (size > 0).then_some(Self::Inline(body));
        }
        let (raw, _) = RawOutside::read_from_prefix(&body).ok()?;
        let grain = Grain::decode(raw.pointer, &volume.superblock)?;
        let fits = size <= grain.bytes().min(MAX_TARGET as u64);
        fits.then_some(Self::Outside {
            grain,
            checksum: raw.checksum.get(),
        })
    }

    pub(super) fn encode(&self, body: &mut [u8; ROOT_BYTES]) {
        match *self {
            Self::Inline(bytes) => *body = bytes,
            Self::Outside { grain, checksum } => {
                let raw = RawOutside {
                    checksum: checksum.into(),
                    pointer: grain.encode(),
                };
                copy_prefix(body, raw.as_bytes());
            }
        }
    }
}
