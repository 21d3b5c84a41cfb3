// SPDX-License-Identifier: GPL-2.0

//! Sizes as people type and read them.

/// Reads `64M`, `64m`, `64MiB`, `64 MB`, `1.5G` or `.5G`. Every unit is a power of 1024, but for
/// `s`, which is a sector of 512 bytes. A bare number is bytes.
pub fn parse(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let bytes = if let Some(sectors) = text.strip_suffix(['s', 'S']) {
        sectors
            .parse::<u64>()
            .ok()
            .and_then(|sectors| sectors.checked_mul(512))
    } else {
        let is_bare_fraction = matches!(text.as_bytes(), [b'.', b'0'..=b'9', ..]);
        let zero = if is_bare_fraction { "0" } else { "" };
        parse_size::Config::new()
            .with_binary()
            .parse_size(format!("{zero}{text}"))
            .ok()
    };
    bytes.ok_or_else(|| "not a size; write it like 64M, 64MiB or 1.5G".to_owned())
}

/// The size that something is to grow to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NewSize {
    /// The size of the whole device.
    #[default]
    Max,
    /// This many bytes.
    Exactly(u64),
    /// This many bytes more than the present size.
    Plus(u64),
}

impl NewSize {
    /// Reads `max`, a size as [`parse`] takes it, or one with `+` before it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let size = match text.trim() {
            text if text.eq_ignore_ascii_case("max") => Ok(Self::Max),
            text => match text.strip_prefix('+') {
                Some(more) => parse(more).map(Self::Plus),
                None => parse(text).map(Self::Exactly),
            },
        };
        size.map_err(|_| "not a size; write it like 64M, 1.5G, +4M or max".to_owned())
    }

    /// Returns the new size of something that has `present` bytes now, or `None` for the size of
    /// the whole device.
    pub fn bytes(self, present: u64) -> Option<u64> {
        match self {
            Self::Max => None,
            Self::Exactly(bytes) => Some(bytes),
            Self::Plus(more) => Some(present.saturating_add(more)),
        }
    }
}

/// Writes `bytes` in the largest unit that fits, such as `63.9 MiB`.
pub fn human(bytes: u64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let unit = 1u64 << (10 * power);
    let decimals = usize::from(bytes % unit != 0);
    format!(
        "{:.decimals$} {}",
        bytes as f64 / unit as f64,
        units[power as usize]
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_means_the_same() {
        for text in [
            "64M", "64m", "64MiB", "64mib", "64MB", "64 MiB", " 64M ", "65536k", "67108864",
        ] {
            assert_eq!(parse(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(parse("1.5G"), Ok(3 << 29));
        assert_eq!(parse(".5G"), Ok(1 << 29));
        assert_eq!(parse("131072s"), Ok(64 << 20));
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in [
            "",
            "M",
            ".",
            ".G",
            "s",
            "-1M",
            "64Q",
            "1,5G",
            "99999999999T",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_has_a_decimal_only_if_it_needs_one() {
        assert_eq!(
            [human(0), human(64 << 20), human(1536)],
            ["0 B", "64 MiB", "1.5 KiB"]
        );
    }
}
