// SPDX-License-Identifier: GPL-2.0

//! The tools as a user runs them, on image files.

mod boards;
mod dedupe;
mod estimate;
mod files;
mod folder;
mod fsck;
mod mkfs;
mod pairs;
mod policies;
mod reports;
mod train;

use folder::Folder;
