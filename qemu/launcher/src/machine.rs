// SPDX-License-Identifier: GPL-2.0

//! QEMU's and the kernel's command lines.

use crate::options::{Backing, Options};
use anyhow::{bail, Context};
use grainfs_tools::size::human;
use grainfs_tools::text::shown;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;

const RAM: u64 = 2 << 30;
/// Where the memory past the first 2 GiB appears.
const HIGH_MEMORY: u64 = 4 << 30;
const PMEM_ALIGNMENT: u64 = 2 << 20;
/// The names of the virtio ports that carry the command's input and its two outputs.
pub const PORTS: [&str; 3] = ["stdin", "stdout", "stderr"];

/// These arguments make every kernel warning, oops or hang stop the VM at once. The time limits are
/// long because emulation is slow. KASLR is off because it avoids only the first four `memmap=`
/// ranges, and would put the kernel into a third device.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 loglevel=5 panic=-1 panic_on_warn=1 oops=panic \
    hung_task_panic=1 softlockup_panic=1 watchdog_thresh=60 rcupdate.rcu_cpu_stall_timeout=120 \
    nokaslr numa=off no_timer_check cryptomgr.notests printk.devkmsg=on";

/// A VM that is being put together.
pub struct Machine {
    arguments: Vec<OsString>,
    kernel_arguments: String,
    /// The paths of the host that QEMU must be able to see.
    paths: Vec<PathBuf>,
    /// The total size of the memory that has been added so far, in bytes.
    memory: u64,
    /// The total size of the virtio-pmem devices, in bytes. QEMU puts them above the memory.
    device_memory: u64,
    /// The locks that keep other runs and the tools from using the files behind the VM's devices.
    locks: Vec<File>,
}

fn kvm_works() -> bool {
    // /dev/kvm can open on a host that cannot run a guest.
    let flags = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    flags
        .split_whitespace()
        .any(|flag| matches!(flag, "vmx" | "svm"))
        && File::options().write(true).open("/dev/kvm").is_ok()
}

fn check_pmem_size(bytes: u64) -> anyhow::Result<()> {
    if bytes == 0 || bytes % PMEM_ALIGNMENT != 0 {
        bail!(
            "its size must be a multiple of 2 MiB, and {} is not",
            human(bytes)
        );
    }
    Ok(())
}

impl Machine {
    /// Builds the machine that `options` ask for. The kernel and the root image are in `images`,
    /// and the files of this run go in `folder`.
    pub fn new(
        options: &Options,
        images: &Path,
        folder: &Path,
        terminal: bool,
    ) -> anyhow::Result<Self> {
        let (arguments, paths, locks) = (Vec::new(), vec![folder.to_owned()], Vec::new());
        let mut machine = Self {
            arguments,
            kernel_arguments: KERNEL_ARGUMENTS.to_owned(),
            paths,
            memory: 0,
            device_memory: 0,
            locks,
        };
        machine.words("-nodefaults -no-user-config -no-reboot -display none -nic none -machine q35,max-ram-below-4g=2G");
        machine.add_processors(options);
        machine.add_memory(RAM, None)?;
        for (index, backing) in options.pmem.iter().enumerate() {
            machine
                .add_pmem(backing)
                .with_context(|| format!("/dev/pmem{index}"))?;
        }
        for (index, backing) in (options.pmem.len()..).zip(&options.virtio_pmem) {
            machine
                .add_virtio_pmem(backing, &folder.join(format!("pmem{index}")))
                .with_context(|| format!("/dev/pmem{index}"))?;
        }
        let memory = machine.memory >> 20;
        let with_devices = memory + (machine.device_memory >> 20);
        machine.words(&format!("-m {memory}M,maxmem={with_devices}M"));

        machine.add_disk("root", &images.join("root.erofs"), "readonly=on")?;
        for (index, backing) in options.disk.iter().enumerate() {
            let path = match backing {
                Backing::File(path) => machine.lock(path).map(|_| path.clone())?,
                Backing::Size(bytes) => {
                    let path = folder.join(format!("disk{index}"));
                    File::create(&path)?.set_len(*bytes)?;
                    path
                }
            };
            let (requests, bytes) = (
                options.disk_requests.unwrap_or(0),
                options.disk_bytes.unwrap_or(0),
            );
            // To QEMU, 0 means no limit.
            let settings = format!(
                "discard=unmap,throttling.iops-total={requests},throttling.bps-total={bytes}"
            );
            machine.add_disk(&format!("data{index}"), &path, &settings)?;
        }
        machine.add_share("launcher", &folder.join("guest"))?;
        if let Some(share) = &options.share {
            machine.add_share("share", share)?;
        }
        if let Some(trace) = &options.trace {
            machine.add_tracer(&images.join("tracer.so"), trace)?;
        }
        machine.add_consoles(folder, terminal);
        for (option, name) in [("-kernel", "vmlinuz"), ("-initrd", "initramfs.cpio")] {
            let path = machine.expose(&images.join(name))?;
            machine.arguments.extend([option.into(), path.into()]);
        }
        Ok(machine)
    }

    /// Returns the command that runs the VM, inside the toolchain's root.
    pub fn command(&self, images: &Path) -> Command {
        let mut command = Command::new(images.join("enter"));
        command
            .arg(images.join("root"))
            .args(&self.paths)
            .args(["--", "qemu-system-x86_64"]);
        command
            .args(&self.arguments)
            .args(["-append", &self.kernel_arguments]);
        command
    }

    fn words(&mut self, words: &str) {
        self.arguments.extend(words.split(' ').map(OsString::from));
    }

    fn expose(&mut self, path: &Path) -> anyhow::Result<PathBuf> {
        let path = path.canonicalize().with_context(|| shown(path))?;
        if !self.paths.iter().any(|other| path.starts_with(other)) {
            self.paths.push(path.clone());
        }
        Ok(path)
    }

    /// Adds `words`, the last of which ends with `path`.
    fn words_with_path(&mut self, words: &str, path: &Path) {
        self.words(words);
        self.append_path("", path);
    }

    /// Appends `text` and `path` to the last argument, and doubles the path's commas as QEMU
    /// requires.
    fn append_path(&mut self, text: &str, path: &Path) {
        let escaped = path
            .as_os_str()
            .as_bytes()
            .iter()
            .flat_map(|&byte| vec![byte; 1 + usize::from(byte == b',')]);
        if let Some(last) = self.arguments.last_mut() {
            last.push(text);
            last.push(OsString::from_vec(escaped.collect()));
        }
    }

    /// Locks the file behind a device for this run, and returns the file's size.
    fn lock(&mut self, path: &Path) -> anyhow::Result<u64> {
        let file = File::options().read(true).write(true).open(path);
        let file = file.with_context(|| {
            format!(
                "{} is neither a size nor a file that can be written",
                shown(path)
            )
        })?;
        let lock = rustix::fs::flock(&file, rustix::fs::FlockOperation::NonBlockingLockExclusive);
        lock.with_context(|| format!("{} is in use", shown(path)))?;
        let size = file.metadata()?.len();
        self.locks.push(file);
        Ok(size)
    }

    fn add_processors(&mut self, options: &Options) {
        self.words(&format!(
            "-smp {}",
            options
                .cpus
                .unwrap_or(if options.icount || options.trace.is_some() {
                    1
                } else {
                    2
                })
        ));
        if options.icount {
            self.words("-accel tcg -cpu max -icount shift=0,sleep=off");
        } else if kvm_works() && options.trace.is_none() {
            self.words("-accel kvm -cpu host");
        } else {
            // Emulated string instructions move a byte at a time, and mitigations protect nothing
            // here.
            self.words("-accel tcg -cpu max,erms=off,fsrm=off,la57=off");
            self.kernel_arguments += " mitigations=off";
        }
    }

    /// Adds memory after all that has been added so far, as a NUMA node, because only a node can
    /// have a backing file of its own.
    fn add_memory(&mut self, bytes: u64, file: Option<&Path>) -> anyhow::Result<()> {
        let id = format!("memory{}", self.memory);
        match file {
            Some(path) => {
                let path = self.expose(path)?;
                self.words_with_path(
                    &format!("-object memory-backend-file,id={id},size={bytes},share=on,mem-path="),
                    &path,
                );
            }
            None => self.words(&format!(
                "-object memory-backend-ram,id={id},size={bytes},reserve=off"
            )),
        }
        self.words(&format!("-numa node,memdev={id}"));
        self.memory = self.memory.checked_add(bytes).context("too much memory")?;
        Ok(())
    }

    fn add_pmem(&mut self, backing: &Backing) -> anyhow::Result<()> {
        let (bytes, file) = match backing {
            Backing::Size(bytes) => (*bytes, None),
            Backing::File(path) => (self.lock(path)?, Some(path.as_path())),
        };
        check_pmem_size(bytes)?;
        let start = HIGH_MEMORY + self.memory - RAM;
        self.add_memory(bytes, file)?;
        // The kernel joins regions that touch, so a reserved gap follows each.
        self.add_memory(PMEM_ALIGNMENT, None)?;
        self.kernel_arguments += &format!(
            " memmap={bytes:#x}!{start:#x},{PMEM_ALIGNMENT:#x}${:#x}",
            start + bytes
        );
        Ok(())
    }

    /// Adds a virtio-pmem device. QEMU serves a flush with an `fsync`, which needs a file, so a
    /// device that is given by its size gets a sparse one at `scratch`.
    fn add_virtio_pmem(&mut self, backing: &Backing, scratch: &Path) -> anyhow::Result<()> {
        let (bytes, path) = match backing {
            Backing::Size(bytes) => {
                File::create(scratch)?.set_len(*bytes)?;
                (*bytes, scratch)
            }
            Backing::File(path) => (self.lock(path)?, path.as_path()),
        };
        check_pmem_size(bytes)?;
        let (id, path) = (format!("virtio{}", self.device_memory), self.expose(path)?);
        self.words_with_path(
            &format!(
                "-object memory-backend-file,id={id},size={bytes},align={PMEM_ALIGNMENT},\
                share=on,mem-path="
            ),
            &path,
        );
        self.words(&format!("-device virtio-pmem-pci,memdev={id}"));
        let total = self.device_memory.checked_add(bytes);
        self.device_memory = total.context("too much memory")?;
        Ok(())
    }

    fn add_disk(&mut self, name: &str, path: &Path, settings: &str) -> anyhow::Result<()> {
        let path = self.expose(path)?;
        self.words_with_path(
            &format!("-drive id={name},if=none,format=raw,{settings},file="),
            &path,
        );
        self.words(&format!(
            "-device virtio-blk-pci,drive={name},serial={name}"
        ));
        Ok(())
    }

    fn add_share(&mut self, tag: &str, path: &Path) -> anyhow::Result<()> {
        let path = self.expose(path)?;
        if !path.is_dir() {
            bail!("{} is not a directory", shown(path));
        }
        self.words_with_path(
            &format!("-fsdev local,id={tag},security_model=none,multidevs=remap,path="),
            &path,
        );
        self.words(&format!(
            "-device virtio-9p-pci,fsdev={tag},mount_tag={tag}"
        ));
        Ok(())
    }

    fn add_tracer(&mut self, plugin: &Path, trace: &Path) -> anyhow::Result<()> {
        File::create(trace).with_context(|| shown(trace))?;
        let (plugin, trace) = (self.expose(plugin)?, self.expose(trace)?);
        self.words_with_path("-plugin file=", &plugin);
        self.append_path(",trace=", &trace);
        Ok(())
    }

    fn add_consoles(&mut self, folder: &Path, terminal: bool) {
        self.words_with_path(
            "-serial chardev:log -chardev file,id=log,path=",
            &folder.join("kernel.log"),
        );
        self.words("-device virtio-serial-pci");
        if terminal {
            self.words(
                "-chardev stdio,id=terminal,signal=off -device virtconsole,chardev=terminal",
            );
            return;
        }
        for port in PORTS {
            self.words_with_path(
                &format!("-chardev socket,id={port},path="),
                &folder.join(port),
            );
            self.words(&format!(
                "-device virtserialport,chardev={port},name={port}"
            ));
        }
    }
}
