// SPDX-License-Identifier: GPL-2.0

//! Filling a new filesystem from a directory or a tar archive, with owners, modes, times, extended
//! attributes, hard links and holes.
//!
//! What cannot be read is an error. What grainfs has no place for is left out with a warning.

mod archive;
mod builder;
mod directory;
mod flags;
mod sharing;
mod source;
mod stream;
mod tar;
mod totals;
mod warnings;
mod xattrs;

pub use archive::Archive;
pub use builder::{Clock, Owner, Stamps};
pub use directory::{copy_as, populate};
pub use source::Source;
pub(crate) use stream::copy_stream;
pub use totals::Totals;
pub(crate) use totals::{bytes_outside_inode, Unread};
