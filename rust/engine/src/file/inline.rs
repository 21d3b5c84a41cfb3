// SPDX-License-Identifier: GPL-2.0

//! When the end of a file goes into its inode, and how it comes out again.
//!
//! The end of a file is inline if it fits beside the root of the file map, which saves the
//! sub-block that it would start. Whoever stores the last block decides that, with a [`Fit`]. The
//! code below this layer sees a file that stops at [`File::size`], so moving, compacting and
//! healing know nothing of it. A change that cannot carry the bytes along first *spills* them to
//! the map.

use super::tail::USUAL_RUNS;
use super::write::fill::Fill;
use super::{Encoding, File, Layout, Plan};
use crate::format::{
    Body, Compression, Extents, FileOffset, Inline, InlineBytes, Inode, Policy, Root, BLOCK,
    MAX_INLINE, SUB_BLOCK,
};
use crate::platform::Platform;
use crate::store::{tree, Priority, Transaction};
use crate::{Error, Result, Structure};

const ITEM: usize = Extents::ITEM_BYTES;
/// The items that a compressed chunk has at least, if it is stored in more than a block.
const COMPRESSED_ITEMS: usize = 3;

/// A decision to keep the end of a file inline.
///
/// It rests on a forecast of the root. If the root turns out larger, it moves down into a node,
/// which takes the sub-block that has been saved.
#[derive(Clone, Copy)]
pub(crate) struct Fit {
    /// Where the inline bytes start.
    pub(crate) start: FileOffset,
    /// The most runs that the tail before them should gain.
    pub(crate) most_runs: usize,
}

/// The items that the map of a file with `policy` gains if it grows from `old` to `new`, in as few
/// grains as can be, and is not compressed.
fn new_items(policy: Policy, old: FileOffset, new: FileOffset) -> usize {
    if new <= old.round_up(SUB_BLOCK) {
        return 0;
    }
    let grains = u64::from(new.block_start() > old.block_start()) + u64::from(new.0 % BLOCK != 0);
    let checksums = new.0.div_ceil(BLOCK) - old.0.div_ceil(BLOCK);
    let parity = u64::from(policy.wants_parity() && old.0 < BLOCK && new.0 >= BLOCK);
    let items = grains + u64::from(policy.wants_chunks()) * (checksums + parity);
    items.min(MAX_INLINE as u64) as usize
}

impl Fit {
    /// The fit for `inode` with `size`, if the root of its map will have `items`.
    #[inline(always)]
    pub(crate) fn beside(inode: &Inode, size: FileOffset, items: usize) -> Option<Self> {
        let start = size.sub_block_start();
        if start == size || inode.preallocated || inode.users().is_some() || inode.is_nameless {
            return None;
        }
        // A map that has a range must always be able to point to a node.
        let root = items.max(usize::from(start.0 > 0)) * ITEM;
        let spare = inode
            .shared_room()
            .checked_sub(root + size.since(start) as usize)?;
        let most_runs = 1 + spare / ITEM;
        Some(Self { start, most_runs })
    }

    /// The fit for `inode` if its file is stored anew from its first byte, with `size`.
    pub(crate) fn anew(inode: &Inode, size: FileOffset) -> Option<Self> {
        Self::forecast(inode, (&Root::EMPTY, FileOffset(0)), size)
    }

    /// The fit for `inode` if its file keeps its map, and grows or stays to have `size`.
    #[inline(always)]
    pub(crate) fn grown(inode: &Inode, size: FileOffset) -> Option<Self> {
        let may_fit = (1..=MAX_INLINE as u64).contains(&(size.0 % SUB_BLOCK));
        match &inode.body {
            Body::Regular(root) if may_fit && inode.frame_end().is_empty() => {
                Self::forecast(inode, (root, FileOffset(inode.size_in_map())), size)
            }
            _ => None,
        }
    }

    #[inline(never)]
    fn forecast(inode: &Inode, (root, old): (&Root, FileOffset), size: FileOffset) -> Option<Self> {
        let (policy, present) = (inode.policy, root.items().len() / ITEM);
        let in_node = |items| {
            let most_runs = USUAL_RUNS;
            Self::beside(inode, size, items).map(|fit| Self { most_runs, ..fit })
        };
        if root.level() > 0 {
            return in_node(present);
        }
        let items_until = |end| present + new_items(policy, old, end);
        let in_root = Self::beside(inode, size, items_until(size.sub_block_start()));
        // The checksums of a few blocks need a node in any case.
        let needs_node = policy.wants_chunks() && items_until(size) * ITEM > inode.shared_room();
        match policy.compress {
            _ if in_root.is_some() || !needs_node => in_root,
            Compression::None => in_node(1),
            _ => in_node(COMPRESSED_ITEMS + usize::from(policy.wants_parity())),
        }
    }
}

impl<'a, P: Platform> File<'a, P> {
    /// Makes `new` the inline bytes of the file, which has none, and has its final size. The root
    /// moves down into a node if they leave it no room.
    #[inline(never)]
    pub(crate) fn put_inline(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        new: &InlineBytes,
    ) -> Result {
        if self.inode.put_inline(new) {
            return Ok(());
        }
        let room = self.inode.root_room_beside(new.inline());
        let room = room.ok_or(Error::NoSpace)?;
        self.edit_map(transaction, |map| {
            map.account.root_room = room as u8;
            tree::fit_root::<Extents, P>(map.transaction, map.account, map.root)
        })?;
        match self.inode.put_inline(new) {
            true => Ok(()),
            false => Err(Error::Invalid(
                "the inline bytes do not suit the file's size",
            )),
        }
    }

    /// Forgets the inline end of the file, if it has one, and keeps the size.
    #[inline(always)]
    pub(crate) fn drop_inline_end(&mut self) {
        if self.has_inline_end() {
            self.inode.drop_inline();
        }
    }

    /// Forgets the inline end of the first chunk, because that chunk is being replaced or removed.
    #[inline(always)]
    pub(crate) fn drop_frame_end(&mut self) {
        if self.inode.inline != Inline::NONE && !self.has_inline_end() {
            self.inode.drop_inline();
        }
    }

    /// Whether the file, if it gets `size`, ends in the sub-block that is inline, and still fits.
    pub(crate) fn stays_inline(&self, size: FileOffset) -> bool {
        self.has_inline_end()
            && size.sub_block_start() == self.size()
            && size > self.size()
            && (size <= self.full_size() || Fit::grown(&self.inode, size).is_some())
    }

    /// Gives the file a `size` for which it [stays inline](Self::stays_inline), and lets `change`
    /// alter the inline bytes. New ones are zeros. The caller saves the inode.
    #[inline(never)]
    pub(crate) fn change_inline_end(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        size: FileOffset,
        change: &dyn Fn(&mut [u8]),
    ) -> Result {
        let mut new = InlineBytes::NONE;
        change(new.set_file_end(size.since(self.size()) as usize, self.inode.file_end()));
        self.inode.drop_inline();
        self.inode.size = size.0;
        self.put_inline(transaction, &new)
    }

    /// Moves the inline end of the file to its map, if it has one, in a transaction of its own. The
    /// file reads the same afterwards. A plain file takes its sub-block with `priority`.
    #[inline(always)]
    pub(crate) fn spill(&mut self, priority: Priority) -> Result {
        match self.layout() {
            _ if !self.has_inline_end() => Ok(()),
            Layout::Plain => {
                self.recall_if_inside(self.size())?;
                self.spill_plainly(priority)
            }
            Layout::Chunked => self.spill_into_chunk(self.size().chunk_start()),
        }
    }

    /// Stores the chunk at `start` anew, with the inline bytes that it ends in.
    #[inline(always)]
    pub(super) fn spill_into_chunk(&mut self, start: FileOffset) -> Result {
        // The blocks of an open chunk can be mapped, and the caller has not unmapped them.
        if self.is_chunk_open(start)? {
            let map = Structure::FileMap(self.inode.number);
            return Err(map.invalid("an open chunk has inline bytes"));
        }
        self.restore_chunk(start, Encoding::of(self.inode.policy))
    }

    #[inline(never)]
    fn spill_plainly(&mut self, priority: Priority) -> Result {
        let (start, end) = (self.size(), self.full_size());
        let mut plan = Plan::new(self.store())?;
        let mut fill = Fill {
            grains: self.store().grains(priority),
            file: self,
            source: &mut self.inode.file_end(),
            start,
            position: start,
            end,
            growing: false,
            low_on_space: false,
            packs: true,
            in_place: false,
            extents: 0,
            plan: &mut plan,
            logged: None,
            chunk: None,
        };
        fill.run()?;
        if fill.position < end {
            return Err(Error::NoSpace);
        }
        plan.drops_file_end = true;
        self.commit_rearranging(&mut plan)?;
        self.note_arrival(start..end);
        Ok(())
    }
}
