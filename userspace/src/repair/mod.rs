// SPDX-License-Identifier: GPL-2.0

//! Repairing a filesystem.
//!
//! The repair trusts the inodes and the leaves of their trees, because each one's checksum covers
//! its identity. Everything else is worked out again from them. A [`Repair`] is planned in memory,
//! so a repair that cannot be made changes nothing. It is then written in an order that lets a
//! later repair take over at any point.

mod adoption;
mod data;
mod dictionaries;
mod divided;
mod files;
mod inodes;
mod lanes;
mod log;
mod losses;
mod lost_contents;
mod names;
mod old_space;
mod quotas;
mod references;
mod scan;
mod space;
mod tree;
mod writes;

pub use crate::check::Progress;
pub use adoption::{Doubt, Missing};
pub use data::{examine, relabel};
pub use losses::{Loss, Lost};

use crate::check::data_claims::DataClaims;
use data::{NewTable, OldTable};
use files::Files;
use grainfs_engine::format::{Features, Grain, Label, Remote, Superblock, View, Volume};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, InodeNo, Result, Timestamp};
use lanes::{Lane, NewLane};
use losses::Paths;
use old_space::OldSpace;
use space::Space;
use std::cell::Cell;
use writes::Writes;

/// A view of the damaged filesystem that remembers whether the medium has failed a read. Other
/// errors are taken for damage, but a failure of the medium stops the repair.
struct Reader<'a> {
    view: &'a dyn View,
    failed: Cell<bool>,
}

impl View for Reader<'_> {
    fn volume(&self) -> &Volume {
        self.view.volume()
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.view
            .read(address, buffer)
            .inspect_err(|_| self.failed.set(true))
    }
}

/// What the stages of planning share.
struct Site<'a> {
    view: &'a Reader<'a>,
    old: OldSpace,
    old_table: OldTable,
    space: Space,
    data: DataClaims,
    missing: &'a Missing,
    /// The nodes that could not be read, with their owners.
    unreadable: Vec<(Grain, InodeNo)>,
    writes: Writes,
    progress: Progress<'a>,
}

/// A planned repair: all the writes that make one filesystem consistent.
pub struct Repair<P: Platform> {
    device: Device<P>,
    plan: RepairPlan,
}

struct RepairPlan {
    label: Label,
    files: Files,
    lanes: Vec<NewLane>,
    space: space::Layout,
    data_table: Option<NewTable>,
    writes: Writes,
    paths: Paths,
}

impl<P: Platform> Repair<P> {
    /// Replays what a crash has left in the journal, as a mount would, and plans the rest of the repair.
    /// Inodes that the repair creates get the time `now`. Fails with [`Error::NoSpace`] if the new
    /// trees do not fit.
    pub fn plan(
        medium: P::Medium,
        superblock: Superblock,
        now: Timestamp,
        progress: Progress<'_>,
    ) -> Result<Self> {
        Self::plan_without(&Missing::Nothing, medium, superblock, now, progress)
    }

    /// Plans a repair as [`Self::plan`] does, and records the `missing` contents of the data device
    /// as lost.
    pub fn plan_without(
        missing: &Missing,
        medium: P::Medium,
        mut superblock: Superblock,
        now: Timestamp,
        progress: Progress<'_>,
    ) -> Result<Self> {
        superblock.features.check_known()?;
        let resumed = superblock.features.read_only_compat & Features::UNFINISHED_REPAIR != 0;
        superblock.features.read_only_compat &= !Features::UNFINISHED_REPAIR;
        // The repair commits its changes to a redo log.
        let device = Device::<P>::new(medium, superblock.converted())?;
        let lanes = Lane::recover_all(&device, resumed)?;
        let view = Reader {
            view: &device,
            failed: Cell::new(false),
        };
        let plan = plan(&view, lanes, missing, now, progress);
        if view.failed.get() {
            return Err(Error::Io);
        }
        Ok(Self {
            plan: plan?,
            device,
        })
    }

    /// Returns each loss that a file will have after the repair.
    pub fn losses(&self) -> impl Iterator<Item = Loss> + '_ {
        self.plan.files.losses.iter().map(|&(inode, lost)| Loss {
            inode,
            path: self.plan.paths.of(inode),
            lost,
        })
    }

    /// The extents of the data device that files will point to, with their owners.
    pub fn moved_extents(&self) -> &[(Remote, InodeNo)] {
        &self.plan.files.moved
    }

    /// Writes the repair to the device.
    pub fn apply(self, progress: Progress<'_>) -> Result {
        writes::apply(self.device, &self.plan, progress)
    }
}

/// Runs the stages of planning. The first ones claim all that is kept, and only then do the later
/// ones allocate space.
fn plan(
    view: &Reader<'_>,
    mut lanes: Vec<Lane>,
    missing: &Missing,
    now: Timestamp,
    progress: Progress<'_>,
) -> Result<RepairPlan> {
    let space = Space::new(&view.volume().superblock);
    let mut site = Site {
        view,
        old: OldSpace::read(view, progress),
        old_table: OldTable::default(),
        space,
        data: DataClaims::new(&view.volume().superblock),
        missing,
        unreadable: Vec::new(),
        writes: Writes::default(),
        progress,
    };
    let (mut files, mut data_table) = (Files::default(), data::Table::salvage(&mut site));
    let mut quotas = quotas::Table::salvage(&mut site);
    let mut references = references::Table::salvage(&mut site);
    let mut listed = Vec::new();
    for lane in &mut lanes {
        lane.list_inodes(&mut site, &mut files, &mut listed);
    }
    files.adopt(&mut site, listed)?;
    let unlisted = scan::unlisted_inodes(&mut site, &mut lanes, &mut files)?;
    files.adopt(&mut site, unlisted)?;
    dictionaries::recount(&site, &mut files)?;
    files.keep_replicas(&mut site);
    quotas.iter_mut().for_each(|table| table.search(&mut site));
    data_table
        .iter_mut()
        .for_each(|table| table.reconcile(&mut site, &mut files));
    references.reconcile(&mut site, &mut files)?;

    let paths = names::reconnect(&mut site, &mut files, now)?;
    // Keep new nodes out of the places of unreadable ones. If the repair is interrupted, a new node
    // there could be taken for the old one.
    for (grain, owner) in std::mem::take(&mut site.unreadable) {
        if site.space.claim(grain, owner) {
            site.space.give_up(grain);
        }
    }
    files.save_trees(&mut site)?;
    files.add_replicas(&mut site)?;
    let lanes = lanes::rebuild(&mut site, lanes, &mut files)?;
    let data_table = data_table.map(|table| table.save(&mut site)).transpose()?;
    references.save(&mut site)?;
    if let Some(table) = quotas {
        table.save(&mut site, &mut files)?;
    }
    let label = Label::load_either(view).or(Label::new(b""))?;
    Ok(RepairPlan {
        label,
        files,
        lanes,
        data_table,
        space: site.space.lay_out(&site.old)?,
        writes: site.writes,
        paths,
    })
}
