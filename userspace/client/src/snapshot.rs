// SPDX-License-Identifier: GPL-2.0

//! Copying a tree as it is at one moment.

use crate::call::{address, call};
use grainfs_engine::ioctl::{SnapshotRequest, SNAPSHOT};
use std::ffi::CStr;
use std::io::Result;
use std::os::fd::{AsFd, AsRawFd};

/// Makes `name` in `directory` a copy of the tree of the directory `source`, whose files share
/// their contents with the originals. The copy appears whole or not at all. This needs
/// `CAP_SYS_ADMIN`, and holds up every writer of the filesystem until it returns.
pub fn snapshot(source: impl AsFd, directory: impl AsFd, name: &CStr) -> Result<()> {
    let mut request = SnapshotRequest {
        name: address(name.as_ptr()),
        source: source.as_fd().as_raw_fd(),
        flags: 0,
    };
    // SAFETY: the request only reads its argument and the name, which is borrowed.
    unsafe { call(directory.as_fd(), SNAPSHOT, &mut request) }
}
