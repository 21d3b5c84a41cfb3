// SPDX-License-Identifier: GPL-2.0

//! The mount options of `grainfs fuse`.

use crate::text::escaped;
use anyhow::{bail, Context};
use fuser::{MountOption, SessionACL};
use grainfs_engine::{MoverOptions, Settings};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

/// What `-o` asks for.
pub struct MountOptions {
    pub is_read_only: bool,
    /// Whether the data device may be left out.
    pub is_degraded: bool,
    pub data_device: Option<PathBuf>,
    /// How long changes may wait for a sync of the devices, if the writes are to be ordered.
    pub commit: Option<Duration>,
    /// The method and the level for new files.
    pub(super) compression: Settings,
    pub(super) mover: Option<MoverOptions>,
    pub(super) inherits_groups: bool,
    pub(super) records_access: bool,
    pub(super) halts_at_damage: bool,
    /// Whether owners and modes are enforced. That means nothing to a user who is alone in the
    /// mount, and who can change the image in any way without it.
    pub(super) checks_permissions: bool,
    pub(super) users: SessionACL,
    allows_devices: bool,
    allows_setuid: bool,
    allows_programs: bool,
}

impl MountOptions {
    /// Reads `lists`, each of which has options with commas between them. A later option wins.
    pub fn parse(lists: &[OsString]) -> anyhow::Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        let mut options = Self {
            is_read_only: false,
            is_degraded: false,
            data_device: None,
            commit: None,
            compression: Settings::default(),
            mover: None,
            inherits_groups: false,
            records_access: true,
            halts_at_damage: true,
            checks_permissions: is_root,
            users: if is_root {
                SessionACL::All
            } else {
                SessionACL::Owner
            },
            allows_devices: false,
            allows_setuid: false,
            allows_programs: true,
        };
        let all = lists
            .iter()
            .flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
        for option in all.filter(|option| !option.is_empty()) {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            options
                .apply(parts.next().unwrap_or_default(), parts.next())
                .with_context(|| format!("option \"{}\"", escaped(option)))?;
        }
        Ok(options)
    }

    fn apply(&mut self, key: &[u8], value: Option<&[u8]>) -> anyhow::Result<()> {
        match (key, value) {
            (b"ro" | b"rw", None) => self.is_read_only = key == b"ro",
            (b"degraded", None) => self.is_degraded = true,
            (b"datadev", Some(path @ [_, ..])) => {
                self.data_device = Some(OsStr::from_bytes(path).into())
            }
            (b"datadev", _) => bail!("it takes the path of the data device"),
            (b"commit", seconds) => {
                let seconds = String::from_utf8_lossy(seconds.unwrap_or_default()).parse::<u32>();
                let seconds = seconds.ok().context("it takes a whole number of seconds")?;
                self.commit = Some(Duration::from_secs(seconds.into()));
            }
            (b"sync", None) => self.commit = Some(Duration::ZERO),
            (b"compress", method) => {
                let settings = Settings::default()
                    .with_method(method.unwrap_or(b"zstd"))
                    .ok();
                self.compression = settings.context(
                    "it takes none, lz4 or zstd, or zstd:LEVEL with a level from 1 to 19",
                )?
            }
            (b"mover", Some(pace @ (b"lazy" | b"eager"))) => {
                self.mover.get_or_insert_default().eager = pace == b"eager"
            }
            (b"mover", _) => bail!("it takes lazy or eager"),
            (b"groupwrites" | b"nogroupwrites", None) => {
                self.mover.get_or_insert_default().group_writes = key == b"groupwrites"
            }
            (b"errors", Some(reaction @ (b"remount-ro" | b"continue"))) => {
                self.halts_at_damage = reaction == b"remount-ro"
            }
            (b"errors", _) => bail!("it takes remount-ro or continue"),
            (b"grpid" | b"nogrpid", None) => self.inherits_groups = key == b"grpid",
            (b"atime" | b"relatime" | b"noatime", None) => self.records_access = key != b"noatime",
            (b"default_permissions", None) => self.checks_permissions = true,
            (b"allow_other", None) => {
                (self.users, self.checks_permissions) = (SessionACL::All, true)
            }
            (b"allow_root", None) => self.users = SessionACL::RootAndOwner,
            (b"dev" | b"nodev", None) => self.allows_devices = key == b"dev",
            (b"suid" | b"nosuid", None) => self.allows_setuid = key == b"suid",
            (b"exec" | b"noexec", None) => self.allows_programs = key == b"exec",
            // With `ro`, nothing is ever written, so `norecovery` is always in force.
            (b"defaults" | b"async" | b"acl" | b"user_xattr" | b"norecovery", None) => {}
            _ => bail!("it is unknown; \"grainfs fuse --help\" lists the options"),
        }
        Ok(())
    }

    /// The options that the kernel enforces.
    pub(super) fn for_the_kernel(&self) -> impl Iterator<Item = MountOption> {
        let either = |is_set, set, clear| if is_set { set } else { clear };
        let flags = [
            either(self.is_read_only, MountOption::RO, MountOption::RW),
            either(
                self.records_access,
                MountOption::Atime,
                MountOption::NoAtime,
            ),
            either(self.allows_devices, MountOption::Dev, MountOption::NoDev),
            either(self.allows_setuid, MountOption::Suid, MountOption::NoSuid),
            either(self.allows_programs, MountOption::Exec, MountOption::NoExec),
        ];
        let checks = self
            .checks_permissions
            .then_some(MountOption::DefaultPermissions);
        flags.into_iter().chain(checks)
    }
}
