// SPDX-License-Identifier: GPL-2.0

//! The label. It follows each copy of the superblock, and is apart from it so that a transaction
//! can change it.

use super::checksum::Tag;
use super::packed::copy_prefix;
use super::volume::{load_checked, save_with_checksum};
use super::{BlockNo, Stage, Superblock, View};
use crate::{Error, Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::U32;
use zerocopy_derive::*;

const MAX_LABEL: usize = 64;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    checksum: U32,
    reserved: U32,
    text: [u8; MAX_LABEL],
}

/// The user's name for a filesystem: up to 64 bytes, any but NUL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label([u8; MAX_LABEL]);

impl Label {
    /// Makes a label of `text`, which must have at most 64 bytes and no NUL.
    pub fn new(text: &[u8]) -> Result<Self> {
        if text.len() > MAX_LABEL || text.contains(&0) {
            return Err(Error::Invalid("a label has at most 64 bytes, and no NUL"));
        }
        let mut padded = [0; MAX_LABEL];
        copy_prefix(&mut padded, text);
        Ok(Self(padded))
    }

    /// The text.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// Where the copy after the superblock in `block` is.
    pub(super) fn range(block: BlockNo) -> Range<u64> {
        let start = block.address() + 512;
        start..start + size_of::<Raw>() as u64
    }

    /// Reads the copy after the superblock in `block`.
    pub fn load(view: &impl View, block: BlockNo) -> Result<Self> {
        let raw: Raw = load_checked(view, Tag::Label, Self::range(block).start, Structure::Label)?;
        Ok(Self(raw.text))
    }

    /// Reads whichever copy is intact.
    pub fn load_either(view: &impl View) -> Result<Self> {
        Self::load(view, Superblock::PRIMARY).or_else(|_| Self::load(view, Superblock::SPARE))
    }

    /// Saves both copies.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        [Superblock::PRIMARY, Superblock::SPARE]
            .into_iter()
            .try_for_each(|block| {
                let raw = Raw {
                    checksum: U32::ZERO,
                    reserved: U32::ZERO,
                    text: self.0,
                };
                save_with_checksum(stage, Tag::Label, Self::range(block).start, raw)
            })
    }
}
