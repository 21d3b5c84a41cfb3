// SPDX-License-Identifier: GPL-2.0

//! Opening a device or an image file for one user alone.
//!
//! A block device is opened with `O_EXCL`, which the kernel refuses while it is mounted. An image
//! file is locked with `flock`.
//!
//! An unmount does not wait for `grainfs fuse` to close its image, so a script's next command can
//! find the image still claimed. The server therefore also holds a record lock: a shared one while
//! it serves, and an exclusive one while it closes. A claim that meets the first waits a moment, in
//! case the server has yet to learn of its unmount, and one that meets the second waits for its
//! end.

use rustix::fs::{FlockOperation, OFlags};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType};
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

/// How long a server may take to close its image, which includes a sync.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// How long a server may take to learn of its unmount.
pub const GRACE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(5);
/// A process that is ending gives up its claim a moment after its record lock.
const RETRIES: u32 = 20;

/// Opens the block device or the regular file at `path`, and refuses any other kind of file.
pub fn open(path: &Path, write: bool, flags: OFlags) -> io::Result<File> {
    // Without NONBLOCK, opening a pipe would wait for a writer before it could be refused.
    let flags = (flags | OFlags::NONBLOCK).bits() as i32;
    let file = File::options()
        .read(true)
        .write(write)
        .custom_flags(flags)
        .open(path)?;
    let kind = file.metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err(io::Error::other("not a block device or a regular file"));
    }
    if !write {
        // `grainfs map` looks into a file to see whether it is an image, and that must not bring
        // the file back from a data device. Only the file's owner may ask for this.
        let flags = rustix::fs::fcntl_getfl(&file)? | OFlags::NOATIME;
        _ = rustix::fs::fcntl_setfl(&file, flags);
    }
    Ok(file)
}

fn try_claim(path: &Path, write: bool) -> io::Result<Option<File>> {
    let file = match open(path, write, OFlags::EXCL) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::BUSY) => return Ok(None),
        file => file?,
    };
    if file.metadata()?.is_file() {
        let lock = if write {
            FlockOperation::NonBlockingLockExclusive
        } else {
            FlockOperation::NonBlockingLockShared
        };
        if rustix::fs::flock(&file, lock) == Err(Errno::WOULDBLOCK) || backs_a_loop_device(&file)? {
            return Ok(None);
        }
    }
    Ok(Some(file))
}

fn backs_a_loop_device(file: &File) -> io::Result<bool> {
    let this = file.metadata()?;
    let devices = std::fs::read_dir("/sys/block")
        .into_iter()
        .flatten()
        .flatten();
    let names = devices
        .filter_map(|device| std::fs::read_to_string(device.path().join("loop/backing_file")).ok());
    let mut backing = names.filter_map(|name| std::fs::metadata(name.trim_end_matches('\n')).ok());
    Ok(backing.any(|other| (other.dev(), other.ino()) == (this.dev(), this.ino())))
}

/// Opens `path` for this process alone, or for reading beside other readers. Returns `None` if the
/// device is mounted or otherwise in use.
pub fn claim(path: &Path, write: bool) -> io::Result<Option<File>> {
    for _ in 0..RETRIES {
        if let Some(file) = try_claim(path, write)? {
            return Ok(Some(file));
        }
        if !await_closing(path, GRACE) {
            break;
        }
        std::thread::sleep(PAUSE);
    }
    Ok(None)
}

/// Marks the claimed `file` as served by this process. The mark goes when the process closes any
/// descriptor of that file.
pub fn mark_as_served(file: &File) {
    // Without the mark, another command only refuses the image where it could have waited.
    _ = rustix::fs::fcntl_lock(file, FlockOperation::NonBlockingLockShared);
}

/// Marks `file`, which this process has served and has open for writing, as being closed.
pub fn mark_as_closing(file: &File) {
    _ = rustix::fs::fcntl_lock(file, FlockOperation::NonBlockingLockExclusive);
}

/// Waits until no `grainfs fuse` has the image at `path` open, and returns whether that has come
/// about. A server that has not begun to close it within `grace` is taken to be still mounted.
pub fn await_closing(path: &Path, grace: Duration) -> bool {
    let Ok(file) = open(path, false, OFlags::empty()) else {
        return true;
    };
    let start = Instant::now();
    while let Ok(Some(mark)) =
        rustix::process::fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))
    {
        let is_closing = mark.typ == FlockType::WriteLock;
        // A lock that names no process is another program's, such as QEMU's.
        let is_foreign = mark
            .pid
            .is_none_or(|pid| pid.as_raw_nonzero().is_negative());
        if is_foreign || start.elapsed() > if is_closing { PATIENCE } else { grace } {
            return false;
        }
        std::thread::sleep(PAUSE);
    }
    true
}
