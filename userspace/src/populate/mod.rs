// SPDX-License-Identifier: GPL-2.0

//! Filling a new filesystem from a directory or a tar archive, with owners, modes, times, extended attributes,
//! hard links and holes.

mod archive;
mod builder;
mod directory;
mod members;

pub use archive::Archive;
pub use builder::Clock;
pub use directory::{identity, measure, populate, Identity, Totals};
pub(crate) use directory::{open_directory, Unread};
