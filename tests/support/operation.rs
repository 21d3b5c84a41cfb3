// SPDX-License-Identifier: GPL-2.0

//! The operations that the model and the filesystems under test all understand.

use crate::snapshot::Snapshot;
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

/// `len` bytes that depend on `seed`. None is zero, so that they differ from a hole.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    bytes
}

#[derive(Clone, Debug)]
pub enum Kind {
    Regular,
    Directory,
    Fifo,
    Symlink(String),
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
    Chmod(Path, u16),
    Chown(Path, u32, u32),
    /// Opens a regular file, as the last of the open files.
    Open(Path),
    Close(usize),
    /// Asks for a bounded amount of reclamation, which changes nothing that a user can see.
    Compact,
}

/// How an operation ended: with the bytes that it wrote, or 0 if it is no write.
pub type Outcome = Result<usize, Errno>;

/// A filesystem under test.
pub trait Subject {
    fn apply(&mut self, operation: &Operation) -> Outcome;

    fn snapshot(&self) -> Snapshot;
}
