// SPDX-License-Identifier: GPL-2.0

//! What `stat` shows, and what `chmod`, `chown`, `utimes` and `truncate` change.

use crate::format::{
    Body, FileKind, Flags, Inode, InodeNo, Policy, Timestamp, PERMISSION_BITS, SUB_BLOCK,
};

/// The attributes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// The inode number.
    pub number: InodeNo,
    /// Tells the file from earlier files of the same number.
    pub generation: u32,
    /// The kind of file.
    pub kind: FileKind,
    /// The permission bits of the mode.
    pub permissions: u16,
    /// The link count. For a directory it includes `.` and each `..`; if they are too many to
    /// count, this is 1, as on ext4.
    pub links: u32,
    /// The user who owns the file.
    pub uid: u32,
    /// The group that owns the file.
    pub gid: u32,
    /// The bytes of a file or a symlink target, or of a directory's entries.
    pub size: u64,
    /// The bytes of the file's grains, with those of its file map or index.
    pub allocated: u64,
    /// For a device node, the major number above the low 20 bits, and the minor in them.
    pub device: u32,
    /// When the file was last read.
    pub accessed: Timestamp,
    /// When the file's contents last changed.
    pub modified: Timestamp,
    /// When the file last changed in any way.
    pub changed: Timestamp,
    /// When the file was made.
    pub born: Timestamp,
    /// The file's flags.
    pub flags: Flags,
    /// Whether the file has any extended attribute.
    pub has_xattrs: bool,
    /// Whether the file's tail or its chunks wait for [`crate::Filesystem::pack_tail`], as after a
    /// mapping.
    pub unpacked: bool,
    /// How the file is to be compressed, protected and placed.
    pub policy: Policy,
    /// Whether the contents are stored in chunks, each with a checksum.
    pub chunked: bool,
}

impl From<&Inode> for Attributes {
    fn from(inode: &Inode) -> Self {
        Self {
            number: inode.number,
            generation: inode.generation,
            kind: inode.kind(),
            permissions: inode.permissions,
            links: match inode.body {
                _ if inode.is_nameless => 0,
                Body::Directory(directory) if inode.links > 0 => {
                    u32::try_from(directory.subdirectories + 2).unwrap_or(1)
                }
                _ => inode.links.into(),
            },
            uid: inode.uid,
            gid: inode.gid,
            size: inode.size,
            allocated: inode.sub_blocks * SUB_BLOCK,
            device: match inode.body {
                Body::Special { device, .. } => device,
                _ => 0,
            },
            accessed: inode.accessed,
            modified: inode.modified,
            changed: inode.changed,
            born: inode.born,
            flags: inode.flags,
            has_xattrs: !inode.xattrs.is_empty(),
            unpacked: inode.unpacked || inode.recoding,
            policy: inode.policy,
            chunked: inode.is_chunked(),
        }
    }
}

/// New values for some of a file's [`Attributes`].
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Changes {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    pub changed: Option<Timestamp>,
    pub flags: Option<Flags>,
}

impl Changes {
    /// Applies every change but that of the size to `inode`.
    pub(crate) fn apply(&self, inode: &mut Inode) {
        inode.permissions = self.permissions.unwrap_or(inode.permissions) & PERMISSION_BITS;
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        inode.accessed = self.accessed.unwrap_or(inode.accessed);
        inode.modified = self.modified.unwrap_or(inode.modified);
        inode.changed = self.changed.unwrap_or(inode.changed);
        inode.flags = self.flags.unwrap_or(inode.flags);
    }
}
