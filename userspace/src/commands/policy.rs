// SPDX-License-Identifier: GPL-2.0

//! `grainfs policy`, and the options `--policy` and `--train` for a new root directory.

use super::walk::walk;
use crate::estimate;
use crate::mount::Mount;
use crate::populate::{Source, Stamps};
use crate::text::shown;
use crate::train::Dictionary;
use anyhow::{anyhow, bail, ensure, Context};
use grainfs_engine::{Compression, Settings};
use rustix::io::Errno;
use serde_json::{json, Map, Value};
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const SETTINGS: &str = "Settings:\n  protect=none|checksum|parity\n  compress=none|lz4|zstd|zstd:LEVEL, with a LEVEL from 1 to 19 [default: 3]\n  placement=auto|hot|cold\n\n\
    New files get the policy of their directory. A file that is given one has its contents stored anew.\n\
    Only a request that names protect= can lower the protection.\n\n\
    Examples:\n  grainfs policy set -R /mnt/src compress=zstd\n  grainfs policy set a.db b.db protect=parity\n  grainfs policy get /mnt/src/README";

fn check(text: &str) -> Result<String, grainfs_engine::Error> {
    Settings::default()
        .with(text.as_bytes())
        .map(|_| text.to_owned())
}

/// The options for the policy and the dictionary of a root.
#[derive(clap::Args)]
pub(super) struct PolicyOption {
    /// The policy of the root, which all files get, such as compress=zstd,protect=checksum. It can
    /// be repeated
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = check)]
    policy: Vec<String>,
    /// Train a dictionary on the files, and compress them with it. This implies compress=zstd
    #[arg(long)]
    train: bool,
    /// Store equal files and equal blocks only once
    #[arg(long)]
    dedupe: bool,
}

impl PolicyOption {
    /// The policy that all occurrences of the option give together.
    pub(super) fn get(&self) -> anyhow::Result<Settings> {
        let implied = if self.train { "compress=zstd" } else { "" };
        let settings = Settings::default().with(implied.as_bytes())?;
        let settings = settings.with(self.policy.join(",").as_bytes())?;
        ensure!(
            !self.train || settings.policy.compress == Compression::Zstd,
            "--train needs compress=zstd"
        );
        Ok(settings)
    }

    /// Whether the files are read once for a dictionary, before they are stored.
    pub(super) fn trains(&self) -> bool {
        self.train
    }

    /// Whether the files share the contents that they have in common.
    pub(super) fn dedupes(&self) -> bool {
        self.dedupe
    }

    /// The dictionary for the files of `source`, if one is asked for.
    pub(super) fn dictionary(
        &self,
        source: &Source,
        stamps: Stamps,
    ) -> anyhow::Result<Option<Dictionary>> {
        ensure!(
            !self.train || !matches!(source, Source::Nothing),
            "--train needs files to train on"
        );
        self.train
            .then(|| estimate::train(source, stamps))
            .transpose()
    }
}

/// Each key of `settings` with its value, as `policy set` takes them.
pub(super) fn words(settings: Settings) -> String {
    let word = |(key, value)| match key {
        "compress" => format!("{key}={value}{}", settings.level_suffix()),
        _ => format!("{key}={value}"),
    };
    Vec::from_iter(settings.policy.settings().map(word)).join(" ")
}

/// The members of a JSON object for `settings` and for the number of a `dictionary`.
pub(super) fn members(settings: Settings, dictionary: Option<u64>) -> Map<String, Value> {
    let level = (settings.policy.compress == Compression::Zstd).then_some(settings.level.get());
    let keys = settings
        .policy
        .settings()
        .map(|(key, value)| (key, value.into()));
    let others = [("level", level.into()), ("dictionary", dictionary.into())];
    (keys
        .chain(others)
        .map(|(key, value)| (key.to_owned(), value)))
    .collect()
}

#[derive(clap::Args)]
pub struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also each file and directory below PATH
    #[arg(short = 'R', long, short_alias = 'r')]
    recursive: bool,
}

/// Show or choose how files are protected, compressed and placed
#[derive(clap::Subcommand)]
#[command(after_help = SETTINGS)]
pub enum PolicyCommand {
    /// Show the policy of each PATH
    #[command(after_help = "Example:\n  grainfs policy get -R /mnt/src")]
    Get {
        #[command(flatten)]
        options: Options,
        /// Files or directories on a mounted grainfs
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Change the settings that are given, and keep the others
    #[command(after_help = SETTINGS, override_usage = "grainfs policy set [OPTIONS] <PATH>... <KEY=VALUE>...")]
    Set {
        #[command(flatten)]
        options: Options,
        /// Files or directories on a mounted grainfs, and settings, in any order
        #[arg(value_name = "PATH|KEY=VALUE", required = true)]
        words: Vec<OsString>,
    },
}

/// Sorts the `words` of `policy set` into its paths and the text of its settings.
///
/// A file name can contain `=` too. A word is a path if it is not a valid setting, or if it is the
/// first word and a file has that name. A word that looks like a setting, is not valid, and names
/// no file is reported as a mistyped setting.
fn sort_words(words: &[OsString]) -> Result<(Vec<PathBuf>, String), String> {
    let (mut paths, mut settings) = (Vec::new(), Vec::new());
    for (index, word) in words.iter().enumerate() {
        let exists = Path::new(word).symlink_metadata().is_ok();
        let text = word.to_string_lossy();
        match check(&text) {
            Ok(setting) if index > 0 || !exists => settings.push(setting),
            Err(error) if !exists && text.contains('=') && !text.contains('/') => {
                return Err(format!("invalid setting '{}': {error}", shown(word)));
            }
            _ => paths.push(word.into()),
        }
    }
    if settings.is_empty() {
        return Err(
            "give a setting such as compress=zstd; the keys are protect, compress and placement"
                .into(),
        );
    }
    if paths.is_empty() {
        return Err("give the PATH of a file or a directory too".into());
    }
    Ok((paths, settings.join(",")))
}

pub(super) fn explain(error: std::io::Error) -> anyhow::Error {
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
    /// The name that an error message starts with, if the error is not about one of the paths.
    pub fn subject(&self) -> &Path {
        Path::new("policy")
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (Options { json, recursive }, paths, settings) = match self {
            Self::Get { options, paths } => (options, paths.clone(), None),
            Self::Set { options, words } => match sort_words(words) {
                Ok((paths, settings)) => (options, paths, Some(settings)),
                Err(mistake) => {
                    clap::Error::raw(clap::error::ErrorKind::InvalidValue, mistake + "\n").exit()
                }
            },
        };
        // Every path is opened first, so that a mistyped path does not leave the other files
        // changed.
        for path in &paths {
            Mount::open(path).with_context(|| shown(path))?;
        }
        let (mut found, mut problems) = (Vec::new(), Vec::new());
        for path in &paths {
            problems.extend(walk(path, *recursive, |entry, file| {
                if let Some(settings) = &settings {
                    grainfs::change_policy(file, settings).map_err(explain)?;
                }
                found.push((entry.path().to_owned(), grainfs::settings(file)?));
                Ok(())
            })?);
        }
        if *json {
            let describe = |(path, state): &(PathBuf, grainfs::SettingsState)| {
                let mut object = Map::new();
                object.insert("path".into(), path.to_string_lossy().into());
                object.insert("pending".into(), state.pending.into());
                object.extend(members(state.settings, state.dictionary));
                Value::Object(object)
            };
            super::print_json(
                &json!({ "files": Vec::from_iter(found.iter().map(describe)), "problems": problems }),
            )?;
        } else if let Self::Get { .. } = self {
            let mut out = std::io::stdout().lock();
            for (path, state) in found {
                let dictionary = state
                    .dictionary
                    .map(|number| format!(" (with dictionary {number})"));
                let settings = words(state.settings) + &dictionary.unwrap_or_default();
                let pending = if state.pending {
                    " (not in force for all of it just now)"
                } else {
                    ""
                };
                writeln!(out, "{}: {settings}{pending}", shown(&path))?;
            }
        }
        problems.iter().for_each(|problem| eprintln!("{problem}"));
        if !problems.is_empty() {
            bail!("files that have failed: {}", problems.len());
        }
        Ok(ExitCode::SUCCESS)
    }
}
