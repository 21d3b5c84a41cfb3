// SPDX-License-Identifier: GPL-2.0

//! The crash explorer can fail: it misses no flush or fence that is left out of the engine.

use crate::device_changes::cut_replacement;
use crate::growth::{cut_growth, with_file};
use crate::journal::cut_conversion;
use crate::power_cuts::{cut_checkpoints, cut_mkfs, cut_replay_over_checked_contents};
use grainfs_tests::crash::Case;
use grainfs_tests::engine::MIB;
use grainfs_tests::simulated::sites::{sites_of, without, Site};
use grainfs_tests::vm::{bash, success, top};
use std::collections::BTreeSet;
use std::panic::catch_unwind;

const CASES: &[&str] = &[
    "small,create-secured",
    "small,symlink-run",
    "small,rename-over",
    "small,append-4096",
    "small,preallocate,zero",
    "small,truncate-1,overwrite,overwrite",
    "tails,store",
    "tails,preallocate,truncate-1,map",
    "small,put",
    "pair-near,move-all",
    "pair-moved,move-in",
    "pair-moved,trim",
    "small,append-140,append-other",
    "empty,overwrite",
    "small,reuse-grain",
    "small,punch-blocks",
    "small,transfer",
    "small+47,create,chmod,unlink",
    "small+commit,append-140",
    "small+commit,mkdir,append-4096,xattr-large,append-other",
    "small+commit,overwrite,store",
    "small+commit,overwrite-tail",
    "small+commit+synced,overwrite,mkdir,create-secured",
    "small+commit+synced,overwrite,chmod,append-other",
];

/// Whether the explorer passes.
fn passes() -> bool {
    CASES
        .iter()
        .all(|case| case.parse::<Case>().unwrap().try_run(Some(4)).is_ok())
        && catch_unwind(cut_checkpoints).is_ok()
        && catch_unwind(cut_replay_over_checked_contents).is_ok()
        && catch_unwind(cut_mkfs).is_ok()
        && catch_unwind(|| cut_conversion("v1-crashed")).is_ok()
        && catch_unwind(|| cut_growth(with_file(), 6 * MIB)).is_ok()
        && catch_unwind(cut_replacement).is_ok()
}

/// Each line of the engine that flushes or fences. Those that only pass such a call on are not
/// among them.
fn sites_in_source() -> BTreeSet<(String, u32)> {
    // A call can be split over lines, and its site is the line of the method's name.
    let search = r#"find rust/engine/src -name '*.rs' ! -name writer.rs ! -path '*/journal/contents.rs' ! -path '*/platform/*' |
        xargs perl -0777 -ne 'print "$ARGV:", 1 + substr($_, 0, pos) =~ tr/\n//, "\n" while
            /(writer|medium|contents)(\(\))?\s*\.(flush|store_and_flush|apply_patch|fence|hand_over|write|write_from)\(|(?<!device, self\.)(disk|self)\s*\.flush\(\)/g'"#;
    let site = |line: &str| {
        let mut fields = line.split(':');
        (
            fields.next().unwrap().to_owned(),
            fields.next().unwrap().parse().unwrap(),
        )
    };
    success(bash(search).current_dir(top()).output().unwrap())
        .lines()
        .map(site)
        .collect()
}

#[test]
fn leaving_out_any_one_flush_or_fence_is_caught() {
    let mut sites = sites_of(|| assert!(passes()));
    sites.retain(|(file, _)| file.starts_with("rust/engine"));
    let reached = sites
        .iter()
        .map(|&(file, line)| (file.to_owned(), line))
        .collect();
    let unmatched: Vec<_> = sites_in_source()
        .symmetric_difference(&reached)
        .cloned()
        .collect();
    assert_eq!(unmatched, [], "the cases must reach every site");
    let missed: Vec<&Site> = sites
        .iter()
        .filter(|&&site| without(site, passes))
        .collect();
    println!("{} sites", sites.len());
    assert!(missed.is_empty(), "nothing needs {missed:?}");
}

#[test]
fn a_failure_gives_a_short_case_that_replays_it() {
    let case: Case = "small,chmod,mkdir,append-140".parse().unwrap();
    let sites = sites_of(|| _ = case.run());
    let site = *sites
        .iter()
        .find(|(file, _)| file.contains("journal/direct.rs"))
        .unwrap();
    let failure = without(site, || case.run()).unwrap_err();
    assert!(format!("{failure:?}").ends_with("make test-crash ARGS='--replay small,append-140'"));
    assert_eq!(
        without(site, || failure.case.run()).unwrap_err().cause,
        failure.cause
    );
}
