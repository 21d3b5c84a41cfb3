// SPDX-License-Identifier: GPL-2.0

//! Showing users' names and labels, which can hold any byte, as one line of harmless text.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

/// `bytes`, with control characters, backslashes and whatever is not UTF-8 escaped.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                _ if character.is_control()
                    || matches!(character, '\\' | '\u{fffe}' | '\u{ffff}') =>
                {
                    text.extend(character.escape_default())
                }
                _ => text.push(character),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// A path or an argument, [`escaped`].
pub fn shown(name: impl AsRef<OsStr>) -> String {
    escaped(name.as_ref().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_start_a_line_or_steer_a_terminal() {
        assert_eq!(
            escaped(b"a\nb\x1b[0m\\\xff\xc3\xa9"),
            "a\\nb\\u{1b}[0m\\\\\\xffé"
        );
    }
}
