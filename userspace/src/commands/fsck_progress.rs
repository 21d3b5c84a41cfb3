// SPDX-License-Identifier: GPL-2.0

//! How `fsck.grainfs` shows its progress: as a bar, or as lines for the program that has started
//! it.

use crate::check::STAGES;
use crate::text::shown;
use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::fd::{BorrowedFd, RawFd};
use std::path::Path;

/// Turns a `-C` that no number follows into `-C0`, so that the device is not taken for its value.
pub(super) fn supply_descriptor(words: &mut [OsString]) {
    for index in 1..words.len() {
        let word = words[index].to_str().unwrap_or_default();
        if word == "--" {
            return;
        }
        let ends_with_option =
            word.starts_with('-') && !word.starts_with("--") && word.ends_with('C');
        let next = words.get(index + 1).and_then(|next| next.to_str());
        if ends_with_option && next.is_none_or(|next| next.parse::<RawFd>().is_err()) {
            words[index].push("0");
        }
    }
}

/// A progress bar on the terminal, if there is one. It is erased when it is dropped.
pub(super) struct Bar(pub(super) ProgressBar);

impl Bar {
    pub(super) fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{msg:24} {wide_bar} {percent:>3}%")?;
        Ok(Self(
            ProgressBar::no_length()
                .with_style(style)
                .with_finish(ProgressFinish::AndClear),
        ))
    }

    pub(super) fn show(&self, stage: &'static str, done: usize, all: usize) {
        if done == 0 {
            self.0.set_message(stage);
            self.0.set_length(all as u64);
        }
        self.0.set_position(done as u64);
    }
}

/// Where `-C` sends the progress of a check.
pub(super) enum Listener {
    Nobody,
    Terminal,
    /// A program such as systemd-fsck. Each line that it reads has the pass, the work done, the
    /// total work and the device.
    Program(File),
}

impl Listener {
    /// Creates the listener for the value of `-C`. This must be called before any file is opened,
    /// because that file could get the descriptor's number.
    pub(super) fn new(descriptor: Option<RawFd>) -> anyhow::Result<Self> {
        match descriptor {
            // fsck(8) passes a negative number while another check has the terminal.
            None | Some(..0) => Ok(Self::Nobody),
            Some(0) => Ok(Self::Terminal),
            Some(number) => {
                // SAFETY: the number is not -1, and this program has no other thread that could
                // close it. If it is not open, the duplication fails.
                #[allow(unsafe_code)]
                let inherited = unsafe { BorrowedFd::borrow_raw(number) };
                let copy = inherited.try_clone_to_owned().with_context(|| {
                    format!("-C names descriptor {number}, which is not open; use -C 0 for a bar")
                })?;
                Ok(Self::Program(copy.into()))
            }
        }
    }

    /// Returns a function that passes on the progress of one check of `device`.
    pub(super) fn follow<'a>(
        &'a self,
        device: &'a Path,
    ) -> anyhow::Result<impl Fn(&'static str, usize, usize) + 'a> {
        let bar = matches!(self, Self::Terminal).then(Bar::new).transpose()?;
        Ok(move |stage, done, all| {
            if let Some(bar) = &bar {
                bar.show(stage, done, all);
            }
            if let Self::Program(file) = self {
                let pass = 1 + STAGES
                    .iter()
                    .take_while(|&&earlier| earlier != stage)
                    .count();
                let line = format!("{pass} {done} {all} {}\n", shown(device));
                // The check goes on if the listener has gone.
                _ = (&*file).write_all(line.as_bytes());
            }
        })
    }
}
