// SPDX-License-Identifier: GPL-2.0

//! The status words, which follow the primary superblock: counts of errors, the last scrub, and how
//! far a change of the data device has got.
//!
//! Each is a value and its checksum in eight bytes, and is stored at once, outside the journal. So
//! an error can be recorded after damage has stopped all transactions. No file depends on a word,
//! and one whose checksum is wrong counts as 0.

use super::checksum::Tag;
use super::volume::load_checked;
use super::{View, Volume};
use crate::Structure;
use zerocopy::little_endian::U32;

const FIRST_ADDRESS: u64 = 768;

/// One of the status words. Times are in seconds since 1970, and 0 is for never.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusWord {
    /// How often damaged metadata was met.
    CorruptionErrors = 0,
    /// How often the persistent memory failed.
    MediaErrors = 1,
    /// How often the data device failed.
    DataErrors = 2,
    /// How often contents did not match their checksum.
    ChecksumErrors = 3,
    /// How many damaged pieces were healed.
    Healed = 4,
    /// When one of the counts of errors last rose.
    LastError = 5,
    /// When the last scrub of the whole filesystem ended.
    LastScrub = 6,
    /// The files that the last scrub has left damaged.
    ScrubDamage = 7,
    /// The number of the [`DeviceChange`] that is under way, or 0.
    DeviceChange = 8,
    /// The newest serial number that any data device has been labelled with.
    LastSerial = 9,
    /// The rows of a disk, or the segments of a chip, below which its replacement is up to date.
    Copied = 10,
}

/// A change of the data device that takes many steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceChange {
    /// Its contents are being copied to another device.
    Replacement = 1,
    /// Its contents are being brought back into the persistent memory.
    Removal = 2,
}

impl DeviceChange {
    /// The change that has `number`, if there is one.
    pub fn numbered(number: u32) -> Option<Self> {
        [Self::Replacement, Self::Removal]
            .into_iter()
            .find(|&change| change as u32 == number)
    }
}

impl StatusWord {
    /// Where the word is.
    pub fn address(self) -> u64 {
        FIRST_ADDRESS + 8 * self as u64
    }

    /// Reads the value.
    pub fn load(self, view: &impl View) -> u32 {
        load_checked(view, Tag::StatusWord, self.address(), Structure::Superblock)
            .map_or(0, |[_, value]: [U32; 2]| value.get())
    }

    /// The bytes to store at [`Self::address`] for `value`.
    pub fn encode(self, value: u32, volume: &Volume) -> [u8; 8] {
        let mut word = (u64::from(value) << 32).to_le_bytes();
        let checksum = volume.checksum(Tag::StatusWord, self.address());
        checksum.add_checksum(&mut word);
        word
    }
}
