// SPDX-License-Identifier: GPL-2.0

//! What a program can ask of a mounted grainfs beyond the usual system calls.
//!
//! A call on a file of another filesystem gives `ENOTTY`. `examples/` has a whole program, and
//! `include/grainfs.h` the same calls for C.

#![deny(missing_docs)]

mod c;
mod call;
mod files;
mod mounts;
mod policy;
mod snapshot;
mod transaction;

pub use files::{get_files, put_files, NewFile};
#[allow(deprecated)]
pub use grainfs_engine::ioctl::MAX_PARCEL_BYTES;
pub use grainfs_engine::ioctl::{
    Scrub, MAX_BATCH_ENTRY_BYTES, MAX_EDITED_BYTES, MAX_EDITED_FILES, MAX_EDITS,
};
pub use grainfs_engine::{Compression, Level, Placement, Policy, Protection, Settings};
pub use mounts::{is_on_grainfs, FUSE_TYPE};
pub use policy::{add_dictionary, settings, use_dictionary, SettingsState};
pub use policy::{change_policy, hint, policy, scrub, set_policy, PolicyState};
pub use snapshot::snapshot;
pub use transaction::Transaction;
