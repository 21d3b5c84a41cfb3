// SPDX-License-Identifier: GPL-2.0

//! Opening, reading, writing, preallocating and seeking in a regular file.

use super::served::{forbid, Result, Served, PROTECTING};
use crate::host::now;
use fuser::{Errno, FallocateFlags, OpenAccMode, OpenFlags, Whence};
use grainfs_engine::format::Flags;
use grainfs_engine::{Changes, Error, Fallocate, FileOffset, InodeNo};

pub fn is_for_writing(flags: OpenFlags) -> bool {
    flags.acc_mode() != OpenAccMode::O_RDONLY
}

/// The flags of a file that forbid writing it through a descriptor with `flags`.
fn flags_that_forbid(flags: OpenFlags) -> u8 {
    match flags.0 & libc::O_APPEND {
        0 => PROTECTING,
        _ => Flags::IMMUTABLE,
    }
}

impl Served {
    pub fn open(&self, file: InodeNo, flags: OpenFlags) -> Result {
        if !is_for_writing(flags) {
            return Ok(());
        }
        forbid(&self.filesystem.attributes(file)?, flags_that_forbid(flags))
    }

    /// Reads `len` bytes, or up to the end of the file. The kernel would take any other short read
    /// for the end of the file, so an error after the first bytes fails the whole request.
    pub fn read(&self, file: InodeNo, offset: u64, len: usize) -> Result<Vec<u8>> {
        let left = self
            .filesystem
            .attributes(file)?
            .size
            .saturating_sub(offset);
        let (mut bytes, mut done) = (vec![0; left.min(len as u64) as usize], 0);
        while done < bytes.len() {
            let (at, mut rest) = (FileOffset(offset + done as u64), &mut bytes[done..]);
            done += match self.filesystem.read(file, at, rest.len(), &mut rest)? {
                0 => return Err(Error::Io.into()),
                read => read,
            };
        }
        self.note_access(file);
        Ok(bytes)
    }

    /// Returns how many of `bytes` were written, which is fewer only if an error has followed.
    pub fn write(
        &mut self,
        file: InodeNo,
        offset: u64,
        bytes: &[u8],
        flags: OpenFlags,
    ) -> Result<usize> {
        let (before, now) = (self.filesystem.attributes(file)?, now());
        forbid(&before, flags_that_forbid(flags))?;
        let history = &self.known.entry(file).or_default().history;
        let pace = history.pace(offset..offset + bytes.len() as u64, before.size);
        let (mut done, mut has_set_times) = (0, false);
        while let Some(mut rest @ [_, ..]) = bytes.get(done..) {
            let at = FileOffset(offset + done as u64);
            match self
                .filesystem
                .write_paced(file, at, rest.len(), &mut rest, pace, now)
            {
                Ok(written) => {
                    done += written.len;
                    has_set_times |= written.changed_inode;
                }
                Err(_) if done > 0 => break,
                Err(error) => return Err(error.into()),
            }
        }
        history.finish(pace);
        // An overwrite in place leaves the inode to its caller.
        if !has_set_times {
            let times = Changes {
                modified: Some(now),
                changed: Some(now),
                ..Changes::default()
            };
            self.filesystem.set_attributes(file, &times)?;
        }
        Ok(done)
    }

    pub fn fallocate(&self, file: InodeNo, offset: u64, len: u64, flags: FallocateFlags) -> Result {
        let keep_size = flags.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE);
        let (mode, forbidding) = match flags - FallocateFlags::FALLOC_FL_KEEP_SIZE {
            FallocateFlags::FALLOC_FL_PUNCH_HOLE => (Fallocate::Punch, PROTECTING),
            FallocateFlags::FALLOC_FL_ZERO_RANGE => (Fallocate::Zero { keep_size }, PROTECTING),
            rest if rest.is_empty() => (Fallocate::Allocate { keep_size }, Flags::IMMUTABLE),
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        forbid(&self.filesystem.attributes(file)?, forbidding)?;
        let range = FileOffset(offset)..FileOffset(offset.saturating_add(len));
        self.filesystem.fallocate(file, mode, range, now())?;
        Ok(())
    }

    pub fn seek(&self, file: InodeNo, offset: u64, whence: Whence) -> Result<u64> {
        let size = self.filesystem.attributes(file)?.size;
        let found = match whence {
            _ if offset >= size => None,
            Whence::Hole => Some(
                self.filesystem
                    .next_hole(file, FileOffset(offset))?
                    .0
                    .min(size),
            ),
            Whence::Data => {
                let data = self.filesystem.next_data(file, FileOffset(offset))?;
                data.map(|data| data.start.0).filter(|&start| start < size)
            }
        };
        Ok(found.ok_or(Errno::ENXIO)?)
    }
}
