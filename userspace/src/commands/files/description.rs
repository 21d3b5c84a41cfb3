// SPDX-License-Identifier: GPL-2.0

//! What `ls` and `stat` say about one file.

use crate::commands::policy;
use crate::file_flags;
use crate::host::ImageFilesystem;
use crate::paths::read_link;
use crate::text::{escaped, insert_bytes};
use grainfs_engine::{Attributes, FileKind, InodeNo, Settings, Timestamp};
use serde_json::{json, Value};

/// `time` in UTC, as RFC 3339 writes it.
pub fn date(time: Timestamp) -> String {
    let time = jiff::Timestamp::from_nanosecond(time.0.into());
    time.map(|time| time.to_string()).unwrap_or_default()
}

/// A file, with the path by which it was found.
pub struct Description {
    pub path: Vec<u8>,
    pub file: Attributes,
    /// The target, if the file is a symlink.
    pub target: Option<Vec<u8>>,
    pub settings: Settings,
    pub dictionary: Option<InodeNo>,
}

impl Description {
    pub fn new(
        filesystem: &ImageFilesystem,
        path: &[u8],
        file: Attributes,
    ) -> anyhow::Result<Self> {
        let is_symlink = file.kind == FileKind::Symlink;
        Ok(Self {
            path: path.to_owned(),
            file,
            target: is_symlink
                .then(|| read_link(filesystem, file.number))
                .transpose()?,
            settings: filesystem.settings(file.number)?,
            dictionary: filesystem.dictionary_of(file.number)?,
        })
    }

    /// The last name of the path.
    pub fn name(&self) -> &[u8] {
        let mut names = self.path.rsplit(|&byte| byte == b'/');
        names.find(|name| !name.is_empty()).unwrap_or(&self.path)
    }

    /// The kind of the file: its letter in `ls -l`, and its name.
    pub fn kind(&self) -> (char, &'static str) {
        match u32::from(self.file.kind.mode(0)) {
            libc::S_IFDIR => ('d', "directory"),
            libc::S_IFLNK => ('l', "symlink"),
            libc::S_IFCHR => ('c', "character device"),
            libc::S_IFBLK => ('b', "block device"),
            libc::S_IFIFO => ('p', "pipe"),
            libc::S_IFSOCK => ('s', "socket"),
            _ => ('-', "file"),
        }
    }

    /// The major and the minor number, if the file is a device node.
    pub fn device(&self) -> Option<(u32, u32)> {
        let number = self.file.device;
        matches!(self.kind().0, 'b' | 'c').then_some((number >> 20, number & 0xf_ffff))
    }

    /// The kind and the permissions, such as `drwxr-xr-x`.
    pub fn mode(&self) -> String {
        let has = |bit: u16| self.file.permissions & bit != 0;
        let letter = |bit, letter| if has(bit) { letter } else { '-' };
        let mut text = String::from(self.kind().0);
        for (shift, special, mark) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
            text.extend([letter(4 << shift, 'r'), letter(2 << shift, 'w')]);
            text.push(match (has(special), has(1 << shift)) {
                (true, true) => mark,
                (true, false) => mark.to_ascii_uppercase(),
                (false, _) => letter(1 << shift, 'x'),
            });
        }
        text
    }

    /// ` -> TARGET` for a symlink, and otherwise nothing.
    pub fn arrow(&self) -> String {
        let arrow = |target: &Vec<u8>| format!(" -> {}", escaped(target));
        self.target.as_ref().map(arrow).unwrap_or_default()
    }

    pub fn json(&self) -> Value {
        let file = &self.file;
        let mut object = json!({
            "type": self.kind().1,
            "inode": file.number.0,
            "mode": file.permissions,
            "links": file.links,
            "uid": file.uid,
            "gid": file.gid,
            "size": file.size,
            "allocated_bytes": file.allocated,
            "accessed": date(file.accessed),
            "modified": date(file.modified),
            "changed": date(file.changed),
            "born": date(file.born),
            "flags": file_flags::letters(file.flags),
            "policy": policy::members(self.settings, self.dictionary.map(|it| it.0)),
        });
        insert_bytes(&mut object, "path", &self.path);
        insert_bytes(&mut object, "name", self.name());
        if let Some(target) = &self.target {
            insert_bytes(&mut object, "target", target);
        }
        if let Some((major, minor)) = self.device() {
            object["device"] = json!({ "major": major, "minor": minor });
        }
        object
    }
}
