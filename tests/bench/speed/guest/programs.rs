// SPDX-License-Identifier: GPL-2.0

//! Other people's programs, in the current directory. Their start is timed too.

use super::Setting;
use anyhow::{ensure, Context, Result};
use grainfs_tests::vm::{bash, text};
use std::process::Command;

/// The archive that the host has put on the first disk.
const ARCHIVE: &str = "/dev/disk/by-id/virtio-data0";

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("{command:?}"))?;
    let printed = text(&output.stdout) + &text(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?}: {}\n{printed}",
        output.status
    );
    Ok(printed)
}

/// Times the `words` of a command, and returns what it prints too.
fn time(setting: &Setting, words: &str) -> Result<(f64, String)> {
    let (mut words, mut printed) = (words.split_whitespace(), String::new());
    let mut command = Command::new(words.next().context("no command")?);
    command.args(words);
    let cost = setting
        .clock
        .time(|| output(&mut command).map(|all| printed = all))?;
    Ok((cost, printed))
}

fn verify(script: &str, expected: impl ToString) -> Result<()> {
    let found = output(&mut bash(script))?;
    ensure!(
        found.trim() == expected.to_string(),
        "{script} gives {found}"
    );
    Ok(())
}

/// For each file, of 4 KiB and with an `fsync`.
pub fn fs_mark(setting: &Setting) -> Result<f64> {
    let files = setting.operations;
    let (cost, _) = time(
        setting,
        &format!("fs_mark -d files -n {files} -s 4096 -S 1 -k -l /dev/null"),
    )?;
    verify("find files -type f -size 4096c | wc -l", files).map(|()| cost / files as f64)
}

/// For each transaction, with the default sizes and a thousand files.
pub fn postmark(setting: &Setting) -> Result<f64> {
    let count = 2 * setting.operations;
    std::fs::write(
        "/tmp/postmark",
        format!("set number 1000\nset transactions {count}\nrun\nquit\n"),
    )?;
    let (cost, printed) = time(setting, "postmark /tmp/postmark")?;
    ensure!(
        printed.contains("Deleting files...Done") && !printed.contains("Error"),
        "{printed}"
    );
    verify("ls | wc -l", 0).map(|()| cost / count as f64)
}

/// For each megabyte that it reports, with one client. It runs for a set time, by its own clock,
/// and does not count its last second.
pub fn dbench(setting: &Setting) -> Result<f64> {
    let seconds = if matches!(setting.clock, super::Clock::Busy) {
        2
    } else {
        5
    };
    let (_, printed) = time(setting, &format!("dbench -D . -t {seconds} 1"))?;
    ensure!(
        !printed.contains("ERROR") && !printed.contains("failed ("),
        "{printed}"
    );
    let line = printed
        .lines()
        .find_map(|line| line.strip_prefix("Throughput "));
    let rate = line
        .and_then(|line| line.split(' ').next())
        .context(printed.clone())?;
    Ok(1e9 / rate.parse::<f64>()?)
}

/// For each 4 KiB, written at random into a new file with an `fsync`, and then read and verified.
pub fn fio(setting: &Setting) -> Result<f64> {
    let blocks = 4 * setting.operations;
    let job =
        "--name=job --thread --ioengine=psync --rw=randwrite --bs=4k --fsync=1 --verify=crc32c";
    let (cost, _) = time(
        setting,
        &format!("fio {job} --verify_state_save=0 --size={}k", 4 * blocks),
    )?;
    Ok(cost / blocks as f64)
}

/// For each commit of one row, with `journal` as the journal mode and full synchronization.
pub fn sqlite(setting: &Setting, journal: &str) -> Result<f64> {
    let rows = setting.operations / 2;
    let start =
        format!("pragma journal_mode={journal}; pragma synchronous=full; create table t(x);\n");
    std::fs::write(
        "/tmp/commits",
        start + &"insert into t values (randomblob(100));\n".repeat(rows),
    )?;
    let (cost, _) = time(setting, "sqlite3 -bail -init /tmp/commits db .quit")?;
    verify(
        "sqlite3 db 'pragma integrity_check; select count(*) from t'",
        format!("ok\n{rows}"),
    )?;
    Ok(cost / rows as f64)
}

/// For each entry of the archive, with a `sync` at the end.
pub fn unpack(setting: &Setting) -> Result<f64> {
    let entries = output(&mut bash(&format!(
        "cp -n {ARCHIVE} /tmp/tree.tar; tar -tf /tmp/tree.tar"
    )))?;
    let cost = setting.clock.time(|| {
        output(Command::new("tar").args(["-xf", "/tmp/tree.tar"]))?;
        rustix::fs::sync();
        Ok(())
    })?;
    verify("tar -df /tmp/tree.tar", "").map(|()| cost / entries.lines().count() as f64)
}
