// SPDX-License-Identifier: GPL-2.0

//! What `stat` shows, and what `chmod`, `chown`, `utimes` and `truncate` change.

use crate::format::{
    Body, FileKind, Flags, Inode, InodeNo, Policy, Timestamp, PERMISSION_BITS, SUB_BLOCK,
};

/// The attributes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// Its number.
    pub number: InodeNo,
    /// Tells it from earlier files of the same number.
    pub generation: u32,
    /// Its kind.
    pub kind: FileKind,
    /// The rest of its mode.
    pub permissions: u16,
    /// Its names. For a directory these include `.` and each `..`; if they are too many to count,
    /// this is 1, as on ext4.
    pub links: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// The bytes of a file or a symlink target, or of a directory's entries.
    pub size: u64,
    /// The bytes of its grains, with those of its file map or index.
    pub allocated: u64,
    /// For a device node, the major number above the low 20 bits, and the minor in them.
    pub device: u32,
    /// When it was last read.
    pub accessed: Timestamp,
    /// When its contents last changed.
    pub modified: Timestamp,
    /// When it last changed in any way.
    pub changed: Timestamp,
    /// When it was made.
    pub born: Timestamp,
    /// Its flags.
    pub flags: Flags,
    /// Whether it has any extended attribute.
    pub has_xattrs: bool,
    /// Whether its tail or its chunks wait for [`crate::Filesystem::pack_tail`], as after a
    /// mapping.
    pub unpacked: bool,
    /// Its policy.
    pub policy: Policy,
    /// Whether its contents are in chunks.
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
    /// Applies all but the size.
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
