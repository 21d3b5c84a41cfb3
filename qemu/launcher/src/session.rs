// SPDX-License-Identifier: GPL-2.0

//! One run: its temporary folder, the VM's process, and the command's input and output.

use crate::machine::{Machine, PORTS};
use crate::options::Options;
use anyhow::Context;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// How a run ended.
pub enum Ending {
    Exited(u8),
    Stopped,
    TimedOut,
}

pub struct Session {
    images: PathBuf,
    temporary: tempfile::TempDir,
    /// Whether the user gets a shell on this terminal.
    terminal: bool,
}

/// Copies the files of `from`, and keeps its symlinks as they are.
fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    std::fs::create_dir(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match entry.file_type()? {
            kind if kind.is_dir() => copy_folder(&from, &to)?,
            kind if kind.is_symlink() => std::os::unix::fs::symlink(from.read_link()?, to)?,
            _ => _ = std::fs::copy(from, to)?,
        }
    }
    Ok(())
}

/// Passes on what the guest writes, at once. If nobody reads it, the guest must still not block.
fn relay(mut from: UnixStream, mut to: impl Write) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        _ = to.write_all(&buffer[..len]).and_then(|()| to.flush());
    }
}

impl Session {
    /// Makes the folder that the guest starts from. It is a copy, so a build cannot disturb the run.
    pub fn prepare(options: &Options) -> anyhow::Result<Self> {
        let images =
            PathBuf::from(std::env::var_os("GRAINFS_VM").context("start this through qemu/run")?);
        let temporary = tempfile::Builder::new().prefix("grainfs-vm-").tempdir()?;
        let terminal = options.command.is_empty() && io::stdin().is_terminal();
        let guest = temporary.path().join("guest");
        copy_folder(&images.join("guest"), &guest)
            .context("cannot copy the module and the tools")?;

        let shell = ["bash".into()];
        let command = if options.command.is_empty() { &shell[..] } else { &options.command };
        std::fs::write(
            guest.join("command"),
            command.iter().flat_map(|word| [word.as_bytes(), b"\0"].concat()).collect::<Vec<u8>>(),
        )?;
        let flag = |set: bool| if set { "yes" } else { "" };
        let settings = format!(
            "pmem_devices={}\nnand={}\nshare={}\nterminal={}\n",
            options.pmem.len(),
            flag(options.nand),
            flag(options.share.is_some()),
            if terminal { "xterm" } else { "" },
        );
        std::fs::write(guest.join("settings"), settings)?;
        Ok(Self { images, temporary, terminal })
    }

    pub fn run(&self, options: &Options) -> anyhow::Result<Ending> {
        let (folder, limit) = (self.temporary.path().canonicalize()?, options.time_limit()?);
        let machine = Machine::new(options, &self.images, &folder, self.terminal)?;
        let mut command = machine.command(&self.images);
        let mut relays = Vec::new();
        if !self.terminal {
            relays = Self::start_relays(&folder)?;
            command.stdin(Stdio::null()).stdout(io::stderr());
        }
        let mut qemu = command.spawn().context("cannot start QEMU")?;
        let in_time = wait(&mut qemu, limit)?;
        for (port, relay) in PORTS[1..].iter().zip(relays) {
            // If QEMU never connected, this ends the wait for it.
            _ = UnixStream::connect(folder.join(port));
            _ = relay.join();
        }
        let status = std::fs::read_to_string(folder.join("guest/status"))
            .ok()
            .and_then(|text| text.trim().parse().ok());
        Ok(if in_time { status.map_or(Ending::Stopped, Ending::Exited) } else { Ending::TimedOut })
    }

    /// Returns the threads of the two outputs. That of the input may never end.
    fn start_relays(folder: &Path) -> io::Result<Vec<JoinHandle<io::Result<()>>>> {
        let [stdin, stdout, stderr] = PORTS.map(|port| UnixListener::bind(folder.join(port)));
        let (stdin, stdout, stderr) = (stdin?, stdout?, stderr?);
        thread::spawn(move || -> io::Result<u64> {
            let (mut guest, _) = stdin.accept()?;
            _ = io::copy(&mut io::stdin(), &mut guest);
            // Closing the socket outright would make QEMU drop what it has not passed on yet.
            guest.shutdown(Shutdown::Write)?;
            io::copy(&mut guest, &mut io::sink())
        });
        Ok(vec![
            thread::spawn(move || stdout.accept().map(|(guest, _)| relay(guest, io::stdout()))),
            thread::spawn(move || stderr.accept().map(|(guest, _)| relay(guest, io::stderr()))),
        ])
    }

    pub fn kernel_log(&self) -> String {
        let log = std::fs::read(self.temporary.path().join("kernel.log")).unwrap_or_default();
        String::from_utf8_lossy(&log).replace('\r', "")
    }
}

/// Waits for `qemu`, or kills it after `limit`. Returns whether it ended by itself.
fn wait(qemu: &mut Child, limit: Option<Duration>) -> io::Result<bool> {
    let start = Instant::now();
    while qemu.try_wait()?.is_none() {
        if limit.is_some_and(|limit| start.elapsed() > limit) {
            qemu.kill()?;
            return qemu.wait().map(|_| false);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(true)
}
