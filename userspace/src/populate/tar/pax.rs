// SPDX-License-Identifier: GPL-2.0

//! The extended headers of the pax format: records of the form `LENGTH KEY=VALUE`, each ending in a
//! newline.

use super::header::until_nul;
use crate::populate::builder::Time;
use anyhow::{Context, Result};
use std::collections::BTreeMap;

/// The records of one extended header. Of those with the same key, the last counts.
#[derive(Default)]
pub struct Extensions {
    values: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The offsets and lengths of version 0.0 of the sparse format, which alone repeats its keys.
    pub sparse_numbers: Vec<u64>,
}

pub fn decimal(text: &[u8]) -> Result<u64> {
    let number = std::str::from_utf8(text)
        .ok()
        .and_then(|text| text.parse().ok());
    number.context("a number in its header is malformed")
}

/// Parses seconds since 1970, with an optional sign and fraction. Like GNU tar, it ignores whatever
/// follows.
pub fn time(text: &[u8]) -> Result<Time> {
    const SECOND: i128 = 1_000_000_000;
    let (is_negative, text) = text
        .strip_prefix(b"-")
        .map_or((false, text), |rest| (true, rest));
    let (whole, rest) = split_digits(text);
    let (fraction, _) = split_digits(rest.strip_prefix(b".").unwrap_or_default());
    let digits = fraction.iter().chain(&[b'0'; 9]).take(9);
    let nanoseconds = digits.fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
    let seconds = decimal(whole)
        .ok()
        .context("a time in its header is malformed")?;
    let mut total = i128::from(seconds) * SECOND + nanoseconds;
    if is_negative {
        // Digits beyond nanoseconds round towards the past.
        total = -total - i128::from(fraction.iter().skip(9).any(|&digit| digit != b'0'));
    }
    Ok(Time {
        seconds: total
            .div_euclid(SECOND)
            .clamp(i64::MIN.into(), i64::MAX.into()) as i64,
        nanoseconds: total.rem_euclid(SECOND) as u32,
    })
}

fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

/// Takes the first record from `bytes`, and returns its key and its value.
fn take_record<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let len = decimal(split_digits(bytes.trim_ascii_start()).0).ok()?;
    let (record, rest) = bytes.split_at_checked(len.try_into().ok()?)?;
    *bytes = rest;
    let (_, pair) = split_digits(record.strip_suffix(b"\n")?.trim_ascii_start());
    let pair = pair
        .strip_prefix(b" ")
        .or(pair.strip_prefix(b"\t"))?
        .trim_ascii_start();
    let equals = until_nul(pair).iter().position(|&byte| byte == b'=')?;
    Some((&pair[..equals], &pair[equals + 1..]))
}

impl Extensions {
    /// Parses the body of an extended header. Some writers pad it with NULs.
    pub fn parse(mut bytes: &[u8]) -> Result<Self> {
        let mut extensions = Self::default();
        while bytes
            .trim_ascii_start()
            .first()
            .is_some_and(|&byte| byte != 0)
        {
            match take_record(&mut bytes).context("an extended header is malformed")? {
                (b"GNU.sparse.offset" | b"GNU.sparse.numbytes", value) => {
                    extensions.sparse_numbers.push(decimal(value)?)
                }
                (key, value) => _ = extensions.values.insert(key.to_vec(), value.to_vec()),
            }
        }
        Ok(extensions)
    }

    /// Returns the text that `key` has, unless that is empty.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let text = until_nul(self.values.get(key.as_bytes())?);
        (!text.is_empty()).then_some(text)
    }

    /// Returns the rest of each key that starts with `prefix`, and its value, which can hold any
    /// byte.
    pub fn with_prefix<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let candidates = self.values.range(prefix.as_bytes().to_vec()..);
        candidates
            .map_while(|(key, value)| Some((key.strip_prefix(prefix.as_bytes())?, &value[..])))
    }

    /// Adds the records of the `global` header that this header does not override.
    pub fn inherit(&mut self, global: &Self) {
        for (key, value) in &global.values {
            self.values
                .entry(key.clone())
                .or_insert_with(|| value.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_rounded_towards_the_past() {
        for (text, seconds, nanoseconds) in [
            ("12", 12, 0),
            ("12.5", 12, 500_000_000),
            ("12.1234567899", 12, 123_456_789),
            ("-0.25", -1, 750_000_000),
            ("-1.0000000001", -2, 999_999_999),
        ] {
            assert_eq!(
                time(text.as_bytes()).unwrap(),
                Time {
                    seconds,
                    nanoseconds
                },
                "{text}"
            );
        }
        assert!(time(b"soon").is_err());
    }
}
