// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the operations on the filesystem as a whole.

#![forbid(unsafe_code)]

use crate::administration::Administration;
use crate::convert::{errno, number};
use crate::data_device::Device;
use crate::errors::Setting;
use crate::exclusive::Attempts;
use crate::options::{self, Options};
use crate::platform::{Kernel, Pmem};
use crate::{
    background, call, durability, inodes, quotas, room, Engine, Grainfs, Inode, SuperBlock,
};
use core::num::NonZeroU32;
use core::sync::atomic::Ordering::Relaxed;
use engine::format::{Superblock, MAX_FILE_SIZE, MAX_NAME};
use engine::platform::Platform;
use engine::{Counter, DeviceChange, Filesystem, InodeNo, Refusal, Timestamp};
use kernel::sync::{aref::ARef, Arc};
use vfs::prelude::*;
use vfs::{DaxRegion, Description, Gate, MountContext, NewSuperBlock, Statistics, SyncScope};

/// Logs why the filesystem, with the data device at `path`, cannot be opened.
fn refuse(context: &MountContext, error: engine::Error, path: Option<&CStr>) -> Error {
    use engine::Error::{DataIo, Refused};
    match (error, path) {
        (Refused(Refusal::NotGrainfs), _) if context.is_probing() => {}
        (Refused(Refusal::DataDevice(_)) | DataIo, Some(path)) => {
            context.log_error(format_args!("{}: {error}", path.to_bytes().escape_ascii()));
        }
        (Refused(Refusal::DataDeviceMissing), _) => {
            context.log_error(format_args!(
                "{error}; mount it with -o datadev=DEV, or with -o ro,degraded if that is lost"
            ));
        }
        _ => context.log_error(format_args!("{error}")),
    }
    errno(error)
}

/// Opens the engine. If it `is_degraded`, a filesystem may lack its data device.
#[inline(never)]
fn open(
    medium: Pmem,
    data: Option<Device>,
    (is_writable, is_degraded): (bool, bool),
) -> engine::Result<KBox<Engine>> {
    let room = KBox::new_uninit(GFP_KERNEL).map_err(|_| engine::Error::NoMemory)?;
    let superblock = Superblock::load(&medium, Superblock::PRIMARY, Kernel::crc32c)?;
    if superblock.data().is_some() && data.is_none() && !is_degraded {
        return Err(engine::Error::Refused(Refusal::DataDeviceMissing));
    }
    Filesystem::open_with(medium, data, superblock, is_writable).map(|engine| room.write(engine))
}

/// Opens the filesystem on `region` for the mount `new`. With `degraded`, it does without a data
/// device that cannot be used.
#[inline(never)]
fn open_devices(
    new: &NewSuperBlock<'_>,
    options: &Options,
    region: Arc<DaxRegion>,
) -> Result<KBox<Engine>> {
    let mut path = options.data_path.as_deref();
    loop {
        let medium = Pmem {
            region: region.clone(),
            protected: options.no_recovery,
        };
        let disk = path.map(|path| Device::open_for_mount(new, path));
        let opened = disk.transpose().and_then(|disk| {
            open(medium, disk, (!new.is_read_only(), options.degraded))
                .map_err(|error| refuse(new.context, error, path))
        });
        if opened.is_ok() || !options.degraded || path.take().is_none() {
            return opened;
        }
    }
}

impl vfs::FileSystem for Grainfs {
    const NAME: &'static CStr = c"grainfs";
    const INODE_CACHE: &'static CStr = c"grainfs_inode_cache";

    type Options = Options;

    fn parse_option(
        context: &MountContext,
        options: &mut Options,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        options.parse(context, key, value)
    }

    fn mount(new: &NewSuperBlock<'_>, options: &Options) -> Result<(Self, Description)> {
        options.check_mover(new.context, options.data_path.is_some() || options.degraded)?;
        for (is_given, name) in [
            (options.no_recovery, "norecovery"),
            (options.degraded, "degraded"),
        ] {
            if is_given && !new.is_read_only() {
                new.context
                    .log_error(format_args!("\"{name}\" needs a read-only mount"));
                return Err(EINVAL);
            }
        }
        let region = new.map_device().map_err(|error| {
            if error != EOPNOTSUPP {
                new.context.log_error(format_args!("cannot map the device: {error:?}"));
                return error;
            }
            if !new.context.is_probing() {
                new.context.log_error(format_args!(
                    "the device has no DAX; grainfs needs persistent memory in fsdax mode, without the device mapper; \"grainfs fuse\" mounts an image or any other device"
                ));
            }
            EINVAL
        })?;
        let engine = open_devices(new, options, region)?;
        let is_removing = engine.device_change() == Some(DeviceChange::Removal);
        let description = Description {
            magic: engine::ioctl::STATFS_MAGIC,
            uuid: engine.superblock().uuid,
            max_file_size: MAX_FILE_SIZE,
            seconds: Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
        };
        let this = Self {
            engine: Gate::new(engine)?,
            attempts: Attempts::default(),
            administration: Administration::new(is_removing)?,
            no_recovery: options.no_recovery,
            quotas: quotas::Setting::default(),
            errors: Setting::default(),
            durability: durability::Setting::default(),
            inherits_groups: false.into(),

            lender: room::Lender::new()?,
        };
        options.check_compression(new.context, &this)?;
        options.commit.map_or(Ok(()), |seconds| {
            this.durability.set(&this.engine(), seconds)
        })?;
        options.apply(new.context, &this);
        if !new.is_read_only() {
            durability::announce_writable(new.context, &this);
        }
        this.set_quotas(new.context, options.quotas, !new.is_read_only())?;
        Ok((this, description))
    }

    fn root(sb: &SuperBlock) -> Result<ARef<Inode>> {
        inodes::load(sb, InodeNo::ROOT, None)
    }

    fn remount(
        sb: &SuperBlock,
        context: &MountContext,
        options: &Options,
        read_only: bool,
    ) -> Result {
        let this = sb.data();
        let (has_device, is_degraded) =
            call(sb, |it| Ok((it.data_space().is_some(), it.is_degraded())))?;
        if is_degraded && !read_only {
            context.log_error(format_args!("it cannot be written without its data device"));
            return Err(EROFS);
        }
        // A remount passes back the path that `/proc/mounts` shows, so that path is accepted even
        // if it no longer names the device.
        let is_own = |given: &CStr| {
            let id = vfs::DeviceId::at(given);
            this.with_data_device(|it| *it.path == *given || Some(it.id()) == id) == Some(true)
        };
        if !is_degraded && !options.data_path.as_deref().is_none_or(is_own) {
            context.log_error(format_args!("that path does not lead to its data device, which only \"grainfs device\" can change"));
            return Err(EINVAL);
        }
        options.check_mover(context, has_device)?;
        options.check_compression(context, this)?;
        if read_only {
            Self::unmount(sb);
        }
        let outcome = this.engine().set_writable(!read_only);
        outcome.map_err(|error| refuse(context, error, options.data_path.as_deref()))?;
        let restore = |_: &_| _ = this.engine().set_writable(!sb.is_read_only());
        if let Some(seconds) = options.commit {
            (this.durability.set(&this.engine(), seconds)).inspect_err(restore)?;
        }
        if !read_only {
            durability::announce_writable(context, this);
        }
        (this.set_quotas(context, options.quotas, !read_only)).inspect_err(restore)?;
        options.apply(context, this);
        Ok(())
    }

    fn unmount(sb: &SuperBlock) {
        // If stopping the mover fails, the two devices are still consistent with each other.
        _ = call(sb, Filesystem::rest_mover);
        // A failure has been logged, and an unmount cannot be refused.
        _ = call(sb, Filesystem::checkpoint);
    }

    fn show_options(sb: &SuperBlock, show: impl FnMut(&CStr, Option<&CStr>)) {
        options::show(sb.data(), show);
    }

    fn check(sb: &SuperBlock) -> Result {
        call(sb, Filesystem::check_running)
    }

    #[inline]
    fn sync(sb: &SuperBlock, scope: SyncScope) -> Result {
        call(sb, |engine| match scope {
            SyncScope::Changes => engine.sync(),
            SyncScope::Everything => engine.sync_all(),
            SyncScope::Quiescence => engine.checkpoint(),
        })
    }

    fn commit_interval(&self) -> Option<NonZeroU32> {
        self.durability.interval()
    }

    fn shut_down(sb: &SuperBlock) {
        sb.data().engine().shut_down();
    }

    fn inherits_groups(&self) -> bool {
        self.inherits_groups.load(Relaxed)
    }

    fn with_room(sb: &SuperBlock, attempt: impl FnMut() -> Result) -> Result {
        room::with_room(sb, attempt)
    }

    fn statistics(inode: &Inode) -> Result<Statistics> {
        let space = call(inode.super_block(), |engine| {
            engine.statistics(number(inode))
        })?;
        Ok(Statistics {
            total_bytes: space.total,
            free_bytes: space.free,
            available_bytes: space.available,
            inodes: space.inodes,
            free_inodes: space.free_inodes,
            longest_name: MAX_NAME,
        })
    }

    fn counter_names() -> impl Iterator<Item = &'static CStr> {
        Counter::ALL.into_iter().map(|(_, name)| name)
    }

    fn counter(&self, index: usize) -> u64 {
        Counter::ALL
            .get(index)
            .map_or(0, |&(counter, _)| self.engine().counter(counter))
    }

    fn background_step(sb: &SuperBlock) -> bool {
        background::step(sb)
    }
}
