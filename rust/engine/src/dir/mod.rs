// SPDX-License-Identifier: GPL-2.0

//! Directories: finding names, and making, linking and renaming files. Nothing here knows an
//! address.
//!
//! Each change is one transaction, and gives [`crate::Error::NoSpace`] if that lacks space.

mod copy;
pub(crate) mod create;
pub(crate) mod entries;
mod heritage;
pub(crate) mod link;
mod listing;
pub(crate) mod rename;

use crate::file::Files;
use crate::format::{InodeNo, Name};
use crate::inode::{Attributes, LoadedInode};
use crate::platform::{LockClass, Mutex, Platform};
use crate::Result;
use core::sync::atomic::AtomicU16;

/// The tree of names, on top of the files that they stand for.
pub(crate) struct Directories<P: Platform> {
    pub(crate) files: Files<P>,
    /// Keeps directories from changing parents while one is checked for moving into itself.
    directory_moves: P::Mutex<()>,
    /// The numbers of the method and of the level that [`Self::default_compression`] gives.
    default_compression: AtomicU16,
}

impl<P: Platform> Directories<P> {
    #[inline(always)]
    pub(crate) fn new(files: Files<P>) -> Result<Self> {
        let directory_moves = Mutex::new((), LockClass::DirectoryMoves)?;
        Ok(Self {
            files,
            directory_moves,
            default_compression: AtomicU16::new(0),
        })
    }

    /// Tells the mover that `file` belongs with the others of its `directory`.
    #[inline(always)]
    fn relate(&self, file: InodeNo, directory: InodeNo) {
        self.files
            .tier()
            .inspect(|tier| tier.heat_table.relate(file, directory));
    }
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
    fn of(directory: &LoadedInode, file: &LoadedInode) -> Self {
        Self {
            directory: (&directory.inode).into(),
            file: (&file.inode).into(),
        }
    }
}
