// SPDX-License-Identifier: GPL-2.0

//! Reading tar archives. Where the formats leave room for doubt, this does what GNU tar does.
//!
//! From the bottom up: [`compression`] turns a file or a pipe into the bytes of a volume,
//! [`volumes`] joins those into one stream of records, and [`members`] reads the files from that,
//! with the help of [`header`], [`pax`], [`attributes`] and [`sparse`].
//!
//! The `tar` crate is not used. It refuses the blank fields and signed checksums of older writers,
//! drops pax values with a newline, as capabilities and ACLs have, and does not tell where the
//! holes of a file are.

mod attributes;
mod compression;
mod header;
mod members;
mod pax;
mod sparse;
mod volumes;

pub(super) use compression::decompressed;
pub(super) use members::{Kind, Member, Members};
pub(super) use volumes::Volume;
