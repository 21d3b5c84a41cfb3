// SPDX-License-Identifier: GPL-2.0

//! Checking every structure of a filesystem, and every reference between them.
//!
//! The engine's verifiers check each structure as it is loaded. This adds what no structure can
//! know about itself: the passes work out what the bitmaps, tables and counts should say, and
//! compare. Damage ends the walk of the structure that it is in, and the check goes on.

pub(crate) mod contents;
mod data;
pub(crate) mod data_claims;
mod dictionaries;
pub(crate) mod duplicates;
pub(crate) mod inode_map;
pub(crate) mod inodes;
pub(crate) mod journal;
mod log;
mod names;
pub(crate) mod quotas;
pub(crate) mod references;
mod space;

use grainfs_engine::format::{Features, Label, Superblock};
use grainfs_engine::platform::Platform;
use grainfs_engine::Filesystem;
use std::fmt::Display;

/// A callback that receives the name of the current stage, the amount done, and the total amount.
pub type Progress<'a> = &'a dyn Fn(&'static str, usize, usize);

/// What a check found.
#[derive(Debug, Default)]
pub struct Report {
    /// One line for each problem.
    pub problems: Vec<String>,
    /// The number of inodes that could be read.
    pub inodes: u64,
    /// How many of the readable inodes are of each kind.
    pub kinds: Kinds,
    /// The number of inodes on the orphan lists, which the next writable mount goes through.
    pub orphans: u64,
    /// What the next writable mount has to do with the orphans.
    pub unfinished: Unfinished,
    /// The number of files with contents that an earlier repair has found lost, and that have not
    /// been overwritten since.
    pub files_with_lost_contents: u64,
    /// The total size of the regular files in bytes.
    pub file_bytes: u64,
}

/// Counts of inodes by kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kinds {
    /// Regular files.
    pub regular: u64,
    /// Directories.
    pub directories: u64,
    /// Symlinks.
    pub symlinks: u64,
    /// Device nodes, named pipes and sockets.
    pub special: u64,
    /// Compression dictionaries.
    pub dictionaries: u64,
    /// Holders of shared contents.
    pub holders: u64,
}

/// Counts of the files that the next writable mount has work for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unfinished {
    /// Files and unfinished snapshots that have no name, and will be deleted.
    pub deletions: u64,
    /// Files with contents that are not yet stored as their policy asks.
    pub policies: u64,
    /// Files with an unfinished truncation, punch, collapse or insertion, or a tail to be packed.
    pub others: u64,
}

/// The stages of a check, in order. There are five, as e2fsck has passes, because the programs that
/// read its progress expect that number.
pub const STAGES: [&str; 5] = [
    "Checking inodes",
    "Checking names",
    "Checking orphans",
    "Checking the data device",
    "Checking free space",
];

impl Report {
    fn problem(&mut self, problem: impl Display) {
        self.problems.push(problem.to_string());
    }

    /// Notes the error of `outcome`, if it has one.
    fn note<T>(&mut self, outcome: grainfs_engine::Result<T>) -> Option<T> {
        outcome.map_err(|error| self.problem(error)).ok()
    }

    /// Notes a problem if what is `recorded` about `what` differs from what was `found`.
    fn compare<T: PartialEq + Display>(&mut self, what: impl Display, recorded: T, found: T) {
        if recorded != found {
            self.problem(format_args!("{what} is {recorded}, but should be {found}"));
        }
    }
}

/// Checks `filesystem`, which nothing else may be changing.
pub fn check<P: Platform>(filesystem: &Filesystem<P>) -> Report {
    check_with_progress(filesystem, &|_, _, _| {})
}

/// Checks `filesystem` as [`check`] does, and tells `progress` how far each of the [`STAGES`] has
/// come.
pub fn check_with_progress<P: Platform>(
    filesystem: &Filesystem<P>,
    progress: Progress<'_>,
) -> Report {
    let mut report = Report::default();
    let store = filesystem.store();
    for (block, name) in [
        (Superblock::PRIMARY, "superblock"),
        (Superblock::SPARE, "spare superblock"),
    ] {
        match Superblock::load(store.device().medium(), block, P::crc32c) {
            // A change of the superblock reaches the spare first, and a crash can end it there.
            Ok(copy) if copy.is_same_filesystem(filesystem.superblock()) => {}
            Ok(_) => report.problem(format_args!("the {name} differs from its spare")),
            Err(error) => report.problem(format_args!("the {name} is unusable ({error})")),
        }
    }
    if filesystem.superblock().features.read_only_compat & Features::UNFINISHED_REPAIR != 0 {
        report.problem("a repair was interrupted");
    }
    store
        .journal()
        .lanes()
        .for_each(|lane| _ = report.note(journal::check_heads(store.device(), lane)));
    let labels = [Superblock::PRIMARY, Superblock::SPARE]
        .map(|block| report.note(Label::load(store.device(), block)));
    if labels[0]
        .zip(labels[1])
        .is_some_and(|(label, spare)| label != spare)
    {
        report.problem("the label differs from its spare");
    }
    let mut claims = space::Claims::new(filesystem.superblock());
    let mut names = names::Names::default();
    let [of_inodes, of_names, of_orphans, of_data, of_space] = STAGES;
    let lanes_done = |done, all| progress(of_inodes, done, all);
    let (orphans, recount) = inodes::check(
        filesystem,
        &mut claims,
        &mut names,
        &mut report,
        &lanes_done,
    );
    progress(of_names, 0, 1);
    names.check(&mut report);
    progress(of_orphans, 0, 1);
    inodes::check_orphans(filesystem, &orphans, &mut report);
    progress(of_data, 0, 1);
    data::check(store, &mut claims, &mut report);
    progress(of_space, 0, 1);
    if let Some(recount) = recount {
        quotas::check(store.device(), &recount, &mut claims, &mut report);
    }
    std::mem::take(&mut claims.sharing).check(store.device(), &mut claims, &mut report);
    claims.check(store, &mut report);
    progress(of_space, 1, 1);
    report
}
