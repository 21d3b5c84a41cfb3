// SPDX-License-Identifier: GPL-2.0

//! The engine as a [`Subject`], whose errors and snapshots can be compared with the model.

use super::sharing::DIFFERS;
use super::{Engine, LOST};
use crate::model::operation::{join, Operation, Outcome, Path, Subject};
use crate::model::snapshot::{Snapshot, State};
use crate::simulated::{DataDevice, Simulated};
use crate::workloads::ear::Aged;
use grainfs_engine::format::MAX_TARGET;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Attributes, Error, FileKind, InodeNo, Result};
use rustix::io::Errno;

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    /// All of a regular `file` of `size`, with [`LOST`] for each byte that is lost or fails its
    /// checksum.
    fn contents(&self, file: InodeNo, size: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let rest = (size as usize).saturating_sub(bytes.len());
            match self.read(file, bytes.len() as u64, rest + 1) {
                Ok(read) if read.is_empty() || read.len() >= rest => {
                    return Ok([bytes, read].concat())
                }
                Ok(read) => bytes.extend(read),
                Err(Error::ContentsLost | Error::BadChunk(..)) => {
                    bytes.extend(vec![LOST; rest.min(4096)])
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn state(&self, file: InodeNo) -> Result<State> {
        let Attributes {
            kind,
            permissions,
            uid,
            gid,
            links,
            size,
            ..
        } = self.fs.attributes(file)?;
        let contents = match kind {
            FileKind::Regular => self.contents(file, size)?,
            FileKind::Symlink => self.fs.read_link(file, &mut [0; MAX_TARGET])?.to_vec(),
            _ if file == InodeNo::ROOT => self.fs.label()?.as_bytes().to_vec(),
            _ => Vec::new(),
        };
        let is_readable = |last: &&[u8]| self.read(file, size - last.len() as u64, 1).is_ok();
        let last = contents
            .chunks(4096)
            .last()
            .filter(|_| kind == FileKind::Regular);
        if let Some(last) = last.filter(is_readable) {
            let page = self.mapped_page(file, size - last.len() as u64)?;
            assert!(
                page == [last, &vec![0; 4096 - last.len()]].concat(),
                "a mapping of inode {file} shows other bytes"
            );
        }
        Ok(State {
            kind,
            permissions,
            owner: (uid, gid),
            links,
            contents,
            xattrs: self.xattrs(file)?,
        })
    }
}

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Subject for Engine<P> {
    fn apply(&mut self, operation: &Operation) -> Outcome {
        self.run(operation).map_err(|error| match error {
            Error::NotFound => Errno::NOENT,
            Error::Exists => Errno::EXIST,
            Error::NotDirectory => Errno::NOTDIR,
            Error::IsDirectory if matches!(operation, Operation::Link { .. }) => Errno::PERM,
            Error::IsDirectory => Errno::ISDIR,
            Error::NotEmpty => Errno::NOTEMPTY,
            Error::Invalid("a directory cannot move into itself") => Errno::INVAL,
            DIFFERS => Errno::BADE,
            Error::Invalid(_)
                if matches!(
                    operation,
                    Operation::Fallocate { .. } | Operation::Reflink(_) | Operation::Dedupe(_)
                ) =>
            {
                Errno::INVAL
            }
            Error::NoAttribute => Errno::NODATA,
            Error::NoSpace => Errno::NOSPC,
            Error::QuotaExceeded => Errno::DQUOT,
            Error::Unsupported => Errno::OPNOTSUPP,
            other => panic!("{operation:?}: {other}"),
        })
    }

    fn has_quotas(&self) -> bool {
        self.fs.has_quotas()
    }

    fn snapshot(&self) -> Snapshot {
        let open = self
            .open
            .lock()
            .clone()
            .into_iter()
            .enumerate()
            .map(|(index, file)| (Snapshot::open_path(index), file));
        let mut pending: Vec<(Path, InodeNo)> =
            open.chain([(Path::new(), InodeNo::ROOT)]).collect();
        Snapshot::of(std::iter::from_fn(|| {
            let (path, file) = pending.pop()?;
            let state = self.state(file).unwrap();
            if state.kind == FileKind::Directory {
                pending.extend(
                    self.list(file)
                        .unwrap()
                        .into_iter()
                        .map(|(text, file)| (join(&path, &text), file)),
                );
            }
            Some((path, file.0, state))
        }))
    }
}

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Aged for Engine<P> {
    fn read_whole(&mut self, path: &str) -> u64 {
        let file = self.attributes(path);
        self.read(file.number, 0, file.size as usize + 1)
            .unwrap()
            .len() as u64
    }

    fn pause(&mut self) {
        self.maintain_if_wanted();
    }
}
