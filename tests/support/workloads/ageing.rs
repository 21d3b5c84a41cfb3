// SPDX-License-Identifier: GPL-2.0

//! Ageing a filesystem that is kept nearly full, by creates, appends, truncations and deletions.

use crate::model::operation::{File, Kind, Operation, Subject};
use crate::workloads::fill::{normal_sizes, path};
use rustix::io::Errno;

/// The files of an ageing run.
pub struct Ageing {
    rng: fastrand::Rng,
    sizes: Box<dyn Iterator<Item = usize>>,
    /// Each with its index and size.
    files: Vec<(usize, u64)>,
    made: usize,
    /// The bytes that have been written.
    pub written: u64,
}

impl Ageing {
    /// A run whose new files have sizes around `mean`.
    pub fn new(mean: usize) -> Self {
        let (rng, sizes) = (fastrand::Rng::with_seed(10), Box::new(normal_sizes(mean)));
        Self {
            rng,
            sizes,
            files: Vec::new(),
            made: 0,
            written: 0,
        }
    }

    fn append(&mut self, subject: &mut impl Subject, at: usize, len: usize) -> Result<(), Errno> {
        let (index, size) = &mut self.files[at];
        let file = File::Named(path(*index));
        let written = subject.apply(&Operation::Write {
            file,
            offset: *size,
            len,
            seed: *size,
        })?;
        *size += written as u64;
        self.written += written as u64;
        Ok(())
    }

    fn create(&mut self, subject: &mut impl Subject) -> Result<(), Errno> {
        let path = path(self.made);
        if self.made % 1000 == 0 {
            subject.apply(&Operation::Create(path[..8].to_owned(), Kind::Directory))?;
        }
        subject.apply(&Operation::Create(path, Kind::Regular))?;
        self.files.push((self.made, 0));
        self.made += 1;
        let len = self.sizes.next().unwrap();
        self.append(subject, self.files.len() - 1, len)
    }

    /// Does one thing: adds to the files if `grow`, and otherwise takes from them.
    pub fn step(&mut self, subject: &mut impl Subject, grow: bool) {
        let at = self.rng.usize(..self.files.len().max(1));
        match (grow, self.rng.u8(..3) > 0 || self.files.is_empty()) {
            (true, true) => self.create(subject),
            (true, false) => {
                let len = self.rng.usize(1..=1000);
                self.append(subject, at, len)
            }
            (false, true) => subject
                .apply(&Operation::Unlink(path(self.files.swap_remove(at).0)))
                .map(drop),
            (false, false) => {
                let (index, size) = &mut self.files[at];
                *size -= self.rng.u64(..=(*size).min(1000));
                subject
                    .apply(&Operation::Truncate {
                        file: File::Named(path(*index)),
                        size: *size,
                    })
                    .map(drop)
            }
        }
        .unwrap();
    }

    /// Ages `subject`, of `device` bytes, at 90% full until ten times that has been written. `free`
    /// gives its free bytes.
    pub fn run<S: Subject>(&mut self, subject: &mut S, device: u64, free: impl Fn(&S) -> u64) {
        self.run_at(subject, device, 90, 10, free);
    }

    /// Ages `subject`, of `device` bytes, at `percent` full, until the device has been written so
    /// many `times`.
    pub fn run_at<S: Subject>(
        &mut self,
        subject: &mut S,
        device: u64,
        percent: u64,
        times: u64,
        free: impl Fn(&S) -> u64,
    ) {
        while self.written < times * device {
            let grow = free(subject) > device * (100 - percent) / 100;
            (0..20).for_each(|_| self.step(subject, grow));
        }
    }

    /// Creates files until the device is full, and returns the bytes of all the files.
    pub fn refill(&mut self, subject: &mut impl Subject) -> u64 {
        let full = std::iter::repeat_with(|| self.create(subject)).find_map(Result::err);
        assert_eq!(full, Some(Errno::NOSPC));
        self.files.iter().map(|(_, size)| size).sum()
    }
}
