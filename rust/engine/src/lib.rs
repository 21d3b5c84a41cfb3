// SPDX-License-Identifier: GPL-2.0

//! The grainfs filesystem, for any [`platform`]: the kernel, the tools or a simulation.
//!
//! Each layer calls only those below it:
//!
//! | Layer          | Job                                                       |
//! |----------------|-----------------------------------------------------------|
//! | `filesystem`   | The public calls, making room, and the scheduler          |
//! | `maintenance`  | Reclaiming, moving, cleaning, collecting and healing      |
//! | `dir`          | Entries: lookup, create, link and rename                  |
//! | `file`         | Contents and extended attributes, by inode number         |
//! | `inode`        | The translation table, allocation, locks and orphans      |
//! | `store`        | Grains, trees built from them, quotas and the data device |
//! | `journal`      | Atomic, durable transactions                              |
//! | `format`       | Every structure on the medium, and its verifier           |
//!
//! `store`, `journal` and `format` are public for grainfs's own tools. They are internal, and can
//! change in any release.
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
mod deprecated;
mod dir;
mod errno;
mod error;
mod file;
mod filesystem;
#[doc(hidden)]
pub mod format;
mod inode;
pub mod ioctl;
#[doc(hidden)]
pub mod journal;
mod maintenance;
pub mod platform;
mod sorted_set;
pub mod space_map;
mod stack;
#[doc(hidden)]
pub mod store;
mod units;

pub use counters::{Counter, Counters};
#[allow(deprecated)]
pub use deprecated::{survey, Stretch, StretchKind};
pub use dir::create::{Member, NewContent, NewFile, MAX_GROUP};
pub use dir::entries::Entry;
pub use dir::rename::{Destination, Renamed};
pub use dir::{Changed, Link};
pub use error::{Corruption, Error, Fault, Mismatch, Refusal, Result, Structure};
pub use file::read::backing::Backing;
pub use file::read::extents::{FileExtent, FileExtentKind};
pub use file::share::RangePair;
pub use file::tier::heat_table::TINY_FILE;
pub use file::write::change::{Change, Edit};
pub use file::write::history::{TailChange, WriteHistory};
pub use file::write::{Pace, Written};
pub use filesystem::dictionaries::DictionaryInfo;
pub use filesystem::fallocate::Fallocate;
pub use filesystem::mount::FormatOptions;
pub use filesystem::orphans::Recovered;
pub use filesystem::room::{Mappings, Unmap};
pub use filesystem::scheduler::Maintainer;
pub use filesystem::snapshot::{UnnamedSnapshot, WithoutMappings};
pub use filesystem::space::Space;
pub use filesystem::xattrs::XattrChange;
pub use filesystem::Filesystem;
pub use format::{Audience, MAX_DICTIONARY, MAX_INLINE, MIN_DICTIONARY};
pub use format::{Compression, Level, Placement, Policy, Protection, Settings};
pub use format::{DeviceChange, Grace, Limit, Limits, Project, QuotaKind};
pub use format::{FileKind, FileOffset, Flags, InodeNo, Name, Timestamp, XattrName};
pub use inode::attributes::{Attributes, Changes};
pub use inode::stat_cache::{Stat, StatCache};
pub use journal::Durability;
pub use maintenance::healer::dictionary::DictionaryHealth;
pub use maintenance::mover::MoverOptions;
pub use store::data::{DataSpace, FormerDataDevice, NewDataDevice};
pub use store::quota::Quota;
