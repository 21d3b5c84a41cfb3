// SPDX-License-Identifier: GPL-2.0

//! The reference table: how many [references](super::Reference) each unit of each holder has.
//!
//! It is a tree with one item for each holder. The counts of an item are stored as runs, so a
//! holder that is shared as a whole takes nine bytes. The root follows the primary superblock, and
//! is all zeros while there is no holder.

use super::checksum::Tag;
use super::packed::copy_prefix;
use super::volume::{load_checked, save_with_checksum};
use super::{HolderNo, InodeNo, Reference, Root, Schema, Stage, View, HOLDER_BLOCKS};
use crate::{Error, Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::U32;
use zerocopy_derive::*;

const THIS: Structure = Structure::ReferenceTable;
const UNITS: usize = HOLDER_BLOCKS as usize;
/// The key of an item, and a byte with its number of runs and [`IS_DUE`].
const HEADER_BYTES: usize = 5;
const IS_DUE: u8 = 0x80;
/// A run has its length less one in its low bits, and the count of each of its units above them.
const RUN_BYTES: usize = 4;
const LENGTH_BITS: u32 = HOLDER_BLOCKS.ilog2();

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawRoot {
    checksum: U32,
    due: U32,
    level: u8,
    len: u8,
    items: [u8; References::ROOT_BYTES],
}

/// The schema of the reference table.
pub struct References;

impl Schema for References {
    const ID: u8 = 7;
    const KEY_BYTES: usize = 4;
    const ROOT_BYTES: usize = 38;

    fn item_len(bytes: &[u8]) -> usize {
        let runs = bytes.get(Self::KEY_BYTES).map_or(0, |it| it & !IS_DUE);
        HEADER_BYTES + RUN_BYTES * usize::from(runs)
    }

    fn structure(_owner: InodeNo) -> Structure {
        THIS
    }
}

/// The root of the reference table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReferenceRoot {
    /// The root of the tree.
    pub tree: Root,
    /// The number of items that are [due](ReferenceCounts::is_due).
    pub due: u32,
}

impl ReferenceRoot {
    /// The addresses of the root.
    pub const PLACE: Range<u64> = 656..656 + size_of::<RawRoot>() as u64;

    /// The root while there is no holder.
    pub const EMPTY: Self = Self {
        tree: Root::EMPTY,
        due: 0,
    };

    /// Reads the root.
    pub fn load(view: &impl View) -> Result<Self> {
        let mut bytes = [0; size_of::<RawRoot>()];
        view.read(Self::PLACE.start, &mut bytes)?;
        if bytes == [0; size_of::<RawRoot>()] {
            return Ok(Self::EMPTY);
        }
        let raw: RawRoot = load_checked(view, Tag::ReferenceRoot, Self::PLACE.start, THIS)?;
        let items = raw.items.get(..raw.len.into());
        let tree = items.and_then(|items| Root::new::<References>(raw.level, items));
        Ok(Self {
            tree: tree.ok_or(THIS.invalid("its root is malformed"))?,
            due: raw.due.get(),
        })
    }

    /// Saves the root.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        if self.tree.is_empty() {
            return stage.stage(Self::PLACE.start, &[0; size_of::<RawRoot>()]);
        }
        let mut raw = RawRoot {
            checksum: U32::ZERO,
            due: self.due.into(),
            level: self.tree.level,
            len: self.tree.len,
            items: [0; References::ROOT_BYTES],
        };
        copy_prefix(&mut raw.items, self.tree.items());
        save_with_checksum(stage, Tag::ReferenceRoot, Self::PLACE.start, raw)
    }
}

/// An item of the reference table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReferenceCounts {
    /// The holder.
    pub holder: HolderNo,
    /// Whether references have ended in a way that lets the holder give up contents, and it has yet
    /// to do so.
    pub is_due: bool,
    /// The number of references to each unit.
    pub counts: [u32; UNITS],
}

impl ReferenceCounts {
    /// The most references to one unit.
    pub const MOST: u32 = u32::MAX >> LENGTH_BITS;

    /// The counts of a `holder` that nothing refers to.
    pub fn none(holder: HolderNo) -> Self {
        Self {
            holder,
            is_due: false,
            counts: [0; UNITS],
        }
    }

    /// The highest count of any unit.
    pub fn highest(&self) -> u32 {
        self.counts.iter().copied().max().unwrap_or(0)
    }

    /// The counts of the units of `reference`.
    pub fn of(&self, reference: Reference) -> &[u32] {
        self.counts.get(reference.units()).unwrap_or_default()
    }

    /// Counts `reference`.
    pub fn add(&mut self, reference: Reference) -> Result {
        for count in self.counts.get_mut(reference.units()).unwrap_or_default() {
            if *count >= Self::MOST {
                return Err(Error::TooManyLinks);
            }
            *count += 1;
        }
        Ok(())
    }

    /// Stops counting `reference`. Returns whether that makes the item due: a unit has lost its
    /// last reference, or none is shared any more.
    pub fn remove(&mut self, reference: Reference) -> Result<bool> {
        for count in self.counts.get_mut(reference.units()).unwrap_or_default() {
            *count = (count.checked_sub(1)).ok_or(THIS.invalid("a count is too low"))?;
        }
        let is_due = self.of(reference).contains(&0) || self.highest() == 1;
        self.is_due |= is_due;
        Ok(is_due)
    }

    /// Decodes an item.
    pub fn decode(item: &[u8]) -> Result<Self> {
        let impossible = THIS.invalid("an item is impossible");
        let (&[a, b, c, d, flags], mut runs) = item.split_first_chunk().ok_or(impossible)?;
        let mut this = Self::none(HolderNo(u32::from_le_bytes([a, b, c, d])));
        this.is_due = flags & IS_DUE != 0;
        let mut rest = this.counts.as_mut_slice();
        while let Some((&run, after)) = runs.split_first_chunk::<RUN_BYTES>() {
            let run = u32::from_le_bytes(run);
            let units;
            let len = (run % HOLDER_BLOCKS + 1) as usize;
            (units, rest) = rest.split_at_mut_checked(len).ok_or(impossible)?;
            units.fill(run >> LENGTH_BITS);
            runs = after;
        }
        Ok(this)
    }

    /// Calls `take` with the encoded item. The units after the last that is in use are left out.
    pub fn encode<T>(&self, take: impl FnOnce(&[u8]) -> T) -> T {
        let mut item = [0; HEADER_BYTES + RUN_BYTES * UNITS];
        let (header, room) = item.split_at_mut(HEADER_BYTES);
        let last = self.counts.iter().rposition(|&count| count != 0);
        let used = self.counts.split_at(last.map_or(1, |last| last + 1)).0;
        let mut runs = 0;
        for (units, place) in (used.chunk_by(|a, b| a == b)).zip(room.chunks_mut(RUN_BYTES)) {
            let count = units.first().copied().unwrap_or(0);
            let run = count << LENGTH_BITS | (units.len() as u32 - 1);
            copy_prefix(place, &run.to_le_bytes());
            runs += 1;
        }
        let [a, b, c, d] = self.holder.0.to_le_bytes();
        let flags = runs | if self.is_due { IS_DUE } else { 0 };
        copy_prefix(header, &[a, b, c, d, flags]);
        take(
            item.split_at(HEADER_BYTES + RUN_BYTES * usize::from(runs))
                .0,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reference(first: u32, count: u32) -> Reference {
        Reference {
            holder: HolderNo(7),
            first,
            count,
            bytes: 0,
        }
    }

    #[test]
    fn counts_take_a_run_for_each_change() {
        let mut counts = ReferenceCounts::none(HolderNo(7));
        counts.add(reference(0, 32)).unwrap();
        assert_eq!(counts.encode(<[u8]>::len), 9);
        counts.add(reference(3, 2)).unwrap();
        assert_eq!(counts.encode(<[u8]>::len), 17);
        assert_eq!(counts.remove(reference(31, 1)), Ok(true));
        assert_eq!(counts.encode(ReferenceCounts::decode), Ok(counts));
    }

    #[test]
    fn counts_stay_in_their_range() {
        let mut counts = ReferenceCounts::none(HolderNo(7));
        assert!(counts.remove(reference(0, 1)).is_err());
        counts.counts[0] = ReferenceCounts::MOST;
        assert_eq!(counts.add(reference(0, 1)), Err(Error::TooManyLinks));
    }

    #[test]
    fn runs_cannot_pass_the_end_of_a_holder() {
        let item = [7, 0, 0, 0, 2, 63, 0, 0, 0, 32, 0, 0, 0];
        assert!(ReferenceCounts::decode(&item).is_err());
    }
}
