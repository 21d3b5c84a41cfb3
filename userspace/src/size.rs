// SPDX-License-Identifier: GPL-2.0

//! Sizes as people type and read them.

/// Reads `64M`, `64m`, `64MiB`, `64 MB` or `1.5G`. Every unit is a power of 1024, and a bare number
/// is bytes.
pub fn parse(text: &str) -> Result<u64, String> {
    let size = parse_size::Config::new().with_binary().parse_size(text.trim());
    size.map_err(|_| "not a size; write it like 64M, 64MiB or 1.5G".to_owned())
}

/// Writes `bytes` in the largest unit that fits, such as `63.9 MiB`.
pub fn human(bytes: u64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let unit = 1u64 << (10 * power);
    let decimals = usize::from(bytes % unit != 0);
    format!("{:.decimals$} {}", bytes as f64 / unit as f64, units[power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_means_the_same() {
        for text in
            ["64M", "64m", "64MiB", "64mib", "64MB", "64 MiB", " 64M ", "65536k", "67108864"]
        {
            assert_eq!(parse(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(parse("1.5G"), Ok(3 << 29));
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in ["", "M", "-1M", "64Q", "1,5G", "99999999999T"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_has_a_decimal_only_if_it_needs_one() {
        assert_eq!([human(0), human(64 << 20), human(1536)], ["0 B", "64 MiB", "1.5 KiB"]);
    }
}
