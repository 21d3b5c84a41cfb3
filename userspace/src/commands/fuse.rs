// SPDX-License-Identifier: GPL-2.0

//! `grainfs fuse`.

use super::open::{claim, Access, DataOption, DegradedOption};
use crate::fuse::{self, MountOptions};
use crate::text::shown;
use anyhow::{bail, ensure, Context};
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

/// Mount an image or any device through FUSE, with neither the module nor root
#[derive(clap::Parser)]
#[command(
    override_usage = "grainfs fuse [OPTIONS] <IMAGE> <DIR>\n       grainfs fuse -u <DIR>",
    after_help = "It returns once the image is mounted. fusermount3 -u and umount unmount it too, but do not wait\n\
        until the image is closed. Other grainfs commands wait for that by themselves.\n\n\
        Options:\n  \
        ro                   never write to IMAGE\n  \
        datadev=DEV          the disk, the chip or the image behind IMAGE\n  \
        degraded             with ro: do without the data device; contents on it give EIO\n  \
        commit=SECONDS       survive a crash of this machine, and lose about so many seconds in it\n  \
        default_permissions  check owners and modes (the default for root)\n  \
        allow_other          let other users in, with those checks (the default for root)\n  \
        compress=METHOD, mover=PACE, nogroupwrites, grpid, errors=continue, noatime: see grainfs(5)\n  \
        suid, dev, noexec and their opposites: see mount(8); nosuid and nodev are the default\n\n\
        Examples:\n  grainfs fuse root.img mnt/\n  grainfs fuse -o ro,datadev=nand.img mram.img mnt/\n  grainfs fuse -u mnt/"
)]
pub struct Fuse {
    /// Mount options, with commas between them
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// Stay in the foreground until it is unmounted, and print what goes wrong meanwhile
    #[arg(short, long)]
    foreground: bool,
    /// Unmount DIR, and wait until its image is closed
    #[arg(short, long, value_name = "DIR", conflicts_with_all = ["options", "foreground", "datadev", "degraded", "image", "directory"])]
    unmount: Option<PathBuf>,
    /// Print one JSON object, with the process that serves the image
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: DataOption,
    #[command(flatten)]
    rescue: DegradedOption,
    /// An image file or a block device, which must not be in use
    #[arg(required_unless_present = "unmount")]
    image: Option<PathBuf>,
    /// The mount point
    #[arg(value_name = "DIR", required_unless_present = "unmount")]
    directory: Option<PathBuf>,
}

/// The variable that tells the command that it is the server which its parent waits for.
const IS_SERVER: &str = "GRAINFS_FUSE_SERVER";
/// What the server prints for its parent once the image is mounted.
const READY: &[u8] = b"mounted\n";

/// Tells the parent that the image is mounted, and lets go of its session, its working directory
/// and its output.
fn detach() -> anyhow::Result<()> {
    rustix::process::setsid()?;
    std::env::set_current_dir("/")?;
    let null = File::options().write(true).open("/dev/null")?;
    std::io::stdout().write_all(READY)?;
    rustix::stdio::dup2_stderr(&null)?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}

impl Fuse {
    pub fn subject(&self) -> &Path {
        let subject = self.unmount.as_ref().or(self.image.as_ref());
        subject.map_or(Path::new("fuse"), PathBuf::as_path)
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        match (&self.unmount, &self.image, &self.directory) {
            (Some(directory), ..) => self.report(&fuse::unmount(directory)?, directory, None)?,
            (_, Some(image), Some(directory)) if std::env::var_os(IS_SERVER).is_some() => {
                self.serve(image, directory, &detach)?
            }
            (_, Some(image), Some(directory)) if self.foreground => {
                let report = || self.report(image, directory, Some(std::process::id()));
                self.serve(image, directory, &report)?
            }
            (_, Some(image), Some(directory)) => return self.start_server(image, directory),
            _ => bail!("give an IMAGE and a DIR"),
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Runs this command again as a server in the background, and waits until it has mounted the
    /// image or has failed.
    fn start_server(&self, image: &Path, directory: &Path) -> anyhow::Result<ExitCode> {
        let mut server = Command::new(std::env::current_exe()?)
            .arg0("grainfs")
            .args(std::env::args_os().skip(1))
            .env(IS_SERVER, "1")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start the server")?;
        let mut answer = Vec::new();
        if let Some(mut output) = server.stdout.take() {
            output.read_to_end(&mut answer)?;
        }
        if answer == READY {
            self.report(image, directory, Some(server.id()))?;
            return Ok(ExitCode::SUCCESS);
        }
        match server.wait()? {
            // The server has printed its error.
            status if status.code() == Some(1) => Ok(ExitCode::FAILURE),
            status => bail!("the server has ended before the mount, with {status}"),
        }
    }

    fn serve(
        &self,
        image: &Path,
        directory: &Path,
        mounted: &dyn Fn() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut options = MountOptions::parse(&self.options)?;
        options.is_read_only |= self.rescue.degraded;
        let rescue = DegradedOption {
            degraded: options.is_degraded || self.rescue.degraded,
        };
        ensure!(
            options.is_read_only || !rescue.degraded,
            "a degraded filesystem cannot be written; use -o ro,degraded"
        );
        let mount_point = fuse::check_mount_point(directory).with_context(|| shown(directory))?;
        fuse::check_installation()?;
        let data = DataOption {
            datadev: options.data_device.take().or(self.data.datadev.clone()),
        };
        let image = image.canonicalize().context("cannot open it")?;
        // Unlike an image file, a device is often the only copy of its files.
        if !image.is_file() {
            options.commit.get_or_insert(Duration::ZERO);
        }
        let access = match options.commit {
            _ if options.is_read_only => Access::Read,
            Some(_) => Access::WriteOrdered,
            None => Access::WriteCached,
        };
        let filesystem = claim(&image, &data, access)?;
        rescue.require(&data, filesystem.superblock())?;
        fuse::serve(filesystem, &image, &mount_point, options, mounted)
    }

    fn report(&self, image: &Path, directory: &Path, server: Option<u32>) -> anyhow::Result<()> {
        if self.json {
            super::print_json(&serde_json::json!({
                "image": image.to_string_lossy(),
                "mount_point": directory.to_string_lossy(),
                "pid": server,
            }))?;
        }
        Ok(())
    }
}
