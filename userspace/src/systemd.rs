// SPDX-License-Identifier: GPL-2.0

//! The names that systemd gives to the lines of `/etc/fstab`.

use crate::udev::link_name;
use std::fmt::Write;

const TAGS: [(&str, &str); 4] = [
    ("LABEL=", "label"),
    ("UUID=", "uuid"),
    ("PARTLABEL=", "partlabel"),
    ("PARTUUID=", "partuuid"),
];

/// The bytes that `field` of an fstab stands for.
fn unescaped(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a & 7) << 6 | (b & 7) << 3 | c & 7);
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return bytes,
        }
    }
}

/// The link that udev makes for `source`, if that is a tag.
fn link_of(source: &[u8]) -> Option<String> {
    TAGS.into_iter().find_map(|(tag, folder)| {
        let name = match source.strip_prefix(tag.as_bytes())? {
            [b'"', name @ .., b'"'] | [b'\'', name @ .., b'\''] | name => name,
        };
        Some(format!("/dev/disk/by-{folder}/{}", link_name(name)))
    })
}

/// The links of the grainfs filesystems that `fstab` names by a tag.
pub fn tagged_devices(fstab: &[u8]) -> impl Iterator<Item = String> + '_ {
    fstab.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line
            .split(u8::is_ascii_whitespace)
            .filter(|field| !field.is_empty());
        let source = fields.next()?;
        fields
            .nth(1)
            .filter(|kind| *kind == b"grainfs")
            .and_then(|_| link_of(&unescaped(source)))
    })
}

/// The service that checks the device at `link`.
pub fn check_service(link: &str) -> String {
    let mut name = String::from("systemd-fsck@");
    for byte in link.trim_start_matches('/').bytes() {
        match byte {
            b'/' => name.push('-'),
            _ if byte.is_ascii_alphanumeric() || b":_.".contains(&byte) => name.push(byte.into()),
            _ => _ = write!(name, "\\x{byte:02x}"),
        }
    }
    name + ".service"
}
