// SPDX-License-Identifier: GPL-2.0

//! The header of a member, in the formats of Unix V7, POSIX (ustar), GNU tar and star.

use anyhow::{Context, Result};
use std::ops::Range;

/// An archive is a sequence of records of this many bytes.
pub const RECORD: usize = 512;
pub type Record = [u8; RECORD];

/// The types of header that describe something other than a file.
pub mod type_flag {
    /// A pax header for the next member.
    pub const EXTENDED: u8 = b'x';
    /// A pax header for the next member, as Solaris tar marks it.
    pub const SOLARIS_EXTENDED: u8 = b'X';
    /// A pax header for all later members.
    pub const GLOBAL: u8 = b'g';
    /// The name of the next member.
    pub const LONG_NAME: u8 = b'L';
    /// The target of the next member.
    pub const LONG_TARGET: u8 = b'K';
    /// The label of the volume.
    pub const LABEL: u8 = b'V';
    /// The rest of a member that began in the previous volume.
    pub const CONTINUATION: u8 = b'M';
}

const NAME: Range<usize> = 0..100;
pub const MODE: Range<usize> = 100..108;
pub const UID: Range<usize> = 108..116;
pub const GID: Range<usize> = 116..124;
pub const SIZE: Range<usize> = 124..136;
pub const MODIFIED: Range<usize> = 136..148;
const CHECKSUM: Range<usize> = 148..156;
const TYPE_FLAG: usize = 156;
const TARGET: Range<usize> = 157..257;
const MAGIC: Range<usize> = 257..265;
pub const MAJOR: Range<usize> = 329..337;
pub const MINOR: Range<usize> = 337..345;
const PREFIX: Range<usize> = 345..500;
/// star ends the prefix early, to make room for two times.
const STAR_PREFIX_END: usize = 475;
const STAR_TIMES: [Range<usize>; 2] = [476..488, 488..500];

/// The layouts of the fields after the link's target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    V7,
    Ustar,
    Gnu,
    Star,
}

/// A record whose checksum is that of a header.
pub struct Header(pub Record);

/// The bytes before the first NUL.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Whether `start`, the first bytes of a file, begins with a header or with the mark that ends an
/// archive.
pub fn starts_an_archive(start: &[u8]) -> bool {
    start
        .first_chunk()
        .is_some_and(|record| is_end(record) || Header::new(*record).is_some())
}

/// Whether `record` is the mark that ends an archive.
pub fn is_end(record: &Record) -> bool {
    *record == [0; RECORD]
}

/// Decodes a numeric field. It is in octal, or blank for zero, or in one of GNU tar's forms for
/// large numbers.
pub fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T> {
    // Some old writers let the previous field overflow into the first byte.
    let text = field
        .strip_prefix(b"\0")
        .unwrap_or(field)
        .trim_ascii_start();
    let word = until_nul(text)
        .split(u8::is_ascii_whitespace)
        .next()
        .unwrap_or_default();
    let base_256 = |first, rest: &[u8]| rest.iter().fold(first, |sum, &it| sum << 8 | it as i128);
    let value = match (text, word) {
        ([0x80, rest @ ..], _) => Some(base_256(0, rest)),
        ([0xff, rest @ ..], _) => Some(base_256(-1, rest)),
        (_, [b'+', digits @ ..]) => in_base(BASE_64, digits),
        (_, [b'-', digits @ ..]) => in_base(BASE_64, digits).map(|value| -value),
        (_, digits) => in_base(b"01234567", digits),
    };
    let value = value.context("a number in its header is malformed")?;
    value
        .try_into()
        .ok()
        .context("a number in its header is out of range")
}

/// The digits that GNU tar used for large numbers in 1999.
const BASE_64: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

fn in_base(alphabet: &[u8], digits: &[u8]) -> Option<i128> {
    digits.iter().try_fold(0, |sum, digit| {
        Some(sum * alphabet.len() as i128 + alphabet.iter().position(|it| it == digit)? as i128)
    })
}

impl Header {
    /// Wraps `record`, if its checksum is right. Old Sun and HP tars summed the bytes as signed
    /// numbers, so that sum is accepted too.
    pub fn new(record: Record) -> Option<Self> {
        let stored: i64 = number(&record[CHECKSUM]).ok()?;
        let mut summed = record;
        summed[CHECKSUM].fill(b' ');
        let unsigned: i64 = summed.iter().map(|&byte| i64::from(byte)).sum();
        let signed = || {
            summed
                .iter()
                .map(|&byte| i64::from(byte as i8))
                .sum::<i64>()
        };
        (stored == unsigned || stored == signed()).then_some(Self(record))
    }

    pub fn format(&self) -> Format {
        let is_star_time = |field: Range<usize>| matches!(self.0[field], [b'0'..=b'7', .., b' ']);
        let is_star = self.0[STAR_PREFIX_END] == 0 && STAR_TIMES.into_iter().all(is_star_time);
        match until_nul(&self.0[MAGIC]) {
            b"ustar" if is_star => Format::Star,
            b"ustar" => Format::Ustar,
            b"ustar  " => Format::Gnu,
            _ => Format::V7,
        }
    }

    pub fn type_flag(&self) -> u8 {
        self.0[TYPE_FLAG]
    }

    pub fn path(&self) -> Vec<u8> {
        let (prefix, name) = (until_nul(&self.0[PREFIX]), until_nul(&self.0[NAME]));
        match self.format() {
            Format::Ustar | Format::Star if !prefix.is_empty() => [prefix, b"/", name].concat(),
            _ => name.to_vec(),
        }
    }

    /// The target of a hard link or a symlink.
    pub fn target(&self) -> &[u8] {
        until_nul(&self.0[TARGET])
    }

    /// Decodes the numeric `field`.
    pub fn number<T: TryFrom<i128>>(&self, field: Range<usize>) -> Result<T> {
        number(&self.0[field])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_read_in_every_form_that_tars_have_written() {
        for (field, value) in [
            (&b"0000644\0"[..], 0o644),
            (b"   644 \0", 0o644),
            (b"\x00000644 ", 0o644),
            (b"77777777", 0o7777_7777),
            (b"\0\0\0\0\0\0\0\0", 0),
            (b"        ", 0),
            (b"\x80\0\0\0\x80\0\x20\0", 0x8000_2000),
            (b"\xff\xff\xff\xff\xff\xff\xff\xfe", -2),
            (b"+AAAABC\0", 66),
            (b"-AAAABC\0", -66),
        ] {
            assert_eq!(
                number::<i64>(field).unwrap(),
                value,
                "{}",
                field.escape_ascii()
            );
        }
        assert!(number::<i64>(b"0000648\0").is_err());
        assert!(number::<u64>(&[0xff; 12]).is_err());
    }
}
