// SPDX-License-Identifier: GPL-2.0

//! The size of a new filesystem.

use crate::estimate::{estimate, for_files, Load};
use crate::populate::Totals;
use crate::size::{self, human};
use anyhow::bail;
use grainfs_engine::format::{DataGeometry, BLOCK, MAX_BYTES, MIN_BYTES};

/// What SIZE asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SizeChoice {
    Bytes(u64),
    /// The smallest size that holds the files and the margin.
    Auto,
}

impl SizeChoice {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("auto") {
            true => Ok(Self::Auto),
            false => size::parse(text)
                .map(Self::Bytes)
                .map_err(|error| error + ", or auto"),
        }
    }
}

/// The space that is to stay available in a filesystem of the size `auto`.
#[derive(Clone, Copy)]
pub(super) enum Margin {
    Bytes(u64),
    /// So many hundredths of the size that the files need.
    Percent(f64),
}

impl Margin {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let margin = match text.trim().strip_suffix('%') {
            Some(number) => {
                let percent = number.trim().parse::<f64>().ok();
                percent
                    .filter(|it| it.is_finite() && *it >= 0.0)
                    .map(Self::Percent)
            }
            None => size::parse(text).ok().map(Self::Bytes),
        };
        margin.ok_or("give a size such as 4M, or a share such as 10%")
    }

    fn bytes(self, needed: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (needed as f64 * percent / 100.0).ceil() as u64,
        }
    }
}

pub(super) fn check_size(bytes: u64) -> anyhow::Result<u64> {
    if bytes < MIN_BYTES {
        bail!(
            "{} is too small: grainfs needs at least {}",
            human(bytes),
            human(MIN_BYTES)
        );
    }
    if bytes > MAX_BYTES {
        bail!("{} is too large: give a SIZE below 16 TiB", human(bytes));
    }
    Ok(bytes)
}

fn check_complete(totals: &Totals) -> anyhow::Result<()> {
    match totals.problems.first() {
        Some(problem) => bail!("cannot copy {problem}"),
        None => Ok(()),
    }
}

/// The size of the persistent memory for `load` and `margin`, beside any `data` device.
pub(super) fn automatic(
    load: Load<'_>,
    data: Option<DataGeometry>,
    margin: Margin,
) -> anyhow::Result<u64> {
    let Some(geometry) = data else {
        let found = estimate(load)?;
        check_complete(&found.totals)?;
        return found.device_bytes(margin.bytes(found.device_bytes(0)?));
    };
    let found = for_files(load, geometry)?;
    check_complete(&found.totals)?;
    let needed = found.device_bytes()?;
    Ok(check_size(needed.saturating_add(margin.bytes(needed)))?.next_multiple_of(BLOCK))
}
