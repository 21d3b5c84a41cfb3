// SPDX-License-Identifier: GPL-2.0

//! The properties by which udev names a device. blkid supplies them for other filesystems, but does
//! not know grainfs.

use std::fmt::Write;

/// `text` with `other` in place of each byte that udev does not allow in the name of a link.
fn encoded(text: &[u8], other: impl Fn(&mut String, u8)) -> String {
    let mut result = String::new();
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let is_allowed = character.is_ascii_alphanumeric()
                || "#+-.:=@_".contains(character)
                || !character.is_ascii() && !character.is_control();
            match is_allowed {
                true => result.push(character),
                false => character
                    .to_string()
                    .bytes()
                    .for_each(|byte| other(&mut result, byte)),
            }
        }
        chunk
            .invalid()
            .iter()
            .for_each(|&byte| other(&mut result, byte));
    }
    result
}

/// The name of the link for a `label` or another tag.
pub fn link_name(label: &[u8]) -> String {
    encoded(label, |text, byte| _ = write!(text, "\\x{byte:02x}"))
}

/// One line for each property of a filesystem.
pub fn properties(uuid: uuid::Uuid, version: u32, label: &[u8]) -> String {
    let mut lines = format!(
        "ID_FS_USAGE=filesystem\nID_FS_TYPE=grainfs\nID_FS_VERSION={version}\n\
        ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}\n"
    );
    if !label.is_empty() {
        let safe = encoded(label, |text, _| text.push('_'));
        let exact = link_name(label);
        _ = write!(lines, "ID_FS_LABEL={safe}\nID_FS_LABEL_ENC={exact}\n");
    }
    lines
}
