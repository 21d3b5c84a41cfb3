// SPDX-License-Identifier: GPL-2.0

//! Names and attributes. Nothing here knows an address.
//!
//! Permissions are the caller's business. Calls are safe from any number of threads, and each change
//! is durable when its call returns.

mod attributes;
mod contents;
mod create;
mod directory;
mod group;
mod link;
mod mount;
mod orphans;
mod rename;
mod space;
mod tier;
mod xattrs;

pub use attributes::{Attributes, Changes};
pub use contents::Fallocate;
pub use create::{NewContent, NewFile};
pub use directory::Entry;
pub use group::{Member, MAX_GROUP};
pub use mount::FormatOptions;
pub use orphans::Recovered;
pub use rename::{Destination, Renamed};
pub use space::Space;
pub use xattrs::XattrChange;

use crate::format::{InodeNo, Name};
use crate::object::{Object, Objects};
use crate::platform::Platform;
use core::sync::atomic::AtomicU8;

/// An open grainfs filesystem.
pub struct Filesystem<P: Platform> {
    objects: Objects<P>,
    /// Keeps directories from changing parents while one is checked for moving into itself.
    directory_moves: P::Mutex<()>,
    inherited: orphans::Inherited<P>,
    /// The number of the method that [`Self::default_compression`] gives.
    default_compression: AtomicU8,
}

/// A name in a directory, and the file that the caller found there or wants there.
#[derive(Clone, Copy, Debug)]
pub struct Link<'a> {
    /// The directory.
    pub directory: InodeNo,
    /// The name.
    pub name: Name<'a>,
    /// The file.
    pub file: InodeNo,
}

/// The two inodes of a [`Link`], after it was added or removed.
#[derive(Clone, Copy, Debug)]
pub struct Changed {
    /// The directory.
    pub directory: Attributes,
    /// The file.
    pub file: Attributes,
}

impl Changed {
    fn of(directory: &Object, file: &Object) -> Self {
        Self { directory: (&directory.inode).into(), file: (&file.inode).into() }
    }
}
