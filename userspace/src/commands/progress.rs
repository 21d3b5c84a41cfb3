// SPDX-License-Identifier: GPL-2.0

//! Showing how far a long piece of work has come.

use crate::size::human;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::Write;
use std::time::{Duration, Instant};

/// How often a line of progress is printed where no bar can be drawn.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// The progress on the standard error: a bar on a terminal, and otherwise a line now and then.
pub(super) struct Progress {
    bar: ProgressBar,
    activity: &'static str,
    last_line: Option<Instant>,
}

impl Progress {
    pub(super) fn new(activity: &'static str) -> anyhow::Result<Self> {
        let template = "{prefix} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(template)?);
        Ok(Self {
            bar: bar.with_prefix(activity),
            activity,
            last_line: None,
        })
    }

    /// Shows that so many bytes are `left`. Writers can make that more than it was before.
    pub(super) fn show(&mut self, left: u64) {
        let total = self.bar.length().unwrap_or(0).max(left);
        self.bar.set_length(total);
        self.bar.set_position(total - left);
        if self.bar.is_hidden()
            && self
                .last_line
                .is_none_or(|it| it.elapsed() >= LINE_INTERVAL)
        {
            // A log that cannot be written is no reason to stop the work.
            _ = writeln!(std::io::stderr(), "{}: {} left", self.activity, human(left));
            self.last_line = Some(Instant::now());
        }
    }

    /// Takes the bar off the terminal.
    pub(super) fn clear(&self) {
        self.bar.finish_and_clear();
    }
}
