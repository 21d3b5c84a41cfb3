// SPDX-License-Identifier: GPL-2.0

//! The extended attributes, ACLs and security labels in a member's pax header.

use super::pax::Extensions;
use crate::acl::{self, Acl};
use crate::populate::warnings::Warnings;
use crate::text::escaped;
use std::collections::{BTreeMap, BTreeSet};

/// The names and values of a file's extended attributes.
pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Records of star and bsdtar that describe the file, and that GNU tar ignores too.
const IGNORED: [(&str, &str); 2] = [
    (
        "SCHILY.acl.ace",
        "left out an NFSv4 ACL, which grainfs does not have",
    ),
    (
        "SCHILY.fflags",
        "left out the file flags of the archive, as GNU tar does",
    ),
];

/// Returns the extended attributes in `extensions`. An access ACL in text also sets the permissions
/// in `mode`.
pub fn xattrs(extensions: &Extensions, mode: &mut u16, warnings: &mut Warnings) -> Xattrs {
    let stored = extensions.with_prefix("SCHILY.xattr.");
    let mut xattrs: Xattrs = stored
        .map(|(name, value)| (decoded(name, |byte| b"%=".contains(&byte)), value.to_vec()))
        .collect();
    warn_of_ignored(extensions, &xattrs, warnings);
    if let Some(label) = extensions.get("RHT.security.selinux") {
        xattrs
            .entry(b"security.selinux".to_vec())
            .or_insert_with(|| [label, b"\0"].concat());
    }
    for (key, name) in [
        ("SCHILY.acl.access", acl::ACCESS),
        ("SCHILY.acl.default", acl::DEFAULT),
    ] {
        let Some(text) = extensions.get(key) else {
            continue;
        };
        // The extended attribute has numeric ids where the text has names, so the attribute is
        // preferred.
        let stored = xattrs.get(name).and_then(|value| Acl::decode(value).ok());
        match stored.map_or_else(|| Acl::parse(text), Ok) {
            Ok(acl) => {
                if name == acl::ACCESS {
                    *mode = *mode & !0o777 | acl.mode();
                }
                xattrs.insert(name.to_vec(), acl.encode());
            }
            Err(cause) => warnings.add(format!("left out an ACL: {cause}")),
        }
    }
    xattrs
}

fn warn_of_ignored(extensions: &Extensions, xattrs: &Xattrs, warnings: &mut Warnings) {
    for (_, warning) in IGNORED
        .iter()
        .filter(|(key, _)| extensions.get(key).is_some())
    {
        warnings.add(*warning);
    }
    // By default, bsdtar stores each attribute a second time in a form of its own.
    let known: BTreeSet<Vec<u8>> = xattrs.keys().map(|name| decoded(name, |_| true)).collect();
    for (name, _) in extensions.with_prefix("LIBARCHIVE.xattr.") {
        let name = decoded(name, |_| true);
        if !xattrs.contains_key(&name) && !known.contains(&name) {
            warnings.add(format!(
                "left out the extended attribute {}: it is in a form that only bsdtar reads",
                escaped(&name)
            ));
        }
    }
}

/// Replaces each `%XX` in `name` with its byte, if that is one that the writer escapes.
fn decoded(mut name: &[u8], is_escaped: fn(u8) -> bool) -> Vec<u8> {
    std::iter::from_fn(|| {
        let (&first, rest) = name.split_first()?;
        let digits = rest
            .get(..2)
            .filter(|_| first == b'%')
            .and_then(|it| std::str::from_utf8(it).ok());
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        let byte = byte.filter(|&byte| is_escaped(byte));
        name = if byte.is_some() { &rest[2..] } else { rest };
        byte.or(Some(first))
    })
    .collect()
}
