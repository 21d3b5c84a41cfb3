// SPDX-License-Identifier: GPL-2.0

//! Deduplicating the files of mounted filesystems.
//!
//! The kernel compares the bytes again while it holds the locks of both files. So a file may
//! change, or another may take its name, at any time.

use super::{Class, Index, Place, Target};
use crate::host_file::{identity, Identity};
use crate::mount::Mount;
use anyhow::Context;
use rustix::fs::{OFlags, SeekFrom};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The bytes that are read, and at most shared, at once.
const PIECE: usize = 2 << 20;

/// The paths of the files of one pass. They are kept in a temporary file, so that any number of
/// them takes no memory, and each file's number is the offset of its path there.
struct Paths {
    spool: File,
    end: u64,
}

impl Paths {
    fn add(&mut self, path: &Path) -> std::io::Result<u64> {
        let (number, bytes) = (self.end, path.as_os_str().as_bytes());
        let record = [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
        self.spool.write_all_at(&record, number)?;
        self.end += record.len() as u64;
        Ok(number)
    }

    fn open(&self, number: u64) -> anyhow::Result<Source> {
        let mut len = [0; 4];
        self.spool.read_exact_at(&mut len, number)?;
        let mut path = vec![0; u32::from_le_bytes(len) as usize];
        self.spool.read_exact_at(&mut path, number + 4)?;
        let file = Mount::open(Path::new(OsStr::from_bytes(&path)))?;
        keep_access_time(&file);
        Ok(Source {
            number,
            identity: identity(&rustix::fs::fstat(&file)?),
            file,
        })
    }
}

/// An earlier file that has been opened again.
struct Source {
    number: u64,
    identity: Identity,
    file: Mount,
}

/// Only its owner may read a file without changing its access time.
fn keep_access_time(file: &Mount) {
    _ = rustix::fs::fcntl_setfl(file, OFlags::NOATIME);
}

/// Reads from `offset` until `buffer` is full or `file` ends, and returns how many bytes that is.
fn read_fully(file: &Mount, offset: u64, buffer: &mut [u8]) -> Result<usize, Errno> {
    let mut done = 0;
    while done < buffer.len() {
        match rustix::io::pread(file, &mut buffer[done..], offset + done as u64)? {
            0 => break,
            read => done += read,
        }
    }
    Ok(done)
}

struct Scanned<'a> {
    file: &'a Mount,
    identity: Identity,
    paths: &'a Paths,
    source: Option<Source>,
}

impl Scanned<'_> {
    /// The earlier file `number`, unless it cannot be opened any more.
    fn source(&mut self, number: u64) -> Option<&Source> {
        if self.source.as_ref().is_none_or(|it| it.number != number) {
            self.source = self.paths.open(number).ok();
        }
        self.source.as_ref()
    }
}

impl Target for Scanned<'_> {
    type Error = Errno;

    fn keep(&mut self, _: u64, _: &[u8]) -> Result<(), Errno> {
        Ok(())
    }

    fn is(&mut self, file: u64) -> bool {
        let own = self.identity;
        self.source(file).is_some_and(|it| it.identity == own)
    }

    fn read(&mut self, source: Place, buffer: &mut [u8]) -> bool {
        let len = buffer.len();
        (self.source(source.file))
            .is_some_and(|it| read_fully(&it.file, source.offset, buffer) == Ok(len))
    }

    fn share(&mut self, source: Place, offset: u64, len: u64) -> Result<(), Errno> {
        let target = self.file;
        let outcome = (self.source(source.file))
            .map(|it| it.file.dedupe(source.offset, (target, offset), len));
        match outcome {
            // One of the files has become shorter, or has got another policy.
            None | Some(Err(Errno::INVAL)) => Ok(()),
            Some(outcome) => outcome.map(drop),
        }
    }
}

/// The passes over some files.
pub struct Deduplicator {
    index: Index,
    paths: Paths,
    buffer: Vec<u8>,
}

impl Deduplicator {
    /// Begins the first pass, with an index of at most about `memory` bytes.
    pub fn new(memory: u64) -> anyhow::Result<Self> {
        let spool = tempfile::tempfile().context("cannot make a temporary file in TMPDIR")?;
        Ok(Self {
            index: Index::new(memory),
            paths: Paths { spool, end: 0 },
            buffer: vec![0; PIECE],
        })
    }

    /// See [`Index::begin_next_pass`].
    pub fn begin_next_pass(&mut self) -> bool {
        self.paths.end = 0;
        self.index.begin_next_pass()
    }

    /// Has the regular `file` at `path` share what it has in common with itself, and with the
    /// earlier files of this pass. `progress` gets the offset that has been reached.
    pub fn add(
        &mut self,
        path: &Path,
        file: &Mount,
        progress: &mut dyn FnMut(u64),
    ) -> anyhow::Result<()> {
        let stat = rustix::fs::fstat(file)?;
        let class = Class {
            filesystem: stat.st_dev,
            policy: grainfs::policy(file)?.policy,
        };
        let number = self
            .paths
            .add(path)
            .context("cannot write to a temporary file in TMPDIR")?;
        let target = &mut Scanned {
            file,
            identity: identity(&stat),
            paths: &self.paths,
            source: None,
        };
        keep_access_time(file);
        let mut offset = 0;
        while offset < stat.st_size as u64 {
            offset = match rustix::fs::seek(file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => break,
                found => offset.max(found? / class.unit() as u64 * class.unit() as u64),
            };
            let len = read_fully(file, offset, &mut self.buffer)?;
            let start = Place {
                file: number,
                offset,
            };
            self.index
                .scan(target, (class, start), &self.buffer[..len])?;
            offset += PIECE as u64;
            progress(offset.min(stat.st_size as u64));
        }
        Ok(())
    }
}
