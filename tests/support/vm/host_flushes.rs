// SPDX-License-Identifier: GPL-2.0

//! Counting the requests to flush a virtio-pmem device, in a VM of `qemu/run --virtio-pmem`.
//!
//! Each is an `fsync` on the host. A kprobe in the driver counts them for all devices and all tasks
//! together, so a filesystem's own threads are included.

use super::{assert_in_guest, bash, success};
use anyhow::{Context, Result};

/// Shell functions for a script in the VM. `host_flushes` prints what [`count`] returns, and
/// `host_flushes_of COMMAND [ARG]...` prints the number of host flushes while the command runs.
pub const FUNCTIONS: &str = include_str!("host-flushes.sh");

/// Reads the probe's hits, if it has been added.
fn hits() -> Option<u64> {
    let profile = std::fs::read_to_string("/sys/kernel/tracing/kprobe_profile").ok()?;
    let mut words = profile.split_whitespace();
    words.find(|&word| word == "host_flush")?;
    words.next()?.parse().ok()
}

/// Returns the number of host flushes since the first count in this boot, which adds the probe.
pub fn count() -> Result<u64> {
    if let Some(hits) = hits() {
        return Ok(hits);
    }
    assert_in_guest();
    success(bash(&format!("{FUNCTIONS}\nhost_flushes")).output()?);
    hits().context("the probe for host flushes is not listed")
}

/// Runs `work`, and returns its result and the number of host flushes while it ran.
pub fn during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, u64)> {
    let before = count()?;
    let result = work()?;
    Ok((result, count()? - before))
}
