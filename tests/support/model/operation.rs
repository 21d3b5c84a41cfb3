// SPDX-License-Identifier: GPL-2.0

//! The operations that the model and the filesystems under test all understand.

use crate::model::snapshot::Snapshot;
use grainfs_engine::Fallocate;
use rustix::io::Errno;

/// Names joined by `/`, from the root, which is empty. No name on the way is a symlink.
pub type Path = String;

/// Splits `path` into its directory and its last name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub fn join(directory: &str, name: &str) -> Path {
    if directory.is_empty() {
        name.to_owned()
    } else {
        format!("{directory}/{name}")
    }
}

/// The top of a seed whose [`pattern`] compresses.
pub const TEXT: u64 = 0x7e87 << 48;

/// `len` bytes that depend on `seed`. None is zero, so that they differ from a hole.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    if seed >> 48 == TEXT >> 48 {
        for at in (50..len).filter(|at| at % 50 > 3) {
            bytes[at] = bytes[at - 50];
        }
    }
    bytes
}

/// A dictionary that makes some [`pattern`]s of text shorter: those whose seed is `TEXT` plus a
/// multiple of 50 up to 1,000. Its raw bytes differ with `seed`, so a wrong one gives wrong
/// contents.
pub fn dictionary(seed: u64) -> Vec<u8> {
    let starts = (0..=20).flat_map(|index| pattern(TEXT + 50 * index, 50));
    starts
        .chain(pattern(seed, 1 + seed as usize % 300))
        .collect()
}

/// The name and the value of an extended attribute.
pub const SECURITY_LABEL: (&str, &[u8]) = (
    "security.a_label_whose_name_fills_a_cache_line_and_so_needs_a_flush_of_its_own",
    &[b'l'; 400],
);

#[derive(Clone, Debug)]
pub enum Kind {
    Regular,
    Directory,
    Fifo,
    Symlink(String),
    /// A regular file that is made with [`SECURITY_LABEL`]. Only the engine can be asked for one.
    Secured,
}

/// A regular file: by its name, or as the open file at an index.
#[derive(Clone, Debug)]
pub enum File {
    Named(Path),
    Open(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    Whiteout,
}

/// Two ranges that start at blocks. They are whole blocks, or reach the ends of both files.
#[derive(Clone, Debug)]
pub struct Ranges {
    pub source: File,
    pub from: u64,
    pub target: File,
    pub to: u64,
    pub len: u64,
}

#[derive(Clone, Debug)]
pub enum Operation {
    Create(Path, Kind),
    Link {
        from: Path,
        to: Path,
    },
    Unlink(Path),
    RemoveDirectory(Path),
    Rename {
        from: Path,
        to: Path,
        mode: RenameMode,
    },
    /// Writes [`pattern`].
    Write {
        file: File,
        offset: u64,
        len: usize,
        seed: u64,
    },
    Truncate {
        file: File,
        size: u64,
    },
    /// Stores [`pattern`] through a shared mapping, inside the file, and syncs it.
    Store {
        file: File,
        offset: u64,
        len: usize,
        seed: u64,
    },
    Fallocate {
        file: File,
        mode: Fallocate,
        offset: u64,
        len: u64,
    },
    /// Sets an extended attribute to the [`pattern`] of this length, or removes it.
    Xattr {
        path: Path,
        name: String,
        len: Option<usize>,
    },
    /// Makes all of these writes and truncations, or none.
    Transact(Vec<Operation>),
    /// Makes a regular file that starts with the [`pattern`] of this seed and length.
    Put(Path, u64, usize),
    /// Gives a regular file or a directory the policy of this text.
    Policy(Path, &'static str),
    /// Gives a regular file or a directory that has `compress=zstd` a new [`dictionary`] of this
    /// seed. It changes nothing that a user can see, and does nothing to any other file.
    Train(Path, u64),
    /// Like `Train`, with the dictionary that `from` has, if it has one.
    Share {
        from: Path,
        to: Path,
    },
    /// Clones a range.
    Reflink(Ranges),
    /// Shares two ranges if they are equal, and gives `EBADE` otherwise.
    Dedupe(Ranges),
    /// Ends the sharing of a range, and keeps the size of the file.
    Unshare {
        file: File,
        offset: u64,
        len: u64,
    },
    /// Makes a snapshot of a directory.
    CopyTree {
        from: Path,
        to: Path,
    },
    Chmod(Path, u16),
    Chown(Path, u32, u32),
    /// Opens a regular file, as the last of the open files.
    Open(Path),
    /// Opens a new file without a name, as the last of the open files.
    OpenUnnamed,
    /// Gives the open file at an index a name.
    Name(usize, Path),
    Close(usize),
    /// Reads the last page of a file through a mapping.
    Map(File),
    /// Sets the label. Only the engine can be asked for that.
    Label(String),
    /// Asks for a bounded amount of reclamation, which changes nothing that a user can see.
    Compact,
    /// Needs a data device, and changes nothing that a user can see either.
    Move(Movement),
}

impl Operation {
    /// The file of a write or a truncation, its offset or its size, and the bytes of a write.
    pub fn edited(&self) -> (&File, u64, Option<Vec<u8>>) {
        match self {
            Self::Write {
                file,
                offset,
                len,
                seed,
            } => (file, *offset, Some(pattern(*seed, *len))),
            Self::Truncate { file, size } => (file, *size, None),
            other => panic!("{other:?} is no edit"),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Movement {
    Out(File),
    In(File),
    AllOut,
    /// Cleans a chip.
    Clean,
    /// Discards the free blocks in a range of the data device. Only the engine can be asked for
    /// that.
    Trim(std::ops::Range<u64>),
}

/// How an operation ended: with the bytes that it wrote, or 0 if it is no write.
pub type Outcome = Result<usize, Errno>;

/// A filesystem under test.
pub trait Subject {
    fn apply(&mut self, operation: &Operation) -> Outcome;

    fn snapshot(&self) -> Snapshot;

    fn has_quotas(&self) -> bool {
        false
    }
}
