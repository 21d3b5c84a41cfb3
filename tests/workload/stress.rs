// SPDX-License-Identifier: GPL-2.0

//! Threads that race for the same names in the same directories.
//!
//! No thread can know what a file holds. But every writer puts the same byte at a given offset of a
//! given inode, so a byte that is neither that nor zero has come from another file or from free
//! space.

use fastrand::Rng;
use grainfs_tools::mount::Mount;
use rustix::fs::{RenameFlags, CWD};
use rustix::io::Errno;
use serde_json::{json, Value};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const THREADS: u64 = 4;
/// What losing a race, or a full device, can give.
const EXPECTED: [Errno; 9] = [
    Errno::NOENT,
    Errno::EXIST,
    Errno::NOTDIR,
    Errno::ISDIR,
    Errno::NOTEMPTY,
    Errno::INVAL,
    Errno::PERM,
    Errno::LOOP,
    Errno::NOSPC,
];

fn byte_at(inode: u64, offset: u64) -> u8 {
    ((inode.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).wrapping_add(offset) % 255) as u8 + 1
}

struct Worker<'a> {
    root: &'a Path,
    rng: Rng,
    /// Files that stay open while others rename and delete them.
    open: Vec<File>,
}

impl Worker<'_> {
    fn directory(&mut self) -> PathBuf {
        (0..self.rng.u8(1..3)).fold(self.root.to_owned(), |path, _| {
            path.join(format!("d{}", self.rng.u8(..3)))
        })
    }

    fn file(&mut self) -> PathBuf {
        let number = self.rng.usize(..120);
        self.directory()
            .join(format!("{number:_>width$}", width = number % 40))
    }

    fn use_file(&mut self, file: &File) -> io::Result<()> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Ok(());
        }
        let (inode, len) = (
            metadata.ino(),
            self.rng
                .choice([100, 1000, 5000, 30_000])
                .map_or(0, |most| self.rng.u64(1..most)),
        );
        let offset = if self.rng.bool() {
            metadata.len() % 200_000
        } else {
            self.rng.u64(..20_000)
        };
        match self.rng.u8(..8) {
            0 => file.set_len(len),
            1 => file.set_permissions(fs::Permissions::from_mode(self.rng.u32(..0o777))),
            2..5 => file.write_all_at(
                &(offset..offset + len)
                    .map(|at| byte_at(inode, at))
                    .collect::<Vec<u8>>(),
                offset,
            ),
            _ => {
                let (mut bytes, start) = (vec![0; len as usize], self.rng.u64(..=metadata.len()));
                let read = file.read_at(&mut bytes, start)?;
                let foreign = (start..)
                    .zip(&bytes[..read])
                    .find(|&(at, &byte)| byte != 0 && byte != byte_at(inode, at));
                foreign.map_or(Ok(()), |(at, _)| {
                    Err(io::Error::other(format!(
                        "inode {inode} has a foreign byte at {at}"
                    )))
                })
            }
        }
    }

    /// Leaves a few files, open, in otherwise empty blocks, and has them moved if this is grainfs.
    fn thin_out(&mut self) -> io::Result<()> {
        let prefix = self.root.join(format!("{:x}", self.rng.u64(..)));
        let paths: Vec<PathBuf> = (0..100)
            .map(|index| prefix.with_extension(index.to_string()))
            .collect();
        let made = paths.iter().try_for_each(|path| {
            let file = File::create_new(path)?;
            self.use_file(&file)?;
            if self.rng.u8(..12) == 0 {
                self.open.insert(0, file);
                _ = fs::hard_link(path, self.file());
            }
            Ok(())
        });
        paths.iter().for_each(|path| _ = fs::remove_file(path));
        if let Ok(mount) = Mount::open(self.root) {
            mount.compact()?;
        }
        made
    }

    fn step(&mut self) -> io::Result<()> {
        let flags = self
            .rng
            .choice([
                RenameFlags::empty(),
                RenameFlags::NOREPLACE,
                RenameFlags::EXCHANGE,
            ])
            .unwrap_or(RenameFlags::empty());
        match self.rng.u8(..100) {
            0..40 => {
                let no_follow = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
                let file = File::options()
                    .read(true)
                    .write(true)
                    .create(true)
                    .truncate(false)
                    .custom_flags(no_follow)
                    .open(self.file())?;
                self.use_file(&file)?;
                self.open.push(file);
                Ok(())
            }
            40..55 if !self.open.is_empty() => {
                let file = self.open.swap_remove(self.rng.usize(..self.open.len()));
                self.open.truncate(20);
                self.use_file(&file)
            }
            40..70 => fs::remove_file(self.file()),
            70..80 => Ok(rustix::fs::renameat_with(
                CWD,
                self.file(),
                CWD,
                self.file(),
                flags,
            )?),
            80..84 => fs::hard_link(self.file(), self.file()),
            84..86 => std::os::unix::fs::symlink("t".repeat(self.rng.usize(1..200)), self.file()),
            86..88 => fs::read_link(self.file()).map(drop),
            88..93 => fs::create_dir(self.directory()),
            93..95 => fs::remove_dir(self.directory()),
            95..97 => {
                // Between directories of one depth, so that the tree stays within reach.
                let (from, to) = (self.directory(), self.directory());
                let same_depth = from.components().count() == to.components().count();
                Ok(same_depth
                    .then(|| rustix::fs::renameat_with(CWD, from, CWD, to, flags))
                    .transpose()
                    .map(drop)?)
            }
            97 => Ok(rustix::fs::statfs(self.root).map(drop)?),
            98 if self.rng.u8(..4) == 0 => self.thin_out(),
            _ => fs::read_dir(self.directory())?.try_for_each(|entry| entry.map(drop)),
        }
    }
}

pub fn run(root: &Path, duration: Duration) -> anyhow::Result<Value> {
    let start = Instant::now();
    let work = |seed: u64| {
        let mut worker = Worker {
            root,
            rng: Rng::with_seed(seed),
            open: Vec::new(),
        };
        let (mut succeeded, mut full) = (0u64, 0u64);
        while start.elapsed() < duration {
            match worker
                .step()
                .map_err(|error| (Errno::from_io_error(&error), error))
            {
                Ok(()) => succeeded += 1,
                Err((Some(errno), _)) if EXPECTED.contains(&errno) => {
                    full += u64::from(errno == Errno::NOSPC)
                }
                Err((_, error)) => return Err(error),
            }
        }
        Ok((succeeded, full))
    };
    let (mut succeeded, mut full) = (0, 0);
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS)
            .map(|seed| scope.spawn(move || work(seed)))
            .collect();
        threads.into_iter().try_for_each(|thread| {
            let counts = thread
                .join()
                .map_err(|_| anyhow::anyhow!("a thread panicked"))??;
            (succeeded, full) = (succeeded + counts.0, full + counts.1);
            anyhow::Ok(())
        })
    })?;
    Ok(json!({ "succeeded": succeeded, "found_it_full": full }))
}
