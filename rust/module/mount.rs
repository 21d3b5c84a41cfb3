// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the operations on the filesystem as a whole.

#![forbid(unsafe_code)]

use crate::convert::errno;
use crate::files::Growth;
use crate::platform::Pmem;
use crate::{call, inodes, Grainfs, Inode, SuperBlock};
use engine::format::{MAX_FILE_SIZE, MAX_NAME};
use engine::{Counter, Filesystem, InodeNo, Refusal, Timestamp};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use vfs::{Description, MountContext, NewSuperBlock, Statistics};

fn refuse(context: &MountContext, error: engine::Error) -> Error {
    if !(context.is_probing() && error == engine::Error::Refused(Refusal::NotGrainfs)) {
        context.log_error(format_args!("{error}"));
    }
    errno(error)
}

impl vfs::FileSystem for Grainfs {
    const NAME: &'static CStr = c"grainfs";
    const INODE_CACHE: &'static CStr = c"grainfs_inode_cache";

    type Options = ();
    type InodeData = Growth;

    fn parse_option(
        context: &MountContext,
        (): &mut (),
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        match (key, value) {
            (b"dax", None | Some(b"always")) => return Ok(()),
            (b"dax", Some(other)) => context.log_error(format_args!(
                "\"dax={}\" is not possible: DAX is always on",
                other.escape_ascii()
            )),
            _ => context.log_error(format_args!("unknown option \"{}\"", key.escape_ascii())),
        }
        Err(EINVAL)
    }

    fn mount(new: &NewSuperBlock<'_>, (): &()) -> Result<(Self, Description)> {
        let region = new.map_device().map_err(|error| {
            if error != EOPNOTSUPP {
                new.context.log_error(format_args!("cannot map the device: {error:?}"));
                return error;
            }
            if !new.context.is_probing() {
                new.context.log_error(format_args!(
                    "the device has no DAX; grainfs needs persistent memory in fsdax mode"
                ));
            }
            EINVAL
        })?;
        let engine = Filesystem::open(Pmem(region), !new.is_read_only())
            .map_err(|error| refuse(new.context, error))?;
        let description = Description {
            magic: engine::ioctl::STATFS_MAGIC,
            uuid: engine.superblock().uuid,
            max_file_size: MAX_FILE_SIZE,
            seconds: Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
        };
        Ok((Self { engine }, description))
    }

    fn root(sb: &SuperBlock) -> Result<ARef<Inode>> {
        inodes::load(sb, InodeNo::ROOT)
    }

    fn remount(sb: &SuperBlock, context: &MountContext, (): &(), read_only: bool) -> Result {
        sb.data().engine.set_writable(!read_only).map_err(|error| refuse(context, error))
    }

    fn options(_: &SuperBlock) -> &'static str {
        ",dax=always"
    }

    fn statistics(sb: &SuperBlock) -> Result<Statistics> {
        let space = call(sb, Filesystem::space)?;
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
        Counter::ALL.get(index).map_or(0, |&(counter, _)| self.engine.counter(counter))
    }

    fn background_step(sb: &SuperBlock) -> bool {
        // An orphan that fails is passed over. Only a lack of memory could come again and again.
        call(sb, Filesystem::recover_orphan).unwrap_or_else(|error| error != ENOMEM)
    }
}
