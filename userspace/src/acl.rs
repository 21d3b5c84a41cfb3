// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists: the extended attribute that Linux stores, and the text that archives
//! hold.
//!
//! The kernel checks an ACL when it is set, and trusts it afterwards. An image is written without
//! the kernel, so the same checks are made here.

use crate::libc_calls::{group_id, user_id};
use crate::text::{escaped, without_octal_escapes};
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, Filesystem, InodeNo, XattrName};

/// The extended attribute that says who may use a file.
pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
/// The extended attribute that a directory hands on to new files.
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
/// The number in an entry that names nobody.
const NO_ID: u32 = u32::MAX;
const MALFORMED: &str = "it is malformed";

/// The kinds of entry, in the order in which Linux requires them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 1,
    User = 2,
    OwningGroup = 4,
    Group = 8,
    Mask = 16,
    Other = 32,
}

impl Tag {
    const ALL: [Self; 6] = [
        Self::Owner,
        Self::User,
        Self::OwningGroup,
        Self::Group,
        Self::Mask,
        Self::Other,
    ];

    fn is_named(self) -> bool {
        matches!(self, Self::User | Self::Group)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Entry {
    tag: Tag,
    id: u32,
    permissions: u16,
}

impl Entry {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (tag, rest) = bytes.split_first_chunk()?;
        let (permissions, id) = rest.split_first_chunk()?;
        let tag = Tag::ALL
            .into_iter()
            .find(|&known| known as u16 == u16::from_le_bytes(*tag))?;
        let id = if tag.is_named() {
            u32::from_le_bytes(id.try_into().ok()?)
        } else {
            NO_ID
        };
        Some(Self {
            tag,
            id,
            permissions: u16::from_le_bytes(*permissions),
        })
    }

    /// Parses `user:bin:rw-`. star and bsdtar add the number of the user or group as a fourth
    /// field.
    fn parse(text: &[u8]) -> Result<Self> {
        let fields: Vec<&[u8]> = text
            .split(|&byte| byte == b':')
            .map(<[u8]>::trim_ascii)
            .collect();
        let (tag, name, letters, number): (_, &[u8], _, _) = match fields[..] {
            [tag, letters] => (tag, b"", letters, None),
            [tag, name, letters] => (tag, name, letters, None),
            [tag, name, letters, number] => (tag, name, letters, decimal(number)),
            _ => bail!(MALFORMED),
        };
        let number = number.or_else(|| decimal(name));
        let unknown = |what| format!("this machine has no {what} named {}", escaped(name));
        let (tag, id) = match (tag, name) {
            (b"user" | b"u", b"") => (Tag::Owner, NO_ID),
            (b"group" | b"g", b"") => (Tag::OwningGroup, NO_ID),
            (b"mask" | b"m", b"") => (Tag::Mask, NO_ID),
            (b"other" | b"o", b"") => (Tag::Other, NO_ID),
            (b"user" | b"u", _) => {
                let id = number.or_else(|| user_id(&without_octal_escapes(name)));
                (Tag::User, id.with_context(|| unknown("user"))?)
            }
            (b"group" | b"g", _) => {
                let id = number.or_else(|| group_id(&without_octal_escapes(name)));
                (Tag::Group, id.with_context(|| unknown("group"))?)
            }
            _ => bail!(MALFORMED),
        };
        let mut permissions = 0;
        for letter in letters {
            permissions |= match letter {
                b'r' => 4,
                b'w' => 2,
                b'x' => 1,
                b'-' => 0,
                _ => bail!(MALFORMED),
            };
        }
        Ok(Self {
            tag,
            id,
            permissions,
        })
    }
}

fn decimal(text: &[u8]) -> Option<u32> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// An ACL that Linux accepts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Acl(Vec<Entry>);

impl Acl {
    fn new(mut entries: Vec<Entry>) -> Result<Self> {
        entries.sort_by_key(|entry| (entry.tag, entry.id));
        let count = |tag| entries.iter().filter(|entry| entry.tag == tag).count();
        let least_masks = usize::from(entries.iter().any(|entry| entry.tag.is_named()));
        let is_sound =
            |entry: &Entry| entry.permissions <= 0o7 && entry.tag.is_named() == (entry.id != NO_ID);
        ensure!(entries.iter().all(is_sound), MALFORMED);
        ensure!(
            [Tag::Owner, Tag::OwningGroup, Tag::Other].map(count) == [1; 3]
                && (least_masks..=1).contains(&count(Tag::Mask)),
            "it lacks or repeats an entry for the owner, the group, the mask or others"
        );
        Ok(Self(entries))
    }

    /// Reads the ACL that `file` has in the attribute `name`. A malformed one counts as none.
    pub fn of<P: Platform>(
        filesystem: &Filesystem<P>,
        file: InodeNo,
        name: &[u8],
    ) -> grainfs_engine::Result<Option<Self>> {
        let name = XattrName::new(name)?;
        let mut value = match filesystem.xattr(file, name, None) {
            Err(Error::NoAttribute) => return Ok(None),
            len => vec![0; len?],
        };
        filesystem.xattr(file, name, Some(&mut value))?;
        Ok(Self::decode(&value).ok())
    }

    /// Decodes the value of an extended attribute.
    pub fn decode(value: &[u8]) -> Result<Self> {
        let entries = value
            .strip_prefix(&VERSION)
            .context(MALFORMED)?
            .chunks_exact(ENTRY_BYTES);
        ensure!(entries.remainder().is_empty(), MALFORMED);
        Self::new(
            entries
                .map(Entry::decode)
                .collect::<Option<_>>()
                .context(MALFORMED)?,
        )
    }

    /// Parses entries that are separated by newlines or commas, and can be followed by a comment.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let entries = text
            .split(|&byte| byte == b'\n' || byte == 0)
            .filter_map(|line| line.split(|&byte| byte == b'#').next())
            .flat_map(|line| line.split(|&byte| byte == b','))
            .filter(|entry| !entry.trim_ascii().is_empty());
        Self::new(entries.map(Entry::parse).collect::<Result<_>>()?)
    }

    /// Encodes the ACL as the value of its extended attribute.
    pub fn encode(&self) -> Vec<u8> {
        let mut value = VERSION.to_vec();
        for entry in &self.0 {
            value.extend((entry.tag as u16).to_le_bytes());
            value.extend(entry.permissions.to_le_bytes());
            value.extend(entry.id.to_le_bytes());
        }
        value
    }

    /// Whether the ACL says more than a mode can. Linux stores an access ACL only if it does.
    pub fn is_extended(&self) -> bool {
        self.0.iter().any(|entry| entry.tag == Tag::Mask)
    }

    /// The entries that the mode shows, each with the position of its bits there.
    fn entries_in_mode(&self) -> [(Tag, u16); 3] {
        let group = if self.is_extended() {
            Tag::Mask
        } else {
            Tag::OwningGroup
        };
        [(Tag::Owner, 6), (group, 3), (Tag::Other, 0)]
    }

    /// Returns the nine permission bits of a file that has this access ACL.
    pub fn mode(&self) -> u16 {
        let bits = |(tag, shift)| {
            let entry = self.0.iter().find(|entry| entry.tag == tag);
            entry.map_or(0, |entry| entry.permissions << shift)
        };
        self.entries_in_mode().into_iter().map(bits).sum()
    }

    /// Changes the ACL as `chmod` does, so that it grants no more than `mode` shows.
    pub fn set_mode(&mut self, mode: u16) {
        for (tag, shift) in self.entries_in_mode() {
            for entry in self.0.iter_mut().filter(|entry| entry.tag == tag) {
                entry.permissions = mode >> shift & 0o7;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spellings_of_different_tars_give_the_same_acl() {
        let gnu = b"user::rw-\nuser:root:rwx\t#effective:r--\ngroup::r--\nmask::r--\nother::---\n";
        let gnu = Acl::parse(gnu).unwrap();
        assert_eq!(gnu.mode(), 0o640);
        for text in [
            "user::rw-,group::r--,other::---,user:stranger:rwx:0,mask::r--",
            "u::rw,u:0:rwx,g::r,m:r,o:-",
            "u::rw,u:r\\157ot:rwx,g::r,m::r,o::",
        ] {
            assert_eq!(Acl::parse(text.as_bytes()).unwrap(), gnu, "{text}");
        }
        assert_eq!(Acl::decode(&gnu.encode()).unwrap(), gnu);
    }

    #[test]
    fn what_linux_would_refuse_is_refused() {
        for text in [
            "",
            "u::rw,g::r",
            "u::rw,u::r,g::r,o::r",
            "u::rw,u:5:r,g::r,o::r",
            "u::rw,u:4294967295:r,g::r,m::r,o::r",
            "u::rwz,g::r,o::r",
        ] {
            assert!(Acl::parse(text.as_bytes()).is_err(), "{text}");
        }
        let value = Acl::parse(b"u::rw,g::r,o::r").unwrap().encode();
        assert!(Acl::decode(&value[..value.len() - 1]).is_err());
    }
}
