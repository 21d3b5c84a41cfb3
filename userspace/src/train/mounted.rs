// SPDX-License-Identifier: GPL-2.0

//! Training on a tree of a mounted filesystem.
//!
//! Each file is opened from its open directory, and judged by what is open. So a user who renames
//! things meanwhile cannot pass a private file off as a public one.

use super::readers::{Permissions, Readers};
use super::samples::SAMPLE_BYTES;
use super::{Dictionary, Samples};
use crate::acl;
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use std::collections::HashSet;
use std::ffi::CString;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// The deepest directory that is sampled, so that the open ones do not use up the descriptors.
const MOST_DEPTH: usize = 256;
const FOR_READING: OFlags =
    (OFlags::CLOEXEC.union(OFlags::NOFOLLOW)).union(OFlags::NONBLOCK.union(OFlags::NOCTTY));

/// What a pass over a tree has found.
pub struct Survey {
    samples: Samples<Readers>,
    /// The inode numbers of the files with several names that have been seen.
    linked: HashSet<u64>,
    device: u64,
    /// The total size of the regular files.
    pub bytes: u64,
}

fn permissions(file: BorrowedFd<'_>, stat: &Stat) -> Permissions {
    let acl = rustix::fs::fgetxattr(file, acl::ACCESS, &mut [0u8; 0]);
    Permissions {
        is_directory: FileType::from_raw_mode(stat.st_mode).is_dir(),
        mode: stat.st_mode as u16,
        uid: stat.st_uid,
        has_acl: !matches!(acl, Err(Errno::NODATA | Errno::OPNOTSUPP)),
    }
}

/// Whether everyone may pass through all directories above the open `directory`.
fn is_reachable(directory: BorrowedFd<'_>) -> rustix::io::Result<bool> {
    let mut below = rustix::io::dup(directory)?;
    loop {
        let above = rustix::fs::openat(&below, c"..", FOR_READING, Mode::empty())?;
        let [lower, upper] = [rustix::fs::fstat(&below)?, rustix::fs::fstat(&above)?];
        if (lower.st_dev, lower.st_ino) == (upper.st_dev, upper.st_ino) {
            return Ok(true);
        }
        if !permissions(above.as_fd(), &upper).admit_everyone() {
            return Ok(false);
        }
        below = above;
    }
}

impl Survey {
    /// Samples the files below the open directory `top` that are on its filesystem. What cannot be
    /// read is left out. `progress` gets the bytes of the files that have been seen.
    pub fn of(top: BorrowedFd<'_>, progress: &dyn Fn(u64)) -> anyhow::Result<Self> {
        let stat = rustix::fs::fstat(top)?;
        let mut survey = Self {
            samples: Samples::default(),
            linked: HashSet::new(),
            device: stat.st_dev,
            bytes: 0,
        };
        let readers = Readers::of_top(permissions(top, &stat), is_reachable(top) == Ok(true));
        survey.add_directory(top, readers, 0, progress)?;
        Ok(survey)
    }

    fn add_directory(
        &mut self,
        directory: BorrowedFd<'_>,
        readers: Readers,
        depth: usize,
        progress: &dyn Fn(u64),
    ) -> std::io::Result<()> {
        let names =
            Dir::read_from(directory)?.map(|entry| entry.map(|it| it.file_name().to_owned()));
        let mut names = names.collect::<Result<Vec<CString>, _>>()?;
        names.retain(|name| !matches!(name.to_bytes(), b"." | b".."));
        names.sort_unstable();
        for name in names {
            // Opening a device node can have effects, so the kind is looked at first.
            let stat = rustix::fs::statat(directory, &name, AtFlags::SYMLINK_NOFOLLOW);
            if stat.is_ok_and(|stat| self.is_wanted(&stat, depth)) {
                let file = rustix::fs::openat(directory, &name, FOR_READING, Mode::empty());
                // The file is named when it cannot be compressed.
                _ = file.map(|file| self.add_file(file, readers, depth, progress));
            }
        }
        Ok(())
    }

    fn is_wanted(&self, stat: &Stat, depth: usize) -> bool {
        let kind = FileType::from_raw_mode(stat.st_mode);
        stat.st_dev == self.device && (kind.is_file() || kind.is_dir() && depth < MOST_DEPTH)
    }

    fn add_file(
        &mut self,
        file: OwnedFd,
        above: Readers,
        depth: usize,
        progress: &dyn Fn(u64),
    ) -> std::io::Result<()> {
        let stat = rustix::fs::fstat(&file)?;
        let permissions = permissions(file.as_fd(), &stat);
        let readers = above.of_entry(permissions);
        if !self.is_wanted(&stat, depth) {
            return Ok(());
        }
        if permissions.is_directory {
            return self.add_directory(file.as_fd(), readers, depth + 1, progress);
        }
        if stat.st_nlink > 1 && !self.linked.insert(stat.st_ino) {
            return Ok(());
        }
        self.bytes = self.bytes.saturating_add(stat.st_size as u64);
        progress(self.bytes);
        // Only its owner may read a file without changing its access time.
        _ = rustix::fs::fcntl_setfl(&file, OFlags::NOATIME);
        self.samples.offer(readers, || {
            let mut bytes = Vec::with_capacity(SAMPLE_BYTES.min(stat.st_size as usize));
            File::from(file)
                .take(SAMPLE_BYTES as u64)
                .read_to_end(&mut bytes)?;
            Ok(bytes)
        })
    }

    /// Trains a dictionary on the samples.
    pub fn train(self) -> anyhow::Result<Dictionary> {
        Dictionary::for_audience(
            self.samples
                .iter()
                .map(|(&readers, bytes)| (readers, bytes)),
        )
    }
}
