// SPDX-License-Identifier: GPL-2.0

//! A NAND chip that enforces its rules, and that has the faults of a real one.
//!
//! Its pages are the end of a [`Simulated`] medium. After them come a byte with the state of each
//! page, a [`Weakness`] of each block, and its shape. So one image holds all of both devices.
//!
//! While the medium records, each program and each erase is also torn, in two ways: into noise, and
//! into what reads as erased and is not.

use super::Simulated;
use grainfs_engine::format::ChipShape;
use grainfs_engine::platform::{Chip, Health};
use grainfs_engine::{Error, Result};
use zerocopy::{FromBytes, IntoBytes};

/// It is followed by the start of the chip and its shape.
const MAGIC: u64 = u64::from_le_bytes(*b"NANDCHIP");
const TRAILER: u64 = 40;
const BLANK: u8 = 0xff;
const NOISE: u8 = 0x3c;

// The states of a page.
const ERASED: u8 = 0;
const PROGRAMMED: u8 = 1;
/// Many of its bits have flipped, and can still be corrected.
const FADING: u8 = 2;
const UNREADABLE: u8 = 3;

/// What is wrong with a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weakness {
    None,
    /// It is marked as bad.
    Bad,
    /// No erase works.
    Erase,
    /// No program of this page works.
    Program(u8),
    /// A program of this page goes to the same page of the next block, and says nothing.
    Misdirect(u8),
}

impl Weakness {
    fn encode(self) -> [u8; 2] {
        match self {
            Self::None => [0, 0],
            Self::Bad => [1, 0],
            Self::Erase => [2, 0],
            Self::Program(page) => [3, page],
            Self::Misdirect(page) => [4, page],
        }
    }

    fn decode([kind, page]: [u8; 2]) -> Self {
        [
            Self::None,
            Self::Bad,
            Self::Erase,
            Self::Program(page),
            Self::Misdirect(page),
        ][kind as usize]
    }
}

#[derive(Clone)]
pub struct Nand {
    medium: Simulated,
    start: u64,
    shape: ChipShape,
}

impl Simulated {
    /// A medium of `bytes`, with a chip of `shape` after those that holds old contents.
    pub fn with_chip(bytes: u64, shape: ChipShape) -> Self {
        let [page, segment, segments] = [shape.page, shape.segment, shape.segments].map(u64::from);
        let this = Self::new(bytes + Nand::footprint(shape) + TRAILER);
        this.chip_at(bytes, shape).fill_with_old_contents();
        let trailer = [MAGIC, bytes, page, segment, segments];
        (this.state.lock().bytes).write(bytes + Nand::footprint(shape), trailer.as_bytes());
        this
    }

    /// Its bytes from `start` on, as a chip of `shape`.
    pub fn chip_at(&self, start: u64, shape: ChipShape) -> Nand {
        let medium = self.clone();
        Nand {
            medium,
            start,
            shape,
        }
    }

    pub(super) fn find_chip(&self) -> Option<Nand> {
        let trailer = self.state.lock().bytes.size().checked_sub(TRAILER)?;
        let words = <[u64; 5]>::read_from_bytes(&self.peek(trailer, TRAILER as usize)).ok()?;
        let [_, _, page, segment, segments] = words.map(|word| word as u32);
        let shape = ChipShape {
            page,
            segment,
            segments,
        };
        (words[0] == MAGIC).then(|| self.chip_at(words[1], shape))
    }

    pub fn chip(&self) -> Nand {
        self.find_chip().expect("the medium has a chip")
    }

    fn peek(&self, address: u64, len: usize) -> Vec<u8> {
        self.state.lock().bytes.get(address, len)
    }
}

type Write = (u64, Vec<u8>);

impl Nand {
    /// The bytes of a medium that a chip of `shape` takes.
    pub fn footprint(shape: ChipShape) -> u64 {
        let [page, segment, segments] = [shape.page, shape.segment, shape.segments].map(u64::from);
        (segment + segment / page + 2) * segments
    }

    /// Marks every page as programmed, and every block as good.
    pub fn fill_with_old_contents(&self) {
        let states = vec![PROGRAMMED; (self.size() / self.page()) as usize];
        let weaknesses = Weakness::None.encode().repeat(self.shape.segments as usize);
        let bytes = &mut self.medium.state.lock().bytes;
        bytes.write(self.state_address(0), &states);
        bytes.write(self.weakness_address(0), &weaknesses);
    }

    fn page(&self) -> u64 {
        self.shape.page.into()
    }

    fn segment(&self) -> u64 {
        self.shape.segment.into()
    }

    fn size(&self) -> u64 {
        self.segment() * u64::from(self.shape.segments)
    }

    fn state_address(&self, address: u64) -> u64 {
        self.start + self.size() + address / self.page()
    }

    fn weakness_address(&self, address: u64) -> u64 {
        self.state_address(self.size()) + 2 * (address / self.segment())
    }

    /// That of the block of `address`.
    pub fn weakness(&self, address: u64) -> Weakness {
        Weakness::decode(
            self.medium
                .peek(self.weakness_address(address), 2)
                .try_into()
                .unwrap(),
        )
    }

    pub fn weaken(&self, block: u32, weakness: Weakness) {
        let address = self.weakness_address(u64::from(block) * self.segment());
        self.apply(&[(address, weakness.encode().into())]);
    }

    /// Flips as many bits of the page of `address` as can be corrected.
    pub fn fade(&self, address: u64) {
        self.apply(&[(self.state_address(address), vec![FADING])]);
    }

    /// Flips more than that.
    pub fn destroy(&self, address: u64) {
        self.apply(&self.pages(
            address - address % self.page(),
            self.page(),
            NOISE,
            UNREADABLE,
        ));
    }

    /// Flips too many bits in the spare area of that page, so that its own bytes are still right.
    pub fn spoil_code(&self, address: u64) {
        self.apply(&[(self.state_address(address), vec![UNREADABLE])]);
    }

    /// Flips a bit at `address` in a way that the chip's code takes for right.
    pub fn miscorrect(&self, address: u64) {
        self.apply(&[(
            self.start + address,
            vec![self.medium.peek(self.start + address, 1)[0] ^ 1],
        )]);
    }

    /// What fills the `len` bytes at `address` with `byte`, and gives their pages `state`.
    fn pages(&self, address: u64, len: u64, byte: u8, state: u8) -> [Write; 2] {
        let states = vec![state; (len / self.page()) as usize];
        [
            (self.start + address, vec![byte; len as usize]),
            (self.state_address(address), states),
        ]
    }

    fn apply(&self, writes: &[Write]) {
        let state = &mut *self.medium.state.lock();
        for (address, bytes) in writes {
            state.bytes.write(*address, bytes);
            state
                .recording
                .iter_mut()
                .for_each(|it| it.now.write_through(*address, bytes));
        }
    }

    /// Begins a change of the `len` bytes at `address`, and records the cuts in the middle of it.
    fn begin(&self, address: u64, len: u64) -> Result {
        assert!(
            address % len == 0 && address < self.size(),
            "{len} bytes at {address}"
        );
        assert_ne!(
            self.weakness(address),
            Weakness::Bad,
            "the block at {address} is marked as bad"
        );
        if let Some(recording) = &mut self
            .medium
            .access(self.start + address, len as usize)?
            .recording
        {
            for (byte, state) in [(NOISE, UNREADABLE), (BLANK, PROGRAMMED)] {
                let mut torn = recording.now.clone();
                for (address, bytes) in self.pages(address, len, byte, state) {
                    torn.write_through(address, &bytes);
                }
                recording.fences.push(torn);
            }
        }
        Ok(())
    }
}

impl Chip for Nand {
    fn shape(&self) -> ChipShape {
        self.shape
    }

    fn read(&self, address: u64, page: &mut [u8]) -> Result<Health> {
        assert!(
            page.len() as u64 == self.page() && address % self.page() == 0 && address < self.size()
        );
        let (state, mut condition) = (self.medium.access(self.start + address, page.len())?, [0]);
        state.bytes.read(self.start + address, page);
        state
            .bytes
            .read(self.state_address(address), &mut condition);
        match condition {
            [UNREADABLE] => Err(Error::Io),
            [FADING] => Ok(Health::Failing),
            _ => Ok(Health::Sound),
        }
    }

    fn program(&self, address: u64, page: &[u8]) -> Result<Health> {
        assert_eq!(page.len() as u64, self.page());
        let (index, pages) = (
            address % self.segment() / self.page(),
            self.segment() / self.page(),
        );
        let states = self
            .medium
            .peek(self.state_address(address) - index, pages as usize);
        let (before, rest) = states.split_at(index as usize);
        assert!(
            rest.iter().all(|&it| it == ERASED),
            "the page at {address} is not erased"
        );
        assert!(
            !before.contains(&ERASED),
            "the page at {address} is out of order"
        );
        self.begin(address, self.page())?;
        let mut target = address;
        match self.weakness(address) {
            Weakness::Program(its) if u64::from(its) == index => {
                self.destroy(address);
                return Ok(Health::Failing);
            }
            Weakness::Misdirect(its) if u64::from(its) == index => target += self.segment(),
            _ => {}
        }
        self.apply(&[
            (self.start + target, page.into()),
            (self.state_address(address), vec![PROGRAMMED]),
        ]);
        Ok(Health::Sound)
    }

    fn erase(&self, address: u64) -> Result<Health> {
        self.begin(address, self.segment())?;
        let (byte, state, health) = match self.weakness(address) {
            Weakness::Erase => (NOISE, UNREADABLE, Health::Failing),
            _ => (BLANK, ERASED, Health::Sound),
        };
        self.apply(&self.pages(address, self.segment(), byte, state));
        Ok(health)
    }

    fn is_bad(&self, address: u64) -> Result<bool> {
        Ok(self.weakness(address) == Weakness::Bad)
    }

    fn mark_bad(&self, address: u64) -> Result {
        self.apply(&self.pages(address, self.segment(), NOISE, UNREADABLE));
        self.weaken((address / self.segment()) as u32, Weakness::Bad);
        Ok(())
    }
}
