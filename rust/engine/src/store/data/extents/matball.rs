// SPDX-License-Identifier: GPL-2.0

//! How an extent is split into segments: No and Park's MatBall.
//!
//! An extent has a head segment of one block, and then segment `j` of `2^j` blocks at position
//! `2^j`. A segment of at least the threshold is split in the same way, on the next level. A write
//! into an extent that is partly used starts where a segment does, so what is left stays in few,
//! large pieces.

use crate::format::DiskGeometry;

/// The indexes of the segments of the largest extent, with the head.
const INDEXES: usize = 9;

/// The segments of the extents of one device.
#[derive(Clone, Copy, Debug)]
pub struct Segments {
    extent_bits: u32,
    threshold_bits: u32,
}

/// Where the next write into an extent starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Next {
    /// The level of the segment.
    pub level: u32,
    /// Its index in its parent.
    pub index: u32,
    /// Its position in the extent. It is the extent's size if no segment is left.
    pub position: u32,
}

/// The allocation matrix of one level.
///
/// `self.0[i][j]` counts its segments of index `j` whose parent has the index `i`. Row and column 0
/// are for the head, so index `k` is at `k + 1`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Matrix(pub [[u32; INDEXES - 1]; INDEXES]);

impl Matrix {
    /// The number of segments on its level.
    pub fn segments(&self) -> u32 {
        self.0.as_flattened().iter().sum()
    }

    fn column(&self, column: usize) -> u32 {
        self.0.iter().filter_map(|row| row.get(column)).sum()
    }
}

impl Segments {
    /// The segments of a disk of `geometry`.
    pub fn of(geometry: DiskGeometry) -> Self {
        Self {
            extent_bits: geometry.extent_blocks().trailing_zeros(),
            threshold_bits: geometry.threshold().trailing_zeros(),
        }
    }

    /// MatBall's MAP function: the segment after the one that holds the position `last`.
    pub fn after(self, last: u32) -> Next {
        let (mut level, mut parent) = (0, 0);
        while let Some(index) = (last - parent).checked_ilog2() {
            if index < self.threshold_bits {
                return Next {
                    level,
                    index: index + 1,
                    position: parent + (2 << index),
                };
            }
            (level, parent) = (level + 1, parent + (1 << index));
        }
        Next {
            level,
            index: 0,
            position: parent + 1,
        }
    }

    /// The allocation matrices, from level 1 down.
    pub fn matrices(self) -> impl Iterator<Item = Matrix> {
        let split = self.threshold_bits as usize + 1..=self.extent_bits as usize;
        let mut above: Option<Matrix> = None;
        (self.threshold_bits..self.extent_bits).map(move |_| {
            let mut matrix = Matrix::default();
            for (at, row) in matrix
                .0
                .iter_mut()
                .enumerate()
                .filter(|(at, _)| split.contains(at))
            {
                let parents = above.map_or(1, |above| above.column(at));
                row.iter_mut().take(at).for_each(|count| *count = parents);
            }
            *above.insert(matrix)
        })
    }
}
