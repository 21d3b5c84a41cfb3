// SPDX-License-Identifier: GPL-2.0

//! The difference that a change makes to the parity of a chunk.
//!
//! It is not computed ahead. A change only notes which bytes leave and enter each block, and those
//! are then added to the parity where that is wanted: in the log, or in a new block.

use crate::file::block_set::{index_of, BlockSet, CHUNK_BLOCKS};
use crate::file::read::parity::add;
use crate::file::Workspace;
use crate::format::{FileOffset, Parity, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::store::Transaction;
use crate::Result;
use core::ops::Range;

/// An offset of a file, and bytes from there on that include all which a change has written.
pub(crate) type NewBytes<'b> = (FileOffset, &'b [u8]);

/// The bytes of a change that writes none.
pub(crate) const NO_BYTES: NewBytes<'static> = (FileOffset(0), &[]);

/// The change of one block. From the column `start` on, `old` bytes leave it and `new` ones enter.
#[derive(Clone, Copy)]
struct Term {
    start: u16,
    old: u16,
    new: u16,
}

/// The changes of the blocks of one chunk.
pub(crate) struct Terms {
    terms: [Term; CHUNK_BLOCKS],
    /// The blocks that have a term.
    blocks: BlockSet,
    /// The columns that change are these and those before `wrapped`. The latter are for a write
    /// that goes on into the next block.
    columns: Range<usize>,
    wrapped: usize,
}

impl Terms {
    pub(crate) const NONE: Self = Self {
        terms: [Term {
            start: 0,
            old: 0,
            new: 0,
        }; CHUNK_BLOCKS],
        blocks: BlockSet::NONE,
        columns: 0..0,
        wrapped: 0,
    };

    pub(super) fn clear(&mut self) {
        (self.blocks, self.columns, self.wrapped) = (BlockSet::NONE, 0..0, 0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Notes that `old` bytes leave a block at `position`, and that `new` ones enter it there.
    pub(super) fn note(&mut self, position: FileOffset, old: usize, new: usize) {
        let start = (position.0 % BLOCK) as usize;
        let end = start + old.max(new);
        let Some(term) = self
            .terms
            .get_mut(index_of(position))
            .filter(|_| start < end)
        else {
            return;
        };
        (term.start, term.old, term.new) = (start as u16, old as u16, new as u16);
        if self.blocks.is_empty() {
            self.columns = start..end;
        } else if start == 0 && end < self.columns.start {
            self.wrapped = self.wrapped.max(end);
        } else {
            let first = start.max(self.wrapped).min(self.columns.start);
            self.columns = first..end.max(self.columns.end);
        }
        self.blocks |= BlockSet::of(position);
    }

    /// Adds the difference to `parity`, which begins with the column `first`. `old` has each old
    /// byte at its place in the chunk.
    pub(super) fn add_to(
        &self,
        (parity, first): (&mut [u8], usize),
        old: &[u8],
        (offset, new): NewBytes<'_>,
    ) {
        let new = (new, (offset.0 % CHUNK) as usize);
        for block in self.blocks.blocks(FileOffset(0)) {
            let Some(term) = self.terms.get(index_of(block)) else {
                continue;
            };
            let start = usize::from(term.start);
            for (len, (bytes, place)) in [(term.old, (old, 0)), (term.new, new)] {
                let columns = start.max(first)..start + usize::from(len);
                let from = (block.0 as usize + columns.start).wrapping_sub(place);
                let these = bytes.get(from..from.wrapping_add(columns.len()));
                if let Some((to, these)) = parity.get_mut(columns.start - first..).zip(these) {
                    add(to, these);
                }
            }
        }
    }
}

/// The parity block that a change alters in place, if there is one.
#[derive(Clone, Copy)]
#[must_use]
pub(crate) struct ParityPatch(pub(super) Option<Parity>);

impl ParityPatch {
    /// Stages the parity with the difference that `workspace` has, for the `new` bytes.
    #[inline(never)]
    pub(crate) fn stage<P: Platform>(
        self,
        transaction: &mut Transaction<'_, P>,
        workspace: &Workspace<P>,
        new: NewBytes<'_>,
    ) -> Result {
        let Some(parity) = self.0 else {
            return Ok(());
        };
        let (terms, old) = (&workspace.terms, &*workspace.stored);
        let ranges = [terms.columns.clone(), 0..terms.wrapped];
        for columns in ranges.into_iter().filter(|it| !it.is_empty()) {
            let address = parity.block.address() + columns.start as u64;
            let room = transaction.edit_contents(address, columns.len())?;
            terms.add_to((room, columns.start), old, new);
        }
        Ok(())
    }
}
