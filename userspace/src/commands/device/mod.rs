// SPDX-License-Identifier: GPL-2.0

//! `grainfs device`.

mod candidate;
mod steps;

use super::mount_point::MountPoint;
use crate::discovery::{block_node, Owner, Role};
use crate::text::{shell_word, shown};
use anyhow::{anyhow, bail, ensure, Context};
use candidate::Candidate;
use grainfs_engine::ioctl::{DeviceRequest, Status};
use grainfs_engine::DeviceChange;
use rustix::fs::StatVfsMountFlags;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use steps::{request, take_steps};

/// Add, replace or remove the data device of a mounted filesystem
#[derive(clap::Subcommand)]
#[command(
    after_help = "The filesystem stays in use meanwhile. Ctrl-C pauses a replacement or a \
        removal, and the same\n\
        command goes on with it. A command whose work is done already succeeds.\n\n\
        Examples:\n  grainfs device add /mnt /dev/sdb\n  grainfs device replace /mnt /dev/sdc\n  \
        grainfs device remove --background /mnt"
)]
pub enum DeviceCommand {
    /// Put a disk or a chip behind a filesystem that has none
    Add {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        new: NewDevice,
    },
    /// Copy the data device to another of the same kind and at least its size, and switch to that
    Replace {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        new: NewDevice,
        #[command(flatten)]
        pace: Pace,
    },
    /// Bring all contents back into the persistent memory, and give the data device up
    Remove {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        pace: Pace,
    },
    /// Give up an unfinished replacement or removal, and keep the present data device
    Cancel {
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub struct Common {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// A mount point
    #[arg(value_name = "MOUNT")]
    mount_point: PathBuf,
}

#[derive(clap::Args)]
pub struct NewDevice {
    /// Overwrite DEV even if it holds a filesystem or other data
    #[arg(short, long)]
    force: bool,
    /// A block device or a chip
    #[arg(value_name = "DEV")]
    path: PathBuf,
}

#[derive(clap::Args)]
pub struct Pace {
    /// Return once it has begun, and let the kernel go on. "grainfs status" shows how far it is
    #[arg(long)]
    background: bool,
}

/// What a command has come to.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Done,
    /// There was nothing to do.
    AlreadyDone,
    /// The kernel is going on with the change.
    InBackground,
}

/// Reads the superblock of the filesystem at `point` from its device. The ioctls do not tell the
/// serial number of the data device.
fn owner_of(point: &MountPoint) -> anyhow::Result<Owner> {
    let number = rustix::fs::fstat(&point.mount)?.st_dev;
    let path = block_node(number).unwrap_or_else(|| point.entry.source.clone());
    Owner::peek(&path).with_context(|| format!("cannot read its device {}", shown(&path)))
}

fn present_change(point: &MountPoint) -> anyhow::Result<Option<DeviceChange>> {
    Ok(DeviceChange::numbered(point.status()?.device_change))
}

/// Fails because another `change` has begun.
fn refuse_during<T>(change: DeviceChange, point: &MountPoint) -> anyhow::Result<T> {
    let (what, command) = match change {
        DeviceChange::Replacement => ("a replacement by another device", "replace"),
        DeviceChange::Removal => ("a removal", "remove"),
    };
    bail!(
        "{what} has begun; complete it with \"grainfs device {command}\", or give it up with \
        \"grainfs device cancel {}\"",
        shell_word(point.path.as_os_str())
    )
}

fn add(point: &MountPoint, new: &NewDevice) -> anyhow::Result<Outcome> {
    let owner = owner_of(point)?;
    let candidate = Candidate::examine(&new.path, &owner)?;
    candidate.refuse_loop_on(point)?;
    if let Some(change @ DeviceChange::Removal) = present_change(point)? {
        return refuse_during(change, point);
    }
    if candidate.is_data_device_of(point) {
        return Ok(Outcome::AlreadyDone);
    }
    ensure!(
        owner.superblock().data().is_none(),
        "it has a data device, and can have only one; use \"grainfs device replace\""
    );
    candidate.prepare(None, new.force)?;
    request(point, DeviceRequest::ADD, Some(candidate.path()))?;
    Ok(Outcome::Done)
}

fn replace(point: &MountPoint, new: &NewDevice, pace: &Pace) -> anyhow::Result<Outcome> {
    // The change is read first, so that one which the kernel completes meanwhile shows as done.
    let (change, owner) = (present_change(point)?, owner_of(point)?);
    let geometry = owner.superblock().data();
    ensure!(
        geometry.is_some(),
        "it has no data device; use \"grainfs device add\""
    );
    let candidate = Candidate::examine(&new.path, &owner)?;
    candidate.refuse_loop_on(point)?;
    match change {
        // The kernel may have the device open, so it is the kernel that checks it.
        Some(DeviceChange::Replacement) if candidate.role() == Some(Role::Replacement) => {}
        Some(change) if present_change(point)?.is_some() => return refuse_during(change, point),
        _ if candidate.is_data_device_of(point) => return Ok(Outcome::AlreadyDone),
        _ => candidate.prepare(geometry, new.force)?,
    }
    request(point, DeviceRequest::REPLACE, Some(candidate.path()))?;
    let outcome = pace.go_on(point, "Copying")?;
    ensure!(
        outcome != Outcome::Done
            || Candidate::examine(&new.path, &owner_of(point)?)?.role() == Some(Role::Current),
        "the replacement has been cancelled, and the old device still serves; see the kernel's log"
    );
    Ok(outcome)
}

fn remove(point: &MountPoint, pace: &Pace) -> anyhow::Result<Outcome> {
    let has_data_device = || anyhow::Ok(point.mount.data_info()?.total > 0);
    if let Some(change @ DeviceChange::Replacement) = present_change(point)? {
        return refuse_during(change, point);
    }
    if !has_data_device()? {
        return Ok(Outcome::AlreadyDone);
    }
    request(point, DeviceRequest::REMOVE, None)?;
    let outcome = pace.go_on(point, "Bringing back")?;
    ensure!(
        outcome != Outcome::Done || !has_data_device()?,
        "the removal has been cancelled, and the data device still serves"
    );
    Ok(outcome)
}

fn cancel(point: &MountPoint) -> anyhow::Result<Outcome> {
    if present_change(point)?.is_none() {
        return Ok(Outcome::AlreadyDone);
    }
    request(point, DeviceRequest::CANCEL, None).map(|()| Outcome::Done)
}

impl Pace {
    /// Takes the steps of the change that has begun until it has ended, or leaves them to the
    /// kernel. `activity` names them in the progress.
    fn go_on(&self, point: &MountPoint, activity: &'static str) -> anyhow::Result<Outcome> {
        match self.background {
            true => request(point, DeviceRequest::DETACH, None).map(|()| Outcome::InBackground),
            false => take_steps(point, activity).map(|()| Outcome::Done),
        }
    }
}

/// Lets the kernel go on with an unfinished replacement, if the filesystem that has just been
/// mounted at `directory` has one and is writable. An error says how to go on by hand.
pub(super) fn resume_replacement(directory: &Path) -> anyhow::Result<()> {
    let Ok(point) = MountPoint::open(directory) else {
        return Ok(());
    };
    let is_replacing = |status: Status| status.device_change == DeviceChange::Replacement as u32;
    let flags = rustix::fs::fstatvfs(&point.mount)?.f_flag;
    if flags.contains(StatVfsMountFlags::RDONLY) || !point.status().is_ok_and(is_replacing) {
        return Ok(());
    }
    let resume = || {
        let found = owner_of(&point)?.find_replacement();
        let path = found.context("its new device cannot be found")?;
        request(&point, DeviceRequest::REPLACE, Some(&path))?;
        request(&point, DeviceRequest::DETACH, None)
    };
    let word = shell_word(point.path.as_os_str());
    resume().map_err(|error| {
        anyhow!(
            "a replacement of the data device is paused: {error:#}; go on with \"grainfs device \
            replace {word} DEV\", or give it up with \"grainfs device cancel {word}\""
        )
    })
}

impl DeviceCommand {
    fn common(&self) -> &Common {
        match self {
            Self::Add { common, .. }
            | Self::Replace { common, .. }
            | Self::Remove { common, .. }
            | Self::Cancel { common } => common,
        }
    }

    /// The device that is to become the data device.
    fn new_device(&self) -> Option<&Path> {
        match self {
            Self::Add { new, .. } | Self::Replace { new, .. } => Some(&new.path),
            Self::Remove { .. } | Self::Cancel { .. } => None,
        }
    }

    pub fn subject(&self) -> &Path {
        &self.common().mount_point
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let point = MountPoint::open(self.subject())?;
        point.check_changeable()?;
        let outcome = match self {
            Self::Add { new, .. } => add(&point, new),
            Self::Replace { new, pace, .. } => replace(&point, new, pace),
            Self::Remove { pace, .. } => remove(&point, pace),
            Self::Cancel { .. } => cancel(&point),
        }?;
        if self.common().json {
            return super::print_json(&serde_json::json!({
                "outcome": outcome,
                "new_device": self.new_device().map(Path::to_string_lossy),
                "left_bytes": point.status()?.left_to_change,
                "reminder": self.reminder(outcome),
            }));
        }
        let mut out = std::io::stdout().lock();
        writeln!(out, "{}: {}", shown(self.subject()), self.summary(outcome))?;
        if let Some(reminder) = self.reminder(outcome) {
            writeln!(out, "{reminder}")?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn summary(&self, outcome: Outcome) -> String {
        let text = match (self, self.new_device().map(shown), outcome) {
            (.., Outcome::InBackground) => {
                "the kernel goes on; \"grainfs status\" shows how far it is"
            }
            (_, Some(new), Outcome::Done) => return format!("{new} is now its data device"),
            (_, Some(new), _) => return format!("{new} is already its data device"),
            (Self::Remove { .. }, _, Outcome::Done) => "its data device has been removed",
            (Self::Remove { .. }, ..) => "it has no data device, so there is nothing to remove",
            (.., Outcome::Done) => "the change is cancelled, and it keeps its data device",
            _ => "no change has begun, so there is nothing to cancel",
        };
        text.to_owned()
    }

    /// What the user must do so that the next mount succeeds.
    fn reminder(&self, outcome: Outcome) -> Option<String> {
        let action = match (self, self.new_device().map(shown)) {
            (Self::Cancel { .. }, _) => return None,
            (Self::Add { .. }, Some(new)) => {
                return Some(format!(
                    "From now on a mount needs datadev={new}, unless mount.grainfs is installed to \
                    find it. Check /etc/fstab, and for a root, rootflags=."
                ))
            }
            (_, Some(new)) => format!("change it to datadev={new}"),
            (_, None) => "take it out".to_owned(),
        };
        let when = if outcome == Outcome::InBackground {
            " once this is complete"
        } else {
            ""
        };
        Some(format!(
            "If /etc/fstab or rootflags= has a datadev= for it, {action}{when}."
        ))
    }
}
