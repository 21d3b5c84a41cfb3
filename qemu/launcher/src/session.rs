// SPDX-License-Identifier: GPL-2.0

//! One run: its temporary folder, the VM's process, and the command's input and output.

use crate::machine::{Machine, PORTS};
use crate::options::{scaled, Options};
use anyhow::Context;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// How long the guest may take to boot, and how many times a boot that takes longer is retried.
const BOOT_SECONDS: u64 = 90;
const BOOT_RETRIES: u32 = 2;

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

/// Copies the guest's output to `to` without delay. Write errors are ignored, so that the guest
/// does not block when nobody reads its output.
fn relay(mut from: UnixStream, mut to: impl Write) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        _ = to.write_all(&buffer[..len]).and_then(|()| to.flush());
    }
}

impl Session {
    /// Makes the folder that the guest starts from. It is a copy, so a build cannot disturb the
    /// run.
    pub fn prepare(options: &Options) -> anyhow::Result<Self> {
        let images =
            PathBuf::from(std::env::var_os("GRAINFS_VM").context("start this through qemu/run")?);
        let temporary = tempfile::Builder::new().prefix("grainfs-vm-").tempdir()?;
        let terminal = options.command.is_empty() && io::stdin().is_terminal();
        let guest = temporary.path().join("guest");
        copy_folder(&images.join("guest"), &guest)
            .context("cannot copy the module and the tools")?;

        let shell = ["bash".into()];
        let command = if options.command.is_empty() {
            &shell[..]
        } else {
            &options.command
        };
        std::fs::write(
            guest.join("command"),
            command
                .iter()
                .flat_map(|word| [word.as_bytes(), b"\0"].concat())
                .collect::<Vec<u8>>(),
        )?;
        let flag = |set: bool| if set { "yes" } else { "" };
        let settings = format!(
            "pmem_devices={}\nvirtio_pmem_devices={}\nnand={}\nshare={}\nterminal={}\n",
            options.pmem.len(),
            options.virtio_pmem.len(),
            flag(options.nand),
            flag(options.share.is_some()),
            if terminal { "xterm" } else { "" },
        );
        std::fs::write(guest.join("settings"), settings)?;
        Ok(Self {
            images,
            temporary,
            terminal,
        })
    }

    pub fn run(&self, options: &Options) -> anyhow::Result<Ending> {
        let (folder, limit) = (self.temporary.path().canonicalize()?, options.time_limit()?);
        let machine = Machine::new(options, &self.images, &folder, self.terminal)?;
        let mut command = machine.command(&self.images);
        if !self.terminal {
            command.stdin(Stdio::null()).stdout(io::stderr());
        }
        let deadline = limit.and_then(|limit| Instant::now().checked_add(limit));
        let (mut qemu, ports) = self.boot(&mut command, &folder, deadline)?;
        let relays = ports.map_or(Vec::new(), Self::start_relays);
        let in_time = wait(&mut qemu, deadline, || false)?;
        for (port, relay) in PORTS[1..].iter().zip(relays) {
            // If QEMU never connected to the port, this connection ends the relay thread's wait.
            _ = UnixStream::connect(folder.join(port));
            _ = relay.join();
        }
        let status = std::fs::read_to_string(folder.join("guest/status"))
            .ok()
            .and_then(|text| text.trim().parse().ok());
        Ok(if in_time {
            status.map_or(Ending::Stopped, Ending::Exited)
        } else {
            Ending::TimedOut
        })
    }

    /// Starts QEMU, and waits until the guest has booted or never will. Returns the process and the
    /// sockets of the guest's ports.
    ///
    /// The emulated kernel can hang while it changes its clock source. It can also oops while it
    /// patches its own code, if the other emulated CPU still runs the old translation. Nothing has
    /// touched a device or the input by then, so the VM can safely be started again.
    fn boot(
        &self,
        command: &mut Command,
        folder: &Path,
        deadline: Option<Instant>,
    ) -> anyhow::Result<(Child, Option<[UnixListener; 3]>)> {
        let bind = |port| {
            _ = std::fs::remove_file(folder.join(port));
            UnixListener::bind(folder.join(port))
        };
        let mut retries = BOOT_RETRIES;
        loop {
            let ports = match self.terminal {
                true => None,
                false => Some([bind(PORTS[0])?, bind(PORTS[1])?, bind(PORTS[2])?]),
            };
            let mut qemu = command.spawn().context("cannot start QEMU")?;
            let patience = Instant::now().checked_add(scaled(BOOT_SECONDS)?);
            let retry_at =
                patience.filter(|&at| retries > 0 && deadline.is_none_or(|end| at < end));
            let has_begun = || folder.join("guest/begun").exists();
            let has_tripped = || !has_begun() && self.kernel_log().contains("Oops: int3");
            if retry_at.is_none() || wait(&mut qemu, retry_at, has_begun)? && !has_tripped() {
                return Ok((qemu, ports));
            }
            // QEMU has usually ended by now, and then cannot be killed.
            _ = qemu.kill();
            qemu.wait()?;
            retries -= 1;
        }
    }

    /// Starts a thread to relay each port, and returns the threads of the two outputs. The input's
    /// thread is not returned, because it may never end.
    fn start_relays([stdin, stdout, stderr]: [UnixListener; 3]) -> Vec<JoinHandle<io::Result<()>>> {
        thread::spawn(move || -> io::Result<u64> {
            let (mut guest, _) = stdin.accept()?;
            _ = io::copy(&mut io::stdin(), &mut guest);
            // Closing the socket outright would make QEMU drop what it has not passed on yet.
            guest.shutdown(Shutdown::Write)?;
            io::copy(&mut guest, &mut io::sink())
        });
        vec![
            thread::spawn(move || stdout.accept().map(|(guest, _)| relay(guest, io::stdout()))),
            thread::spawn(move || stderr.accept().map(|(guest, _)| relay(guest, io::stderr()))),
        ]
    }

    pub fn kernel_log(&self) -> String {
        let log = std::fs::read(self.temporary.path().join("kernel.log")).unwrap_or_default();
        String::from_utf8_lossy(&log).replace('\r', "")
    }
}

/// Waits until `qemu` has ended or `is_done`, or else kills it at the `deadline` and returns false.
fn wait(
    qemu: &mut Child,
    deadline: Option<Instant>,
    is_done: impl Fn() -> bool,
) -> io::Result<bool> {
    while qemu.try_wait()?.is_none() && !is_done() {
        if deadline.is_some_and(|deadline| Instant::now() > deadline) {
            qemu.kill()?;
            return qemu.wait().map(|_| false);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(true)
}
