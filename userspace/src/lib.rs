// SPDX-License-Identifier: GPL-2.0

//! The grainfs tools, on the engine that the kernel module uses.

#![deny(unsafe_code)]
#![deny(missing_docs)]

pub mod check;
pub mod codec;
pub mod commands;
pub mod data_image;
mod discovery;
pub mod estimate;
pub mod extract;
pub mod grow;
pub mod host;
pub mod host_file;
pub mod image;
pub mod layout;
mod libc_calls;
pub mod mount;
mod mtd;
mod picture;
pub mod populate;
pub mod repair;
mod signature;
pub mod size;
mod systemd;
pub mod text;
mod udev;
pub mod usage;
mod wear;
