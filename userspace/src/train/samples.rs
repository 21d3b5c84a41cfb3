// SPDX-License-Identifier: GPL-2.0

//! Choosing the samples of a tree of any size, in bounded memory and reproducibly.

use grainfs_engine::format::{BLOCK, CHUNK};
use std::collections::BTreeMap;

/// The most bytes of all samples. More would take longer to train on, and gain little.
const MOST_BYTES: usize = 64 << 20;
/// The most bytes of one sample, which is all that a dictionary helps to compress of a file.
pub(super) const SAMPLE_BYTES: usize = CHUNK as usize;

/// The first bytes of some files, spread evenly over all that have been offered, each with a `T`.
pub struct Samples<T> {
    /// The samples by their rank. Those of the highest rank give way.
    kept: BTreeMap<u64, (T, Vec<u8>)>,
    bytes: usize,
    offered: u64,
    /// The lowest rank that has given way.
    limit: u64,
}

impl<T> Default for Samples<T> {
    fn default() -> Self {
        Self {
            kept: BTreeMap::new(),
            bytes: 0,
            offered: 0,
            limit: u64::MAX,
        }
    }
}

impl<T> Samples<T> {
    /// Offers the next file. `read` gives its first bytes, and is called only if they are wanted.
    pub fn offer<E>(&mut self, tag: T, read: impl FnOnce() -> Result<Vec<u8>, E>) -> Result<(), E> {
        self.offered += 1;
        // Multiples of the golden ratio fall evenly, and shuffle the files for the trainer.
        let rank = self.offered.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if rank >= self.limit {
            return Ok(());
        }
        let mut bytes = read()?;
        // A block of zeros ends a sample, because a copy of the same file can have a hole there.
        let blocks = bytes.chunks(BLOCK as usize);
        let filled = blocks
            .take_while(|block| block.iter().any(|&byte| byte != 0))
            .count();
        bytes.truncate(SAMPLE_BYTES.min(filled * BLOCK as usize));
        if !bytes.is_empty() {
            self.bytes += bytes.len();
            self.kept.insert(rank, (tag, bytes));
        }
        while let Some(last) = self.kept.last_entry().filter(|_| self.bytes > MOST_BYTES) {
            self.limit = *last.key();
            self.bytes -= last.remove().1.len();
        }
        Ok(())
    }

    /// Offers a file that starts with `bytes`.
    pub fn offer_bytes(&mut self, tag: T, bytes: &[u8]) {
        let start = &bytes[..bytes.len().min(SAMPLE_BYTES)];
        let Ok(()) = self.offer(tag, || Ok::<_, std::convert::Infallible>(start.to_vec()));
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&T, &[u8])> + Clone {
        self.kept
            .values()
            .map(|(tag, bytes)| (tag, bytes.as_slice()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_tree_is_sampled_evenly_within_the_limit() {
        let (mut samples, file) = (Samples::default(), vec![1; 2 * SAMPLE_BYTES]);
        (0..4096).for_each(|index| samples.offer_bytes(index, &file));
        assert_eq!(
            samples.iter().map(|(_, it)| it.len()).sum::<usize>(),
            MOST_BYTES
        );
        let early = samples.iter().filter(|(&index, _)| index < 2048).count();
        assert!((250..=262).contains(&early), "{early}");
    }
}
