// SPDX-License-Identifier: GPL-2.0

//! Random operations, mostly valid, with sizes that cluster where a file changes form.

use crate::model::operation::{
    join, File, Kind, Movement, Operation, Path, Ranges, RenameMode, TEXT,
};
use crate::model::Model;
use fastrand::Rng;
use grainfs_engine::{Fallocate, FileKind};

/// What a sequence of operations is like.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// The number of paths that it hovers around.
    pub paths: usize,
    /// One new file in this many is a directory.
    pub directory_odds: u32,
    /// No file gets larger.
    pub max_size: u64,
    /// The share of writes and truncations, in percent.
    pub data_percent: u32,
    /// One operation in this many asks for reclamation.
    pub compact_odds: u32,
    /// One in this many moves files between the devices. 0 is for a filesystem without a data
    /// device.
    pub move_odds: u32,
    /// One in this many is a transaction, a put or a new policy. 0 is for other filesystems.
    pub policy_odds: u32,
    /// The longest value of an extended attribute.
    pub max_xattr: u64,
    /// Whether there are dictionaries and levels, and most policies have `compress=zstd`.
    pub trains: bool,
    /// One operation in this many shares contents or ends that. 0 is for none.
    pub share_odds: u32,
}

impl Profile {
    /// A bit of everything.
    pub const MIXED: Self = Self {
        paths: 60,
        directory_odds: 6,
        max_size: 40_000,
        data_percent: 45,
        compact_odds: 40,
        move_odds: 0,
        policy_odds: 0,
        max_xattr: 9000,
        trains: false,
        share_odds: 0,
    };
    /// Few and small files, whose images are quick to judge.
    pub const SMALL: Self = Self {
        paths: 20,
        max_size: 14_000,
        ..Self::MIXED
    };
    /// Files of a few chunks, under policies that keep changing.
    pub const POLICIES: Self = Self {
        paths: 20,
        max_size: 300_000,
        data_percent: 75,
        policy_odds: 5,
        ..Self::MIXED
    };
    /// Files of a few sub-blocks, whose ends keep going into their inodes and out again.
    pub const TINY: Self = Self {
        paths: 30,
        max_size: 300,
        data_percent: 80,
        max_xattr: 100,
        ..Self::MIXED
    };
    /// Files of up to two chunks, with dictionaries that keep changing.
    pub const TRAINED: Self = Self {
        max_size: 140_000,
        policy_odds: 3,
        trains: true,
        ..Self::POLICIES
    };
    /// Directories with many entries.
    pub const NAMES: Self = Self {
        paths: 1500,
        directory_odds: 300,
        max_size: 600,
        data_percent: 10,
        compact_odds: 100,
        move_odds: 0,
        policy_odds: 0,
        max_xattr: 100,
        trains: false,
        share_odds: 0,
    };
    /// A few large files with many holes.
    pub const DATA: Self = Self {
        paths: 8,
        directory_odds: 20,
        max_size: 3_000_000,
        data_percent: 93,
        compact_odds: 40,
        move_odds: 0,
        policy_odds: 0,
        max_xattr: 65_536,
        trains: false,
        share_odds: 0,
    };
}

pub const POLICIES: [&str; 8] = [
    "",
    "protect=checksum",
    "compress=lz4",
    "compress=zstd",
    "placement=hot",
    "protect=checksum,compress=zstd,placement=cold",
    "protect=parity",
    "protect=parity,compress=lz4",
];

pub const ZSTD_POLICIES: [&str; 4] = [
    "compress=zstd",
    "compress=zstd:1",
    "compress=zstd:6",
    "protect=parity,compress=zstd",
];

pub struct Generator {
    rng: Rng,
    profile: Profile,
}

impl Generator {
    pub fn new(seed: u64, profile: Profile) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            profile,
        }
    }

    /// Makes the number of paths hover around `paths` from now on. It falls quickly.
    pub fn aim_at(&mut self, paths: usize) {
        self.profile.paths = paths;
    }

    /// An operation for a filesystem in the state of `model`.
    pub fn next(&mut self, model: &Model) -> Operation {
        if self.rng.u32(..self.profile.compact_odds) == 0 {
            return Operation::Compact;
        }
        if self.profile.move_odds > 0 && self.rng.u32(..self.profile.move_odds) == 0 {
            let file = self
                .pick(model, |_, kind| kind == FileKind::Regular)
                .map(File::Named);
            return Operation::Move(match (file, self.rng.u8(..8)) {
                (Some(file), ..5) => Movement::Out(file),
                (Some(file), 5) => Movement::In(file),
                _ => Movement::AllOut,
            });
        }
        if self.profile.policy_odds > 0 && self.rng.u32(..self.profile.policy_odds) == 0 {
            return self
                .on_policies(model)
                .unwrap_or_else(|| self.create(model));
        }
        if self.profile.share_odds > 0 && self.rng.u32(..self.profile.share_odds) == 0 {
            return self.on_sharing(model).unwrap_or_else(|| self.create(model));
        }
        loop {
            let operation = if self.rng.u32(..100) < self.profile.data_percent {
                self.on_data(model)
            } else {
                self.on_names(model)
            };
            if let Some(operation) =
                operation.or_else(|| self.rng.bool().then(|| self.create(model)))
            {
                return operation;
            }
        }
    }

    fn pick(&mut self, model: &Model, wanted: impl Fn(&Path, FileKind) -> bool) -> Option<Path> {
        let paths: Vec<&Path> = model
            .paths()
            .filter(|(path, state)| wanted(path, state.kind))
            .map(|(path, _)| path)
            .collect();
        self.rng.choice(paths).cloned()
    }

    fn existing(&mut self, model: &Model) -> Option<Path> {
        self.pick(model, |path, _| !path.is_empty())
    }

    /// A path in an existing directory, which is sometimes taken.
    fn new_path(&mut self, model: &Model) -> Path {
        // Short enough that no chain of renames is likely to pass the longest path.
        let directory = self
            .pick(model, |path, kind| {
                kind == FileKind::Directory && path.len() < 600
            })
            .unwrap_or_default();
        let number = self.rng.usize(..4 * self.profile.paths);
        let width = match number % 16 {
            0 => 255,
            1 | 2 => 20 + number % 200,
            _ => 0,
        };
        join(&directory, &format!("{number:_>width$}"))
    }

    fn create(&mut self, model: &Model) -> Operation {
        let kind = match self.rng.u32(..12) {
            _ if self.rng.u32(..self.profile.directory_odds) == 0 => Kind::Directory,
            0 => Kind::Fifo,
            1 => Kind::Symlink(
                "t".repeat(self.rng.choice([1, 48, 49, 300, 3968, 3969, 4095]).unwrap()),
            ),
            _ => Kind::Regular,
        };
        Operation::Create(self.new_path(model), kind)
    }

    fn on_names(&mut self, model: &Model) -> Option<Operation> {
        let crowded = model.paths().count() > self.profile.paths;
        Some(match self.rng.u32(..110) {
            100.. => {
                let name = format!("trusted.{}", "x".repeat(self.rng.choice([1, 2, 30, 247])?));
                let len =
                    (self.rng.u32(..4) > 0).then(|| self.size(self.profile.max_xattr) as usize);
                Operation::Xattr {
                    path: self.existing(model)?,
                    name,
                    len,
                }
            }
            0..30 if !crowded => self.create(model),
            0..42 => Operation::Unlink(self.existing(model)?),
            42..46 => Operation::RemoveDirectory(self.existing(model)?),
            46..52 => Operation::RemoveDirectory(self.pick(model, |path, kind| {
                kind == FileKind::Directory && !path.is_empty()
            })?),
            52..60 => Operation::Link {
                from: self.existing(model)?,
                to: self.new_path(model),
            },
            60..84 => {
                let to = if self.rng.u32(..3) == 0 {
                    self.existing(model)?
                } else {
                    self.new_path(model)
                };
                let modes = [
                    RenameMode::Replace,
                    RenameMode::Replace,
                    RenameMode::NoReplace,
                    RenameMode::Exchange,
                ];
                Operation::Rename {
                    from: self.existing(model)?,
                    to,
                    mode: self.rng.choice(modes)?,
                }
            }
            84..88 => Operation::Chmod(
                self.pick(model, |_, kind| kind != FileKind::Symlink)?,
                self.rng.u16(..=0o777),
            ),
            88..91 => Operation::Chown(
                self.existing(model)?,
                self.rng.u32(..100_000),
                self.rng.u32(..100_000),
            ),
            91..96 if model.open_files() < 6 => {
                Operation::Open(self.pick(model, |_, kind| kind == FileKind::Regular)?)
            }
            _ => Operation::Close(self.rng.choice(0..model.open_files())?),
        })
    }

    fn on_policies(&mut self, model: &Model) -> Option<Operation> {
        let can_have_policy =
            |_: &Path, kind| matches!(kind, FileKind::Regular | FileKind::Directory);
        if self.profile.trains && self.rng.bool() {
            let path = self.pick(model, can_have_policy)?;
            return Some(match self.rng.u8(..4) {
                0 => Operation::Policy(path, self.rng.choice(ZSTD_POLICIES)?),
                1 => Operation::Train(path, self.rng.u64(..)),
                _ => Operation::Share {
                    from: self.pick(model, can_have_policy)?,
                    to: path,
                },
            });
        }
        Some(match self.rng.u8(..10) {
            ..3 => Operation::Policy(
                self.pick(model, can_have_policy)?,
                self.rng.choice(POLICIES)?,
            ),
            3 if model.paths().count() <= self.profile.paths => Operation::Put(
                self.new_path(model),
                self.seed(),
                self.size(65_536) as usize,
            ),
            _ => {
                let is_edit = |edit: &Operation| {
                    matches!(
                        edit,
                        Operation::Truncate { .. } | Operation::Write { len: ..=30_000, .. }
                    )
                };
                let edits = (0..self.rng.u8(1..=8))
                    .filter_map(|_| self.on_data(model))
                    .filter(is_edit);
                Operation::Transact(edits.collect())
            }
        })
    }

    fn on_sharing(&mut self, model: &Model) -> Option<Operation> {
        let source = self.regular(model)?;
        let size = model.contents(&source).len() as u64;
        let is_equal = |path: &Path, kind| {
            kind == FileKind::Regular
                && model.contents(&File::Named(path.clone())) == model.contents(&source)
        };
        Some(match self.rng.u8(..16) {
            0 if model.paths().count() <= self.profile.paths => Operation::CopyTree {
                from: self.pick(model, |_, kind| kind == FileKind::Directory)?,
                to: self.new_path(model),
            },
            ..3 => Operation::Unshare {
                offset: self.size(size),
                len: 1 + self.size(size),
                file: source,
            },
            3..6 => {
                let target = File::Named(self.pick(model, is_equal)?);
                let ranges = self.ranges(model, source, target)?;
                let fits = ranges.to + ranges.len <= size;
                Operation::Dedupe(fits.then_some(ranges)?)
            }
            _ => {
                let target = self.regular(model)?;
                Operation::Reflink(self.ranges(model, source, target)?)
            }
        })
    }

    /// Ranges that the system calls take as they are. Often they are all of `source`, or chunks.
    fn ranges(&mut self, model: &Model, source: File, target: File) -> Option<Ranges> {
        let [size, other] = [&source, &target].map(|it| model.contents(it).len() as u64);
        let unit = self.rng.choice([4096, 4096, 128 << 10])?;
        let from = if self.rng.bool() {
            0
        } else {
            self.rng.u64(..=size) / unit * unit
        };
        let to = if self.rng.bool() {
            from
        } else {
            self.rng.u64(..=other + unit) / unit * unit
        };
        let len = match size - from {
            rest if to + rest >= other && self.rng.u8(..3) > 0 => rest,
            rest => self.rng.u64(..=rest / 4096).max(1).min(rest / 4096) * 4096,
        };
        (len > 0 && to + len <= self.profile.max_size).then_some(Ranges {
            source,
            from,
            target,
            to,
            len,
        })
    }

    /// That of a write. Where there are policies, most compress.
    fn seed(&mut self) -> u64 {
        let seed = self.rng.u64(..);
        if self.profile.trains && seed % 4 > 1 {
            TEXT + seed % 21 * 50
        } else if self.profile.policy_odds > 0 && seed % 4 > 0 {
            TEXT | seed >> 16
        } else {
            seed
        }
    }

    /// A number up to `most`: often small, and often at or beside a multiple of a grain.
    fn size(&mut self, most: u64) -> u64 {
        let scale = self
            .rng
            .choice([200, 200, 1500, 5000, 20_000, most])
            .unwrap();
        let size = self.rng.u64(..=scale.min(most));
        let local = |unit: u64, rng: &mut Rng| {
            (size.next_multiple_of(unit) + rng.u64(..3)).saturating_sub(1)
        };
        match self.rng.u32(..4) {
            0 => local(128, &mut self.rng).min(most),
            1 => local(4096, &mut self.rng).min(most),
            _ => size,
        }
    }

    fn fallocate(&mut self, file: File, size: u64) -> Option<Operation> {
        let (keep_size, most) = (self.rng.bool(), self.profile.max_size);
        let modes = [
            Fallocate::Allocate { keep_size },
            Fallocate::Zero { keep_size },
            Fallocate::Punch,
            Fallocate::Collapse,
            Fallocate::Insert,
        ];
        let mode = self.rng.choice(modes)?;
        let mut offset = self.rng.u64(..=(size + 5000).min(most));
        let mut len = self.size(most.saturating_sub(if mode == Fallocate::Insert {
            size
        } else {
            offset
        }));
        if matches!(mode, Fallocate::Collapse | Fallocate::Insert) && self.rng.u32(..10) > 0 {
            (offset, len) = (offset / 4096 * 4096, len / 4096 * 4096);
        }
        (len > 0).then_some(Operation::Fallocate {
            file,
            mode,
            offset,
            len,
        })
    }

    fn regular(&mut self, model: &Model) -> Option<File> {
        let open = self.rng.choice(0..model.open_files());
        Some(match open.filter(|_| self.rng.u32(..4) == 0) {
            Some(index) => File::Open(index),
            None => File::Named(self.pick(model, |_, kind| kind == FileKind::Regular)?),
        })
    }

    fn on_data(&mut self, model: &Model) -> Option<Operation> {
        let file = self.regular(model)?;
        let (size, most) = (model.contents(&file).len() as u64, self.profile.max_size);
        let offset = match self.rng.u32(..26) {
            20..24 => return self.fallocate(file, size),
            24.. => {
                let offset = size - self.size(size);
                let len = self.size((size - offset).min(9000)) as usize;
                return (len > 0).then(|| Operation::Store {
                    file,
                    offset,
                    len,
                    seed: self.rng.u64(..),
                });
            }
            0 => {
                return Some(Operation::Truncate {
                    file,
                    size: self.size(most),
                })
            }
            1 | 2 => {
                return Some(Operation::Truncate {
                    file,
                    size: size - self.size(size.min(20_000)),
                })
            }
            3..11 => size,
            11..13 => (size + self.size(9000)).min(most),
            13..16 => self.rng.u64(..=size),
            _ => self.rng.u64(..most),
        };
        let limit = if self.rng.u32(..10) == 0 {
            most
        } else {
            20_000
        };
        let len = self.size(most.saturating_sub(offset).min(limit)) as usize;
        (len > 0).then(|| Operation::Write {
            file,
            offset,
            len,
            seed: self.seed(),
        })
    }
}
