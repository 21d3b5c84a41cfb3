// SPDX-License-Identifier: GPL-2.0

//! What the pieces of a space map say about the data device: how much is on it, and how well it is
//! laid out.

use grainfs_engine::format::BLOCK;
use grainfs_engine::space_map::{Piece, Purpose};

/// The blocks on the data device of the file whose pieces are being added.
#[derive(Clone, Copy, Default)]
struct File {
    blocks: u64,
    /// The number of blocks that do not follow the file's previous block on the device. The file's
    /// first block does not count.
    breaks: u64,
    end: u64,
}

/// The totals of a space map for the data device.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    /// The bytes of contents on the data device.
    pub data: u64,
    /// The bytes of the data device's blocks that lie past the ends of their files.
    pub slack: u64,
    /// The bytes of the data device that are reserved for preallocated ranges.
    pub promised: u64,
    /// The number of files, not counting the current one, that have at least two blocks on the data
    /// device.
    scored: u64,
    sum_of_scores: f64,
    current: File,
}

impl Layout {
    /// Counts `piece`. The pieces must come in the order of the space map.
    pub fn add(&mut self, piece: &Piece) {
        let (bytes, used) = (u64::from(piece.bytes), u64::from(piece.used));
        match piece.purpose() {
            Some(Purpose::File) => self.finish_file(),
            Some(Purpose::Reserved) => self.promised += bytes,
            Some(Purpose::Moved) => {
                (self.data, self.slack) =
                    (self.data + used, self.slack + bytes.saturating_sub(used));
                let file = &mut self.current;
                file.breaks += u64::from(file.blocks > 0 && file.end != piece.address);
                (file.blocks, file.end) =
                    (file.blocks + bytes.div_ceil(BLOCK), piece.address + bytes);
            }
            _ => {}
        }
    }

    fn finish_file(&mut self) {
        let File { blocks, breaks, .. } = std::mem::take(&mut self.current);
        if blocks > 1 {
            self.scored += 1;
            self.sum_of_scores += 1.0 - breaks as f64 / (blocks - 1) as f64;
        }
    }

    /// EAR's aggregate layout score: the share of a file's moved blocks that follow the one before
    /// them on the device, averaged over the files that have at least two.
    pub fn score(mut self) -> Option<f64> {
        self.finish_file();
        (self.scored > 0).then(|| self.sum_of_scores / self.scored as f64)
    }
}
