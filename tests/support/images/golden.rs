// SPDX-License-Identifier: GPL-2.0

//! The images that every later version must open, and the listings that they must give.

use crate::engine::Engine;
use crate::images::damage::repair;
use crate::images::{dense, sharing, specimen};
use crate::model::operation::Subject;
use crate::simulated::{Bytes, Simulated};
use crate::vm::{bash, success, top};
use grainfs_engine::format::{Features, Superblock, VERSION};
use grainfs_engine::{DictionaryInfo, Project, QuotaKind};
use grainfs_tools::host::crc32c;
use std::fmt::Write;
use std::path::{Path, PathBuf};

type Specimen = fn() -> Bytes;

const SPECIMENS: [(&str, Specimen); 21] = [
    ("clean", || specimen::clean(600)),
    ("crashed", || specimen::crashed(0)),
    ("large", specimen::large),
    ("pair", specimen::pair),
    ("chip", specimen::chip),
    ("parity", specimen::parity),
    ("policies", specimen::policies),
    ("policies-pair", specimen::policies_on_disk),
    ("policies-chip", specimen::policies_on_chip),
    ("lost", specimen::lost),
    ("grown", specimen::grown),
    ("half-repaired", specimen::half_repaired),
    ("live-records", specimen::live_records),
    ("compound-record", specimen::compound_record),
    ("block-checksums", specimen::block_checksums),
    ("trailing-parity", specimen::trailing_parity),
    ("quotas", specimen::quotas),
    ("tuned", specimen::tuned),
    ("inline-bytes", dense::inline_bytes),
    ("dictionaries", dense::dictionaries),
    ("sharing", sharing::sharing),
];

pub fn folder() -> PathBuf {
    top().join("tests/golden")
}

/// The name of each image, which is `NAME.img.gz` and is listed in `NAME.txt`.
pub fn names() -> Vec<String> {
    let files = folder()
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<String> = files
        .filter_map(|file| Some(file.strip_suffix(".img.gz")?.to_owned()))
        .collect();
    names.sort();
    assert!(names.len() >= 2);
    names
}

pub fn load(name: &str) -> Bytes {
    let output = bash("gzip -dc \"$0\"")
        .arg(folder().join(format!("{name}.img.gz")))
        .output()
        .unwrap();
    assert!(output.status.success());
    Bytes::of(&output.stdout)
}

pub fn superblock(medium: &Simulated) -> Superblock {
    Superblock::load(medium, Superblock::PRIMARY, crc32c).unwrap()
}

pub fn awaits_repair(medium: &Simulated) -> bool {
    superblock(medium).features.read_only_compat & Features::UNFINISHED_REPAIR != 0
}

/// Whether some files on `medium` may be unreadable, because a repair has found their contents
/// lost.
pub fn has_lost_contents(medium: &Simulated) -> bool {
    superblock(medium).features.incompat & Features::LOST_CONTENTS != 0
}

/// Ends the repair that was cut off on `medium`, if one was.
pub fn end_repair(medium: &Simulated) {
    if awaits_repair(medium) {
        assert_eq!(repair(medium).unwrap(), []);
    }
}

/// All that a user can see of `engine`, one line for each name.
pub fn listing(engine: &Engine) -> String {
    let mut text = String::new();
    for (path, (state, _)) in engine.snapshot().0 {
        let file = engine.attributes(&path);
        let xattrs: Vec<_> = state
            .xattrs
            .iter()
            .map(|(name, value)| (name, crc32c(0, value)))
            .collect();
        let times = [file.accessed, file.modified, file.changed, file.born].map(|time| time.0);
        let (mode, contents) = (file.kind.mode(file.permissions), crc32c(0, &state.contents));
        write!(
            text,
            "/{path} {}.{} {mode:o} {} {}:{} ",
            file.number, file.generation, file.links, file.uid, file.gid
        )
        .unwrap();
        writeln!(
            text,
            "{} {contents:08x} {:x} {:x} {times:?} {xattrs:x?}",
            file.size, file.device, file.flags.0
        )
        .unwrap();
        if let Some(dictionary) = engine.fs.dictionary_of(file.number).unwrap() {
            let DictionaryInfo {
                audience,
                users,
                bytes,
                ..
            } = engine.fs.dictionary_info(dictionary).unwrap();
            writeln!(
                text,
                "    with dictionary {dictionary} of {bytes} for {audience:?}, used by {users}"
            )
            .unwrap();
        }
        let project = engine.fs.project(file.number).unwrap();
        if project != Project::default() {
            writeln!(
                text,
                "    in project {} {}",
                project.id, project.is_inherited
            )
            .unwrap();
        }
    }
    text + &list_quotas(engine)
}

/// The grace times, and the usage and the limits of each user, group and project.
pub fn list_quotas(engine: &Engine) -> String {
    let mut text = String::new();
    for kind in QuotaKind::ALL
        .into_iter()
        .filter(|_| engine.fs.has_quotas())
    {
        let grace = engine.fs.grace(kind).unwrap();
        writeln!(text, "{kind:?} {} {}", grace.space, grace.inodes).unwrap();
        let mut from = Some(0);
        while let Some((id, mut quota)) =
            from.and_then(|id| engine.fs.next_quota(kind, id).unwrap())
        {
            let limits = quota
                .limits
                .each()
                .map(|it| (it.soft, it.hard, it.deadline));
            writeln!(
                text,
                "{kind:?} {id}: {} {} {limits:?}",
                quota.space, quota.inodes
            )
            .unwrap();
            from = id.checked_add(1);
        }
    }
    text
}

/// Writes the images of the present version of the format that `folder` lacks. Those that it has
/// stay as they are: they show what an earlier build wrote.
pub fn write(folder: &Path) -> anyhow::Result<()> {
    for (kind, specimen) in SPECIMENS {
        let path = |extension| folder.join(format!("v{VERSION}-{kind}.{extension}"));
        if path("img.gz").exists() {
            continue;
        }
        let bytes = specimen();
        let medium = Simulated::holding(bytes.clone());
        end_repair(&medium);
        std::fs::write(path("txt"), listing(&Engine::mount(medium)))?;
        std::fs::write(path("img"), bytes.to_vec())?;
        success(bash("gzip -9nf \"$0\"").arg(path("img")).output()?);
    }
    Ok(())
}
