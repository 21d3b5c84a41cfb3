// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the operations on the filesystem as a whole.

#![forbid(unsafe_code)]

use crate::convert::errno;
use crate::data_device::Device;
use crate::errors::Setting;
use crate::options::{self, Options};
use crate::platform::Pmem;
use crate::{background, call, durability, inodes, room, Engine, Grainfs, Inode, SuperBlock};
use core::num::NonZeroU32;
use core::sync::atomic::Ordering::Relaxed;
use engine::format::{MAX_FILE_SIZE, MAX_NAME};
use engine::{Counter, Filesystem, InodeNo, Refusal, Timestamp};
use kernel::str::CString;
use kernel::sync::aref::ARef;
use vfs::prelude::*;
use vfs::{Description, MountContext, NewSuperBlock, Statistics, SyncScope};

/// Logs why the filesystem, with the data device at `path`, cannot be opened.
fn refuse(context: &MountContext, error: engine::Error, path: Option<&CStr>) -> Error {
    use engine::Error::{DataIo, Refused};
    match (error, path) {
        (Refused(Refusal::NotGrainfs), _) if context.is_probing() => {}
        (Refused(Refusal::DataDevice(_)) | DataIo, Some(path)) => {
            context.log_error(format_args!("{}: {error}", path.to_bytes().escape_ascii()));
        }
        (Refused(Refusal::DataDeviceMissing), _) => {
            context.log_error(format_args!("{error}; mount it with -o datadev=DEV"));
        }
        _ => context.log_error(format_args!("{error}")),
    }
    errno(error)
}

#[inline(never)]
fn open(medium: Pmem, data: Option<Device>, writable: bool) -> engine::Result<KBox<Engine>> {
    let room = KBox::new_uninit(GFP_KERNEL).map_err(|_| engine::Error::NoMemory)?;
    Filesystem::open_pair(medium, data, writable).map(|engine| room.write(engine))
}

impl Grainfs {
    /// The disk or the chip behind the persistent memory, if there is one.
    pub(crate) fn data_device(&self) -> Option<&Device> {
        self.engine.store().data()?.device()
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
        options.check_mover(new.context, options.data_path.is_some())?;
        if options.no_recovery && !new.is_read_only() {
            new.context
                .log_error(format_args!("\"norecovery\" needs a read-only mount"));
            return Err(EINVAL);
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
        let medium = Pmem {
            region,
            protected: options.no_recovery,
        };
        let path = options.data_path.as_deref();
        let disk = path.map(|path| Device::open(new, path)).transpose()?;
        let engine = open(medium, disk, !new.is_read_only())
            .map_err(|error| refuse(new.context, error, path))?;
        let description = Description {
            magic: engine::ioctl::STATFS_MAGIC,
            uuid: engine.superblock().uuid,
            max_file_size: MAX_FILE_SIZE,
            seconds: Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
        };
        let this = Self {
            engine,
            no_recovery: options.no_recovery,
            data_path: path.map(CString::try_from).transpose()?,
            errors: Setting::default(),
            durability: durability::Setting::default(),
            inherits_groups: false.into(),

            lender: room::Lender::new()?,
        };
        options.check_compression(new.context, &this)?;
        options
            .commit
            .map_or(Ok(()), |seconds| this.durability.set(&this.engine, seconds))?;
        options.apply(new.context, &this);
        if !new.is_read_only() {
            durability::announce_writable(new.context, &this);
        }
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
        let (this, path) = (sb.data(), sb.data().data_path.as_deref());
        // A remount passes back the path that `/proc/mounts` shows, so that path is accepted even
        // if it no longer names the device.
        let is_own =
            |given| Some(given) == path || this.data_device().is_some_and(|it| it.is_at(given));
        if !options.data_path.as_deref().is_none_or(is_own) {
            context.log_error(format_args!("that path does not lead to its data device, and a remount cannot change the data device"));
            return Err(EINVAL);
        }
        options.check_mover(context, path.is_some())?;
        options.check_compression(context, this)?;
        if read_only {
            Self::unmount(sb);
        }
        this.engine
            .set_writable(!read_only)
            .map_err(|error| refuse(context, error, path))?;
        if let Some(seconds) = options.commit {
            let restore = |_: &_| _ = this.engine.set_writable(!sb.is_read_only());
            this.durability
                .set(&this.engine, seconds)
                .inspect_err(restore)?;
        }
        options.apply(context, this);
        if !read_only {
            durability::announce_writable(context, this);
        }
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
        sb.data().engine.shut_down();
    }

    fn inherits_groups(&self) -> bool {
        self.inherits_groups.load(Relaxed)
    }

    fn with_room(sb: &SuperBlock, attempt: impl FnMut() -> Result) -> Result {
        room::with_room(sb, attempt)
    }

    fn statistics(sb: &SuperBlock) -> Result<Statistics> {
        let space = call(sb, Filesystem::space)?;
        let data = sb.data().engine.data_space().unwrap_or_default();
        Ok(Statistics {
            total_bytes: space.total + data.total,
            free_bytes: space.free + data.free,
            available_bytes: sb
                .data()
                .engine
                .available_with_data()
                .unwrap_or(space.available),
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
            .map_or(0, |&(counter, _)| self.engine.counter(counter))
    }

    fn background_step(sb: &SuperBlock) -> bool {
        background::step(sb)
    }
}
