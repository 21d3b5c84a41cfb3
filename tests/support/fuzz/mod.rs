// SPDX-License-Identifier: GPL-2.0

//! What the fuzzers run. Each target takes any bytes, and panics at a finding.

mod tar;

pub use tar::tar;

use crate::crash::changes::finish;
use crate::engine::{open, Engine};
use crate::images::damage::{problems, repair, VICTIMS};
use crate::model::generate::{POLICIES, ZSTD_POLICIES};
use crate::model::operation::TEXT;
use crate::model::operation::{File, Kind, Movement, Operation, Path, RenameMode, Subject};
use crate::simulated::platform::set_cpu;
use crate::simulated::{Bytes, Simulated};
use grainfs_engine::format::Superblock;
use grainfs_engine::format::{Features, Label, MAX_FILE_SIZE, MAX_TARGET};
use grainfs_engine::ioctl::Scrub;
use grainfs_engine::space_map::{Cursor, MAX_STEP_PIECES};
use grainfs_engine::{Error, Fallocate, FileKind, FileOffset, InodeNo, Recovered, Refusal, Result};
use grainfs_engine::{Limit, Project, QuotaKind};
use grainfs_tools::check::check;
use grainfs_tools::host::crc32c;
use std::collections::HashSet;
use std::sync::LazyLock;
use zerocopy::FromBytes;

/// The paths of the images, but for the many that are alike, and some that are not there.
static PATHS: LazyLock<Vec<Path>> = LazyLock::new(|| {
    let snapshot = Engine::read_only(&Simulated::holding(VICTIMS[1].bytes.clone())).snapshot();
    let new = [
        "new",
        "empty/new",
        "wide/new",
        "outer/inner/new",
        "extra/7",
        "extra/300",
        "spread",
        "near",
        "inline-0/48",
        "inline-1/152",
        "inline-2/4101",
        "inline-4/frame",
        "in-project",
        "trained-true",
        "trained-true/new",
        "trained-true/frame",
        "trained-false/long",
        "trained-false/below/700",
    ]
    .map(str::to_owned);
    snapshot.0.into_keys().skip(1).chain(new).collect()
});

/// Makes the images, so that the first input is not credited with that work.
pub fn prepare() {
    LazyLock::force(&PATHS);
}

/// The fuzzer's bytes. Zeros follow the last.
struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn bytes(&mut self, len: usize) -> Vec<u8> {
        let (front, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        [front, &vec![0; len - front.len()]].concat()
    }

    fn below(&mut self, limit: usize) -> usize {
        self.bytes(if limit > 256 { 2 } else { 1 })
            .iter()
            .fold(0, |sum, &byte| sum << 8 | usize::from(byte))
            % limit
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// An offset or a length, in bytes or in blocks, that can be near the largest.
    fn amount(&mut self) -> u64 {
        let count = self.below(1 << 16) as u64;
        self.pick(&[
            count % 300,
            count,
            count % 8 * 4096,
            count % 600 * 4096,
            MAX_FILE_SIZE - count % 3 * 4096,
            MAX_FILE_SIZE - count,
        ])
    }

    /// An image with a few changes to its metadata, behind its checksums or not.
    fn image(&mut self) -> Bytes {
        let (victim, mode) = (
            &VICTIMS[self.pick(&[
                0, 0, 0, 0, 1, 1, 2, 3, 4, 4, 4, 5, 5, 5, 6, 6, 6, 7, 7, 7, 8, 8, 9, 9, 9,
            ])],
            self.below(256),
        );
        let (mut image, metadata) = (victim.bytes.clone(), &victim.checksums.metadata);
        let mut after_checksums = Vec::new();
        for _ in 0..mode % 8 {
            let (start, len) = self.pick(metadata);
            let (offset, kind) = (self.below(1024) % len, self.below(64));
            let len = (1 + kind % 8).min(len - offset);
            let bytes = match kind / 8 % 4 {
                0 => image.get(
                    (self.pick(metadata).0 + self.below(1024) as u64).min(image.size() - 8),
                    len,
                ),
                1 => vec![image.get(start + offset as u64, 1)[0] ^ 1 << (kind % 8)],
                _ => self.bytes(len),
            };
            match kind {
                56.. => after_checksums.push((start + offset as u64, bytes)),
                _ => image.write(start + offset as u64, &bytes),
            }
        }
        victim.checksums.restore(&mut image);
        after_checksums
            .iter()
            .for_each(|(address, bytes)| image.write(*address, bytes));
        image
    }

    fn operation(&mut self) -> Operation {
        let (path, keep_size) = (self.pick(&PATHS), self.below(2) == 1);
        let file = if self.below(8) == 1 {
            File::Open(0)
        } else {
            File::Named(path.clone())
        };
        match self.below(26) {
            0 => Operation::Unlink(path),
            1 => Operation::RemoveDirectory(path),
            2 => {
                let target = Kind::Symlink("t".repeat(1 + self.below(MAX_TARGET)));
                Operation::Create(
                    path,
                    self.pick(&[
                        Kind::Regular,
                        Kind::Directory,
                        Kind::Fifo,
                        Kind::Secured,
                        target,
                    ]),
                )
            }
            3 => Operation::Link {
                from: path,
                to: self.pick(&PATHS),
            },
            4 => {
                let modes = [
                    RenameMode::Replace,
                    RenameMode::NoReplace,
                    RenameMode::Exchange,
                    RenameMode::Whiteout,
                ];
                Operation::Rename {
                    from: path,
                    to: self.pick(&PATHS),
                    mode: self.pick(&modes),
                }
            }
            5 | 6 => Operation::Write {
                file,
                offset: self.amount(),
                len: self.amount() as usize % 70_000,
                seed: 0,
            },
            7 => Operation::Truncate {
                file,
                size: self.amount(),
            },
            8 => Operation::Store {
                file,
                offset: self.amount(),
                len: self.below(5000),
                seed: 0,
            },
            9 | 10 => {
                use Fallocate::*;
                let mode = self.pick(&[
                    Allocate { keep_size },
                    Zero { keep_size },
                    Punch,
                    Collapse,
                    Insert,
                ]);
                Operation::Fallocate {
                    file,
                    mode,
                    offset: self.amount(),
                    len: self.amount(),
                }
            }
            11 => {
                let name = self
                    .pick(&["user.note", "trusted.3", "user.new"])
                    .to_owned();
                Operation::Xattr {
                    path,
                    name,
                    len: keep_size.then(|| self.amount() as usize % 70_000),
                }
            }
            12 => Operation::Chmod(path, 0o700),
            13 => self.pick(&[Operation::Open(path), Operation::OpenUnnamed]),
            14 => Operation::Name(0, path),
            15 => Operation::Close(0),
            16 => Operation::Map(file),
            17 => Operation::Compact,
            18 => Operation::Policy(path, self.pick(&POLICIES)),
            19 => Operation::Put(path, TEXT, self.amount() as usize % 70_000),
            20 => {
                let mut edit = |_| {
                    let (file, at) = (
                        File::Named(self.pick(&[path.clone(), "spread".to_owned()])),
                        self.amount(),
                    );
                    match self.amount() as usize % 70_000 {
                        0 => Operation::Truncate { file, size: at },
                        len => Operation::Write {
                            file,
                            offset: at,
                            len,
                            seed: TEXT,
                        },
                    }
                };
                Operation::Transact((0..3).map(&mut edit).collect())
            }
            21 => Operation::Policy(path, self.pick(&ZSTD_POLICIES)),
            22 => Operation::Train(path, self.amount()),
            23 => Operation::Share {
                from: self.pick(&PATHS),
                to: path,
            },
            _ => {
                let start = self.amount();
                let trim = Movement::Trim(start..start.saturating_add(self.amount()));
                Operation::Move(self.pick(&[
                    Movement::Out(file.clone()),
                    Movement::In(file),
                    Movement::AllOut,
                    Movement::Clean,
                    trim,
                ]))
            }
        }
    }
}

/// The checksums of contents are not fsck's to compare, and no repair brings those back.
fn is_damage(engine: &Engine, error: Error) -> bool {
    matches!(error, Error::Corrupt(_) | Error::Io)
        || error == Error::DataIo && engine.fs.superblock().chip().is_none()
}

/// Reads all that a user can, but only the first extents of a file. Returns each error.
fn walk(engine: &Engine) -> Vec<Error> {
    let (mut pending, mut seen, mut errors) = (vec![InodeNo::ROOT], HashSet::new(), Vec::new());
    let fs = &engine.fs;
    while let Some(file) = pending.pop() {
        let mut read = || -> Result {
            if fs.attributes(file)?.policy.wants_parity() {
                fs.scrub(file, &mut Scrub::default(), true)?;
            }
            match fs.attributes(file)?.kind {
                FileKind::Directory => {
                    fs.parent(file)?;
                    fs.read_directory(file, 0, |entry| {
                        let found = fs
                            .lookup(file, entry.name)
                            .map_err(|error| errors.push(error));
                        pending.extend(
                            found
                                .map(|found| found.number)
                                .ok()
                                .filter(|&found| seen.insert(found)),
                        );
                        true
                    })?;
                }
                FileKind::Regular => {
                    let mut offset = FileOffset(0);
                    for _ in 0..4 {
                        let Some(data) = fs.next_data(file, offset)? else {
                            break;
                        };
                        engine.read(file, data.start.0, 5000)?;
                        offset = fs.next_hole(file, data.start)?;
                    }
                }
                FileKind::Symlink => _ = fs.read_link(file, &mut [0; MAX_TARGET])?,
                _ => {}
            }
            engine.xattrs(file).map(drop)
        };
        let outcome = read();
        errors.extend(outcome.err());
    }
    errors
        .into_iter()
        .chain(fs.space().err())
        .chain(fs.label().err())
        .collect()
}

/// Mounts an image and uses it. If fsck finds it clean, nothing may meet damage, or leave any.
/// Returns whether something has met damage.
pub fn mount(data: &[u8]) -> bool {
    let mut input = Input(data);
    set_cpu(input.below(2));
    let Ok(fs) = open(Simulated::holding(input.image()), true) else {
        return true;
    };
    let engine: Engine = Engine::on(fs);
    let is_clean = check(&engine.fs).problems.is_empty();
    let mut errors = if input.below(4) == 1 {
        walk(&engine)
    } else {
        Vec::new()
    };
    // As in the kernel, an orphan that fails is passed over.
    for _ in 0..input.pick(&[u32::MAX, 0]) {
        match engine.fs.recover_orphan() {
            Ok(Recovered::Nothing) => break,
            Ok(Recovered::Unpacked { file, .. }) => errors.extend(engine.fs.pack_tail(file).err()),
            outcome => errors.extend(outcome.err()),
        }
    }
    for _ in 0..32 {
        if !input.0.is_empty() {
            errors.extend(engine.run(&input.operation()).err());
        }
    }
    errors.retain(|&error| is_damage(&engine, error));
    if is_clean {
        assert_eq!(
            (&errors[..], check(&engine.fs).problems),
            (&[][..], Vec::new()),
            "fsck had found it clean"
        );
    }
    !errors.is_empty()
}

/// Runs [`needs_repair`] on the image that `data` describes.
pub fn fsck(data: &[u8]) -> bool {
    needs_repair(Input(data).image())
}

/// Checks `image` and repairs it. It must then be clean, and readable. Returns whether it needed a
/// repair.
pub fn needs_repair(image: Bytes) -> bool {
    if problems(&image).is_empty() {
        return false;
    }
    let medium = Simulated::holding(image);
    match repair(&medium) {
        // Both superblocks are unusable, or are of a later version.
        Err(Error::Corrupt(_) | Error::Refused(_)) if !is_repairable(&medium) => return true,
        // The superblock now describes another data device.
        Err(Error::Refused(Refusal::DataDevice(_))) => return true,
        outcome => _ = outcome.unwrap(),
    }
    let engine: Engine = Engine::on(open(medium, true).unwrap());
    let mut errors = walk(&engine);
    errors.retain(|&error| {
        !matches!(
            error,
            Error::DataIo | Error::BadChunk(..) | Error::ContentsLost
        ) || is_damage(&engine, error)
    });
    assert_eq!(
        (check(&engine.fs).problems, errors),
        (Vec::new(), Vec::new())
    );
    true
}

fn is_repairable(medium: &Simulated) -> bool {
    let known = |features: Features| features.compat | features.unknown_read_only() == 0;
    Superblock::find(medium, crc32c).is_ok_and(|(superblock, _)| known(superblock.features))
}

/// Makes one of an administrator's calls, with any arguments.
fn administer(engine: &mut Engine, file: InodeNo, input: &mut Input<'_>) -> Result {
    let (fs, amount) = (&mut engine.fs, input.amount());
    let (kind, id) = (input.pick(&QuotaKind::ALL), input.pick(&[0, 77, u32::MAX]));
    match input.below(8) {
        // The test's data device starts where the persistent memory ends.
        0 => fs.grow(amount.min(fs.superblock().bytes()), Some(input.amount())),
        1 => fs.set_root_reserve(amount),
        2 => (fs.enable_quotas()).and_then(|()| fs.enforce_quotas(kind, true)),
        3 => {
            let (hard, deadline) = (input.amount(), input.amount() as i64);
            let limit = Limit {
                soft: amount,
                hard,
                deadline,
            };
            fs.set_limits(kind, id, &|it| (it.space, it.inodes) = (limit, limit))
        }
        4 => {
            let is_inherited = amount % 2 == 0;
            fs.set_project(file, Project { id, is_inherited }, engine.now)
        }
        5 => fs.begin_removal().and_then(|()| finish(engine)),
        6 => fs.cancel_device_change().map(drop),
        _ => fs.record_scrub(amount).and_then(|()| fs.status()).map(drop),
    }
}

/// Gives the calls behind the ioctls any arguments. None may take a sound filesystem for damaged,
/// because that would make it read-only. Returns whether a space map has reported anything.
pub fn ioctl(data: &[u8]) -> bool {
    let (mut input, mut reported) = (Input(data), false);
    let image = VICTIMS[input.pick(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9])]
        .bytes
        .clone();
    let mut engine: Engine = Engine::on(open(Simulated::holding(image), true).unwrap());
    let mut cursor = Cursor::default();
    for _ in 0..16 {
        let (file, mut pieces) = (
            engine.resolve(&input.pick(&PATHS)).unwrap_or(InodeNo::ROOT),
            0,
        );
        let count = |_| {
            pieces += 1;
            Ok(())
        };
        let outcome = match input.below(13) {
            _ if input.0.is_empty() => break,
            0 => Cursor::read_from_bytes(&input.bytes(size_of::<Cursor>()))
                .map(|new| cursor = new)
                .map_err(|_| Error::Io),
            1 | 2 => engine.fs.space_map(&mut cursor, count).map(drop),
            3 | 4 => engine.fs.file_space_map(file, &mut cursor, count).map(drop),
            5 => {
                let len = input.below(70);
                Label::new(&input.bytes(len)).and_then(|label| {
                    engine
                        .fs
                        .set_label(&label)
                        .map(|()| assert_eq!(engine.fs.label(), Ok(label)))
                })
            }
            6 => engine.fs.compact().and(engine.fs.chip_info()).map(drop),
            7 => {
                let mut scrub = Scrub::read_from_bytes(&input.bytes(size_of::<Scrub>())).unwrap();
                engine.fs.scrub(file, &mut scrub, true)
            }
            8 | 9 => administer(&mut engine, file, &mut input),
            10 => {
                // The first bytes make it a dictionary with tables of entropy.
                let len = input.below(2000);
                let bytes = [&[0x37, 0xa4, 0x30, 0xec][..], &input.bytes(len)].concat();
                let (start, is_public) = (input.pick(&[0, 4]), input.below(2) == 1);
                (engine
                    .fs
                    .add_dictionary(file, &bytes[start..], is_public, engine.now))
                .map(drop)
            }
            11 => {
                let dictionary = InodeNo(input.amount());
                (engine.fs.use_dictionary(file, dictionary, engine.now)).map(drop)
            }
            // A cursor can be from before any change.
            _ => engine.run(&input.operation()).map(drop),
        };
        assert!(
            !outcome
                .is_err_and(|error| matches!(error, Error::Corrupt(_) | Error::Io | Error::DataIo))
                && pieces <= MAX_STEP_PIECES,
            "{outcome:?}, {pieces} pieces"
        );
        reported |= pieces > 0;
    }
    reported
}
