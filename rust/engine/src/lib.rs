// SPDX-License-Identifier: GPL-2.0

//! The grainfs filesystem, for any [`platform`]: the kernel, the tools or a simulation.
//!
//! Each layer calls only those below it:
//!
//! | Layer         | Job                                                     |
//! |---------------|---------------------------------------------------------|
//! | `namespace`   | Directories and attributes; [`Filesystem`] is its face  |
//! | `object`      | Inodes and their contents, by number                    |
//! | [`store`]     | Grains, trees built from them, and the data device      |
//! | [`journal`]   | Atomic, durable transactions                            |
//! | [`mod@format`]| Every structure on the medium, and its verifier         |
//!
//! Numbers read from the medium are at most 48 bits wide or range-checked when decoded, so 64-bit
//! sums of them cannot overflow. Counts that a damaged medium could drive out of range wrap or
//! saturate.

#![no_std]
#![forbid(unsafe_code)]
#![deny(missing_docs, unreachable_pub)]
#![cfg_attr(
    not(test),
    deny(
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::unreachable,
        clippy::unwrap_used
    )
)]

mod counters;
mod error;
pub mod format;
pub mod ioctl;
pub mod journal;
mod namespace;
mod object;
pub mod platform;
mod stack;
pub mod store;
pub mod survey;

pub use counters::{Counter, Counters};
pub use error::{Corruption, Error, Fault, Mismatch, Refusal, Result, Structure};
pub use format::{Compression, Placement, Policy, Protection};
pub use format::{FileKind, FileOffset, Flags, InodeNo, Name, Timestamp, XattrName};
pub use namespace::{
    Attributes, Changed, Changes, Destination, Entry, Fallocate, Filesystem, FormatOptions, Link,
    Member, NewContent, NewFile, Recovered, Renamed, Space, XattrChange, MAX_GROUP,
};
pub use object::{
    Backing, Change, Edit, MoverOptions, Pace, Stretch, StretchKind, Written, TINY_FILE,
};
pub use store::data::DataSpace;
