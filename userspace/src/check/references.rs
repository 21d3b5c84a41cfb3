// SPDX-License-Identifier: GPL-2.0

//! Counting the references to shared contents, and checking the reference table against that.

use super::inode_map::InodeMap;
use super::space::Claims;
use super::Report;
use grainfs_engine::format::{
    bit_range, HolderNo, Inode, MapItem, ReferenceCounts, ReferenceRoot, References, View, BLOCK,
    CHUNK,
};
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{InodeNo, Structure};

const THIS: Structure = Structure::ReferenceTable;

/// A reference, in 8 bytes, because each file of a snapshot has one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Use {
    pub(crate) holder: HolderNo,
    first: u8,
    count: u8,
    is_chunk: bool,
}

impl Use {
    /// The reference of `item`, if it is one.
    pub(crate) fn of(item: MapItem) -> Option<Self> {
        item.reference().map(|it| Self {
            holder: it.holder,
            first: it.first as u8,
            count: it.count as u8,
            is_chunk: item.descriptor().is_some(),
        })
    }

    /// Whether it needs any of the blocks of its holder that have a bit in `blocks`.
    pub(crate) fn needs_any(self, blocks: u32) -> bool {
        let own = bit_range(self.first.into(), self.count.into()) as u32;
        blocks & (if self.is_chunk { u32::MAX } else { own }) != 0
    }
}

/// A bit for each block that `item` has of a holder of `size`.
pub(crate) fn blocks_of(item: MapItem, size: u64) -> u32 {
    let end = item.end().0.min(size).min(CHUNK).div_ceil(BLOCK);
    let first = (item.offset().0 / BLOCK).min(end);
    bit_range(first as u32, (end - first) as u32) as u32
}

/// The counts that `uses` of `holder` add up to.
pub(crate) fn count(holder: HolderNo, uses: impl Iterator<Item = Use>) -> ReferenceCounts {
    let mut counts = ReferenceCounts::none(holder);
    for it in uses {
        for count in &mut counts.counts[it.first.into()..][..it.count.into()] {
            *count = ReferenceCounts::MOST.min(*count + 1);
        }
    }
    counts
}

/// What is remembered of a holder that has its link.
#[derive(Clone, Copy)]
pub(crate) struct Holder {
    is_chunked: bool,
    /// A bit for each unit that has contents.
    stored: u32,
}

impl Holder {
    /// Describes `inode`, whose map has `items`, if it is a holder that has its link.
    pub(crate) fn of(inode: &Inode, items: &[MapItem]) -> Option<Self> {
        let (is_chunked, blocks) = (
            inode.is_chunked(),
            items.iter().map(|&it| blocks_of(it, inode.size)),
        );
        (inode.is_holder() && inode.links > 0).then(|| Self {
            is_chunked,
            stored: if is_chunked {
                1
            } else {
                blocks.fold(0, |all, some| all | some)
            },
        })
    }

    /// Whether it is stored as `it` expects.
    pub(crate) fn serves(self, it: Use) -> bool {
        self.is_chunked == it.is_chunk
    }

    /// Whether the collector would free anything of it, if it had these `counts`.
    pub(crate) fn has_garbage(self, counts: &ReferenceCounts) -> bool {
        let is_unused = |(unit, &count): (usize, &u32)| count == 0 && self.stored >> unit & 1 != 0;
        counts.highest() == 0 || counts.counts.iter().enumerate().any(is_unused)
    }
}

/// The references and the holders that have been found.
#[derive(Default)]
pub(super) struct Sharing {
    uses: Vec<Use>,
    holders: InodeMap<Holder>,
}

impl Sharing {
    /// Takes in `inode`. `items` are its references, or all its items if it is a holder.
    pub(super) fn add(&mut self, inode: &Inode, items: &[MapItem]) {
        self.uses.extend(items.iter().copied().filter_map(Use::of));
        if let Some(holder) = Holder::of(inode, items) {
            self.holders.insert(inode.number, holder);
        }
    }

    /// Checks the reference table, and claims its nodes.
    pub(super) fn check(mut self, view: &impl View, claims: &mut Claims, report: &mut Report) {
        self.uses.sort_unstable();
        for uses in self.uses.chunk_by(|one, other| one.holder == other.holder) {
            let number = uses[0].holder.inode();
            let holder = self.holders.get(number);
            if !holder.is_some_and(|holder| uses.iter().all(|&it| holder.serves(it))) {
                report.problem(format_args!(
                    "files refer to inode {number} for contents that it does not hold"
                ));
            }
        }
        let Some(root) = report.note(ReferenceRoot::load(view)) else {
            return;
        };
        let (owner, mut listed, mut due) = (InodeNo::REFERENCE_TABLE, Vec::new(), 0);
        let walked = Tree::<References>::new(&root.tree, owner).walk(view, |visit| match visit {
            Visit::Node(grain) => claims.add(grain, owner, THIS),
            Visit::Item(item) => {
                let recorded = ReferenceCounts::decode(item)?;
                let number = recorded.holder.inode();
                THIS.require(listed.last() != Some(&number), "a holder is there twice")?;
                listed.push(number);
                due += u32::from(recorded.is_due);
                self.compare(&recorded, report);
                Ok(())
            }
        });
        if report.note(walked).is_none() {
            return;
        }
        report.compare("the count of holders that are due", root.due, due);
        for (number, _) in self.holders.iter() {
            if listed.binary_search(&number).is_err() {
                report.problem(format_args!("the reference table lacks holder {number}"));
            }
        }
    }

    fn compare(&self, recorded: &ReferenceCounts, report: &mut Report) {
        let (holder, number) = (recorded.holder, recorded.holder.inode());
        let onward = &self.uses[self.uses.partition_point(|it| it.holder < holder)..];
        let found = count(
            holder,
            onward.iter().copied().take_while(|it| it.holder == holder),
        );
        match self.holders.get(number) {
            None => report.problem(format_args!(
                "the reference table names inode {number}, which is no holder"
            )),
            Some(_) if found.counts != recorded.counts => report.problem(format_args!(
                "the counts of references to holder {number} are wrong"
            )),
            Some(holder) if holder.has_garbage(&found) && !recorded.is_due => report.problem(
                format_args!("holder {number} keeps contents that nothing refers to"),
            ),
            Some(_) => {}
        }
    }
}
