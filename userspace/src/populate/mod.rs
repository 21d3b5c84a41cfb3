// SPDX-License-Identifier: GPL-2.0

//! Filling a new filesystem from a directory or a tar archive, with owners, modes, times, extended attributes,
//! hard links and holes.

mod archive;
mod builder;
mod directory;
mod members;
mod pax;
mod totals;

pub use archive::Archive;
pub use builder::Clock;
pub use directory::{measure, populate};
pub use totals::Totals;
pub(crate) use totals::Unread;
