// SPDX-License-Identifier: GPL-2.0

//! Making the checksums of a changed image right again, as whoever crafts one would.
//!
//! It follows `Documentation/format.md`, and uses none of the engine's code for them.

use crate::engine::{open, Engine};
use crate::simulated::{Bytes, Simulated};
use grainfs_tools::check::check;
use grainfs_tools::host::crc32c;

const SUPERBLOCKS: [u64; 2] = [0, 256 * 4096];
pub const FIRST_LANE: u64 = 257 * 4096;
pub const LANE: u64 = 8 * 4096;
const NODE: u64 = 8;
const HEAD: u64 = 16;
const LOG: u64 = 17;
/// The tags of the structures whose identity is their address.
const TAGS: [u64; 18] = [
    3, 4, 5, 6, 7, NODE, 11, 12, 13, 14, 15, HEAD, 20, 21, 22, 23, 24, 26,
];
/// The epoch is the only structure of one word.
const EPOCH: u64 = 640;

/// A structure that starts with its checksum.
#[derive(Clone, Copy)]
struct Checksummed {
    address: u64,
    len: usize,
    tag: u64,
    /// Whether it is a head whose log has not been written over.
    has_log: bool,
}

/// Where the metadata of one image is.
pub struct Checksums {
    checksums: Vec<Checksummed>,
    /// The address and the size of each structure, without the unused end of a node.
    pub metadata: Vec<(u64, usize)>,
}

fn integer(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn checksum(seed: u32, tag: u64, identity: u64, bytes: &[u8]) -> [u8; 4] {
    let seed = if tag < 16 { seed } else { crc32c(seed, &[1]) };
    let mix = (identity << 4 | (tag % 16)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    crc32c(seed ^ mix as u32, bytes).to_le_bytes()
}

fn seed(image: &Bytes) -> u32 {
    crc32c(u32::MAX, &image.get(40, 16))
}

impl Checksummed {
    /// Its bytes, and the checksum that they should start with.
    fn compute(self, image: &Bytes, seed: u32) -> (Vec<u8>, [u8; 4]) {
        let mut bytes = image.get(self.address, self.len);
        if self.tag == NODE {
            bytes.truncate(12 + integer(&bytes[10..12]) as usize);
        }
        let sum = checksum(
            seed,
            self.tag,
            self.address,
            &bytes[if self.tag == HEAD { 5 } else { 4 }..],
        );
        (bytes, sum)
    }

    /// For a head, the checksum that its log should have.
    fn log_checksum(self, image: &Bytes, seed: u32) -> [u8; 4] {
        let (head, lane) = (
            image.get(self.address, 64),
            (self.address - FIRST_LANE) / LANE,
        );
        let (sequence, words) = (
            integer(&head[8..16]) % (1 << 52),
            integer(&head[8..16]) >> 52,
        );
        let start = FIRST_LANE + lane * LANE + 4096 + 128 * u64::from(head[63]);
        checksum(
            seed,
            LOG,
            sequence << 6 | lane,
            &image.get(start, 8 * words as usize),
        )
    }
}

impl Checksums {
    /// Tries each tag on all that fsck reads of `image`.
    pub fn find(image: &Bytes) -> Self {
        let medium = Simulated::holding(image.clone());
        let mut reads = medium.reads_of(|| {
            let engine: Engine = Engine::on(open(medium.clone(), false).unwrap());
            assert_eq!(check(&engine.fs).problems, [""; 0]);
        });
        reads.sort_unstable_by_key(|&(address, len)| (address, std::cmp::Reverse(len)));
        reads.dedup_by_key(|&mut (address, _)| address);
        let (mut this, seed) = (
            Self {
                checksums: Vec::new(),
                metadata: Vec::new(),
            },
            seed(image),
        );
        for (address, len) in reads
            .into_iter()
            .filter(|&(address, len)| len > 8 || address == EPOCH)
        {
            let candidates = TAGS
                .into_iter()
                .filter(|&tag| len >= 32 || tag >= 12)
                .map(|tag| Checksummed {
                    address,
                    len,
                    tag,
                    has_log: false,
                });
            let found = candidates
                .map(|structure| (structure, structure.compute(image, seed)))
                .find(|(_, (bytes, sum))| bytes[..4] == *sum);
            this.metadata.push((
                address,
                found.as_ref().map_or(len, |(_, (bytes, _))| bytes.len()),
            ));
            this.checksums
                .extend(found.map(|(structure, (bytes, _))| Checksummed {
                    has_log: structure.tag == HEAD
                        && bytes[16..20] == structure.log_checksum(image, seed),
                    ..structure
                }));
        }
        this
    }

    /// Makes the checksums of `image`, a changed copy of the one that was searched, match.
    pub fn restore(&self, image: &mut Bytes) {
        let seed = seed(image);
        let put = |image: &mut Bytes, address, sum: [u8; 4]| {
            if image.get(address, 4) != sum {
                image.write(address, &sum);
            }
        };
        for address in SUPERBLOCKS {
            let mut bytes = image.get(address, 512);
            bytes[12..16].fill(0);
            put(image, address + 12, crc32c(u32::MAX, &bytes).to_le_bytes());
        }
        for &structure in &self.checksums {
            if structure.has_log {
                put(
                    image,
                    structure.address + 16,
                    structure.log_checksum(image, seed),
                );
            }
            put(image, structure.address, structure.compute(image, seed).1);
        }
    }
}
