// SPDX-License-Identifier: GPL-2.0

//! The ageing workload of Ahn's EAR.
//!
//! It visits one of 50 directories, picked by a Poisson distribution, for 100 to 5,000 requests. Of
//! those, 10% create a file, 5% delete one, 65% read one and 20% write to one. At 75% full, 10%
//! delete and 60% read. The paper has its file sizes only as a picture. Here they are log-normal,
//! with a median of 8 KiB.

use crate::model::operation::{File, Kind, Operation, Path, Subject};
use fastrand::Rng;

pub const DIRECTORIES: usize = 50;
const LARGEST: f64 = (1 << 20) as f64;

/// A filesystem that is being aged.
pub trait Aged: Subject {
    /// Reads all of a file, and returns its size.
    fn read_whole(&mut self, path: &str) -> u64;

    /// Lets the filesystem do what it would between two requests.
    fn pause(&mut self) {}
}

pub struct Ear {
    rng: Rng,
    /// By directory, the number and the size of each file.
    files: Vec<Vec<(u64, u64)>>,
    made: u64,
    /// What the files take in blocks of 4 KiB, in bytes.
    bytes: u64,
    /// The requests so far.
    pub requests: u64,
}

pub fn directory(index: usize) -> Path {
    format!("d{index}")
}

fn path(index: usize, number: u64) -> Path {
    format!("d{index}/f{number}")
}

impl Ear {
    /// Ages `subject` until its files take 75% of `capacity`, and then for as many requests again.
    pub fn run(subject: &mut impl Aged, capacity: u64) -> Self {
        let files = vec![Vec::new(); DIRECTORIES];
        let mut this = Self {
            rng: Rng::with_seed(3),
            files,
            made: 0,
            bytes: 0,
            requests: 0,
        };
        for index in 0..DIRECTORIES {
            subject
                .apply(&Operation::Create(directory(index), Kind::Directory))
                .unwrap();
        }
        let (limit, mut end) = (capacity / 4 * 3, None);
        while end.is_none_or(|end| this.requests < end) {
            let index = this.poisson(DIRECTORIES as f64 / 2.0) % DIRECTORIES;
            for _ in 0..this.rng.u32(100..=5000) {
                end = end.or((this.bytes >= limit).then_some(2 * this.requests));
                this.request(subject, index, end.is_some(), this.bytes >= limit);
                subject.pause();
            }
        }
        this
    }

    /// The files of the directory at `index`, with their sizes.
    pub fn files(&self, index: usize) -> impl Iterator<Item = (Path, u64)> + '_ {
        self.files[index]
            .iter()
            .map(move |&(number, size)| (path(index, number), size))
    }

    fn poisson(&mut self, mean: f64) -> usize {
        let mut product = 1.0;
        (0..)
            .find(|_| {
                product *= self.rng.f64();
                product < (-mean).exp()
            })
            .unwrap()
    }

    fn size(&mut self) -> u64 {
        let normal = (0..12).map(|_| self.rng.f64()).sum::<f64>() - 6.0;
        (8192.0 * (1.2 * normal).exp()).clamp(1.0, LARGEST) as u64
    }

    fn write(&mut self, subject: &mut impl Aged, index: usize, at: usize, offset: u64, len: u64) {
        let (number, size) = &mut self.files[index][at];
        let file = File::Named(path(index, *number));
        let operation = Operation::Write {
            file,
            offset,
            len: len as usize,
            seed: self.requests,
        };
        assert_eq!(subject.apply(&operation), Ok(len as usize));
        self.bytes -= size.next_multiple_of(4096);
        *size = (offset + len).max(*size);
        self.bytes += size.next_multiple_of(4096);
    }

    /// Once it `has_filled`, a creation or a deletion is whichever keeps the files at the limit.
    fn request(&mut self, subject: &mut impl Aged, index: usize, has_filled: bool, is_over: bool) {
        self.requests += 1;
        let (count, kind) = (self.files[index].len(), self.rng.u8(..100));
        let at = self.rng.usize(..count.max(1));
        let creates = if has_filled {
            kind < 20 && !is_over
        } else {
            kind < 10
        };
        if creates || count == 0 {
            self.made += 1;
            subject
                .apply(&Operation::Create(path(index, self.made), Kind::Regular))
                .unwrap();
            self.files[index].push((self.made, 0));
            let size = self.size();
            return self.write(subject, index, count, 0, size);
        }
        let (number, size) = self.files[index][at];
        if kind < if has_filled { 20 } else { 15 } {
            subject
                .apply(&Operation::Unlink(path(index, number)))
                .unwrap();
            self.files[index].swap_remove(at);
            self.bytes -= size.next_multiple_of(4096);
        } else if kind < 80 {
            assert_eq!(subject.read_whole(&path(index, number)), size);
        } else {
            // Anywhere in the file, and so sometimes past its end.
            let (offset, len) = (self.rng.u64(..=size), self.rng.u64(1..=size.min(8192)));
            self.write(subject, index, at, offset, len);
        }
    }
}
