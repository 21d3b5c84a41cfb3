// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the operations on the filesystem as a whole.

#![forbid(unsafe_code)]

use crate::convert::errno;
use crate::errors::{Reaction, Setting};
use crate::files::{pack, Tail};
use crate::platform::Pmem;
use crate::{call, inodes, Grainfs, Inode, SuperBlock};
use engine::format::{MAX_FILE_SIZE, MAX_NAME};
use engine::{Counter, Filesystem, InodeNo, Recovered, Refusal, Timestamp};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use vfs::{Description, MountContext, NewSuperBlock, Statistics};

/// The mount options.
#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    no_recovery: bool,
    errors: Option<Reaction>,
}

fn refuse(context: &MountContext, error: engine::Error) -> Error {
    if !(context.is_probing() && error == engine::Error::Refused(Refusal::NotGrainfs)) {
        context.log_error(format_args!("{error}"));
    }
    errno(error)
}

impl vfs::FileSystem for Grainfs {
    const NAME: &'static CStr = c"grainfs";
    const INODE_CACHE: &'static CStr = c"grainfs_inode_cache";

    type Options = Options;
    type InodeData = Tail;

    fn parse_option(
        context: &MountContext,
        options: &mut Options,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        match (key, value) {
            // A file's DAX flag is advice, so "inode" is met by DAX for all.
            (b"dax", None | Some(b"always" | b"inode")) | (b"acl" | b"user_xattr", None) => {
                return Ok(())
            }
            // It is only a state, which `mount -o remount` hands back.
            (b"emergency_ro", None) => return Ok(()),
            (b"errors", value) => {
                options.errors = value.and_then(Reaction::named);
                if options.errors.is_some() {
                    return Ok(());
                }
                context.log_error(format_args!("\"errors\" takes remount-ro, continue or panic"));
            }
            (b"norecovery", None) => {
                options.no_recovery = true;
                return Ok(());
            }
            (b"dax", Some(other)) => context.log_error(format_args!(
                "\"dax={}\" is not possible: DAX is always on",
                other.escape_ascii()
            )),
            _ => context.log_error(format_args!("unknown option \"{}\"", key.escape_ascii())),
        }
        Err(EINVAL)
    }

    fn mount(new: &NewSuperBlock<'_>, &options: &Options) -> Result<(Self, Description)> {
        if options.no_recovery && !new.is_read_only() {
            new.context.log_error(format_args!("\"norecovery\" needs a read-only mount"));
            return Err(EINVAL);
        }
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
        let medium = Pmem { region: region.clone(), protected: options.no_recovery };
        let engine = Filesystem::open(medium, !new.is_read_only())
            .map_err(|error| refuse(new.context, error))?;
        let description = Description {
            magic: engine::ioctl::STATFS_MAGIC,
            uuid: engine.superblock().uuid,
            max_file_size: MAX_FILE_SIZE,
            seconds: Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
            region,
        };
        let this = Self { engine, no_recovery: options.no_recovery, errors: Setting::default() };
        this.set_reaction(options.errors.unwrap_or_default());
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
        sb.data().engine.set_writable(!read_only).map_err(|error| refuse(context, error))?;
        sb.data().set_reaction(options.errors.unwrap_or(sb.data().reaction()));
        Ok(())
    }

    fn show_options(sb: &SuperBlock, mut show: impl FnMut(&str)) {
        let this = sb.data();
        show(",dax=always");
        if this.no_recovery {
            show(",norecovery");
        }
        if this.reaction() != Reaction::default() {
            show(",errors=");
            show(this.reaction().name());
        }
        if this.engine.is_halted() {
            show(",emergency_ro");
        }
    }

    fn check(sb: &SuperBlock) -> Result {
        call(sb, Filesystem::check_running)
    }

    fn shut_down(sb: &SuperBlock) {
        sb.data().engine.shut_down();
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
        match sb.thawed(|| call(sb, Filesystem::recover_orphan)) {
            Ok(Recovered::Unpacked { file, generation }) => {
                // It may have been mapped again by now, which only its inode in memory knows.
                _ = inodes::load(sb, file, Some(generation)).map(|inode| pack(&inode));
                true
            }
            Ok(recovered) => recovered != Recovered::Nothing,
            // An orphan that fails is passed over. Only a lack of memory could come again and again.
            Err(error) => error != ENOMEM,
        }
    }
}
