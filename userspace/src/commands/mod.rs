// SPDX-License-Identifier: GPL-2.0

//! The command lines.

mod affected;
mod boot_checks;
mod chip_options;
mod compact;
mod dedupe;
mod device;
mod estimate;
mod extract;
mod files;
mod fsck;
mod fsck_progress;
mod fuse;
mod grow;
mod info;
mod manual;
mod map;
mod mkfs;
mod mount;
mod mount_point;
mod move_files;
mod open;
mod policy;
mod progress;
mod rows;
mod scrub;
mod snapshot;
mod status;
mod target;
mod train;
mod tune;
mod usage;
mod uuid_choice;
mod walk;

use crate::text::shown;
use clap::{CommandFactory, FromArgMatches, Parser};
use open::{examine, open_for_reading, DataOption};
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

/// The other names of this program. Each name runs the command that comes before its dot.
const PROGRAMS: [&str; 3] = ["mkfs.grainfs", "fsck.grainfs", "mount.grainfs"];

/// Make, check and examine grainfs filesystems, on devices or in image files
#[derive(Parser)]
#[command(
    name = "grainfs",
    version,
    propagate_version = true,
    after_help = "Examples:\n  grainfs mkfs -d photos/ photos.img 64M\n  grainfs fuse photos.img mnt/\n  grainfs usage /mnt\n  grainfs help policy"
)]
enum Command {
    Mkfs(mkfs::Mkfs),
    Fsck(fsck::Fsck),
    Mount(mount::Mount),
    Grow(grow::Grow),
    Tune(tune::Tune),
    #[command(subcommand)]
    Device(device::DeviceCommand),
    Info(info::Info),
    Status(status::StatusCommand),
    Fuse(fuse::Fuse),
    Ls(files::Ls),
    Cat(files::Cat),
    Stat(files::Stat),
    Put(files::Put),
    Rm(files::Rm),
    Extract(extract::Extract),
    Affected(affected::Affected),
    Usage(usage::Usage),
    Map(map::Map),
    Estimate(estimate::Estimate),
    Compact(compact::Compact),
    Move(move_files::Move),
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    Train(train::Train),
    Dedupe(dedupe::Dedupe),
    Snapshot(snapshot::Snapshot),
    Scrub(scrub::Scrub),
    BootChecks(boot_checks::BootChecks),
    Manual(manual::Manual),
    Completions(manual::Completions),
}

/// Runs the command that the program's name and arguments give.
pub fn main() -> ExitCode {
    let program = std::env::args_os().next().unwrap_or_default();
    let is_this = |name: &&str| Path::new(&program).ends_with(name);
    let name = PROGRAMS.into_iter().find(is_this).unwrap_or("grainfs");
    let mut words: Vec<_> = std::env::args_os().collect();
    let is_fsck = name == "fsck.grainfs"
        || (name == "grainfs" && words.get(1).is_some_and(|word| word == "fsck"));
    if is_fsck {
        fsck_progress::supply_descriptor(&mut words);
    }
    let parsed = definition(name)
        .try_get_matches_from(words)
        .and_then(|matches| match name {
            "mkfs.grainfs" => FromArgMatches::from_arg_matches(&matches).map(Command::Mkfs),
            "fsck.grainfs" => FromArgMatches::from_arg_matches(&matches).map(Command::Fsck),
            "mount.grainfs" => FromArgMatches::from_arg_matches(&matches).map(Command::Mount),
            _ => Command::from_arg_matches(&matches),
        });
    let command = match parsed {
        Ok(command) => command,
        Err(usage) if is_fsck && usage.use_stderr() => {
            let _ = usage.print();
            return fsck::USAGE_ERROR.into();
        }
        Err(usage) => usage.exit(),
    };
    let (device, outcome) = match &command {
        Command::Mkfs(command) => (command.device.as_path(), command.run()),
        Command::Fsck(command) => (command.device.as_path(), command.run()),
        Command::Mount(command) => (command.device.as_path(), command.run()),
        Command::Grow(command) => (command.device.as_path(), command.run()),
        Command::Tune(command) => (command.target.as_path(), command.run()),
        Command::Device(command) => (command.subject(), command.run()),
        Command::Status(command) => (command.mount_point.as_path(), command.run()),
        Command::Affected(command) => (command.target.as_path(), command.run()),
        Command::Info(command) => (command.device.as_path(), command.run()),
        Command::Fuse(command) => (command.subject(), command.run()),
        Command::Ls(command) => (command.image.device.as_path(), command.run()),
        Command::Cat(command) => (command.image.device.as_path(), command.run()),
        Command::Stat(command) => (command.image.device.as_path(), command.run()),
        Command::Put(command) => (command.image.device.as_path(), command.run()),
        Command::Rm(command) => (command.image.device.as_path(), command.run()),
        Command::Extract(command) => (command.device.as_path(), command.run()),
        Command::Usage(command) => (command.target.as_path(), command.run()),
        Command::Map(command) => (command.target.as_path(), command.run()),
        Command::Estimate(command) => (command.subject(), command.run()),
        Command::Compact(command) => (command.target.as_path(), command.run()),
        Command::Move(command) => (command.subject(), command.run()),
        Command::Policy(command) => (command.subject(), command.run()),
        Command::Train(command) => (command.path.as_path(), command.run()),
        Command::Dedupe(command) => (command.subject(), command.run()),
        Command::Snapshot(command) => (command.source.as_path(), command.run()),
        Command::Scrub(command) => (command.path.as_path(), command.run()),
        Command::BootChecks(command) => (command.fstab.as_path(), command.run()),
        Command::Manual(command) => (command.directory.as_path(), command.run()),
        Command::Completions(command) => (Path::new(&command.program), command.run()),
    };
    outcome.unwrap_or_else(|error| {
        if error
            .downcast_ref::<io::Error>()
            .is_none_or(|error| error.kind() != ErrorKind::BrokenPipe)
        {
            eprintln!("{name}: {}: {error:#}", shown(device));
        }
        match command {
            Command::Fsck(_) => fsck::OPERATIONAL_ERROR.into(),
            Command::Mount(_) => mount::FAILED.into(),
            Command::Status(_) => status::CANNOT_TELL.into(),
            _ => ExitCode::FAILURE,
        }
    })
}

/// The command line of the program `name`.
fn definition(name: &'static str) -> clap::Command {
    let all = Command::command();
    let one = name
        .strip_suffix(".grainfs")
        .and_then(|command| all.find_subcommand(command));
    one.cloned()
        .unwrap_or(all)
        .name(name)
        .bin_name(name)
        .version(env!("CARGO_PKG_VERSION"))
}

fn print_json(value: &impl serde::Serialize) -> anyhow::Result<ExitCode> {
    writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)?;
    Ok(ExitCode::SUCCESS)
}

/// Ends a command that has gone on past the files with `problems`. It prints each of those, and
/// fails if there are any.
fn end_with_failed_files<'a>(
    problems: impl ExactSizeIterator<Item = &'a String>,
) -> anyhow::Result<ExitCode> {
    let count = problems.len();
    problems.for_each(|problem| eprintln!("{problem}"));
    anyhow::ensure!(count == 0, "files that have failed: {count}");
    Ok(ExitCode::SUCCESS)
}
