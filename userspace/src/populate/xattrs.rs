// SPDX-License-Identifier: GPL-2.0

//! Which extended attributes a file can have.
//!
//! The engine stores any name, and leaves the name's meaning to the kernel. An attribute that
//! `setxattr` would refuse could be listed in the mounted image but never read, which makes `cp -a`
//! and `rsync -X` fail.

use crate::acl::{self, Acl};
use anyhow::{bail, ensure, Result};
use grainfs_engine::format::MAX_XATTR_VALUE;
use grainfs_engine::{FileKind, Policy, Settings, XattrName};
use std::borrow::Cow;

/// Returns what Linux would store if a file of `kind` were given this attribute, which can be
/// nothing. An error says why Linux would refuse it.
pub(super) fn stored_value<'a>(
    kind: FileKind,
    name: &[u8],
    value: &'a [u8],
) -> Result<Option<Cow<'a, [u8]>>> {
    ensure!(
        value.len() <= MAX_XATTR_VALUE,
        "its value is longer than 64 KiB"
    );
    ensure!(
        XattrName::new(name).is_ok(),
        "Linux does not allow that name"
    );
    let is_in = |prefix: &[u8]| {
        name.strip_prefix(prefix)
            .is_some_and(|rest| !rest.is_empty())
    };
    match name {
        acl::ACCESS | acl::DEFAULT => {
            ensure!(kind != FileKind::Symlink, "a symlink has no ACL");
            let is_default = name == acl::DEFAULT;
            ensure!(
                !is_default || kind == FileKind::Directory,
                "only a directory can have it"
            );
            let acl = Acl::decode(value)?;
            return Ok((is_default || acl.is_extended()).then(|| acl.encode().into()));
        }
        b"security.capability" => ensure!(is_capability(value), "it is malformed"),
        _ if is_in(b"user.") => {
            ensure!(
                matches!(kind, FileKind::Regular | FileKind::Directory),
                "only a regular file or a directory can have it"
            );
            if name == Policy::XATTR {
                Settings::default().with(value)?;
            }
        }
        _ if is_in(b"trusted.") || is_in(b"security.") => {}
        _ => bail!("it belongs to another system or filesystem"),
    }
    Ok(Some(value.into()))
}

/// Whether `value` has the length that its revision, in the fourth byte, calls for.
fn is_capability(value: &[u8]) -> bool {
    matches!((value.get(3), value.len()), (Some(2), 20) | (Some(3), 24))
}
