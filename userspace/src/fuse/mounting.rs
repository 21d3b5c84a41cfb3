// SPDX-License-Identifier: GPL-2.0

//! What a FUSE mount needs of the machine, and how it is ended.

use crate::claim::{await_closing, PATIENCE};
use crate::mount_table::mounted_at;
use anyhow::{bail, ensure, Context};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

const DEVICE: &str = "/dev/fuse";
const NO_HELPER: &str =
    "fusermount3 is missing, and only root can do without it; install the package fuse3";

/// Runs the set-user-ID program that mounts and unmounts for a user other than root.
fn run_helper(arguments: &[&std::ffi::OsStr]) -> anyhow::Result<std::process::Output> {
    // These are the places in which the fuser crate looks for it.
    let known = [
        "fusermount3",
        "fusermount",
        "/bin/fusermount3",
        "/bin/fusermount",
    ];
    let programs = match std::env::var_os("FUSERMOUNT_PATH") {
        Some(chosen) => vec![chosen],
        None => known.map(Into::into).to_vec(),
    };
    let run = |program| Command::new(program).args(arguments).output().ok();
    programs.into_iter().find_map(run).context(NO_HELPER)
}

/// Fails, with what to do about it, if this user cannot mount through FUSE on this machine.
pub fn check_installation() -> anyhow::Result<()> {
    if let Err(error) = File::options().read(true).write(true).open(DEVICE) {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => {
                "install the package fuse3, or have root run \"chmod 666 /dev/fuse\""
            }
            _ => "install the package fuse3 and run \"modprobe fuse\", or start the container with --device /dev/fuse",
        };
        bail!("cannot open {DEVICE}: {error}; {remedy}. \"grainfs ls\", \"cat\", \"put\" and \"rm\" work without it");
    }
    if !rustix::process::geteuid().is_root() {
        run_helper(&["--version".as_ref()])?;
    }
    Ok(())
}

/// Returns the absolute path of `directory`, if it can be a mount point.
pub fn check_mount_point(directory: &Path) -> anyhow::Result<PathBuf> {
    match std::fs::metadata(directory) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTCONN) => {
            bail!("its last server has died; unmount it with \"grainfs fuse -u\" first")
        }
        found => ensure!(found?.is_dir(), "the mount point is not a directory"),
    }
    Ok(directory.canonicalize()?)
}

/// Has the kernel write the mapped pages of the mount at `directory`, and the server sync its
/// image. A mount whose server has died has nothing to sync.
pub(super) fn sync(directory: &Path) -> std::io::Result<()> {
    let Ok(root) = File::open(directory) else {
        return Ok(());
    };
    rustix::fs::syncfs(&root)?;
    root.sync_all()
}

/// Takes the mount at `directory` away. Unless `is_lazy`, that fails while it is in use.
pub(super) fn detach(directory: &Path, is_lazy: bool) -> anyhow::Result<()> {
    let (flags, option) = match is_lazy {
        true => (UnmountFlags::DETACH, "-uz"),
        false => (UnmountFlags::empty(), "-u"),
    };
    match rustix::mount::unmount(directory, flags) {
        Err(Errno::PERM) => {}
        outcome => return outcome.context("cannot unmount it"),
    }
    let output = run_helper(&[option.as_ref(), "--".as_ref(), directory.as_ref()])?;
    let said = crate::text::escaped(output.stderr.trim_ascii());
    ensure!(output.status.success(), "{said}");
    Ok(())
}

/// Unmounts the image at `directory`, waits until it is closed, and returns its path.
pub fn unmount(directory: &Path) -> anyhow::Result<PathBuf> {
    // The mount point of a server that has died cannot be examined, but its parent can.
    let directory = directory.canonicalize().or_else(|error| {
        let whole = std::path::absolute(directory)?;
        let (parent, name) = whole.parent().zip(whole.file_name()).ok_or(error)?;
        parent.canonicalize().map(|parent| parent.join(name))
    })?;
    let image = mounted_at(&directory)
        .and_then(|mount| mount.image)
        .context("\"grainfs fuse\" has mounted nothing there")?;
    // After the unmount, the server has nobody to tell of a failure.
    let synced = sync(&directory);
    detach(&directory, false)?;
    ensure!(
        await_closing(&image, PATIENCE),
        "it is unmounted, but its image is still open"
    );
    synced.context(
        "it is unmounted, but has met damage or an error; run fsck.grainfs on its image",
    )?;
    Ok(image)
}
