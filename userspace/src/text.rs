// SPDX-License-Identifier: GPL-2.0

//! Showing users' names and labels, which can hold any byte, as one line of harmless text.

use base64::prelude::{Engine, BASE64_STANDARD};
use serde_json::Value;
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

/// Puts `bytes` into `object` as the text `key`. If they are not UTF-8, that text is only close,
/// and a second field has the exact bytes in Base64.
pub fn insert_bytes(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if std::str::from_utf8(bytes).is_err() {
        object[format!("{key}_base64")] = BASE64_STANDARD.encode(bytes).into();
    }
}

/// Undoes the octal escapes of a name, as in `domain\040users`.
pub fn without_octal_escapes(mut name: &[u8]) -> Vec<u8> {
    std::iter::from_fn(|| {
        let (byte, rest) = match *name {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ref rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [b'\\', b'\\', ref rest @ ..] => (b'\\', rest),
            [byte, ref rest @ ..] => (byte, rest),
            [] => return None,
        };
        name = rest;
        Some(byte)
    })
    .collect()
}

/// A path as one word of a command for a POSIX shell. A path that is not printable text is written
/// as bash and other shells of today read it.
pub fn shell_word(path: &OsStr) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+".contains(byte);
    let (bytes, text) = (path.as_bytes(), shown(path));
    let start = if bytes.starts_with(b"-") { "./" } else { "" };
    if bytes.iter().all(is_plain) {
        format!("{start}{text}")
    } else if text.as_bytes() == bytes {
        format!("{start}'{}'", text.replace('\'', r"'\''"))
    } else {
        format!("{start}$'{}'", bytes.escape_ascii())
    }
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
