// SPDX-License-Identifier: GPL-2.0

//! Asking the kernel for a change of the data device, step by step, and showing the progress.

use crate::commands::mount_point::MountPoint;
use crate::commands::progress::Progress;
use crate::commands::target::explain;
use crate::text::shown;
use anyhow::anyhow;
use grainfs_engine::ioctl::DeviceRequest;
use rustix::io::Errno;
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Turns the `error` of an `action` on the `new` device into a message that says what to do.
fn explain_change(error: Errno, action: u32, new: Option<&Path>) -> anyhow::Error {
    let new = new.map_or("the new device".to_owned(), shown);
    match error {
        Errno::BUSY => anyhow!(
            "{new} is in use, or another change has begun; \"grainfs status\" shows such a change"
        ),
        Errno::INVAL => anyhow!("{new} is not fit to be its data device; see the kernel's log"),
        Errno::ACCESS => anyhow!("{new} cannot be opened for writing; is it write-protected?"),
        Errno::NOSPC if action == DeviceRequest::ADD => anyhow!(
            "the persistent memory has no room for the table of {new}; delete files and run \
            \"grainfs compact\", or grow it"
        ),
        Errno::NOSPC if action == DeviceRequest::REMOVE => anyhow!(
            "the contents of the data device do not fit in the persistent memory; delete files or \
            grow it, or use \"grainfs device replace\""
        ),
        Errno::NOSPC => anyhow!(
            "the change is paused for want of space; delete files and run this again, or give it \
            up with \"grainfs device cancel\""
        ),
        Errno::IO => anyhow!(
            "a device cannot be read; \"grainfs scrub\" names the damaged files: delete or restore \
            them and run this again, or give it up with \"grainfs device cancel\""
        ),
        Errno::NXIO => anyhow!(
            "{new} has failed, and the filesystem is as it was; see the kernel's log, and use \
            another device"
        ),
        other => explain(other),
    }
}

/// Asks for an `action` of [`DeviceRequest`], with the `new` device if the action needs one.
pub(super) fn request(point: &MountPoint, action: u32, new: Option<&Path>) -> anyhow::Result<()> {
    let path = new
        .map(|path| CString::new(path.as_os_str().as_bytes()))
        .transpose()?;
    let outcome = point.mount.change_device(action, path.as_deref());
    outcome
        .map(drop)
        .map_err(|error| explain_change(error, action, new))
}

/// Takes steps until the change that has begun is no more. Another process or the kernel may have
/// been the one to complete or to cancel it.
pub(super) fn take_steps(point: &MountPoint, activity: &'static str) -> anyhow::Result<()> {
    point.mark_as_changing();
    let mut progress = Progress::new(activity)?;
    progress.show(point.status()?.left_to_change);
    let outcome = loop {
        match point.mount.change_device(DeviceRequest::STEP, None) {
            Ok(step) if step.finished == 0 => progress.show(step.left),
            Err(Errno::INTR) => {}
            Ok(_) | Err(Errno::NOENT) => break Ok(()),
            Err(error) => break Err(explain_change(error, DeviceRequest::STEP, None)),
        }
    };
    progress.clear();
    outcome
}
