// SPDX-License-Identifier: GPL-2.0

//! Other people's programs, in the current directory. Their start is timed too.

use super::Setting;
use anyhow::{ensure, Context, Result};
use grainfs_tests::vm::{bash, text};
use std::os::unix::fs::MetadataExt;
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

/// Times `command` and a `sync` after it. Returns the cost for each entry of the archive.
fn time_on_tree(setting: &Setting, command: &mut Command) -> Result<f64> {
    let entries = output(&mut bash(&format!(
        "cp -n {ARCHIVE} /tmp/tree.tar; tar -tf /tmp/tree.tar"
    )))?;
    let cost = setting.clock.time(|| {
        output(command)?;
        rustix::fs::sync();
        Ok(())
    })?;
    Ok(cost / entries.lines().count() as f64)
}

/// For each entry of the archive, with a `sync` at the end. The files' access times stay due.
pub fn unpack(setting: &Setting) -> Result<f64> {
    let cost = time_on_tree(setting, Command::new("tar").args(["-xf", "/tmp/tree.tar"]))?;
    verify("tar --atime-preserve=system -df /tmp/tree.tar", "").map(|()| cost)
}

/// For each file that [`unpack`] has left, read whole and for the first time, so that `relatime`
/// updates its access time. There is no `sync`.
pub fn read_unpacked(setting: &Setting) -> Result<f64> {
    let listing = output(&mut bash("find . -type f | LC_ALL=C sort"))?;
    let paths: Vec<&str> = listing.lines().collect();
    let is_due = |path: &str| {
        let it = std::fs::metadata(path)?;
        anyhow::Ok((it.atime(), it.atime_nsec()) <= (it.ctime(), it.ctime_nsec()))
    };
    for path in &paths {
        ensure!(is_due(path)?, "the access time of {path} is not due");
    }
    // Listing the files has changed the access times of the directories.
    rustix::fs::sync();
    let mut contents = Vec::with_capacity(paths.len());
    let cost = setting.clock.each(paths.iter(), |path| {
        contents.push(std::fs::read(path)?);
        Ok(())
    })?;
    output(&mut bash(
        "if mkdir /tmp/tree; then tar -C /tmp/tree -xf /tmp/tree.tar; fi",
    ))?;
    for (path, read) in paths.iter().zip(contents) {
        ensure!(!is_due(path)?, "the access time of {path} is still due");
        ensure!(
            std::fs::read(format!("/tmp/tree/{path}"))? == read,
            "{path} has wrong bytes"
        );
    }
    Ok(cost)
}

/// For each entry of the tree that [`unpack`] has left, with a `sync` at the end.
pub fn delete_unpacked(setting: &Setting) -> Result<f64> {
    let tops = std::fs::read_dir(".")?.map(|entry| Ok(entry?.file_name()));
    let tops = tops.collect::<Result<Vec<_>>>()?;
    let cost = time_on_tree(setting, Command::new("rm").arg("-r").args(tops))?;
    verify("ls -A", "").map(|()| cost)
}
