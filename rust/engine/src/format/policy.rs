// SPDX-License-Identifier: GPL-2.0

//! What an owner has chosen for a file: one byte of its inode, and the text that users see.

use super::Compression;
use super::{Features, FileKind};
use crate::{Error, Result};
use core::fmt;

/// What guards the contents of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// The contents are not guarded.
    #[default]
    None,
    /// A checksum for each block.
    Checksum,
    /// Checksums, parity for each chunk, and a second copy of the inode and of each node.
    Parity,
}

/// Where the contents of a file belong, if there is a data device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Placement {
    /// The way the file is used decides.
    #[default]
    Auto,
    /// The contents leave the persistent memory last, and go to the hot stream of a chip.
    Hot,
    /// The contents leave the persistent memory first, and go to the cold stream of a chip.
    Cold,
}

/// The policy of a regular file, or what a directory hands on to new files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Policy {
    pub protect: Protection,
    pub compress: Compression,
    pub placement: Placement,
}

struct Key {
    name: &'static str,
    /// The names of the key's values, indexed by their numbers.
    values: &'static [&'static str],
    refusal: &'static str,
}

/// The keys of a policy, in the order of their two-bit fields in the inode's byte.
const KEYS: [Key; 3] = [
    Key {
        name: "protect",
        values: &["none", "checksum", "parity"],
        refusal: "protect is none, checksum or parity",
    },
    Key {
        name: "compress",
        values: &["none", "lz4", "zstd"],
        refusal: "compress is none, lz4 or zstd",
    },
    Key {
        name: "placement",
        values: &["auto", "hot", "cold"],
        refusal: "placement is auto, hot or cold",
    },
];

impl Policy {
    /// The method that `chattr +c` asks for if the flag `is_set`, or else `chattr -c`. Gives `None`
    /// if this policy already agrees with the flag.
    pub fn compression_for_flag(self, is_set: bool) -> Option<Compression> {
        match (self.compress, is_set) {
            (Compression::None, true) => Some(Compression::Zstd),
            (Compression::Lz4 | Compression::Zstd, false) => Some(Compression::None),
            _ => None,
        }
    }

    /// The extended attribute that shows a file's policy. It is absent for the default policy.
    pub const XATTR: &'static [u8] = b"user.grainfs.policy";

    /// The policy whose three fields have these numbers, if all of them are known.
    pub fn from_numbers([protect, compress, placement]: [u8; 3]) -> Option<Self> {
        use Compression::{Lz4, Zstd};
        Some(Self {
            protect: *[Protection::None, Protection::Checksum, Protection::Parity]
                .get(usize::from(protect))?,
            compress: *[Compression::None, Lz4, Zstd].get(usize::from(compress))?,
            placement: *[Placement::Auto, Placement::Hot, Placement::Cold]
                .get(usize::from(placement))?,
        })
    }

    /// The numbers of the protection, the compression and the placement.
    pub fn numbers(self) -> [u8; 3] {
        [
            self.protect as u8,
            self.compress as u8,
            self.placement as u8,
        ]
    }

    #[inline(never)]
    pub(super) fn decode(byte: u8, features: Features) -> Option<Self> {
        let policy = Self::from_numbers([byte & 3, byte >> 2 & 3, byte >> 4])?;
        policy.is_possible(features).then_some(policy)
    }

    pub(super) fn encode(self) -> u8 {
        let [protect, compress, placement] = self.numbers();
        protect | compress << 2 | placement << 4
    }

    /// Whether a filesystem with `features` can have this policy.
    pub fn is_possible(self, features: Features) -> bool {
        (self.placement == Placement::Auto || features.read_only_compat & Features::PLACEMENT != 0)
            && (!self.wants_chunks() || features.incompat & Features::CHUNKS != 0)
            && (!self.wants_parity() || features.incompat & Features::PARITY != 0)
    }

    /// Whether the policy asks for parity and second copies, with which damage can be healed.
    pub fn wants_parity(self) -> bool {
        self.protect == Protection::Parity
    }

    /// Whether the policy asks for contents in chunks with checksums.
    pub fn wants_chunks(self) -> bool {
        self.protect != Protection::None || self.compress != Compression::None
    }

    /// The policy that a new file of `kind` inherits from a directory with this policy.
    pub fn inherited(self, kind: FileKind) -> Self {
        match kind {
            FileKind::Regular | FileKind::Directory => self,
            _ => Self::default(),
        }
    }

    /// Each key with its value.
    pub fn settings(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let value = |key: &Key, number: u8| key.values.get(usize::from(number)).map_or("", |it| it);
        KEYS.iter()
            .zip(self.numbers())
            .map(move |(key, number)| (key.name, value(key, number)))
    }

    /// The pieces of its text, which names what is not the default.
    pub fn text(self) -> impl Iterator<Item = &'static str> {
        let chosen = self
            .settings()
            .zip(self.numbers())
            .filter(|&(_, number)| number != 0);
        chosen
            .flat_map(|((key, value), _)| [",", key, "=", value])
            .skip(1)
    }

    /// Applies the settings in `text` on top of this policy, and keeps those that `text` does not
    /// name.
    ///
    /// Each setting is `KEY=VALUE` in any letter case, with commas or spaces between them. Every
    /// request that arrives as text must be applied to the file's present policy, not to the
    /// default one, so that only a request that names `protect=` can lower the protection.
    pub fn with(self, text: &[u8]) -> Result<Self> {
        let settings = text.split(|&byte| byte == b',' || byte.is_ascii_whitespace());
        (settings.filter(|setting| !setting.is_empty())).try_fold(self, |policy, setting| {
            let mut parts = setting.splitn(2, |&byte| byte == b'=');
            let name = parts.next().unwrap_or_default();
            policy.with_value(name, parts.next().unwrap_or_default())
        })
    }

    /// This policy with `value` for the key `name`.
    pub(super) fn with_value(self, name: &[u8], value: &[u8]) -> Result<Self> {
        let unknown = Error::Invalid("the keys are protect, compress and placement");
        let mut numbers = self.numbers();
        let (key, number) = (KEYS.iter().zip(&mut numbers))
            .find(|(key, _)| name.eq_ignore_ascii_case(key.name.as_bytes()))
            .ok_or(unknown)?;
        let found = (key.values.iter()).position(|it| value.eq_ignore_ascii_case(it.as_bytes()));
        *number = found.ok_or(Error::Invalid(key.refusal))? as u8;
        Self::from_numbers(numbers).ok_or(unknown)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().try_for_each(|piece| f.write_str(piece))
    }
}
