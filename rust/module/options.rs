// SPDX-License-Identifier: GPL-2.0

//! The mount options.

#![forbid(unsafe_code)]

use crate::data_device::Device;
use crate::durability::MOST_SECONDS;
use crate::errors::Reaction;
use crate::quotas::is_stand_in;
use crate::Grainfs;
use core::fmt::Arguments;
use core::sync::atomic::Ordering::Relaxed;
use engine::{Compression, Level, MoverOptions, Policy, Settings};
use kernel::str::CString;
use vfs::prelude::*;
use vfs::MountContext;

/// The options that a mount or a remount was given. A remount keeps the other options as they are.
#[derive(Default)]
pub(crate) struct Options {
    pub(crate) no_recovery: bool,
    pub(crate) degraded: bool,
    /// Whether to enforce the quotas of users, of groups and of projects.
    pub(crate) quotas: [Option<bool>; 3],
    pub(crate) errors: Option<Reaction>,
    pub(crate) data_path: Option<CString>,
    eager: Option<bool>,
    group_writes: Option<bool>,
    /// The method and the level of `compress=`.
    compression: Option<Settings>,
    inherits_groups: Option<bool>,
    discard: bool,
    /// The seconds of `commit=`, where 0 stands for durability on return.
    pub(crate) commit: Option<u32>,
}

fn c_string(bytes: &[u8]) -> Result<CString> {
    let mut terminated = KVec::new();
    terminated.extend_from_slice(bytes, GFP_KERNEL)?;
    terminated.push(0, GFP_KERNEL)?;
    Ok(CStr::from_bytes_with_nul(&terminated)
        .map_err(|_| EINVAL)?
        .try_into()?)
}

/// Parses the value of `commit=`.
fn seconds(text: &[u8]) -> Option<u32> {
    let seconds = core::str::from_utf8(text).ok()?.parse().ok()?;
    (seconds <= MOST_SECONDS).then_some(seconds)
}

impl Options {
    pub(crate) fn parse(
        &mut self,
        context: &MountContext,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        let refuse = |message: Arguments<'_>| {
            context.log_error(message);
            Err(EINVAL)
        };
        match (key, value) {
            // A file's DAX flag is only advice, so using DAX for every file satisfies "inode".
            (b"dax", None | Some(b"always" | b"inode")) | (b"acl" | b"user_xattr", None) => {}
            (b"dax", Some(other)) => {
                return refuse(format_args!(
                    "\"dax={}\" is not possible: DAX is always on",
                    other.escape_ascii()
                ))
            }
            // This is a state that `/proc/mounts` shows, and `mount -o remount` passes it back.
            (b"emergency_ro", None) => {}
            (b"errors", value) => match value.and_then(Reaction::named) {
                None => {
                    return refuse(format_args!(
                        "\"errors\" takes remount-ro, continue or panic"
                    ))
                }
                reaction => self.errors = reaction,
            },
            (b"norecovery", None) => self.no_recovery = true,
            (b"degraded", None) => self.degraded = true,
            (b"quota" | b"usrquota" | b"grpquota", Some(file)) if !is_stand_in(file) => {
                return refuse(format_args!(
                    "\"{}\" takes no file: grainfs keeps its quotas itself",
                    key.escape_ascii()
                ))
            }
            (b"quota" | b"usrquota", _) | (b"uquota", None) => self.quotas[0] = Some(true),
            (b"grpquota", _) | (b"gquota", None) => self.quotas[1] = Some(true),
            (b"prjquota" | b"pquota", None) => self.quotas[2] = Some(true),
            (b"noquota", None) => self.quotas = [Some(false); 3],
            (b"datadev", Some(path @ [_, ..])) => self.data_path = Some(c_string(path)?),
            (b"datadev", _) => {
                return refuse(format_args!(
                    "\"datadev\" takes the path of a block device or a chip"
                ))
            }
            (b"mover", Some(pace @ (b"lazy" | b"eager"))) => self.eager = Some(pace == b"eager"),
            (b"mover", _) => return refuse(format_args!("\"mover\" takes lazy or eager")),
            (b"groupwrites" | b"nogroupwrites", None) => {
                self.group_writes = Some(key == b"groupwrites")
            }
            // Btrfs accepts "no".
            (b"compress", Some(no)) if no.eq_ignore_ascii_case(b"no") => {
                self.compression = Some(Settings::default())
            }
            (b"compress", value) => match Settings::default().with_method(value.unwrap_or(b"zstd")) {
                Ok(settings) => self.compression = Some(settings),
                Err(_) => {
                    return refuse(format_args!(
                        "\"compress\" takes none, lz4 or zstd, or zstd:LEVEL with a level from 1 to 19"
                    ))
                }
            },
            (b"grpid" | b"bsdgroups", None) => self.inherits_groups = Some(true),
            (b"nogrpid" | b"sysvgroups", None) => self.inherits_groups = Some(false),
            (b"discard" | b"nodiscard", None) => self.discard = key == b"discard",
            (b"discard", Some(b"sync" | b"async")) => self.discard = true,
            (b"commit", value) => match value.and_then(seconds) {
                None => {
                    return refuse(format_args!(
                        "\"commit\" takes a number of seconds up to {MOST_SECONDS}, or 0 for durability on return"
                    ))
                }
                seconds => self.commit = seconds,
            },
            // Fences are never left out: what is promised to be durable is.
            (b"barrier", None | Some(b"0" | b"1")) | (b"nobarrier", None) => {}
            _ => return refuse(format_args!("unknown option \"{}\"", key.escape_ascii())),
        }
        Ok(())
    }

    /// Fails if an option of the mover is given, and `has_data_device` is not true.
    pub(crate) fn check_mover(&self, context: &MountContext, has_data_device: bool) -> Result {
        if !has_data_device && self.eager.or(self.group_writes).is_some() {
            context.log_error(format_args!("the options of the mover need a data device"));
            return Err(EINVAL);
        }
        Ok(())
    }

    /// Fails if compression is asked for, and the filesystem `this` was made without that feature.
    pub(crate) fn check_compression(&self, context: &MountContext, this: &Grainfs) -> Result {
        let policy = self.compression.unwrap_or_default().policy;
        if !policy.is_possible(this.engine().superblock().features) {
            context.log_error(format_args!(
                "it was made without compression; leave \"compress\" out"
            ));
            return Err(EINVAL);
        }
        Ok(())
    }

    /// Applies the options that can change at any time to the mount `this`. The caller has checked
    /// the options.
    pub(crate) fn apply(&self, context: &MountContext, this: &Grainfs) {
        if self.discard && this.with_data_device(Device::can_discard) == Some(true) {
            context.log_warning(format_args!(
                "\"discard\" has no effect; run fstrim to discard free space"
            ));
        }
        if let Some(Settings { policy, level }) = self.compression {
            _ = this
                .engine()
                .set_default_compression_at(policy.compress, level);
        }
        if let Some(inherits) = self.inherits_groups {
            this.inherits_groups.store(inherits, Relaxed);
        }
        this.set_reaction(self.errors.unwrap_or(this.reaction()));
        let engine = this.engine();
        if let Some(MoverOptions {
            eager,
            group_writes,
        }) = engine.mover_options()
        {
            let (eager, group_writes) = (
                self.eager.unwrap_or(eager),
                self.group_writes.unwrap_or(group_writes),
            );
            _ = engine.set_mover_options(MoverOptions {
                eager,
                group_writes,
            });
        }
    }
}

/// Writes `number`, which is not 0, in decimal to the end of `room`, which is zeroed.
fn decimal(mut number: u32, room: &mut [u8; 11]) -> Option<&CStr> {
    let mut start = room.len() - 1;
    while number > 0 {
        start -= 1;
        *room.get_mut(start)? = b'0' + (number % 10) as u8;
        number /= 10;
    }
    CStr::from_bytes_with_nul(room.get(start..)?).ok()
}

/// Writes the value of `compress=` for `method` and `level` to `room`, which has only zeros.
fn method_text(method: Compression, level: Level, room: &mut [u8]) -> Option<&CStr> {
    let policy = Policy {
        compress: method,
        ..Policy::default()
    };
    let (_, name) = policy.settings().find(|&(key, _)| key == "compress")?;
    let pieces = [name, Settings { policy, level }.level_suffix()];
    let value = pieces.into_iter().flat_map(str::bytes);
    (room.iter_mut().zip(value)).for_each(|(to, from)| *to = from);
    CStr::from_bytes_until_nul(room).ok()
}

/// See [`vfs::FileSystem::show_options`].
pub(crate) fn show(this: &Grainfs, mut show: impl FnMut(&CStr, Option<&CStr>)) {
    let engine = this.engine();
    let data_device = engine.store().data().and_then(|data| data.device());
    let data_path = data_device.map(|device| &*device.path);
    let mover = engine.mover_options().unwrap_or_default();
    let method = engine.default_compression();
    let mut text = [0; 8];
    let method_name = method_text(method, engine.default_level(), &mut text);
    let mut digits = [0; 11];
    let interval = this
        .durability
        .interval()
        .and_then(|it| decimal(it.get(), &mut digits));
    let options = [
        (true, c"dax", Some(c"always")),
        (data_path.is_some(), c"datadev", data_path),
        (engine.is_degraded(), c"degraded", None),
        (mover.eager, c"mover", Some(c"eager")),
        (!mover.group_writes, c"nogroupwrites", None),
        (method != Compression::None, c"compress", method_name),
        (this.inherits_groups.load(Relaxed), c"grpid", None),
        (interval.is_some(), c"commit", interval),
        (this.no_recovery, c"norecovery", None),
        (
            this.reaction() != Reaction::default(),
            c"errors",
            Some(this.reaction().name()),
        ),
        (engine.is_halted(), c"emergency_ro", None),
    ];
    options
        .into_iter()
        .filter(|&(is_set, ..)| is_set)
        .for_each(|(_, name, value)| show(name, value));
    this.quotas
        .options()
        .for_each(|(name, value)| show(name, value));
}
