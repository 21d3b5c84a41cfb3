// SPDX-License-Identifier: GPL-2.0

//! The models of Chen et al., *Multi-Grained Block Management to Enhance the Space Utilization of
//! File Systems on PCM Storages*. As there, they count a file's data and indirect blocks, and no
//! inode.

const BLOCK: u64 = 4096;
const SUB_BLOCK: u64 = 128;
const POINTER: u64 = 4;
/// The pointers in an inode.
const POINTERS: u64 = 15;
/// The most that the first and the second form hold.
const FIRST_FORM: u64 = POINTERS * SUB_BLOCK;
const SECOND_FORM: u64 = FIRST_FORM * SUB_BLOCK / POINTER;

/// The unit in which the paper's PCM is read and written (its table 4).
pub const PAGE: u64 = 64;

/// The seconds and the joules for writing `pages`, by that table.
pub fn write_cost(pages: u64) -> (f64, f64) {
    (pages as f64 * 1e-6, (pages * PAGE) as f64 * 6e-9)
}

/// The seconds and the joules for reading `pages`, by the paper's figures.
pub fn read_cost(pages: u64) -> (f64, f64) {
    (pages as f64 * 50e-9, (pages * PAGE) as f64 * 1e-9)
}

/// The indirect blocks of a file of `blocks`, with twelve direct pointers and then three levels.
fn indirect_blocks(blocks: u64) -> u64 {
    let (per_block, mut left, mut total) = (BLOCK / POINTER, blocks.saturating_sub(12), 0);
    for depth in 1..=3 {
        let here = left.min(per_block.pow(depth));
        total += (1..=depth)
            .map(|level| here.div_ceil(per_block.pow(level)))
            .sum::<u64>();
        left -= here;
    }
    total
}

/// The space of a file on ext3: whole blocks.
pub fn ext3(size: u64) -> u64 {
    let blocks = size.div_ceil(BLOCK);
    (blocks + indirect_blocks(blocks)) * BLOCK
}

/// The space of a file on UFS: its tail is in fragments of 512 bytes.
pub fn ufs(size: u64) -> u64 {
    size.next_multiple_of(512) + indirect_blocks(size.div_ceil(BLOCK)) * BLOCK
}

/// The indirect sub-blocks of `sub_block` bytes that lead from an inode to `grains`.
fn indirect_sub_blocks(mut grains: u64, sub_block: u64) -> u64 {
    let (fan, mut total) = (sub_block / POINTER, 0);
    while grains > POINTERS {
        // Each pointer that turns indirect adds room for all but one of a sub-block's pointers.
        let added = (grains - POINTERS)
            .div_ceil(fan - 1)
            .min(grains.div_ceil(fan));
        total += added;
        grains = grains.saturating_sub(added * fan) + added;
    }
    total * sub_block
}

/// The space of a file in the advanced structure: a body of blocks, and a tail of `sub_block`s.
pub fn advanced(size: u64, sub_block: u64) -> u64 {
    let grains = size / BLOCK + (size % BLOCK).div_ceil(sub_block);
    size.next_multiple_of(sub_block) + indirect_sub_blocks(grains, sub_block)
}

/// The space of a file in the basic structure with its first `forms`, from one to three. A file
/// that outgrows them is stored as on ext3.
pub fn basic(size: u64, forms: u32) -> u64 {
    let with = |grain: u64| {
        size.next_multiple_of(grain) + indirect_sub_blocks(size.div_ceil(grain), SUB_BLOCK)
    };
    match forms {
        _ if size <= FIRST_FORM => with(SUB_BLOCK),
        2.. if size <= SECOND_FORM => with(SUB_BLOCK),
        3.. if size <= SECOND_FORM * (BLOCK / SUB_BLOCK) => with(BLOCK),
        _ => ext3(size),
    }
}

/// The bytes that whole-form conversion has copied when a file has grown to `size`: all of the
/// second form into blocks, and then all of the third into large blocks.
pub fn converted(size: u64) -> u64 {
    [SECOND_FORM, SECOND_FORM * (BLOCK / SUB_BLOCK)]
        .into_iter()
        .filter(|&limit| size > limit)
        .sum()
}

/// The bytes that UFS moves when a file grows from `old` to `new`, if its fragments have
/// neighbours.
pub fn ufs_moved(old: u64, new: u64) -> u64 {
    if new > old.next_multiple_of(512) {
        old % BLOCK
    } else {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_models_have_the_limits_that_the_paper_gives() {
        assert_eq!(
            [basic(1920, 3), basic(1921, 3), basic(61_440, 3)],
            [1920, 2048 + 128, 61_440 + 1920]
        );
        assert_eq!(
            [ext3(49_152), ext3(49_153), ufs(513)],
            [49_152, 49_152 + 8192, 1024]
        );
        assert_eq!([converted(61_440), converted(256 << 10)], [0, 61_440]);
    }
}
