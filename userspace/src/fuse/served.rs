// SPDX-License-Identifier: GPL-2.0

//! A filesystem that is being served, and the files of it that the kernel knows.

use super::MountOptions;
use crate::host::ImageFilesystem;
use crate::{claim, writable};
use anyhow::ensure;
use fuser::Errno;
use grainfs_engine::format::Flags;
use grainfs_engine::{Attributes, Durability, Error, InodeNo, TailChange, WriteHistory};
use std::collections::HashMap;
use std::time::Duration;

/// Why a request has failed.
pub enum Failure {
    Engine(Error),
    /// A refusal that is the server's own.
    Refused(Errno),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Engine(error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// The flags that forbid all changes of a file but additions.
pub const PROTECTING: u8 = Flags::IMMUTABLE | Flags::APPEND;

/// Fails if `file` has one of the `flags`.
pub fn forbid(file: &Attributes, flags: u8) -> Result {
    match file.flags.0 & flags {
        0 => Ok(()),
        _ => Err(Errno::EPERM.into()),
    }
}

/// A file that the kernel has in memory.
#[derive(Default)]
pub struct Known {
    /// How often the kernel has been given the file, less what it has forgotten.
    lookups: u64,
    /// Whether the file may have lost its last name, and is then to be deleted when it is
    /// forgotten.
    pub may_be_orphan: bool,
    pub history: WriteHistory,
}

/// A filesystem that is being served.
pub struct Served {
    pub filesystem: ImageFilesystem,
    pub options: MountOptions,
    pub known: HashMap<InodeNo, Known>,
}

impl Served {
    pub fn new(filesystem: ImageFilesystem, options: MountOptions) -> anyhow::Result<Self> {
        if let Some(mover) = options.mover {
            ensure!(
                filesystem.mover_options().is_some(),
                "the options of the mover need a data device"
            );
            filesystem.set_mover_options(mover)?;
        }
        filesystem.set_default_compression_at(
            options.compression.policy.compress,
            options.compression.level,
        )?;
        filesystem.pass_over_damage(!options.halts_at_damage);
        let served = Self {
            filesystem,
            options,
            known: HashMap::new(),
        };
        if served.commit_interval().is_some() {
            served.filesystem.set_durability(Durability::Deferred)?;
        }
        Ok(served)
    }

    /// How long changes wait in memory, if they do.
    pub fn commit_interval(&self) -> Option<Duration> {
        let interval = self.options.commit.filter(|it| !it.is_zero());
        interval.filter(|_| !self.options.is_read_only)
    }

    /// Counts `failure` if it means damage, and returns its error number. Damaged metadata makes
    /// the filesystem read-only, as it does in the module.
    pub fn report(&self, failure: Failure) -> Errno {
        let error = match failure {
            Failure::Engine(error) => error,
            Failure::Refused(errno) => return errno,
        };
        if self.filesystem.note_error(error) {
            // The caller is to get the first error, and not one from recording it.
            _ = self.filesystem.save_health();
        }
        if let Error::Corrupt(_) = error {
            writable::warn(error);
            if self.options.halts_at_damage && !self.options.is_read_only && self.filesystem.halt()
            {
                writable::warn(
                    "the image is read-only from now on; unmount it, and run fsck.grainfs",
                );
            }
        }
        Errno::from_i32(error.errno())
    }

    /// Fails unless `caller` owns `file` or is root, or permissions are not checked.
    pub fn require_owner(&self, caller: Option<u32>, file: &Attributes) -> Result {
        match caller == Some(file.uid) {
            true => Ok(()),
            false => self.require_root(caller),
        }
    }

    /// Fails unless `caller` is root, or permissions are not checked.
    pub fn require_root(&self, caller: Option<u32>) -> Result {
        match !self.options.checks_permissions || caller == Some(0) {
            true => Ok(()),
            false => Err(Errno::EPERM.into()),
        }
    }

    /// Notes that the kernel is being given `file`.
    pub fn hand_out(&mut self, file: Attributes) -> Attributes {
        let known = self.known.entry(file.number).or_default();
        if known.lookups == 0 && file.unpacked {
            known.history.set_loose(true);
        }
        known.lookups += 1;
        known.may_be_orphan |= file.links == 0;
        file
    }

    /// Notes that the kernel has forgotten `lookups` of `file`.
    pub fn forget(&mut self, file: InodeNo, lookups: u64) -> Result {
        let Some(known) = self.known.get_mut(&file) else {
            return Ok(());
        };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 && self.known.remove(&file).is_some_and(|it| it.may_be_orphan) {
            self.filesystem.delete(file)?;
        }
        Ok(())
    }

    /// Notes that `file` has lost a name. After its last one, it lives on while the kernel knows
    /// it.
    pub fn note_unlinked(&mut self, file: &Attributes) -> Result {
        match self.known.get_mut(&file.number) {
            _ if file.links > 0 => {}
            Some(known) => known.may_be_orphan = true,
            None => self.filesystem.delete(file.number)?,
        }
        Ok(())
    }

    /// Packs the tail or closes the chunks of `file`, if that is due now that a writer has closed
    /// it.
    pub fn writer_closed(&self, file: InodeNo) -> Result {
        let is_loose = || {
            self.filesystem
                .has_loose_chunks(file)
                .then_some(TailChange::Rest)
        };
        let due = self.known.get(&file).and_then(|known| {
            let due = known.history.close();
            known.history.set_loose(false);
            due
        });
        if let Some(due) = due.or_else(is_loose) {
            self.filesystem.change_tail(file, due)?;
        }
        Ok(())
    }

    /// Puts all changes so far on stable storage.
    pub fn sync(&self) -> Result {
        if self.options.is_read_only {
            return Ok(());
        }
        self.filesystem.check_running()?;
        self.filesystem.sync()?;
        if self.options.commit.is_none() {
            writable::sync_devices(&self.filesystem).map_err(Errno::from)?;
        }
        // As on ext4, this is how a program learns that damage has made the filesystem read-only.
        match self.filesystem.is_halted() {
            true => Err(Error::ReadOnly.into()),
            false => Ok(()),
        }
    }

    /// Ends the use of every file, since an unmount sends no request for that, and closes the
    /// filesystem.
    pub fn close(mut self) -> anyhow::Result<()> {
        if self.options.is_read_only {
            return Ok(());
        }
        writable::images(&self.filesystem).for_each(|image| claim::mark_as_closing(image.file()));
        for file in Vec::from_iter(self.known.keys().copied()) {
            let packed = self.writer_closed(file);
            if let Err(failure) = self.forget(file, u64::MAX).and(packed) {
                // The next mount finishes the work.
                self.report(failure);
            }
        }
        writable::close(&self.filesystem)
            .map_err(|error| writable::explain(&self.filesystem, error))
    }
}
