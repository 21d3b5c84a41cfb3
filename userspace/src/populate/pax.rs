// SPDX-License-Identifier: GPL-2.0

//! The extended headers of a tar archive.

use anyhow::{ensure, Context, Result};
use grainfs_engine::Timestamp;
use std::io;

/// The keys and values of pax headers. A later one counts.
#[derive(Clone, Default)]
pub(super) struct Extensions(pub Vec<(Vec<u8>, Vec<u8>)>);

pub(super) fn decimal(text: &[u8]) -> Result<u64> {
    let number = std::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.context("a number in its header is malformed")
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|&byte| byte == separator).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

impl Extensions {
    pub fn add(&mut self, mut bytes: &[u8]) -> Option<()> {
        while !bytes.is_empty() {
            let len = decimal(split_once(bytes, b' ')?.0).ok()?;
            let (record, rest) = bytes.split_at_checked(len.try_into().ok()?)?;
            let (key, value) = split_once(split_once(record.strip_suffix(b"\n")?, b' ')?.1, b'=')?;
            self.0.push((key.to_owned(), value.to_owned()));
            bytes = rest;
        }
        Some(())
    }

    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let found = self.0.iter().rev().find(|(its, _)| its == key.as_bytes());
        found.map(|(_, value)| value.as_slice()).filter(|value| !value.is_empty())
    }

    pub fn number(&self, key: &str, otherwise: io::Result<u64>) -> Result<u64> {
        self.get(key).map_or_else(|| Ok(otherwise?), decimal)
    }

    pub fn time(&self, key: &str) -> Result<Option<Timestamp>> {
        let parse = |text: &[u8]| {
            let time: jiff::SignedDuration = format!("{}s", text.escape_ascii()).parse().ok()?;
            Some(Timestamp(time.as_nanos().clamp(i64::MIN.into(), i64::MAX.into()) as i64))
        };
        self.get(key)
            .map(|text| parse(text).context("a time in its header is malformed"))
            .transpose()
    }

    pub fn xattrs(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut xattrs = Vec::new();
        for (key, value) in &self.0 {
            if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
                xattrs.push((unescaped(name), value.clone()));
            } else if let Some(name @ b"security.selinux") = key.strip_prefix(b"RHT.") {
                xattrs.push((name.to_owned(), value.clone()));
            }
        }
        for kind in ["access", "default"] {
            // An ACL without a mask says no more than the mode, unless it is a default one.
            let matters = |acl: &[u8]| kind == "default" || acl.windows(5).any(|it| it == b"mask:");
            ensure!(
                !self.get(&format!("SCHILY.acl.{kind}")).is_some_and(matters)
                    || self.get(&format!("SCHILY.xattr.system.posix_acl_{kind}")).is_some(),
                "it has an ACL only as text; make the archive with tar --xattrs"
            );
        }
        Ok(xattrs)
    }
}

/// GNU tar writes `%` and `=` in the name of an attribute as `%25` and `%3D`.
fn unescaped(mut name: &[u8]) -> Vec<u8> {
    std::iter::from_fn(|| {
        let (byte, rest) = match name {
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return None,
        };
        name = rest;
        Some(byte)
    })
    .collect()
}
