// SPDX-License-Identifier: GPL-2.0

//! A policy together with its level of compression, and their text.

use super::{Compression, Inode, Level, Policy};
use crate::{Error, Result};
use core::fmt;

/// What follows `zstd` in the text for each level, from 1 on.
const LEVELS: [&str; Level::MAX.get() as usize] = [
    ":1", ":2", ":3", ":4", ":5", ":6", ":7", ":8", ":9", ":10", ":11", ":12", ":13", ":14", ":15",
    ":16", ":17", ":18", ":19",
];

/// All that an owner can choose for a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// The protection, the method of compression and the placement.
    pub policy: Policy,
    /// The level of Zstandard. With any other method it is the default.
    pub level: Level,
}

impl From<Policy> for Settings {
    fn from(policy: Policy) -> Self {
        let level = Level::DEFAULT;
        Self { policy, level }
    }
}

impl Settings {
    /// The policy and the level that `inode` has.
    pub fn of(inode: &Inode) -> Self {
        Self {
            policy: inode.policy,
            level: inode.level,
        }
    }

    /// These settings with another `policy`. The level stays while the method does.
    #[must_use]
    pub fn with_policy(self, policy: Policy) -> Self {
        match policy.compress == self.policy.compress {
            true => Self { policy, ..self },
            false => policy.into(),
        }
    }

    /// These settings with the `method` of compression. The level stays while the method does.
    #[must_use]
    pub fn with_compression(self, method: Compression) -> Self {
        self.with_policy(Policy {
            compress: method,
            ..self.policy
        })
    }

    /// Whether the level suits the method.
    pub fn is_consistent(self) -> bool {
        self.level == Level::DEFAULT || self.policy.compress == Compression::Zstd
    }

    /// What the level adds to the name of the method: a colon and its number, or nothing for the
    /// default.
    pub fn level_suffix(self) -> &'static str {
        let suffix = LEVELS.get(usize::from(self.level.get()).wrapping_sub(1));
        suffix
            .filter(|_| self.level != Level::DEFAULT)
            .map_or("", |it| it)
    }

    /// The pieces of the text, which names what is not the default.
    pub fn text(self) -> impl Iterator<Item = &'static str> {
        let with_level = move |piece| {
            [
                piece,
                if piece == "zstd" {
                    self.level_suffix()
                } else {
                    ""
                },
            ]
        };
        self.policy.text().flat_map(with_level)
    }

    /// Like [`Policy::with`], and it also takes `compress=zstd:LEVEL`. A setting of `compress`
    /// without a level gives the default one.
    pub fn with(mut self, text: &[u8]) -> Result<Self> {
        for setting in text.split(|&byte| byte == b',' || byte.is_ascii_whitespace()) {
            let mut parts = setting.splitn(2, |&byte| byte == b'=');
            match parts.next().zip(parts.next()) {
                Some((key, method)) if key.eq_ignore_ascii_case(b"compress") => {
                    self = self.with_method(method)?
                }
                _ => self.policy = self.policy.with(setting)?,
            }
        }
        Ok(self)
    }

    /// These settings with the method and the level in `text`, such as `lz4` or `zstd:9`.
    pub fn with_method(self, text: &[u8]) -> Result<Self> {
        let colon = text.iter().position(|&byte| byte == b':');
        let (name, suffix) = text.split_at(colon.unwrap_or(text.len()));
        let policy = self.policy.with_value(b"compress", name)?;
        if suffix.is_empty() {
            return Ok(policy.into());
        }
        if policy.compress != Compression::Zstd {
            return Err(Error::Invalid("only zstd has levels"));
        }
        let index = LEVELS.iter().position(|it| it.as_bytes() == suffix);
        let level = index.and_then(|index| Level::new(index as u8 + 1));
        let level = level.ok_or(Error::Invalid("the level of zstd is from 1 to 19"))?;
        Ok(Self { policy, level })
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().try_for_each(|piece| f.write_str(piece))
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use std::string::ToString;

    fn applied(texts: &[&str]) -> Result<std::string::String> {
        let apply = |settings: Settings, text: &&str| settings.with(text.as_bytes());
        Ok(texts
            .iter()
            .try_fold(Settings::default(), apply)?
            .to_string())
    }

    #[test]
    fn a_level_stays_until_the_method_is_named_again() {
        let kept = applied(&["Compress=ZSTD:19", "protect=parity placement=hot"]);
        assert_eq!(
            kept.unwrap(),
            "protect=parity,compress=zstd:19,placement=hot"
        );
        for method in ["compress=zstd", "compress=zstd:3"] {
            assert_eq!(
                applied(&["compress=zstd:9", method]).unwrap(),
                "compress=zstd"
            );
        }
    }

    #[test]
    fn an_impossible_level_is_refused() {
        for level in [
            "zstd:", "zstd:0", "zstd:20", "zstd:-1", "zstd:9:9", "lz4:9", "none:3", ":9",
        ] {
            let text = std::format!("compress={level}");
            assert!(
                matches!(applied(&[&text]), Err(Error::Invalid(_))),
                "{level}"
            );
        }
    }
}
