// SPDX-License-Identifier: GPL-2.0

//! Asking the kernel for a change of the data device, step by step, and showing the progress.

use crate::commands::mount_point::MountPoint;
use crate::commands::target::explain;
use crate::size::human;
use crate::text::shown;
use anyhow::anyhow;
use grainfs_engine::ioctl::DeviceRequest;
use indicatif::{ProgressBar, ProgressStyle};
use rustix::io::Errno;
use std::ffi::CString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// How often a line of progress is printed where no bar can be drawn.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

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

/// The progress on the standard error: a bar on a terminal, and otherwise a line now and then.
struct Progress {
    bar: ProgressBar,
    activity: &'static str,
    last_line: Option<Instant>,
}

impl Progress {
    fn new(activity: &'static str) -> anyhow::Result<Self> {
        let template = "{prefix} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(template)?);
        Ok(Self {
            bar: bar.with_prefix(activity),
            activity,
            last_line: None,
        })
    }

    /// Shows that so many bytes are `left`. Writers can make that more than it was before.
    fn show(&mut self, left: u64) {
        let total = self.bar.length().unwrap_or(0).max(left);
        self.bar.set_length(total);
        self.bar.set_position(total - left);
        if self.bar.is_hidden()
            && self
                .last_line
                .is_none_or(|it| it.elapsed() >= LINE_INTERVAL)
        {
            // A log that cannot be written is no reason to pause the change.
            _ = writeln!(std::io::stderr(), "{}: {} left", self.activity, human(left));
            self.last_line = Some(Instant::now());
        }
    }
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
    progress.bar.finish_and_clear();
    outcome
}
