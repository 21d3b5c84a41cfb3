// SPDX-License-Identifier: GPL-2.0

//! Damaging an image by accident, and on purpose.

use crate::crash;
use crate::engine::NOW;
use crate::images::checksums::Checksums;
use crate::images::specimen;
use crate::simulated::platform::Steered;
use crate::simulated::{Bytes, Simulated};
use fastrand::Rng;
use grainfs_engine::format::Superblock;
use grainfs_engine::journal::Device;
use grainfs_engine::{Filesystem, Result};
use grainfs_tools::check::check;
use grainfs_tools::host::crc32c;
use grainfs_tools::repair::{relabel, Loss, Repair};
use std::ops::Range;
use std::sync::LazyLock;

const BLOCK: u64 = 4096;
/// The persistent memory of each victim.
const SIZE: u64 = 4 << 20;

/// A sound image.
pub struct Victim {
    pub bytes: Bytes,
    pub checksums: Checksums,
}

/// One that is clean, one after a crash, one with many files, one that is full as well, one with a
/// disk, one with a chip, one with policies, one with parity, one with quotas, one with inline
/// bytes and dictionaries, and one with shared contents.
pub static VICTIMS: LazyLock<[Victim; 11]> = LazyLock::new(|| {
    let large = specimen::clean(600);
    [
        specimen::clean(0),
        specimen::crashed(0),
        large.clone(),
        crash::starts::filled(large),
        specimen::pair(),
        specimen::chip(),
        specimen::policies(),
        specimen::parity(),
        specimen::quotas(),
        super::dense::mixed(),
        super::sharing::mixed(),
    ]
    .map(Victim::new)
});

impl Victim {
    pub fn new(bytes: Bytes) -> Self {
        Self {
            checksums: Checksums::find(&bytes),
            bytes,
        }
    }

    /// Somewhere in its metadata. Heads are many and mostly unused, so they are picked less often.
    fn aim(&self, rng: &mut Rng) -> (u64, u64) {
        let is_head = |&&(start, _): &&(u64, usize)| (257 * BLOCK..273 * BLOCK).contains(&start);
        let tries = [(); 2].map(|()| rng.choice(&self.checksums.metadata).unwrap());
        let &(start, len) = if is_head(&tries[0]) {
            tries[1]
        } else {
            tries[0]
        };
        (start, rng.u64(..len as u64))
    }

    fn accident(&self, rng: &mut Rng) -> (u64, Vec<u8>) {
        let (start, offset) = if rng.u8(..8) == 0 {
            (rng.u64(..SIZE), 0)
        } else {
            self.aim(rng)
        };
        let (at, block) = (start + offset, (start + offset) / BLOCK * BLOCK);
        let noise = |rng: &mut Rng, len: u64| (0..len).map(|_| rng.u8(..)).collect();
        match rng.u8(..10) {
            0..3 => (at, vec![self.bytes.get(at, 1)[0] ^ 1 << rng.u8(..8)]),
            3..6 => {
                let len = rng.u64(1..200).min(SIZE - at);
                (at, noise(rng, len))
            }
            6 => (at / 64 * 64, vec![rng.choice([0, 0xff]).unwrap(); 64]),
            7 => (block, vec![0; BLOCK as usize]),
            8 => (block, noise(rng, BLOCK)),
            // A write that has gone to the wrong place.
            _ => (
                block,
                self.bytes
                    .get(self.aim(rng).0 / BLOCK * BLOCK, BLOCK as usize),
            ),
        }
    }

    /// A copy with one to six accidents, and the ranges that they hit. One superblock is spared.
    pub fn damaged(&self, rng: &mut Rng) -> (Bytes, Vec<Range<u64>>) {
        let spared = rng
            .choice([Superblock::PRIMARY, Superblock::SPARE])
            .unwrap()
            .address();
        let (mut image, mut hits, count) = (self.bytes.clone(), Vec::new(), rng.usize(1..7));
        while hits.len() < count {
            let (at, bytes) = self.accident(rng);
            let hit = at..at + bytes.len() as u64;
            if hit.end <= spared || spared + 512 <= hit.start {
                image.write(at, &bytes);
                hits.push(hit);
            }
        }
        (image, hits)
    }

    /// A copy whose metadata is changed in one to three places, and whose checksums match.
    pub fn crafted(&self, rng: &mut Rng) -> Bytes {
        let mut image = self.bytes.clone();
        for _ in 0..rng.u8(1..4) {
            let (start, offset) = self.aim(rng);
            let mut bytes =
                vec![rng.choice([0, 1, 0x7f, 0xff]).unwrap(); rng.choice([1, 1, 2, 5, 8]).unwrap()];
            match rng.u8(..3) {
                0 => rng.fill(&mut bytes),
                // Plausible values: those at the same place of another structure.
                1 => image.read((self.aim(rng).0 + offset).min(image.size() - 8), &mut bytes),
                _ => {}
            }
            image.write((start + offset).min(image.size() - 8), &bytes);
        }
        self.checksums.restore(&mut image);
        image
    }
}

/// What `fsck -n` finds in `image`.
pub fn problems(image: &Bytes) -> Vec<String> {
    let medium = Simulated::holding(image.clone());
    let opened = Superblock::find(&medium, crc32c).and_then(|(superblock, _)| {
        Filesystem::<Steered>::open_with(medium, None, superblock, false)
    });
    opened.map_or_else(
        |error| vec![error.to_string()],
        |filesystem| check(&filesystem).problems,
    )
}

/// Does what `fsck -y` does to a `medium` with problems.
pub fn repair(medium: &Simulated) -> Result<Vec<Loss>> {
    let superblock = Superblock::find(medium, crc32c)?.0;
    if superblock.data().is_some() {
        let device = Device::<Steered>::new(medium.clone(), superblock.clone())?;
        relabel(&device, &medium.data_device(superblock.bytes()), true)?;
    }
    let repair = Repair::<Steered>::plan(medium.clone(), superblock, NOW, &|_, _, _| {})?;
    let losses = repair.losses().collect();
    repair.apply(&|_, _, _| {}).map(|()| losses)
}
