// SPDX-License-Identifier: GPL-2.0

//! Finding equal contents, with bounded memory.
//!
//! Files are cut into the units that they can share: blocks, or chunks under a policy, and a
//! shorter last one. An [`Index`] remembers where each hash of a unit was first seen. A hash only
//! proposes a match. The bytes are compared, and the match goes on for as long as they are equal.
//!
//! An index that is full keeps only the lower part of its range of hashes. A further pass over the
//! files can then take the next part.

pub mod mounted;

use grainfs_engine::format::{BLOCK, CHUNK, SUB_BLOCK};
use grainfs_engine::{Policy, MAX_INLINE};
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::RangeInclusive;

/// The memory of an index unless the user asks for another amount.
pub const DEFAULT_MEMORY: u64 = 256 << 20;
/// The most memory for each unit of an index, which is while its table grows.
const UNIT_MEMORY: u64 = 88;
/// A unit of up to this size takes no more space than the inode of a holder would.
const MOST_UNSHARED: usize = SUB_BLOCK as usize + MAX_INLINE;

/// An offset of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// A number that stands for the file.
    pub file: u64,
    /// The offset, at which a unit starts.
    pub offset: u64,
}

/// What files must have in common to share contents.
#[derive(Clone, Copy)]
pub struct Class {
    /// A number that stands for their filesystem.
    pub filesystem: u64,
    /// Their policy.
    pub policy: Policy,
}

impl Class {
    /// The bytes of a unit.
    pub fn unit(self) -> usize {
        (if self.policy.wants_chunks() {
            CHUNK
        } else {
            BLOCK
        }) as usize
    }

    /// The hash of `unit`, if it is worth sharing. Zeros are not, because they are often a hole.
    fn hash(self, unit: &[u8]) -> Option<u64> {
        if unit.len() <= MOST_UNSHARED || unit.iter().all(|&byte| byte == 0) {
            return None;
        }
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.filesystem);
        hasher.write(&self.policy.numbers());
        hasher.write(unit);
        Some(hasher.finish())
    }
}

/// The file whose bytes are being looked up.
pub trait Target {
    /// What can go wrong.
    type Error;

    /// Takes the next `bytes`, at `offset`, which have no known equal.
    fn keep(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Self::Error>;

    /// Whether `file` stands for this file.
    fn is(&mut self, file: u64) -> bool;

    /// Fills `buffer` from `source`, and returns whether that has succeeded.
    fn read(&mut self, source: Place, buffer: &mut [u8]) -> bool;

    /// Takes the next `len` bytes, at `offset`, which are equal to those at `source`.
    fn share(&mut self, source: Place, offset: u64, len: u64) -> Result<(), Self::Error>;
}

/// Where the units with some of the hashes were first seen.
pub struct Index {
    places: HashMap<u64, Place>,
    most: usize,
    hashes: RangeInclusive<u64>,
}

impl Index {
    /// An index for all hashes that takes at most about `memory` bytes.
    pub fn new(memory: u64) -> Self {
        Self {
            places: HashMap::new(),
            most: (memory / UNIT_MEMORY).max(1) as usize,
            hashes: 0..=u64::MAX,
        }
    }

    /// Empties the index for a pass with the hashes that it has left out. Returns false if it has
    /// left none out.
    pub fn begin_next_pass(&mut self) -> bool {
        self.places.clear();
        let next = self.hashes.end().checked_add(1);
        next.map(|next| self.hashes = next..=u64::MAX).is_some()
    }

    fn insert(&mut self, hash: u64, place: Place) {
        self.places.insert(hash, place);
        while self.places.len() > self.most {
            let (low, high) = (*self.hashes.start(), *self.hashes.end());
            self.hashes = low..=low + (high - low) / 4 * 3;
            self.places.retain(|hash, _| self.hashes.contains(hash));
        }
    }

    /// Gives all of `bytes`, which lie at `start` of a file of `class`, to that file's `target`, in
    /// order. They end with a whole unit, or with the file.
    pub fn scan<T: Target>(
        &mut self,
        target: &mut T,
        (class, start): (Class, Place),
        bytes: &[u8],
    ) -> Result<(), T::Error> {
        let (unit, offset) = (class.unit(), |at: usize| start.offset + at as u64);
        let mut at = (start.offset.next_multiple_of(unit as u64) - start.offset) as usize;
        let mut given = 0;
        while let Some(rest @ [_, ..]) = bytes.get(at..) {
            let hash = class.hash(&rest[..unit.min(rest.len())]);
            let hash = hash.filter(|hash| self.hashes.contains(hash));
            if let Some(&source) = hash.and_then(|hash| self.places.get(&hash)) {
                target.keep(offset(given), &bytes[given..at])?;
                // The ranges within one file must not overlap.
                let most = match target.is(source.file) {
                    true => rest.len().min(source.offset.abs_diff(offset(at)) as usize),
                    false => rest.len(),
                };
                let len = equal_start(target, source, &rest[..most], unit);
                given = at + len;
                if len > 0 {
                    target.share(source, offset(at), len as u64)?;
                    at = given;
                    continue;
                }
            }
            if let Some(hash) = hash {
                self.insert(
                    hash,
                    Place {
                        offset: offset(at),
                        ..start
                    },
                );
            }
            at += unit;
        }
        target.keep(offset(given), &bytes[given..])
    }
}

/// How many of the first `bytes` are equal to those at `source`, in units.
fn equal_start(target: &mut impl Target, mut source: Place, bytes: &[u8], unit: usize) -> usize {
    let (mut buffer, mut len) = (vec![0; unit.min(bytes.len())], 0);
    for wanted in bytes.chunks(unit) {
        let found = &mut buffer[..wanted.len()];
        if !target.read(source, found) || found != wanted {
            break;
        }
        (len, source.offset) = (len + wanted.len(), source.offset + wanted.len() as u64);
    }
    len
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last of some files in memory, and the ranges of it that have been shared.
    struct InMemory<'a> {
        files: &'a [Vec<u8>],
        shared: Vec<(Place, u64, u64)>,
        given: u64,
    }

    impl Target for InMemory<'_> {
        type Error = ();

        fn keep(&mut self, offset: u64, bytes: &[u8]) -> Result<(), ()> {
            assert_eq!(offset, self.given);
            self.given += bytes.len() as u64;
            Ok(())
        }

        fn is(&mut self, file: u64) -> bool {
            file as usize + 1 == self.files.len()
        }

        fn read(&mut self, source: Place, buffer: &mut [u8]) -> bool {
            let found =
                self.files[source.file as usize][source.offset as usize..].get(..buffer.len());
            found.map(|found| buffer.copy_from_slice(found)).is_some()
        }

        fn share(&mut self, source: Place, offset: u64, len: u64) -> Result<(), ()> {
            assert_eq!(offset, self.given);
            self.given += len;
            self.shared.push((source, offset, len));
            Ok(())
        }
    }

    /// Makes one pass over `files`, and returns what each has shared.
    fn pass(index: &mut Index, files: &[Vec<u8>]) -> Vec<Vec<(Place, u64, u64)>> {
        let class = Class {
            filesystem: 0,
            policy: Policy::default(),
        };
        let scan = |file: usize| {
            let mut target = InMemory {
                files: &files[..=file],
                shared: Vec::new(),
                given: 0,
            };
            index
                .scan(&mut target, (class, place(file as u64, 0)), &files[file])
                .unwrap();
            assert_eq!(target.given, files[file].len() as u64);
            target.shared
        };
        (0..files.len()).map(scan).collect()
    }

    fn place(file: u64, offset: u64) -> Place {
        Place { file, offset }
    }

    fn blocks(fills: &[u8], tail: usize) -> Vec<u8> {
        let whole = fills.iter().flat_map(|&fill| [fill; BLOCK as usize]);
        whole.chain(vec![9; tail]).collect()
    }

    #[test]
    fn a_match_runs_on_through_blocks_and_tails_and_never_overlaps_itself() {
        let files = [
            blocks(&[1, 2, 3], 20),
            blocks(&[4, 2, 3], 20),
            blocks(&[5, 5, 5], 0),
            blocks(&[0, 0], 20),
        ];
        let shared = pass(&mut Index::new(DEFAULT_MEMORY), &files);
        assert_eq!(shared[1], [(place(0, BLOCK), BLOCK, 2 * BLOCK + 20)]);
        assert_eq!(
            shared[2],
            [(place(2, 0), BLOCK, BLOCK), (place(2, 0), 2 * BLOCK, BLOCK)]
        );
        assert_eq!((shared[0].len(), shared[3].len()), (0, 0));
    }

    #[test]
    fn a_small_index_finds_every_copy_in_several_passes() {
        let files = Vec::from_iter((1..=200).chain(1..=200).map(|fill| vec![fill; 1000]));
        let (mut index, mut copies, mut passes) = (Index::new(20 * UNIT_MEMORY), vec![0; 400], 0);
        while passes == 0 || index.begin_next_pass() {
            let shared = pass(&mut index, &files);
            copies
                .iter_mut()
                .zip(shared)
                .for_each(|(count, it)| *count += it.len());
            assert!(index.places.len() <= 20);
            passes += 1;
        }
        assert_eq!(copies, [[0; 200], [1; 200]].concat());
        assert!((10..20).contains(&passes), "{passes} passes");
    }
}
