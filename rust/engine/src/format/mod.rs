// SPDX-License-Identifier: GPL-2.0

//! Every structure on the medium. `Documentation/format.md` gives the bytes.
//!
//! Each structure has a raw form, little-endian and unaligned, and a typed form. Loading verifies
//! all that the structure can tell about itself, so the layers above never see raw bytes.

mod block_checksum;
mod checksum;
mod chip;
mod chunk_descriptor;
mod data_device;
mod data_table;
mod dictionary;
mod dir_entry;
mod disk;
mod extent;
mod grain;
mod group;
mod inode;
mod inode_table;
mod label;
mod lane;
mod log_entry;
mod map_item;
mod mirror;
mod node;
mod packed;
mod policy;
mod quota;
mod reference;
mod reference_table;
mod replicas;
mod reshape;
mod settings;
mod status_word;
mod sub_block_table;
mod summary;
mod superblock;
mod symlink;

mod volume;
mod xattr;

pub use crate::units::*;
pub use block_checksum::BlockChecksum;
pub use checksum::{Checksum, Crc32c};
pub use chip::{ChipGeometry, Segment, SegmentState, Stream};
pub use chunk_descriptor::{ChunkDescriptor, Form, Parity};
pub use data_device::{DataGeometry, DataLabel, Epoch, DATA_MAGIC};
pub use data_table::{DataCounters, DataTable, Row};
pub use dictionary::{Audience, DictionaryLayout, MAX_DICTIONARY, MIN_DICTIONARY};
pub use dir_entry::{DirEntry, Entries, Name, FIRST_POSITION, MAX_NAME};
pub use disk::{DataBlockNo, DataBlocks, DiskGeometry};
pub use extent::{Extent, Extents};
pub use grain::{Blocks, Grain, Run};
pub use group::{BlockBitmap, Group};
pub use inode::{
    Body, DictionaryRole, Directory, FileKind, Flags, Founder, Inline, InlineBytes, Inode,
    PlainFile, Project, MAX_INLINE, MAX_LINKS, PERMISSION_BITS,
};
pub use inode_table::{InodeTable, MappedEntry, Place, TableEntry};
pub use label::Label;
pub use lane::{Head, HeadSlot, LaneState, LOG_ALIGNMENT, LOG_BYTES};
pub use log_entry::{EntryKind, LogEntries, LogEntry, UndoSpan};
pub use map_item::{MapItem, Remote, RemotePlace};
pub use mirror::{holds, DryRun, Mirror};
pub use node::{items, Child, Node, NodeRoom, Root, Schema, MAX_LEVEL, MAX_NODE, SPLIT_NODE};
pub use policy::{Placement, Policy, Protection};
pub use quota::{AccountSlot, LimitsSlot, QuotaBlock, QuotaContents, QuotaRoot};
pub use quota::{Grace, Limit, Limits, Owner, QuotaKind, Usage};
pub use reference::{HolderNo, Reference, HOLDER_BLOCKS, SECTOR};
pub use reference_table::{ReferenceCounts, ReferenceRoot, References};
pub use replicas::Replicas;
pub use reshape::Reshape;
pub use settings::Settings;
pub use status_word::{DeviceChange, StatusWord};
pub use sub_block_table::{DividedBlock, TableHeader, TableSlot, TABLES_PER_GROUP};
pub use summary::{Logged, Summaries, Summary};
pub use superblock::{Features, Superblock, MAGIC, MAX_BYTES, MIN_BYTES, VERSION};
pub use symlink::{Target, MAX_TARGET};
pub use volume::{Stage, View, Volume};
pub use xattr::{Xattr, XattrItem, XattrName, Xattrs, MAX_XATTR_VALUE};
