// SPDX-License-Identifier: GPL-2.0

//! Loads for a chip. They run on a mounted filesystem, and on the engine with a simulated chip.

mod loads;

pub use loads::{Load, LIVE, MEMORY, WRITTEN};

use crate::engine::{Engine, MIB, REGULAR};
use crate::model::operation::pattern;
use fastrand::Rng;
use grainfs_engine::format::{ChipShape, BLOCK};
use grainfs_engine::ioctl::ChipInfo;
use grainfs_engine::Counter;
use serde::{Deserialize, Serialize};

/// Files in one directory, by number. Each call is durable when it returns.
pub trait Files {
    /// Writes each of `pieces` at its offset, with one call for each. It makes the file if need be.
    fn write(&mut self, file: u32, pieces: &[(usize, &[u8])]);

    /// Reads past any cache.
    fn read(&mut self, file: u32, offset: usize, len: usize) -> Vec<u8>;

    fn remove(&mut self, file: u32);
}

impl Files for Engine {
    fn write(&mut self, file: u32, pieces: &[(usize, &[u8])]) {
        let name = file.to_string();
        let file = self
            .resolve(&name)
            .or_else(|_| self.create(&name, &REGULAR))
            .unwrap();
        for &(offset, bytes) in pieces {
            assert_eq!(
                Engine::write(self, file, offset as u64, bytes),
                Ok(bytes.len())
            );
            self.run_mover();
        }
    }

    fn read(&mut self, file: u32, offset: usize, len: usize) -> Vec<u8> {
        Engine::read(
            self,
            self.resolve(&file.to_string()).unwrap(),
            offset as u64,
            len,
        )
        .unwrap()
    }

    fn remove(&mut self, file: u32) {
        Engine::remove(self, &file.to_string()).unwrap();
    }
}

/// What a chip has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    pub reads: u64,
    pub programs: u64,
    pub erases: u64,
}

/// One measurement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measured {
    pub subject: String,
    pub work: Work,
    /// The bytes that a load has written, or the instructions of a mount.
    pub amount: u64,
}

impl Work {
    /// That of the chip of `engine` since it was opened.
    pub fn of(engine: &Engine) -> Self {
        let [reads, programs, erases] =
            [Counter::DataReads, Counter::DataWrites, Counter::DataErases]
                .map(|it| engine.fs.counter(it));
        Self {
            reads,
            programs,
            erases,
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            programs: self.programs - earlier.programs,
            erases: self.erases - earlier.erases,
        }
    }

    /// Its time by table I of Kang, Yang and Miller. A new chip needs no erase at first, so every
    /// 64 programs are charged one, if there have been fewer.
    pub fn seconds(self) -> f64 {
        let erases = (self.erases as f64).max(self.programs as f64 / 64.0);
        self.reads as f64 * 15e-6 + self.programs as f64 * 200e-6 + erases * 2e-3
    }
}

/// Fills four fifths of a chip of `shape`, and overwrites half of that at random until the mover
/// has sent out `passes` times the chip's size.
pub fn wear_out(shape: ChipShape, passes: u64) -> ChipInfo {
    let (engine, mut rng) = (Engine::flash(4 * MIB, shape), Rng::with_seed(5));
    let (size, piece) = (
        u64::from(shape.segment) * u64::from(shape.segments),
        8 * BLOCK,
    );
    let pieces = engine.fs.data_space().unwrap().total * 2 / 5 / piece;
    let bytes = pattern(1, (pieces * piece) as usize);
    let files = ["static", "changing"].map(|name| engine.create(name, &REGULAR).unwrap());
    for file in files {
        assert_eq!(engine.write(file, 0, &bytes), Ok(bytes.len()));
        engine.drain().unwrap();
    }
    while engine.fs.counter(Counter::BytesMoved) < passes * size {
        for start in std::iter::repeat_with(|| rng.u64(..pieces) * piece).take(8) {
            engine
                .write(files[1], start, &bytes[start as usize..][..piece as usize])
                .unwrap();
        }
        engine.fs.move_out(files[1]).unwrap();
    }
    assert!(files
        .iter()
        .all(|&file| engine.read(file, 0, bytes.len()).unwrap() == bytes));
    engine.assert_clean();
    engine.wear()
}
