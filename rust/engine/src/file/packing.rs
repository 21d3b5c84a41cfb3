// SPDX-License-Identifier: GPL-2.0

//! Packing the end of a file that has stopped growing: its last bytes go into the inode if they
//! fit, and the rest of its last block goes among the tails of other files.

use super::inline::Fit;
use super::tail::{scatter, MAX_RUNS, USUAL_RUNS};
use super::{no_pieces, File, Layout, Reader, Tail};
use crate::format::{
    Body, Extent, Extents, FileOffset, Grain, InlineBytes, Inode, BLOCK, MAX_INLINE, PER_BLOCK,
    SUB_BLOCK,
};
use crate::platform::Platform;
use crate::store::{Priority, Transaction};
use crate::{Counter, Error, Result};

impl<'a, P: Platform> File<'a, P> {
    /// Packs the file's tail among other tails if it has a partly filled block to itself, and
    /// returns the inode. With `may_grow`, the tail stays in place as a growing run.
    #[inline(never)]
    pub(crate) fn pack_tail(&mut self, may_grow: bool) -> Result<Inode> {
        let (files, number) = (self.files, self.inode.number);
        self.ignore_limits();
        if self.inode.is_chunked() {
            files.borrowers.end_loan(files.store(), number);
            return self.pack_last_chunk(may_grow);
        }
        let before = self.inode;
        self.inode.unpacked = false;
        let outcome = self.pack(may_grow);
        // A loan that cannot be repaid now is written off, so that it does not keep others from
        // free space.
        files.borrowers.end_loan(files.store(), number);
        match outcome {
            Err(Error::NoSpace) => Ok(before),
            Ok(false) if before.unpacked => self.commit(self.begin()?).map(|()| self.inode),
            packed => packed.map(|_| self.inode),
        }
    }

    /// Packs the tail in one transaction. Returns whether there was anything to pack.
    #[inline(never)]
    pub(super) fn pack(&mut self, may_grow: bool) -> Result<bool> {
        let is_borrower = (self.files.borrowers).is_borrower(self.store(), self.inode.number);
        let start = self.size().block_start();
        let is_worth_it = self.inode.links > 0 || is_borrower;
        let wanted = start < self.size() && is_worth_it && !self.inode.preallocated;
        let first = self.map()?.extent_at(start)?;
        let Some(first) = first.filter(|extent| wanted && !extent.unwritten) else {
            return Ok(false);
        };
        let mut inline = InlineBytes::NONE;
        let fit = self.read_end_if_it_fits(first, &mut inline)?;
        let Some(mut transaction) = self.move_tail(first, fit, may_grow, is_borrower)? else {
            return Ok(false);
        };
        if fit.is_some() {
            self.put_inline(&mut transaction, &inline)?;
        }
        self.commit(transaction).map(|()| true)
    }

    /// Reads the last bytes of a plain file into `inline`, if they can be inline once the tail is
    /// packed. The file's last block starts in the extent `first`.
    #[inline(never)]
    fn read_end_if_it_fits(&self, first: Extent, inline: &mut InlineBytes) -> Result<Option<Fit>> {
        let (size, start) = (self.size(), self.size().block_start());
        let len = (size.0 % SUB_BLOCK) as usize;
        let (Body::Regular(root), Layout::Plain, 1..=MAX_INLINE) =
            (self.inode.body, self.layout(), len)
        else {
            return Ok(None);
        };
        let (leaving, is_stored) = match first.grain {
            Grain::Blocks(_) => (usize::from(first.offset == start), true),
            Grain::Run(_) => Tail::of(&self.map()?, start).map(|it| (it.runs, it.end >= size))?,
        };
        let mut items = root.items().len() / Extents::ITEM_BYTES;
        if root.level() == 0 {
            items = items.saturating_sub(leaving) + usize::from(size.sub_block_start() > start);
        }
        let Some(mut fit) = Fit::beside(&self.inode, size, items).filter(|_| is_stored) else {
            return Ok(None);
        };
        if root.level() > 0 {
            fit.most_runs = MAX_RUNS;
        }
        match Reader::of(self)?.read_stored(fit.start, inline.set_file_end(len, &[])) {
            // Bytes on a bad sector stay there, and go on giving an error.
            Err(Error::Io) => Ok(None),
            outcome => outcome.map(|()| Some(fit)),
        }
    }

    /// Returns a transaction that packs the last block, which starts in the extent `first`, unless
    /// it is packed already. What `fit` makes inline is left out.
    #[inline(never)]
    fn move_tail(
        &mut self,
        first: Extent,
        fit: Option<Fit>,
        may_grow: bool,
        is_borrower: bool,
    ) -> Result<Option<Transaction<'a, P>>> {
        // The room that a borrower has left can have become a free block, and so a part of the
        // reserve. It can be in as many runs as any tail has.
        let (priority, most_runs, may_grow) = match is_borrower {
            true => (Priority::Freeing, MAX_RUNS, false),
            false => (Priority::Packing, USUAL_RUNS, may_grow),
        };
        let grains = self.store().grains(priority);
        let (start, mut end) = (
            self.size().block_start(),
            fit.map_or(self.size(), |it| it.start),
        );
        let mut must_move = true;
        if let Grain::Run(run) = first.grain {
            let old = Tail::of(&self.map()?, start)?;
            let is_scattered = fit.is_some_and(|it| old.runs > it.most_runs);
            must_move =
                is_scattered || !may_grow && run.first.in_block() == 0 && grains.is_growing(run)?;
            end = end.min(old.end);
        }
        let tail = Tail::in_whole_block(end);
        if fit.is_some() && (!must_move || end == start) {
            return self.free_from(end).map(Some);
        }
        if !must_move || end.since(start) > u64::from(PER_BLOCK - 1) * SUB_BLOCK {
            return Ok(None);
        }
        let block = first.cut(start).1.map(|last| last.grain);
        if let Some(Grain::Blocks(blocks)) = block.filter(|_| may_grow) {
            if let Some(room) = grains.start_of(blocks.first, tail.sub_blocks())? {
                let mut transaction = self.begin()?;
                self.edit_map(&mut transaction, |map| map.replace_block(start, room))?;
                return Ok(Some(transaction));
            }
        }
        let mut pieces = no_pieces();
        let usual_runs = fit
            .map_or(MAX_RUNS, |it| it.most_runs)
            .min(tail.usual_runs());
        scatter(
            &grains,
            tail.sub_blocks(),
            usual_runs,
            most_runs,
            &mut pieces,
        )?;
        let block = start..start.plus(BLOCK);
        (self.repack(block, &mut pieces, Counter::BytesCopiedByPacking)).map(Some)
    }

    /// Returns a transaction that frees what the last block has from `offset` on.
    #[inline(never)]
    fn free_from(&mut self, offset: FileOffset) -> Result<Transaction<'a, P>> {
        let (mut transaction, end) = (self.begin()?, offset.block_start().plus(BLOCK));
        self.edit_map(&mut transaction, |map| map.unmap(offset, end))?;
        Ok(transaction)
    }
}
