// SPDX-License-Identifier: GPL-2.0

//! Training a compression dictionary on the files of a tree.
//!
//! Whoever compresses with a dictionary can find out what it holds, and it holds pieces of its
//! samples. So it is trained either on the files that every user may read, and then serves all, or
//! on those that the owner of the tree may read, and then serves only that user.

pub mod image;
pub mod mounted;
mod readers;
mod samples;

pub use samples::Samples;

use anyhow::{ensure, Context};
use grainfs_engine::{MAX_DICTIONARY, MIN_DICTIONARY};
use readers::Readers;

/// The fewest samples that Zstandard trains on.
const LEAST_SAMPLES: usize = 8;
/// A dictionary pays for its own space up to about this share of the bytes of its tree.
const SHARE_OF_TREE: usize = 125;
/// A small tree gets a larger share, up to a size at which the samples' common parts fit.
const SMALL_TREE: (usize, usize) = (10, 32 << 10);
/// Where a dictionary has its id, which every frame repeats unless it is 0.
const ID: std::ops::Range<usize> = 4..8;

/// A trained dictionary.
#[derive(Clone)]
pub struct Dictionary {
    /// The dictionary, as Zstandard takes it.
    pub bytes: Vec<u8>,
    /// Whether every user may read all its samples, and not only the owner of the tree.
    pub is_public: bool,
    /// The number of files that it was trained on.
    pub samples: usize,
}

impl Dictionary {
    /// Trains on `samples` that every user may read. The same samples give the same dictionary.
    pub fn train(samples: &[&[u8]]) -> anyhow::Result<Self> {
        let total: usize = samples.iter().map(|sample| sample.len()).sum();
        let small = (total / SMALL_TREE.0).min(SMALL_TREE.1);
        let size = (total / SHARE_OF_TREE).max(small).min(MAX_DICTIONARY);
        ensure!(
            samples.len() >= LEAST_SAMPLES && size >= MIN_DICTIONARY,
            "there is too little to train on: it takes at least {LEAST_SAMPLES} files, with {} bytes \
             in all",
            MIN_DICTIONARY * SMALL_TREE.0
        );
        // Zstandard trains on the first three quarters of its list, and tests on the rest. With
        // every third sample repeated at the end, it trains on them all.
        let tests = samples.iter().step_by(3);
        let list = Vec::from_iter(samples.iter().chain(tests).copied());
        let mut bytes = zstd::dict::from_samples(&list, size).context("the training has failed")?;
        ensure!(
            bytes.len() >= MIN_DICTIONARY,
            "the files have too little in common to train on"
        );
        // A file's inode names its dictionary.
        bytes[ID].fill(0);
        Ok(Self {
            bytes,
            is_public: true,
            samples: samples.len(),
        })
    }

    /// Trains on `samples`, each with who may read it. The dictionary is for the owner of the tree
    /// alone if the files that only this user owns and reads outweigh the public ones.
    fn for_audience<'a>(
        samples: impl Iterator<Item = (Readers, &'a [u8])> + Clone,
    ) -> anyhow::Result<Self> {
        let bytes = |wanted: fn(&Readers) -> bool| -> usize {
            samples
                .clone()
                .filter(|(it, _)| wanted(it))
                .map(|(_, bytes)| bytes.len())
                .sum()
        };
        let is_public =
            bytes(|it| it.everyone) >= bytes(|it| it.is_owners && it.owner && !it.everyone);
        let is_allowed = |(it, _): &(Readers, _)| if is_public { it.everyone } else { it.owner };
        let allowed = Vec::from_iter(samples.filter(is_allowed).map(|(_, bytes)| bytes));
        Ok(Self {
            is_public,
            ..Self::train(&allowed)?
        })
    }
}
