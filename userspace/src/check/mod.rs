// SPDX-License-Identifier: GPL-2.0

//! Checking every structure of a filesystem, and every reference between them.
//!
//! The engine's verifiers check each structure as it is loaded. This adds what no structure can
//! know about itself: the passes work out what the bitmaps, tables and counts should say, and
//! compare. Damage ends the walk of the structure that it is in, and the check goes on.

pub(crate) mod contents;
pub(crate) mod data;
pub(crate) mod inodes;
pub(crate) mod journal;
pub(crate) mod log;
mod names;
mod space;

use grainfs_engine::format::{Features, Label, Superblock};
use grainfs_engine::platform::Platform;
use grainfs_engine::Filesystem;
use std::fmt::Display;

/// What a check found.
#[derive(Debug, Default)]
pub struct Report {
    /// One line for each problem.
    pub problems: Vec<String>,
    /// The inodes that could be read.
    pub inodes: u64,
    /// Those of them that the next writable mount will finish.
    pub orphans: u64,
    /// The bytes of the regular files.
    pub file_bytes: u64,
}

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
    let mut report = Report::default();
    let store = filesystem.store();
    for (block, name) in
        [(Superblock::PRIMARY, "superblock"), (Superblock::SPARE, "spare superblock")]
    {
        match Superblock::load(store.device().medium(), block, P::crc32c) {
            // Growth changes the spare first.
            Ok(copy) if copy.has_grown_from(filesystem.superblock()) => {}
            Ok(_) => report.problem(format_args!("the {name} differs from its twin")),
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
    if labels[0].zip(labels[1]).is_some_and(|(label, spare)| label != spare) {
        report.problem("the label differs from its twin");
    }
    let mut claims = space::Claims::new(filesystem.superblock());
    let mut names = names::Names::default();
    inodes::check(filesystem, &mut claims, &mut names, &mut report);
    names.check(&mut report);
    data::check(store, &mut claims, &mut report);
    claims.check(store, &mut report);
    report
}
