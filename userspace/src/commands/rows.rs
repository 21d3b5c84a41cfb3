// SPDX-License-Identifier: GPL-2.0

//! Printing facts in two columns.

use std::io::Write;
use std::process::ExitCode;

/// A heading, and its value.
pub(super) type Row = (&'static str, String);

pub(super) fn print_rows(rows: impl IntoIterator<Item = Row>) -> anyhow::Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    for (name, value) in rows {
        writeln!(out, "{:16}{value}", format!("{name}:"))?;
    }
    Ok(ExitCode::SUCCESS)
}
