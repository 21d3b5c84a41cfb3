// SPDX-License-Identifier: GPL-2.0

//! Making and opening a filesystem, and what concerns it as a whole.

use super::health::Seen;
use super::orphans::Inherited;
use super::Filesystem;
use crate::dir::create::{NewContent, NewFile};
use crate::dir::entries::directory_of;
use crate::dir::Directories;
use crate::file::{File, Files};
use crate::format::{DataGeometry, InodeNo, Label, LaneNo, Superblock, Timestamp};
use crate::inode::Inodes;
use crate::journal::{Device, Durability};
use crate::maintenance::mover::Mover;
use crate::maintenance::reclaimer::{Reclaimer, Trigger};
use crate::maintenance::remover::Remover;
use crate::platform::{DataDevice, LockClass, Mutex, Platform, Vector};
use crate::store::data::DataStore;
use crate::store::{data, Store};
use crate::{Error, Mismatch, Refusal, Result, Structure};

/// What a new filesystem is made with.
#[derive(Clone, Debug)]
pub struct FormatOptions {
    /// The size of the filesystem, which is rounded down to whole blocks.
    pub bytes: u64,
    /// The UUID of the filesystem.
    pub uuid: [u8; 16],
    /// The key of the hash of names. Users who know it can make names collide.
    pub name_seed: [u64; 2],
    /// The label of the filesystem.
    pub label: Label,
    /// The time of creation.
    pub now: Timestamp,
}

fn check_writable(disk: Option<&impl DataDevice>) -> Result {
    let refusal = Error::Refused(Refusal::DataDevice(Mismatch::WriteProtected));
    disk.is_none_or(DataDevice::is_writable)
        .then_some(())
        .ok_or(refusal)
}

impl<P: Platform> Filesystem<P> {
    /// Makes a filesystem with an empty root, and opens it for writing.
    ///
    /// The medium has no superblock until [`Self::publish`], so one that is left half filled is not
    /// taken for a filesystem.
    pub fn format(medium: P::Medium, options: &FormatOptions) -> Result<Self> {
        Self::format_pair(medium, None, options)
    }

    /// Like [`Self::format`], with a data device and its geometry if those are given.
    pub fn format_pair(
        medium: P::Medium,
        data: Option<(P::DataDevice, DataGeometry)>,
        options: &FormatOptions,
    ) -> Result<Self> {
        let FormatOptions {
            bytes,
            uuid,
            name_seed,
            label,
            now,
        } = *options;
        let mut superblock = Superblock::new(bytes, uuid, name_seed, now)?;
        if let Some((disk, geometry)) = &data {
            data::check_fit(disk, *geometry)?;
            superblock = superblock.with_data(*geometry)?;
        }
        superblock.erase(&medium)?;

        let disk = data.map(|(disk, _)| disk);
        if let Some(disk) = &disk {
            superblock = data::claim::<P>(disk, superblock)?;
        }
        let mut device = Device::new(medium, superblock)?;
        Store::format(&mut device, disk.as_ref())?;
        let filesystem = Self::on_files(Self::open_files(device, disk))?;
        filesystem.store().journal().set_writable(true)?;
        let root = NewFile {
            content: NewContent::Directory,
            permissions: 0o755,
            uid: 0,
            gid: 0,
            xattrs: &[],
        };
        let make = |number, generation| root.inode(number, generation, InodeNo::ROOT, now);
        let (mut transaction, mut root) = filesystem.files().inodes.create(LaneNo(0), make)?;
        label.save(&mut transaction)?;
        root.stage(&mut transaction)?;
        transaction.commit()?;
        Ok(filesystem)
    }

    /// Makes all changes so far durable, and then writes the superblock and its spare.
    pub fn publish(&self) -> Result {
        self.checkpoint()?;
        self.superblock()
            .publish(self.store().device().medium(), P::crc32c)
    }

    /// Opens the filesystem on `medium`, and replays what a crash has left in the journal. The
    /// medium changes only once the filesystem is writable.
    ///
    /// It reads the superblock, the journal and the root, however much the filesystem holds.
    pub fn open(medium: P::Medium, writable: bool) -> Result<Self> {
        Self::open_pair(medium, None, writable)
    }

    /// Like [`Self::open`], for a filesystem that may have a data device, whose label it checks.
    #[inline(always)]
    pub fn open_pair(
        medium: P::Medium,
        disk: Option<P::DataDevice>,
        writable: bool,
    ) -> Result<Self> {
        let superblock = Superblock::load(&medium, Superblock::PRIMARY, P::crc32c)?;
        if superblock.data().is_some() && disk.is_none() {
            return Err(Error::Refused(Refusal::DataDeviceMissing));
        }
        Self::open_with(medium, disk, superblock, writable)
    }

    /// Like [`Self::open_pair`], with a superblock that the caller has loaded. The data device can
    /// be left out: then nothing goes out, and what has gone cannot be read.
    #[inline(never)]
    pub fn open_with(
        medium: P::Medium,
        disk: Option<P::DataDevice>,
        superblock: Superblock,
        writable: bool,
    ) -> Result<Self> {
        if writable {
            superblock.check_writable(&medium)?;
            check_writable(disk.as_ref())?;
        }
        Self::start(
            Self::open_files(Device::new(medium, superblock)?, disk),
            writable,
        )
    }

    /// Opens the layers up to that of files. Each layer is a large value that holds the one below,
    /// and moving it takes stack. So each is put together in a frame of its own, once the one below
    /// has been opened.
    #[inline(never)]
    fn open_files(device: Device<P>, disk: Option<P::DataDevice>) -> Result<Files<P>> {
        Self::files_on(Store::open(device, disk))
    }

    #[inline(never)]
    fn files_on(store: Result<Store<P>>) -> Result<Files<P>> {
        Files::new(Self::inodes_on(store))
    }

    #[inline(never)]
    fn inodes_on(store: Result<Store<P>>) -> Result<Inodes<P>> {
        Inodes::new(store?)
    }

    /// Builds the upper layers on `files`, and checks the root before anything is written.
    #[inline(never)]
    fn start(files: Result<Files<P>>, writable: bool) -> Result<Self> {
        let mut outcome = Self::on_files(files);
        if let Ok(filesystem) = &mut outcome {
            filesystem.store_mut().load_quotas()?;
            filesystem.check_root()?;
            filesystem.set_writable(writable)?;
        }
        outcome
    }

    #[inline(never)]
    fn on_files(files: Result<Files<P>>) -> Result<Self> {
        let files = files?;
        let superblock = &files.volume().superblock;
        Ok(Self {
            mover: Vector::optional(superblock.data(), |_| Mover::new(superblock))?,
            reclaimer: Mutex::new(Reclaimer::default(), LockClass::Reclamation)?,
            trigger: Trigger::default(),
            remover: Mutex::new(Remover::default(), LockClass::DeviceChange)?,
            inherited: Inherited::new()?,
            health: Seen::new::<P>()?,
            directories: Directories::new(files)?,
        })
    }

    #[inline(never)]
    fn check_root(&self) -> Result {
        let of = |root: &File<'_, P>| Ok((directory_of(&root.inode)?.parent, root.inode.links));
        match self.files().with_shared(InodeNo::ROOT, of) {
            Ok((InodeNo::ROOT, 1)) => Ok(()),
            Ok(_) | Err(Error::NotFound | Error::NotDirectory) => {
                Err(Structure::Inode(InodeNo::ROOT).invalid("it is not a root directory"))
            }
            Err(error) => Err(error),
        }
    }

    /// Allows changes. Or makes them fail with [`Error::ReadOnly`], and does a
    /// [`Self::checkpoint`].
    pub fn set_writable(&self, writable: bool) -> Result {
        if writable {
            check_writable(self.store().data().and_then(DataStore::device))?;
            self.store().check_quotas()?;
        } else {
            // A failure to store these must not keep the filesystem writable.
            _ = self.save_notes();
        }
        self.store().journal().set_writable(writable)
    }

    /// When the changes of a call become durable.
    pub fn durability(&self) -> Durability {
        self.store().journal().durability()
    }

    /// Sets when the changes of later calls become durable. Leaving [`Durability::Deferred`] makes
    /// those of all earlier calls durable. Changes that are not durable are lost with the
    /// filesystem, so a caller that defers them ends with a [`Self::checkpoint`].
    pub fn set_durability(&self, durability: Durability) -> Result {
        self.store().journal().set_durability(durability)
    }

    /// Makes the changes of every call that has returned durable, but for [`Self::set_accessed`].
    /// It costs nothing if they are.
    #[inline(always)]
    pub fn sync(&self) -> Result {
        self.store().journal().sync()
    }

    /// Like [`Self::sync`], and for access times too.
    pub fn sync_all(&self) -> Result {
        self.store().journal().sync_all()
    }

    /// Does [`Self::sync_all`], and empties the journal, so that the next mount replays nothing.
    pub fn checkpoint(&self) -> Result {
        let saved = self.save_notes();
        self.store().journal().checkpoint().and(saved)
    }

    /// Stores what has only been noted in memory: the counts of errors, and new deadlines.
    #[inline(never)]
    fn save_notes(&self) -> Result {
        self.save_health().and(self.save_deadlines().map(drop))
    }

    /// Makes every later change fail, as if the power had been cut.
    pub fn shut_down(&self) {
        self.store().journal().shut_down();
    }

    /// Makes the filesystem read-only until it is opened again, because damage was found. Returns
    /// false if it was halted already.
    pub fn halt(&self) -> bool {
        self.store().journal().halt()
    }

    /// Whether [`Self::halt`] was called.
    pub fn is_halted(&self) -> bool {
        self.store().journal().is_halted()
    }

    /// Sets whether reclamation passes over damage, as it does at first, or fails the call that it
    /// runs for.
    pub fn pass_over_damage(&self, pass: bool) {
        self.reclaimer.lock().strict = !pass;
    }

    /// Fails if the filesystem was shut down, or a commit has failed.
    pub fn check_running(&self) -> Result {
        self.store().journal().check_running()
    }

    /// Reads the label of the filesystem.
    pub fn label(&self) -> Result<Label> {
        let load = |_: &_| Label::load(self.store().device(), Superblock::PRIMARY);
        self.store().journal().with_lane(LaneNo(0), load)
    }

    /// Changes the label. The first lane's lock covers it. In every mode, the label is then durable
    /// in place, where udev reads it without replaying the journal.
    pub fn set_label(&self, label: &Label) -> Result {
        let mut transaction = self.store().begin(LaneNo(0))?;
        label.save(&mut transaction)?;
        transaction.commit()?;
        self.store().journal().checkpoint()
    }

    /// The superblock.
    pub fn superblock(&self) -> &Superblock {
        &self.files().volume().superblock
    }

    /// The layers below the inodes, for tools that examine them. They can change in any release.
    pub fn store(&self) -> &Store<P> {
        self.files().store()
    }
}
