// SPDX-License-Identifier: GPL-2.0

//! The loads of Kang, Yang and Miller, and of Doh et al., at sizes that keep a chip busy.

use super::Files;
use fastrand::Rng;
use std::collections::{BTreeMap, VecDeque};

/// The persistent memory that they are sized for.
pub const MEMORY: usize = 4 << 20;
/// Each has at least this much in files at its height.
pub const LIVE: usize = 4 * MEMORY;
/// Each writes at least this much.
pub const WRITTEN: usize = 10 * MEMORY;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
pub enum Load {
    /// Short messages, contacts and call lists
    Phone,
    /// Short records, and a log that is updated in place
    Recorder,
    /// Postmark with one read for nine appends
    WriteHeavy,
    /// Postmark with eight reads for two appends
    ReadHeavy,
    /// Pages of 50 KB that are stored, read and deleted
    Fax,
    /// One file, written and read in order and at random
    LargeFile,
    /// Files of 2 KiB, made and deleted five times over
    #[value(name = "sweep-2k")]
    Sweep2K,
    #[value(name = "sweep-8k")]
    Sweep8K,
    #[value(name = "sweep-128k")]
    Sweep128K,
    #[value(name = "sweep-16m")]
    Sweep16M,
}

/// Files that are checked against what was written to them.
struct Run<'f> {
    files: &'f mut dyn Files,
    model: BTreeMap<u32, Vec<u8>>,
    rng: Rng,
    written: usize,
    live: usize,
    most_live: usize,
}

impl Run<'_> {
    fn size(&self, file: u32) -> usize {
        self.model.get(&file).map_or(0, Vec::len)
    }

    /// Writes noise to each of `ranges`, which are an offset and a length, and then syncs.
    fn write(&mut self, file: u32, ranges: impl IntoIterator<Item = (usize, usize)> + Clone) {
        let contents = self.model.entry(file).or_default();
        for (offset, len) in ranges.clone() {
            self.live += (offset + len).saturating_sub(contents.len());
            contents.resize(contents.len().max(offset + len), 0);
            self.rng.fill(&mut contents[offset..][..len]);
            self.written += len;
        }
        let pieces: Vec<_> = ranges
            .into_iter()
            .map(|(offset, len)| (offset, &contents[offset..][..len]))
            .collect();
        self.files.write(file, &pieces);
        self.most_live = self.most_live.max(self.live);
    }

    /// Adds `len` bytes, in calls of up to 64 KiB.
    fn append(&mut self, file: u32, len: usize) {
        let (start, end) = (self.size(file), self.size(file) + len);
        self.write(
            file,
            (start..end)
                .step_by(1 << 16)
                .map(|at| (at, (end - at).min(1 << 16))),
        );
    }

    fn read(&mut self, file: u32, offset: usize, len: usize) {
        assert!(
            self.files.read(file, offset, len) == self.model[&file][offset..][..len],
            "file {file}"
        );
    }

    fn read_whole(&mut self, file: u32) {
        self.read(file, 0, self.size(file));
    }

    fn remove(&mut self, file: u32) {
        self.live -= self.model.remove(&file).unwrap().len();
        self.files.remove(file);
    }

    /// One of `count`. Four of five picks go to the first fifth.
    fn favourite(&mut self, count: u32) -> u32 {
        let range = if self.rng.u8(..5) > 0 {
            0..count / 5
        } else {
            count / 5..count
        };
        self.rng.u32(range)
    }

    fn phone(&mut self) {
        const CALL_LISTS: u32 = 3;
        const CONTACTS: u32 = 1000;
        const CONVERSATIONS: u32 = 1000;
        const FULL: usize = 32 << 10;
        let (contact, conversation) = (CALL_LISTS, CALL_LISTS + CONTACTS);
        (0..contact).for_each(|file| self.append(file, 100 * 64));
        (contact..conversation).for_each(|file| self.append(file, 500));
        for file in conversation..conversation + CONVERSATIONS {
            let len = self.rng.usize(FULL / 16..FULL);
            self.append(file, len);
        }
        for call in 0.. {
            match self.rng.u8(..10) {
                _ if self.written >= WRITTEN => break,
                ..2 => self.write(call % CALL_LISTS, [(call as usize % 100 * 64, 64)]),
                2..5 => {
                    let file = contact + self.favourite(CONTACTS);
                    self.write(file, [(0, 500)]);
                }
                _ => {
                    let (file, len) = (
                        conversation + self.favourite(CONVERSATIONS),
                        self.rng.usize(60..300),
                    );
                    if self.size(file) > FULL {
                        self.read_whole(file);
                        self.remove(file);
                    }
                    self.append(file, len);
                }
            }
        }
    }

    /// Each event is a record, and then an entry of the log at the start of its file.
    fn recorder(&mut self) {
        const LOG: usize = 512;
        const FULL: usize = 256 << 10;
        let kept = (LIVE / FULL) as u32;
        for file in 0.. {
            self.append(file, LOG);
            for event in 0.. {
                let (end, len) = (self.size(file), self.rng.usize(200..400));
                self.write(file, [(end, len), (event * 32 % LOG, 32)]);
                if end + len >= FULL {
                    break;
                }
            }
            if let Some(oldest) = file.checked_sub(kept) {
                self.read_whole(oldest);
                self.remove(oldest);
            }
            if self.written >= WRITTEN {
                break;
            }
        }
    }

    /// Postmark's transactions, with its sizes. Each reads or appends, and then creates or deletes.
    fn postmark(&mut self, reads_in_ten: u8, transactions: usize) {
        let (mut pool, mut next) = (Vec::new(), 0);
        let mut create = |run: &mut Self, pool: &mut Vec<u32>| {
            let len = run.rng.usize(500..10_000);
            run.append(next, len);
            pool.push(next);
            next += 1;
        };
        while self.live < LIVE {
            create(self, &mut pool);
        }
        for _ in 0..transactions {
            let file = pool[self.rng.usize(..pool.len())];
            match 10_000 - self.size(file) {
                _ if self.rng.u8(..10) < reads_in_ten => self.read_whole(file),
                0 => {}
                room => {
                    let len = self.rng.usize(1..=room);
                    self.append(file, len);
                }
            }
            if self.rng.bool() || self.live < LIVE {
                create(self, &mut pool);
            } else {
                let file = pool.swap_remove(self.rng.usize(..pool.len()));
                self.remove(file);
            }
        }
    }

    fn fax(&mut self) {
        const HISTORY: u32 = 0;
        let mut stored = VecDeque::new();
        self.append(HISTORY, 200 * 32);
        for file in 1.. {
            (0..self.rng.u8(1..8)).for_each(|_| self.append(file, 50_000));
            self.write(HISTORY, [(file as usize % 200 * 32, 32)]);
            stored.push_back(file);
            while self.live - self.size(stored[0]) >= LIVE {
                self.read_whole(stored[0]);
                self.remove(stored.pop_front().unwrap());
            }
            if self.written >= WRITTEN {
                break;
            }
        }
    }

    fn large_file(&mut self) {
        const PIECE: usize = 8 << 10;
        let size = WRITTEN / 2;
        self.append(0, size);
        self.read_whole(0);
        let mut offsets: Vec<usize> = (0..size).step_by(PIECE).collect();
        self.rng.shuffle(&mut offsets);
        offsets
            .iter()
            .for_each(|&offset| self.write(0, [(offset, PIECE)]));
        self.rng.shuffle(&mut offsets);
        offsets
            .iter()
            .for_each(|&offset| self.read(0, offset, PIECE));
        self.read_whole(0);
    }

    fn sweep(&mut self, size: usize) {
        for round in 0..5 {
            let files = 0..(LIVE / size) as u32;
            files.clone().for_each(|file| self.append(file, size));
            files
                .filter(|_| round < 4)
                .for_each(|file| self.remove(file));
        }
    }
}

impl Load {
    /// Runs it on `files`, and returns the bytes that it has written.
    pub fn run(self, files: &mut dyn Files) -> usize {
        let (model, rng) = (BTreeMap::new(), Rng::with_seed(8));
        let mut run = Run {
            files,
            model,
            rng,
            written: 0,
            live: 0,
            most_live: 0,
        };
        match self {
            Self::Phone => run.phone(),
            Self::Recorder => run.recorder(),
            Self::WriteHeavy => run.postmark(1, 40_000),
            Self::ReadHeavy => run.postmark(8, 90_000),
            Self::Fax => run.fax(),
            Self::LargeFile => run.large_file(),
            Self::Sweep2K => run.sweep(2 << 10),
            Self::Sweep8K => run.sweep(8 << 10),
            Self::Sweep128K => run.sweep(128 << 10),
            Self::Sweep16M => run.sweep(16 << 20),
        }
        assert!(
            run.written >= WRITTEN && run.most_live >= LIVE,
            "{self:?} is too small"
        );
        run.written
    }
}
