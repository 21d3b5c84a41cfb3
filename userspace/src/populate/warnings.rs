// SPDX-License-Identifier: GPL-2.0

//! Telling the user what a copy lacks.

use crate::text::shown;
use std::collections::BTreeMap;
use std::path::PathBuf;

/// The files that one warning applies to.
struct Affected {
    first: PathBuf,
    others: u64,
}

/// The warnings of one copy. Files with the same warning share a line, because an archive from
/// another system can have the same foreign attribute on every file.
#[derive(Default)]
pub(super) struct Warnings {
    /// The file that is being copied.
    pub path: PathBuf,
    found: BTreeMap<String, Affected>,
}

impl Warnings {
    /// Records `warning` for the file that is being copied.
    pub fn add(&mut self, warning: impl Into<String>) {
        self.found
            .entry(warning.into())
            .and_modify(|affected| affected.others += 1)
            .or_insert_with(|| Affected {
                first: self.path.clone(),
                others: 0,
            });
    }

    /// Returns one line for each different warning.
    pub fn into_lines(self) -> Vec<String> {
        let line = |(warning, Affected { first, others })| match others {
            0 => format!("{}: {warning}", shown(first)),
            _ => format!("{} and {others} more: {warning}", shown(first)),
        };
        self.found.into_iter().map(line).collect()
    }
}
