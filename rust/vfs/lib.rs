// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the VFS, DAX, block devices and NAND, for a filesystem that reads and writes
//! past the page cache.
//!
//! A filesystem implements [`FileSystem`] and the traits that it asks for, and makes a
//! [`Registration`]. The C callbacks and their constant tables are private to this crate.

mod background;
mod batches;
mod bindings;
mod block;
mod compression;
mod copies;
mod creation;
mod dax;
mod devices;
mod dictionary;
mod directory;
mod durability;
mod editing;
mod export;
mod extents;
mod fault;
mod file;
mod gate;
mod host_flush;
mod inode;
mod inode_operations;
mod layout;
pub mod library;
mod machine_checks;
mod mount;
mod mtd;
mod ownership;
mod quota;
mod registration;
mod remap;
mod removal;
mod series;
mod snapshot;
mod super_block;
pub mod sync;
mod sysfs;
mod times;
pub mod trace;
mod user;
mod writeback;
mod xattr;

pub use block::BlockDevice;
pub use compression::Compressors;
pub use creation::{NewInode, Xattr};
pub use dax::DaxRegion;
pub use devices::DeviceId;
pub use dictionary::Dictionary;
pub use directory::{Listing, RenameMode};
pub use durability::SyncScope;
pub use editing::Permit;
pub use extents::{Extent, ExtentKind};
pub use fault::{Backing, MappingOperations};
pub use file::{Fallocate, File, FileOperations};
pub use gate::{Gate, Pass};
pub use inode::{flags, Inode, InodeState, Lifetime};
pub use inode_operations::{Changes, Extra, InodeOperations, Project};
pub use layout::Patience;
pub use mount::{Description, MountContext, NewSuperBlock};
pub use mtd::NandDevice;
pub use quota::{LimitChanges, QuotaOperations, QuotaType, Resource};
pub use registration::Registration;
pub use remap::Remap;
pub use series::prelude;
pub use snapshot::SnapshotOperations;
pub use super_block::{FileSystem, Statistics, SuperBlock};
pub use times::Time;
pub use user::{UserSink, UserSource};
pub use xattr::{XattrChange, XattrOperations};

/// What a callback returns for `result`.
fn status(result: kernel::error::Result) -> ffi::c_int {
    result.map_or_else(kernel::error::Error::to_errno, |()| 0)
}
