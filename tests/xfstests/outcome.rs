// SPDX-License-Identifier: GPL-2.0

//! How a test has ended, from what xfstests' `check` prints, and where that is kept.

use serde::{Deserialize, Serialize};
use std::path::PathBuf;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
pub enum Status {
    Passed,
    NotRun,
    Failed,
    TimedOut,
    /// The VM has stopped, as it does for a kernel warning.
    Crashed,
    /// The test was cut off, and fsck has found damage.
    Corrupted,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub status: Status,
    pub seconds: u64,
    /// Why it did not run, or all that was printed about its failure.
    pub detail: String,
}

impl Outcome {
    /// `text` is what follows the name of the test, up to the next test.
    pub fn of(text: &str, seconds: u64) -> Self {
        let is_time = |word: &str| {
            word.strip_suffix('s')
                .is_some_and(|number| number.parse::<u64>().is_ok())
        };
        let words = || text.split_whitespace();
        let (status, detail) = match text.split_once("[not run]") {
            Some((_, reason)) => (
                Status::NotRun,
                reason.trim().lines().next().unwrap_or_default(),
            ),
            None if words().last().is_some_and(is_time)
                && words().all(|word| is_time(word) || word == "...") =>
            {
                (Status::Passed, "")
            }
            None => (Status::Failed, text.trim()),
        };
        Self {
            status,
            seconds,
            detail: detail.to_owned(),
        }
    }

    /// One line for a table.
    pub fn summary(&self) -> String {
        match self.status {
            Status::Passed => "passed".to_owned(),
            Status::NotRun => format!("not run: {}", self.detail),
            Status::Failed => "FAILED".to_owned(),
            Status::TimedOut => "TIMED OUT".to_owned(),
            Status::Crashed => "CRASHED".to_owned(),
            Status::Corrupted => "CORRUPTED".to_owned(),
        }
    }
}

/// The outcomes on one filesystem, a file each.
pub struct Outcomes(pub PathBuf);

impl Outcomes {
    fn path(&self, test: &str) -> PathBuf {
        self.0.join(test.replace('/', "-")).with_extension("json")
    }

    /// A file that a kill has cut short counts as none.
    pub fn get(&self, test: &str) -> Option<Outcome> {
        serde_json::from_slice(&std::fs::read(self.path(test)).ok()?).ok()
    }

    pub fn put(&self, test: &str, outcome: &Outcome) -> anyhow::Result<()> {
        Ok(std::fs::write(
            self.path(test),
            serde_json::to_vec_pretty(outcome)?,
        )?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_time_alone_is_a_pass() {
        for (text, status) in [
            ("        12s\n", Status::Passed),
            (" 3s ...  4s\n", Status::Passed),
            ("       [not run] Reflink not supported\n", Status::NotRun),
            (
                "       - output mismatch (see 1.out.bad)\n    +wrong 2s\n",
                Status::Failed,
            ),
            (
                "        7s\n_check_generic_filesystem: inconsistent\n",
                Status::Failed,
            ),
            ("", Status::Failed),
        ] {
            assert_eq!(Outcome::of(text, 0).status, status, "{text}");
        }
    }
}
