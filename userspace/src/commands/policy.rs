// SPDX-License-Identifier: GPL-2.0

//! `grainfs policy`, and the option that gives a root one.

use super::walk::walk;
use crate::text::shown;
use anyhow::{anyhow, bail};
use grainfs_engine::Policy;
use rustix::io::Errno;
use serde_json::{json, Map, Value};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const SETTINGS: &str = "Settings:\n  protect=none|checksum|parity\n  compress=none|lz4|zstd\n  placement=auto|hot|cold\n\n\
    New files get the policy of their directory. A file that is given one has its contents stored anew.\n\n\
    Examples:\n  grainfs policy set -R /mnt/src compress=zstd\n  grainfs policy get /mnt/src/README";

fn check(text: &str) -> Result<String, grainfs_engine::Error> {
    Policy::default().with(text.as_bytes()).map(|_| text.to_owned())
}

/// The option for the policy of a root.
#[derive(clap::Args)]
pub(super) struct PolicyOption {
    /// The policy of the root, which all files get, such as compress=zstd,protect=checksum
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = |text: &str| Policy::default().with(text.as_bytes()))]
    policy: Option<Policy>,
}

impl PolicyOption {
    pub(super) fn get(&self) -> Policy {
        self.policy.unwrap_or_default()
    }
}

#[derive(clap::Args)]
pub struct Files {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also each file and directory below PATH
    #[arg(short = 'R', long)]
    recursive: bool,
    /// A file or a directory on a mounted grainfs
    path: PathBuf,
}

/// Show or choose how files are protected, compressed and placed
#[derive(clap::Subcommand)]
#[command(after_help = SETTINGS)]
pub enum PolicyCommand {
    /// Show the policy of PATH
    #[command(after_help = "Example:\n  grainfs policy get -R /mnt/src")]
    Get(Files),
    /// Change the settings that are given, and keep the others
    #[command(after_help = SETTINGS)]
    Set {
        #[command(flatten)]
        files: Files,
        #[arg(value_name = "KEY=VALUE", required = true, value_parser = check)]
        settings: Vec<String>,
    },
}

fn explain(error: std::io::Error) -> anyhow::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::PERM) => anyhow!(
            "only its owner can set its policy, and not while it is immutable or append-only"
        ),
        Some(Errno::OPNOTSUPP) => anyhow!("its filesystem was made without that feature"),
        Some(Errno::NOSPC) => {
            anyhow!("no space to store it anew; the policy stands, so make room and run this again")
        }
        _ => error.into(),
    }
}

impl PolicyCommand {
    fn files(&self) -> &Files {
        let (Self::Get(files) | Self::Set { files, .. }) = self;
        files
    }

    pub fn subject(&self) -> &Path {
        &self.files().path
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (Files { json, recursive, path }, mut found) = (self.files(), Vec::new());
        let problems = walk(path, *recursive, |entry, file| {
            if let Self::Set { settings, .. } = self {
                let policy = grainfs::policy(file)?.policy.with(settings.join(",").as_bytes())?;
                grainfs::set_policy(file, policy).map_err(explain)?;
            }
            found.push((entry.path().to_owned(), grainfs::policy(file)?));
            Ok(())
        })?;
        if *json {
            let describe = |(path, state): &(PathBuf, grainfs::PolicyState)| {
                let settings = state.policy.settings().map(|(key, value)| (key, value.into()));
                let others =
                    [("path", path.to_string_lossy().into()), ("pending", state.pending.into())];
                Value::Object(Map::from_iter(
                    others.into_iter().chain(settings).map(|(key, it)| (key.to_owned(), it)),
                ))
            };
            super::print_json(
                &json!({ "files": Vec::from_iter(found.iter().map(describe)), "problems": problems }),
            )?;
        } else if let Self::Get(_) = self {
            let mut out = std::io::stdout().lock();
            for (path, state) in found {
                let settings: Vec<_> =
                    state.policy.settings().map(|(key, value)| format!("{key}={value}")).collect();
                let pending =
                    if state.pending { " (not in force for all of it just now)" } else { "" };
                writeln!(out, "{}: {}{pending}", shown(&path), settings.join(" "))?;
            }
        }
        problems.iter().for_each(|problem| eprintln!("{problem}"));
        if !problems.is_empty() {
            bail!("files that have failed: {}", problems.len());
        }
        Ok(ExitCode::SUCCESS)
    }
}
