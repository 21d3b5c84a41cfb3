// SPDX-License-Identifier: GPL-2.0

//! The pass over the inode translation table, the inodes and the sets of orphans.

use super::dictionaries::Users;
use super::names::Names;
use super::quotas::Recount;
use super::space::Claims;
use super::{contents, Report};
use grainfs_engine::format::{
    bits, Blocks, Body, DryRun, Grain, Inode, InodeSlot, InodeTable, LaneNo, LaneState,
    MappedEntry, Replicas, Run, TableEntry, View, Volume,
};
use grainfs_engine::platform::Platform;
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{Filesystem, InodeNo, Result, Structure};
use std::collections::{BTreeMap, BTreeSet};

struct Pass<'a, V> {
    view: &'a V,
    claims: &'a mut Claims,
    names: &'a mut Names,
    report: &'a mut Report,
    orphans: BTreeSet<InodeNo>,
    recount: Option<Recount>,
    users: Users,
}

/// Returns the replicas of the inodes of `entry`, which was decoded from `item`.
pub(crate) fn replicas_of<'a>(
    entry: &'a TableEntry,
    item: &'a [u8],
    volume: &'a Volume,
) -> impl Iterator<Item = Result<(InodeNo, Run)>> + 'a {
    let replicas = Replicas::of(item);
    let with_replica = move |number| {
        Some(
            replicas
                .get(number, volume)
                .transpose()?
                .map(|run| (number, run)),
        )
    };
    entry
        .numbers(replicas.mask(), &volume.superblock)
        .filter_map(with_replica)
}

/// Checks every inode, lane by lane. Returns the inodes that their tables mark as orphans, and the
/// usage of each owner if the filesystem has a quota table.
pub(super) fn check<P: Platform>(
    filesystem: &Filesystem<P>,
    claims: &mut Claims,
    names: &mut Names,
    report: &mut Report,
    progress: &dyn Fn(usize, usize),
) -> (BTreeSet<InodeNo>, Option<Recount>) {
    let journal = filesystem.store().journal();
    let mut pass = Pass {
        view: journal.device(),
        claims,
        names,
        report,
        orphans: BTreeSet::new(),
        recount: (filesystem.superblock().features.has_quotas()).then(Recount::default),
        users: Users::default(),
    };
    for lane in journal.lanes() {
        progress(lane.0 as usize, filesystem.superblock().lanes() as usize);
        let outcome = journal.with_lane(lane, |state| {
            let (blocks, inodes) = pass.check_table(lane, state)?;
            pass.report.compare(
                format_args!("the count of inode blocks in lane {}", lane.0),
                state.inode_blocks,
                blocks,
            );
            pass.report.compare(
                format_args!("the count of inodes in lane {}", lane.0),
                state.inodes,
                inodes,
            );
            Ok(())
        });
        pass.report.note(outcome);
    }
    pass.users.check(filesystem, pass.report);
    (pass.orphans, pass.recount)
}

/// Checks that the lists of orphans lead to each inode that is `marked` as one.
pub(super) fn check_orphans<P: Platform>(
    filesystem: &Filesystem<P>,
    marked: &BTreeSet<InodeNo>,
    report: &mut Report,
) {
    report.orphans = marked.len() as u64;
    if let Some(listed) = report.note(filesystem.orphans()) {
        for orphan in marked.difference(&listed.iter().copied().collect()) {
            report.problem(format_args!(
                "inode {orphan} is an orphan that no list leads to"
            ));
        }
    }
}

impl<V: View> Pass<'_, V> {
    /// Checks the inode table of `lane`, and returns its counts of inode blocks and of inodes.
    fn check_table(&mut self, lane: LaneNo, state: &LaneState) -> Result<(u32, u64)> {
        let (this, owner) = (Structure::InodeTable(lane), InodeNo::of_lane(lane));
        let (table, mut newest) = (
            Tree::<InodeTable>::new(&state.table, owner),
            state.newest_orphan,
        );
        let (mut entries, mut replicas) = (Vec::<MappedEntry>::new(), BTreeMap::new());
        let walked = table.walk(self.view, |visit| match visit {
            Visit::Node(grain) => self.claims.add(grain, owner, this),
            Visit::Item(item) => {
                let entry = MappedEntry::decode(item, lane, self.view.volume())?;
                let is_new = entries.last().is_none_or(|last| last.index != entry.index);
                this.require(is_new, "an entry is there twice")?;
                let links = entry.orphans != 0 || (entry.previous, entry.next) == (None, None);
                this.require(links, "an entry without orphans is on their list")?;
                if let Some(block) = entry.block {
                    self.claims
                        .add(Grain::Blocks(Blocks::one(block)), owner, this)?;
                }
                this.require(
                    Replicas::of(item).mask() & !entry.taken == 0,
                    "a free number has a replica",
                )?;
                replicas.extend(
                    replicas_of(&entry, item, self.view.volume()).collect::<Result<Vec<_>>>()?,
                );
                entries.push(entry);
                Ok(())
            }
        });

        // For each entry, the mask of the slots that some inode number leads to.
        let mut found = vec![0u32; entries.len()];
        for (home, entry) in entries.iter().enumerate() {
            for number in entry.numbers(entry.taken, &self.view.volume().superblock) {
                let slot = entry.place(number).and_then(|place| {
                    let host = match place.index == entry.index {
                        true => home,
                        false => entries
                            .binary_search_by_key(&place.index, |host| host.index)
                            .ok()?,
                    };
                    let slot = entries[host].slot(place.position)?;
                    found[host] |= 1 << place.position;
                    Some(slot)
                });
                let is_orphan = entry.orphans & TableEntry::bit(number) != 0
                    || newest.take_if(|newest| *newest == number).is_some();
                let lost =
                    Structure::Inode(number).invalid("the indirection map names a free slot");
                let replica = replicas.get(&number).copied();
                let loaded = slot
                    .ok_or(lost)
                    .and_then(|slot| self.load(slot, number, replica));
                match self.report.note(loaded) {
                    Some(inode) => self.check_inode(&inode, replica, is_orphan),
                    None => self.names.add_unreadable(number),
                }
            }
        }
        walked?;
        Structure::Lane(lane).require(
            newest.is_none(),
            "its newest orphan is free, or is in its table too",
        )?;
        for (entry, found) in entries.iter().zip(found) {
            self.check_block(entry, found)?;
        }
        let blocks = entries.iter().filter(|entry| entry.block.is_some()).count() as u32;
        Ok((
            blocks,
            entries
                .iter()
                .map(|entry| u64::from(entry.taken.count_ones()))
                .sum(),
        ))
    }

    /// Checks the slots of the inode block of `entry`. `found` is the mask of the slots that some
    /// inode number leads to.
    fn check_block(&mut self, entry: &TableEntry, found: u32) -> Result {
        let Some(block) = entry.block else {
            return Ok(());
        };
        for position in bits((entry.filled & !found).into()) {
            self.report.problem(format_args!(
                "no number leads to slot {position} of inode block {}",
                block.0
            ));
        }
        for position in bits(entry.free_slots().into()) {
            if !Inode::is_erased(self.view, InodeSlot(block.sub_block(position)))? {
                self.report.problem(format_args!(
                    "free slot {position} of inode block {} is not erased",
                    block.0
                ));
            }
        }
        Ok(())
    }

    /// Reads inode `number`, and compares it with its `replica`.
    fn load(&mut self, slot: InodeSlot, number: InodeNo, replica: Option<Run>) -> Result<Inode> {
        let (this, replica) = (
            Structure::Inode(number),
            replica.map(|run| run.first.address()),
        );
        let inode = Inode::load_or(self.view, slot, number, &|| replica)?;
        let differs =
            replica.map(|replica| Inode::repair(&mut DryRun(self.view), slot, replica, number));
        self.report
            .note(this.require(differs.transpose()? != Some(true), contents::ONE_COPY));
        let agree = replica.is_some() == inode.policy.wants_parity();
        self.report
            .note(this.require(agree, "it must have a replica exactly if it has parity"));
        Ok(inode)
    }

    /// Checks `inode` and all that it points to. Each readable inode comes here exactly once.
    fn check_inode(&mut self, inode: &Inode, replica: Option<Run>, listed: bool) {
        self.report.inodes += 1;
        let kinds = &mut self.report.kinds;
        let is_dictionary = inode.users().is_some();
        match inode.body {
            _ if is_dictionary => kinds.dictionaries += 1,
            _ if inode.is_holder() => kinds.holders += 1,
            Body::Regular(_) => kinds.regular += 1,
            Body::Directory(_) => kinds.directories += 1,
            Body::Symlink(_) => kinds.symlinks += 1,
            Body::Special { .. } => kinds.special += 1,
        }
        if matches!(inode.body, Body::Regular(_)) && !is_dictionary && !inode.is_nameless {
            self.report.file_bytes = self.report.file_bytes.saturating_add(inode.size);
        }
        self.report.compare(
            format_args!("the orphan mark of inode {}", inode.number),
            listed,
            inode.is_orphan(),
        );
        self.users.add(inode);
        // A dictionary stays among the orphans while it is in use, and a mount leaves it alone.
        if listed && inode.users().is_none_or(|users| users == 0) {
            self.orphans.insert(inode.number);
            let unfinished = &mut self.report.unfinished;
            if inode.links == 0 || inode.is_unfinished_snapshot() {
                unfinished.deletions += 1;
            } else if inode.recoding || (inode.unpacked && inode.is_chunked()) {
                unfinished.policies += 1;
            } else {
                unfinished.others += 1;
            }
        }
        self.names.add_inode(inode);
        if let Some(recount) = &mut self.recount {
            recount.add(inode);
        }
        let outcome = contents::check(
            self.view,
            (inode, replica),
            self.claims,
            self.names,
            self.report,
        );
        self.report.note(outcome);
    }
}
