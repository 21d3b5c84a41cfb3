// SPDX-License-Identifier: GPL-2.0

//! The ioctls of a mounted grainfs: the one definition for the module and for the tools.
//!
//! Integers are in the machine's order, and no structure has padding or depends on its word size.

#[allow(deprecated)]
pub use crate::deprecated::ioctl::*;
use crate::space_map::Cursor;
use crate::{Level, Policy, Settings};
use zerocopy_derive::*;

/// What `statfs` gives as the type.
pub const STATFS_MAGIC: u32 = u32::from_be_bytes(*b"GRAN");

const WRITE: u32 = 1;
const READ: u32 = 2;
const READ_WRITE: u32 = 3;

const fn request<T>(direction: u32, number: u32) -> u32 {
    direction << 30 | (size_of::<T>() as u32) << 16 | 0xbf << 8 | number
}

/// Does a bounded amount of reclamation. It needs `CAP_SYS_ADMIN` and a writable mount.
pub const COMPACT: u32 = request::<Compacted>(READ, 1);
/// Gives the next pieces of the whole device. It needs `CAP_SYS_ADMIN`.
pub const SPACE_MAP: u32 = request::<SpaceMapRequest>(READ_WRITE, 2);
/// Gives the next pieces of the open file or directory.
pub const FILE_SPACE_MAP: u32 = request::<SpaceMapRequest>(READ_WRITE, 3);

/// Moves contents between the two devices, as one of the `MOVE_` values says.
pub const MOVE: u32 = request::<u64>(WRITE, 4);
/// Describes the data device.
pub const DATA_INFO: u32 = request::<DataInfo>(READ, 5);
/// Describes the wear of a data device that is a chip. It fails with `EOPNOTSUPP` if there is none.
pub const CHIP_INFO: u32 = request::<ChipInfo>(READ, 6);

/// Gives the policy of the open file or directory.
pub const GET_POLICY: u32 = request::<PolicyInfo>(READ, 7);
/// Sets the policy of the open file or directory, and stores a file's contents as the policy asks.
/// The caller must own the file.
pub const SET_POLICY: u32 = request::<PolicyInfo>(WRITE, 8);
/// Applies a [`List`] of [`EditRequest`] atomically. The open file only names the filesystem.
pub const TRANSACT: u32 = request::<List>(WRITE, 9);
/// Makes a file in the open directory for each of a [`List`] of [`BatchEntry`]. Each is there whole
/// or not at all.
pub const PUT_FILES: u32 = request::<List>(WRITE, 10);
/// Reads a file of the open directory for each of a [`List`] of [`BatchEntry`].
pub const GET_FILES: u32 = request::<List>(WRITE, 11);
/// Reads the next parts of the open file or directory from the devices, checks those that have
/// checksums, and heals them if it has parity. For the root directory, it also reads the data
/// device's labels.
pub const SCRUB: u32 = request::<Scrub>(READ_WRITE, 12);
/// Describes the filesystem.
pub const DESCRIBE: u32 = request::<Description>(READ, 13);
/// Says whether the filesystem is well.
pub const STATUS: u32 = request::<Status>(READ, 14);
/// Grows the filesystem. This and the ioctls below need `CAP_SYS_ADMIN` and a writable mount.
pub const GROW: u32 = request::<Growth>(WRITE, 15);
/// Adds, replaces or removes the data device.
pub const CHANGE_DEVICE: u32 = request::<DeviceRequest>(READ_WRITE, 16);
/// Sets how many bytes of the persistent memory are reserved for root.
pub const SET_ROOT_RESERVE: u32 = request::<u64>(WRITE, 17);
/// Records that a scrub of all files has ended, and how many files it has left damaged.
pub const RECORD_SCRUB: u32 = request::<u64>(WRITE, 18);
/// Sets the counts of errors in [`Status`] to zero. The argument must be 0.
pub const RESET_ERRORS: u32 = request::<u64>(WRITE, 19);

/// Like [`GET_POLICY`], with the level of compression and the dictionary.
pub const GET_SETTINGS: u32 = request::<SettingsInfo>(READ, 20);
/// Like [`SET_POLICY`], with the level of compression.
pub const SET_SETTINGS: u32 = request::<SettingsInfo>(WRITE, 21);
/// Stores a dictionary, and does [`USE_DICTIONARY`] with it.
pub const ADD_DICTIONARY: u32 = request::<NewDictionary>(READ_WRITE, 22);
/// Compresses the open file with a dictionary, or has the open directory hand that on to new files.
/// The argument points to the descriptor of a file or a directory that uses the dictionary, so a
/// process that is confined to one tree cannot get at those of others. The policy becomes
/// `compress=zstd` if it has another method. The caller must own the file. It fails with `EACCES`
/// if the dictionary is for another user than the file's owner.
pub const USE_DICTIONARY: u32 = request::<i32>(WRITE, 23);
/// Makes a copy of a tree, as of one moment, under a new name in the open directory. It needs
/// `CAP_SYS_ADMIN`, and holds up every writer of the filesystem meanwhile.
pub const SNAPSHOT: u32 = request::<SnapshotRequest>(WRITE, 24);

/// The most edits of a transaction.
pub const MAX_EDITS: usize = 64;
/// The most files that one transaction can edit.
pub const MAX_EDITED_FILES: usize = 8;
/// The most bytes that one transaction can write.
pub const MAX_EDITED_BYTES: usize = 256 << 10;
/// The most batch entries in one call of [`PUT_FILES`] or [`GET_FILES`].
pub const MAX_BATCH_ENTRIES: usize = 1024;
/// The largest file that [`PUT_FILES`] can create, in bytes.
pub const MAX_BATCH_ENTRY_BYTES: usize = 64 << 10;

/// The argument of [`GET_POLICY`] and [`SET_POLICY`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PolicyInfo {
    /// See [`crate::Policy::numbers`].
    pub numbers: [u8; 3],
    /// 1 if some contents are not yet stored as the policy asks. It must be 0 for [`SET_POLICY`].
    pub pending: u8,
}

/// The argument of [`GET_SETTINGS`] and [`SET_SETTINGS`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SettingsInfo {
    /// The policy.
    pub policy: PolicyInfo,
    /// The number of the [`crate::Level`].
    pub level: u32,
    /// The number of the file's dictionary, or 0. It must be 0 for [`SET_SETTINGS`].
    pub dictionary: u64,
}

impl SettingsInfo {
    /// The settings, if they are possible.
    pub fn settings(&self) -> Option<Settings> {
        let settings = Settings {
            policy: Policy::from_numbers(self.policy.numbers)?,
            level: Level::new(self.level.try_into().ok()?)?,
        };
        settings.is_consistent().then_some(settings)
    }

    /// The settings, if this is a possible argument of [`SET_SETTINGS`].
    pub fn requested(&self) -> Option<Settings> {
        self.settings()
            .filter(|_| self.policy.pending == 0 && self.dictionary == 0)
    }
}

impl From<Settings> for SettingsInfo {
    fn from(Settings { policy, level }: Settings) -> Self {
        let numbers = policy.numbers();
        Self {
            policy: PolicyInfo {
                numbers,
                pending: 0,
            },
            level: level.get().into(),
            dictionary: 0,
        }
    }
}

/// The argument of [`ADD_DICTIONARY`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NewDictionary {
    /// The address of a dictionary of Zstandard.
    pub bytes: u64,
    /// Its size, from [`crate::MIN_DICTIONARY`] to [`crate::MAX_DICTIONARY`].
    pub len: u32,
    /// 1 if every user may compress with it, and 0 if only the owner of the open file may.
    pub is_public: u32,
    /// The call sets this to the dictionary's number.
    pub number: u64,
}

/// The argument of [`SNAPSHOT`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SnapshotRequest {
    /// The address of the copy's name, which ends with NUL and has no slash.
    pub name: u64,
    /// A descriptor of the directory that is to be copied.
    pub source: i32,
    /// It must be 0.
    pub flags: u32,
}

/// An array in the caller's memory.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct List {
    /// Its address.
    pub items: u64,
    /// Its length.
    pub count: u64,
}

/// One edit of a transaction.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct EditRequest {
    /// A descriptor of a regular file that is open for writing.
    pub file: i32,
    /// [`Self::WRITE`] or [`Self::TRUNCATE`].
    pub kind: u32,
    /// Where to write, or the new size.
    pub offset: u64,
    /// The address of the bytes to write.
    pub bytes: u64,
    /// The number of bytes to write. It must be 0 for a truncation.
    pub len: u64,
}

#[allow(missing_docs)]
impl EditRequest {
    pub const WRITE: u32 = 1;
    pub const TRUNCATE: u32 = 2;
}

/// One file that [`PUT_FILES`] creates or [`GET_FILES`] reads.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BatchEntry {
    /// The address of the file's name, which ends with NUL and has no slash.
    pub name: u64,
    /// The address of the file's contents, or of the buffer that receives them.
    pub bytes: u64,
    /// The size of the contents or of the buffer, up to 1 GiB.
    pub len: u32,
    /// For a file that is put, the mode, as for `open`.
    pub mode: u32,
    /// The call sets this to the size of the file, or to an error number below zero. A file that is
    /// larger than its buffer has only its start read.
    pub result: i64,
}

/// The argument of [`SCRUB`]. It starts as zeros, and each call adds to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Scrub {
    /// Which part of the file to go on with.
    pub part: u64,
    /// The position within `part` at which the next call goes on.
    pub position: u64,
    /// The bytes that match their checksums, as stored or after being rebuilt.
    pub sound: u64,
    /// The bytes that cannot be read. For the root directory, it is a block if the data device has
    /// no label that can be read.
    pub damaged: u64,
    /// The readable bytes that have no checksum, for want of a policy or only for the moment.
    pub unchecked: u64,
    /// 1 if damage has been healed, by this scrub or since the last.
    pub healed: u64,
    /// The places where damage can be read around, and has not been healed.
    pub weak: u64,
    /// 1 if the scrub has reached the end of the file.
    pub finished: u64,
}

impl Scrub {
    /// The start of a scrub that leaves out the file's dictionary, for a caller that has had it
    /// checked with another file.
    pub fn without_dictionary() -> Self {
        Self {
            position: 1,
            ..Self::default()
        }
    }

    /// Whether the scrub has yet to begin, and includes the file's dictionary.
    pub fn is_at_dictionary(&self) -> bool {
        (self.part, self.position) == (0, 0)
    }
}

/// Sends the open file to the data device. The caller must own it, on a writable mount.
pub const MOVE_OUT: u64 = 1;
/// Brings the open file into the persistent memory. The caller must own it, on a writable mount.
pub const MOVE_IN: u64 = 2;
/// Sends every file to the data device. The caller needs `CAP_SYS_ADMIN`.
pub const MOVE_ALL_OUT: u64 = 3;
/// Cleans each segment of a chip that is below its stream's threshold. It needs `CAP_SYS_ADMIN`.
pub const MOVE_CLEAN: u64 = 4;

/// The result of [`CHIP_INFO`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ChipInfo {
    /// The bytes of a page.
    pub page_bytes: u32,
    /// The bytes of a segment, which is an erase block.
    pub segment_bytes: u32,
    /// The number of segments, including the two that hold the labels.
    pub segments: u32,
    /// The segments that are bad, from the factory or since.
    pub bad: u32,
    /// The segments that hold nothing live.
    pub free: u32,
    /// The segments that hold something that the cleaner could not read.
    pub stuck: u32,
    /// The fewest erases of any good segment since mkfs.
    pub least_erases: u32,
    /// The most erases of any good segment since mkfs.
    pub most_erases: u32,
    /// The sum of the erases of the good segments since mkfs.
    pub erases: u64,
    /// The bytes of contents that have left the persistent memory since mkfs.
    pub sent: u64,
    /// The bytes of the pages that have been programmed since mkfs.
    pub programmed: u64,
}

impl ChipInfo {
    /// The good segments that can hold contents.
    pub fn good(&self) -> u32 {
        self.segments.saturating_sub(self.bad).saturating_sub(2)
    }
}

/// The result of [`DATA_INFO`]. It is all zeros if there is no data device.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DataInfo {
    /// The bytes that the data device can hold.
    pub total: u64,
    /// The bytes that have been moved to the data device.
    pub used: u64,
    /// The bytes that are reserved for preallocated ranges of files.
    pub promised: u64,
}

/// The result of [`COMPACT`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Compacted {
    /// The blocks that this call has gained.
    pub reclaimed_blocks: u64,
    /// The blocks that the remaining free sub-blocks and inode slots add up to.
    pub loose_blocks: u64,
    /// 1 if another call would gain nothing.
    pub finished: u64,
}

/// The argument of [`SPACE_MAP`] and [`FILE_SPACE_MAP`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SpaceMapRequest {
    /// Where to go on. The call advances it.
    pub cursor: Cursor,
    /// The address of an array of [`crate::space_map::Piece`].
    pub pieces: u64,
    /// The length of the array at `pieces`, at least [`crate::space_map::MAX_STEP_PIECES`].
    pub capacity: u32,
    /// How many pieces the call has given, which may be none.
    pub count: u32,
    /// 1 if no pieces remain after this call.
    pub finished: u64,
}

/// The identity, the geometry and the free space of a filesystem. Sizes are in bytes.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Description {
    /// The UUID.
    pub uuid: [u8; 16],
    /// The label, with zeros after it.
    pub label: [u8; 64],
    /// When the filesystem was made, in nanoseconds since 1970.
    pub created: i64,
    /// The compat, the read-only-compat and the incompat flags.
    pub features: [u64; 3],
    /// The size of the persistent memory.
    pub total: u64,
    /// The free blocks, sub-blocks and inode slots of the persistent memory.
    pub free: u64,
    /// What one file is sure to get of the persistent memory.
    pub available: u64,
    /// The free blocks that contents may not take.
    pub reserve: u64,
    /// The free blocks that are kept for contents which come back from the data device.
    pub staging: u64,
    /// The number of files.
    pub inodes: u64,
    /// How full the data device is, or zeros if there is none.
    pub data: DataInfo,
    /// The free space of the data device.
    pub data_free: u64,
    /// The size of the data device if that is a disk, and otherwise 0.
    pub disk_size: u64,
    /// The number of blocks in an extent of the disk.
    pub extent_blocks: u32,
    /// The number of blocks from which a segment of an extent is split.
    pub threshold_blocks: u32,
    /// The number of journal lanes.
    pub lanes: u32,
    /// The version of the format.
    pub version: u32,
}

/// The result of [`STATUS`]. The counts outlive a mount, until [`RESET_ERRORS`]. Times are in
/// seconds since 1970, and 0 is for never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Status {
    /// How often a call has met damaged metadata.
    pub corruption_errors: u64,
    /// How often a call has failed because the persistent memory has.
    pub media_errors: u64,
    /// The requests to the data device that have failed.
    pub data_errors: u64,
    /// How often contents have not matched their checksum, and could not be rebuilt.
    pub checksum_errors: u64,
    /// The chunks, inodes and nodes that have been healed.
    pub healed: u64,
    /// When one of the counts of errors was last stored with a higher value.
    pub last_error: u64,
    /// When the last scrub of all files ended.
    pub last_scrub: u64,
    /// The files that this scrub has left damaged.
    pub scrub_damage: u64,
    /// The bytes of the persistent memory that are reserved for root.
    pub root_reserve: u64,
    /// The files whose deletion or packing waits for the background work.
    pub orphans: u64,
    /// About how many bytes the change of the data device has yet to copy.
    pub left_to_change: u64,
    /// The number of the [`crate::DeviceChange`] that has begun, or 0.
    pub device_change: u32,
    /// The constants of this type that apply.
    pub flags: u32,
    /// The UUID that the filesystem was made with, which the labels of its data device have.
    pub first_uuid: [u8; 16],
}

impl Status {
    /// The filesystem has been opened without its data device.
    pub const DEGRADED: u32 = 1;
    /// Damage has made the filesystem read-only.
    pub const HALTED: u32 = 1 << 1;
    /// The filesystem has been shut down.
    pub const SHUT_DOWN: u32 = 1 << 2;
    /// Usage is being counted for quotas.
    pub const QUOTAS: u32 = 1 << 3;
    /// There is a quota table, whose usage is damaged or has not been counted to the end.
    pub const QUOTAS_UNCOUNTED: u32 = 1 << 4;
    /// Damage waits to be healed.
    pub const HEALING: u32 = 1 << 5;
    /// The mover has work.
    pub const MOVING: u32 = 1 << 6;
    /// The reclaimer has work.
    pub const RECLAIMING: u32 = 1 << 7;
    /// The background work is going on with a change of the data device.
    pub const CHANGING: u32 = 1 << 8;
}

/// The argument of [`GROW`]. A size of 0 leaves that device as it is, and [`Growth::WHOLE`] takes
/// all of it. The ioctl fails with `EINVAL` for a size that is below the present one or above the
/// device's, and with `ENOSPC` if the added space cannot hold the tables that move there.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Growth {
    /// The bytes of persistent memory.
    pub bytes: u64,
    /// The bytes of the data device.
    pub data_bytes: u64,
}

impl Growth {
    /// Stands for the present size of a device.
    pub const WHOLE: u64 = u64::MAX;
}

/// The argument of [`CHANGE_DEVICE`].
///
/// | Error | Meaning |
/// |---|---|
/// | `EEXIST` | A device is to be added, and there is one |
/// | `EOPNOTSUPP` | A device is to be replaced or removed, and there is none |
/// | `EBUSY` | The new device is in use, or another change has begun |
/// | `EINVAL` | The new device is too small, or of another kind; the kernel's log says which |
/// | `ENOSPC` | The contents, or a new chip's table, do not fit in the persistent memory |
/// | `ENOENT` | There is no such path, or no change to take a step of |
/// | `EIO` | The data device cannot be read |
/// | `ENXIO` | The new device has failed, which cancels the change |
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DeviceRequest {
    /// One of the constants of this type.
    pub action: u32,
    /// The call sets this to 1 if no change is left to take steps of.
    pub finished: u32,
    /// The address of the new device's path, which ends with NUL, or 0 if the action needs none.
    pub path: u64,
    /// The call sets this to [`Status::left_to_change`].
    pub left: u64,
}

impl DeviceRequest {
    /// Adds the device at `path`, at once.
    pub const ADD: u32 = 1;
    /// Begins to replace the data device with the one at `path`, or goes on with that.
    pub const REPLACE: u32 = 2;
    /// Begins to remove the data device, or goes on with that.
    pub const REMOVE: u32 = 3;
    /// Does a bounded part of the change, and completes it after the last.
    pub const STEP: u32 = 4;
    /// Leaves the remaining steps to the background work.
    pub const DETACH: u32 = 5;
    /// Gives the change up.
    pub const CANCEL: u32 = 6;
}
