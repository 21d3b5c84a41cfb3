// SPDX-License-Identifier: GPL-2.0

//! The engine on a simulated medium, for tests on the host. [`Engine`] does for it what the kernel
//! does: it resolves paths, deletes a file when its last name and its last opening are gone, and
//! runs the background work when a test asks.

mod checks;
mod files;
mod maintenance;
mod names;
mod operations;
mod setup;
mod sharing;
mod subject;

pub use setup::{format, open};

use crate::simulated::platform::Steered;
use crate::simulated::Simulated;
use grainfs_engine::format::ChipShape;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Filesystem, InodeNo, Name, NewContent, NewFile, Timestamp};
use parking_lot::Mutex;

pub const MIB: u64 = 1 << 20;
/// The time of every operation, unless a test sets another.
pub const NOW: Timestamp = Timestamp(1_700_000_000_000_000_000);
/// The start of the names of extended attributes that only take space, and are in no snapshot.
pub const HIDDEN: &str = "trusted.hidden-";
/// What a snapshot shows for a byte that is lost.
pub const LOST: u8 = b'?';
pub const REGULAR: NewFile<'static> = NewFile {
    content: NewContent::Regular,
    permissions: 0o644,
    uid: 0,
    gid: 0,
    xattrs: &[],
};
pub const DIRECTORY: NewFile<'static> = NewFile {
    content: NewContent::Directory,
    permissions: 0o755,
    ..REGULAR
};

/// A chip like the VM's, with pages of 2 KiB and so many erase blocks of 128 KiB.
pub const fn large_pages(segments: u32) -> ChipShape {
    ChipShape {
        page: 2048,
        segment: 128 << 10,
        segments,
    }
}

/// A chip with pages of 512 bytes, and erase blocks of 16 KiB.
pub const fn small_pages(segments: u32) -> ChipShape {
    ChipShape {
        page: 512,
        segment: 16 << 10,
        segments,
    }
}

pub fn name(text: &str) -> Name<'_> {
    Name::new(text.as_bytes()).unwrap()
}

/// The engine on a simulated medium.
pub struct Engine<P: Platform = Steered> {
    pub fs: Filesystem<P>,
    pub medium: Simulated,
    pub now: Timestamp,
    open: Mutex<Vec<InodeNo>>,
}
