// SPDX-License-Identifier: GPL-2.0

//! The VM's devices, and a mounted filesystem that is checked when the test is done.

use grainfs_tests::vm::{assert_in_guest, bash, success, text};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use std::ffi::CString;
use std::io;
use std::path::PathBuf;

/// 64 MiB.
pub const LARGE: &str = "/dev/pmem0";
/// 8 MiB.
pub const SMALL: &str = "/dev/pmem1";
/// 8 MiB, without DAX.
pub const DISK: &str = "/dev/disk/by-id/virtio-data0";

/// 96 MiB, for a data device.
pub const DATA: &str = "/dev/disk/by-id/virtio-data1";

/// A chip that [`load_chip`] makes.
pub const CHIP: &str = "/dev/mtd0";

/// Makes [`CHIP`] a new one of 16 MiB, with the `faults` of nandsim's parameters.
pub fn load_chip(faults: &str) {
    sh(&format!("modprobe -r nandsim; modprobe nandsim id_bytes=0x20,0xa1,0x00,0x15 overridesize=7 {faults}"));
}

/// Runs the command that follows without privilege.
pub const AS_USER: &str = "setpriv --reuid 1000 --regid 1001 --clear-groups";

#[track_caller]
pub fn sh(script: &str) -> String {
    assert_in_guest();
    success(bash(script).output().unwrap())
}

/// Runs `script` in tracefs.
pub fn tracing(script: &str) -> String {
    let top = "/sys/kernel/tracing";
    sh(&format!(
        "mountpoint -q {top} || mount -t tracefs tracefs {top}; cd {top}; {script}"
    ))
}

/// The error output of a `script` that must fail.
#[track_caller]
pub fn failure(script: &str) -> String {
    let output = bash(script).output().unwrap();
    assert!(!output.status.success(), "{script} succeeded");
    text(&output.stderr)
}

/// Runs Python `code` in `/mnt`, for the calls that safe Rust cannot make. `fails(f, ...)` gives
/// the name of the errno that a call raises.
#[track_caller]
pub fn python(code: &str) -> String {
    let prelude = "import ctypes, errno, fcntl, mmap, os, struct
def fails(call, *arguments):
    try: call(*arguments)
    except OSError as error: return errno.errorcode[error.errno]";
    sh(&format!(
        "cd /mnt; python3 - <<'END'\n{prelude}\n{code}\nEND"
    ))
}

pub fn json(script: &str) -> serde_json::Value {
    serde_json::from_str(&sh(script)).unwrap()
}

pub fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    result.err().and_then(|error| Errno::from_io_error(&error))
}

/// The lines that grainfs has logged since the last call.
pub fn take_log() -> Vec<String> {
    sh("dmesg -ct")
        .lines()
        .filter(|line| line.starts_with("grainfs ("))
        .map(str::to_owned)
        .collect()
}

pub fn at(path: &str) -> PathBuf {
    PathBuf::from("/mnt").join(path)
}

pub fn mount(device: &str, flags: MountFlags, options: &str) -> Result<(), Errno> {
    rustix::mount::mount(
        device,
        "/mnt",
        "grainfs",
        flags,
        CString::new(options).unwrap().as_c_str(),
    )
}

pub fn unmount() {
    rustix::mount::unmount("/mnt", UnmountFlags::empty()).unwrap();
}

/// The bytes that are free on `/mnt`.
pub fn free() -> u64 {
    let statistics = rustix::fs::statvfs("/mnt").unwrap();
    statistics.f_bfree * statistics.f_frsize
}

/// A filesystem on `/mnt`. Dropping it unmounts it, and fails unless fsck and the log are clean.
pub struct Mounted {
    device: &'static str,
    options: String,
}

impl Mounted {
    pub fn new(device: &'static str) -> Self {
        sh(&format!("mkfs.grainfs -qf {device}"));
        Self::existing(device)
    }

    /// [`SMALL`] with [`DATA`] behind it. More `options` start with a comma.
    pub fn pair(options: &str) -> Self {
        sh(&format!("mkfs.grainfs -qf --datadev {DATA} {SMALL}"));
        Self::with_options(SMALL, format!("datadev={DATA}{options}"))
    }

    /// [`SMALL`] with [`CHIP`] behind it.
    pub fn flash() -> Self {
        sh(&format!("mkfs.grainfs -qf --datadev {CHIP} {SMALL}"));
        Self::with_options(SMALL, format!("datadev={CHIP}"))
    }

    pub fn existing(device: &'static str) -> Self {
        Self::with_options(device, String::new())
    }

    pub fn with_options(device: &'static str, options: String) -> Self {
        take_log();
        mount(device, MountFlags::empty(), &options).unwrap();
        Self { device, options }
    }

    /// Unmounts, checks and mounts again, so that nothing is cached.
    pub fn cycle(&self) {
        unmount();
        sh(&format!("fsck.grainfs -n {}", self.device));
        mount(self.device, MountFlags::empty(), &self.options).unwrap();
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if std::thread::panicking() {
            _ = rustix::mount::unmount("/mnt", UnmountFlags::DETACH);
            return;
        }
        unmount();
        assert!(!sh(&format!("fsck.grainfs -n {}", self.device)).contains("orphans"));
        assert_eq!(take_log(), [""; 0]);
    }
}
