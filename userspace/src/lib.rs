// SPDX-License-Identifier: GPL-2.0

//! The grainfs tools, on the engine that the kernel module uses.

#![deny(unsafe_code)]
#![deny(missing_docs)]

mod acl;
mod block_cache;
pub mod check;
mod claim;
pub mod codec;
pub mod commands;
pub mod data_image;
mod dax;
pub mod dedupe;
mod discovery;
mod edit;
pub mod estimate;
pub mod extract;
mod file_flags;
mod fuse;
pub mod host;
pub mod host_file;
pub mod image;
pub mod layout;
mod libc_calls;
pub mod mount;
mod mount_table;
mod mtd;
mod paths;
mod picture;
pub mod populate;
pub mod repair;
mod signature;
pub mod size;
mod systemd;
pub mod text;
pub mod train;
mod udev;
pub mod usage;
mod wear;
mod writable;
