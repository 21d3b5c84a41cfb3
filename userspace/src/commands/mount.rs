// SPDX-License-Identifier: GPL-2.0

//! `mount.grainfs`.

use super::device::resume_replacement;
use crate::claim::{await_closing, GRACE};
use crate::dax;
use crate::discovery::Owner;
use crate::text::shown;
use anyhow::{bail, ensure, Context};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

/// The exit code of mount(8) for a failure.
pub const FAILED: u8 = 32;
/// How long to wait for the data device. At boot, a disk can appear later than the persistent
/// memory.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(250);

/// Mount a grainfs filesystem, and find its data device by its label
#[derive(clap::Parser)]
#[command(
    after_help = "mount(8) runs this. It waits up to ten seconds for a data device that is \
    not named.\n\
    After a writable mount, it lets an unfinished \"grainfs device replace\" go on in the \
    background.\n\n\
    Options, besides those of mount(8):\n  \
    datadev=DEV        the block device or the chip behind DEVICE\n  \
    degraded           with ro: do without the data device if it cannot be found\n  \
    errors=REACTION    at damaged metadata: remount-ro (the default), continue or panic\n  \
    norecovery         with ro: never write to DEVICE, not even after a crash\n  \
    mover=PACE         lazy (the default), or eager to send all contents out at once\n  \
    nogroupwrites      lay no fragments side by side on a disk\n  \
    usrquota, grpquota, prjquota\n                     enforce the limits of users, groups \
    or projects\n  \
    dax                accepted, and always on\n\n\
    Examples:\n  mount -t grainfs /dev/pmem0 /mnt\n  mount -t grainfs -o errors=panic LABEL=fast /mnt"
)]
pub struct Mount {
    /// Mount options, with commas between them
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// Do all but the system call
    #[arg(short)]
    fake: bool,
    /// Leave the table of mounts in /run alone
    #[arg(short)]
    no_table: bool,
    /// Ignored
    #[arg(short)]
    sloppy: bool,
    /// Say what is being done
    #[arg(short)]
    verbose: bool,
    /// Mount it in this namespace
    #[arg(short = 'N', value_name = "NAMESPACE")]
    namespace: Option<OsString>,
    /// A block device with DAX
    pub device: PathBuf,
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Mount {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        await_closing(&self.device, GRACE);
        let mut mount = Command::new("mount");
        let flags = [
            (true, "-i"),
            (self.fake, "-f"),
            (self.no_table, "-n"),
            (self.verbose, "-v"),
        ];
        mount.args(
            flags
                .into_iter()
                .filter(|&(given, _)| given)
                .map(|(_, flag)| flag),
        );
        mount.args(
            self.namespace
                .iter()
                .flat_map(|namespace| ["-N".as_ref(), &**namespace]),
        );
        if dax::is_loop_device(&self.device) {
            bail!("a loop device has no DAX; mount the image with \"grainfs fuse IMAGE DIR\"");
        }
        // A user other than root can only ask for what /etc/fstab says, so mount(8) then gets only
        // the mount point.
        if rustix::process::getuid().is_root() || !self.has_option(b"user") {
            let options = self.options.iter().cloned().chain(self.data_option()?);
            mount
                .args(["-t", "grainfs"])
                .args(options.flat_map(|it| ["-o".into(), it]));
            mount.arg("--source").arg(&self.device);
        }
        let status = mount.arg("--target").arg(&self.directory).status();
        let code = status.context("cannot run mount")?.code();
        if code == Some(0) && !self.fake && self.namespace.is_none() {
            // The filesystem is mounted and serves, whatever becomes of the replacement.
            if let Err(error) = resume_replacement(&self.directory) {
                self.warn(&error);
            }
        }
        Ok(code
            .and_then(|code| code.try_into().ok())
            .unwrap_or(FAILED)
            .into())
    }

    fn warn(&self, error: &anyhow::Error) {
        eprintln!("mount.grainfs: {}: warning: {error:#}", shown(&self.device));
    }

    fn has_option(&self, start: &[u8]) -> bool {
        let mut all = self
            .options
            .iter()
            .flat_map(|it| it.as_bytes().split(|&byte| byte == b','));
        all.any(|option| option.starts_with(start))
    }

    /// Finds the data device and returns a `datadev=` option for it, if the filesystem needs one
    /// and none was given. Every other problem is left for the kernel to report.
    fn data_option(&self) -> anyhow::Result<Option<OsString>> {
        if self.has_option(b"datadev=") || self.has_option(b"remount") {
            return Ok(None);
        }
        let owner = Owner::peek(&self.device).ok();
        let Some(owner) = owner.filter(|owner| owner.superblock().data().is_some()) else {
            return Ok(None);
        };
        let path = match self.has_option(b"degraded") {
            true => usable_data_device(&owner)
                .inspect_err(|error| self.warn(error))
                .unwrap_or(None),
            false => Some(await_data_device(&owner)?),
        };
        let Some(path) = path else {
            return Ok(None);
        };
        let path = path.to_str().filter(|path| !path.contains([',', '"']));
        ensure!(
            path.is_some(),
            "its data device has a name that no option can hold"
        );
        Ok(path.map(|path| format!("datadev={path}").into()))
    }
}

/// Looks once for the data device of `owner`. Fails if it finds one that a mount would refuse.
fn usable_data_device(owner: &Owner) -> anyhow::Result<Option<PathBuf>> {
    let found = owner.find_data_device()?;
    if let Some(path) = &found {
        owner
            .check_data_device(path)
            .context("doing without the data device")?;
    }
    Ok(found)
}

/// Waits for the data device of `owner` to appear.
fn await_data_device(owner: &Owner) -> anyhow::Result<PathBuf> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(path) = owner.find_data_device()? {
            return Ok(path);
        }
        std::thread::sleep(PAUSE);
    }
    bail!(
        "no device is labelled as the data device of {}; attach it, or use -o datadev=DEV, or if \
        it is gone, -o ro,degraded",
        uuid::Uuid::from_bytes(owner.superblock().uuid)
    )
}
