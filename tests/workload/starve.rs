// SPDX-License-Identifier: GPL-2.0

//! Making each allocation of a system call fail in turn, on a kernel with fault injection.

use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::{Operation, Subject};
use grainfs_tests::model::Model;
use grainfs_tests::vm::mapping::Mapping;
use grainfs_tests::vm::syscalls::Syscalls;
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags};
use rustix::mount::{MountFlags, UnmountFlags};
use serde_json::{json, Value};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

struct Injector {
    control: File,
    refusals: u64,
}

impl Injector {
    fn new() -> anyhow::Result<Self> {
        for setting in [
            "failslab/ignore-gfp-wait",
            "failslab/verbose",
            "fail_page_alloc/ignore-gfp-wait",
            "fail_page_alloc/ignore-gfp-highmem",
            "fail_page_alloc/min-order",
            "fail_page_alloc/verbose",
        ] {
            fs::write(Path::new("/sys/kernel/debug").join(setting), "0")?;
        }
        Ok(Self {
            control: File::options()
                .read(true)
                .write(true)
                .open("/proc/thread-self/fail-nth")?,
            refusals: 0,
        })
    }

    /// Runs `call` with its `nth` allocation failing. Also returns whether it made so many.
    fn inject<T>(
        &mut self,
        nth: u32,
        call: impl FnOnce() -> Result<T, Errno>,
    ) -> anyhow::Result<(Result<T, Errno>, bool)> {
        self.control.write_at(nth.to_string().as_bytes(), 0)?;
        let (outcome, mut left) = (call(), [0; 16]);
        self.control.read_at(&mut left, 0)?;
        self.control.write_at(b"0", 0)?;
        self.refusals += u64::from(matches!(outcome, Err(Errno::NOMEM)));
        Ok((outcome, left[0] == b'0'))
    }

    /// Repeats `call`, with its first allocation failing, then its second, and so on, for as long
    /// as it gives `ENOMEM`. Returns what it gives then.
    fn starve<T>(
        &mut self,
        mut call: impl FnMut() -> Result<T, Errno>,
    ) -> anyhow::Result<Result<T, Errno>> {
        for nth in 1.. {
            match self.inject(nth, &mut call)? {
                (Err(Errno::NOMEM), true) => {}
                (outcome, _) => return Ok(outcome),
            }
        }
        anyhow::bail!("a call allocates without end")
    }
}

/// Mounts `device` with each allocation failing in turn. A mount that has done without some
/// allocation is undone, so that the later allocations fail too.
fn mount(injector: &mut Injector, device: &Path, root: &Path) -> anyhow::Result<()> {
    for nth in 1.. {
        match injector.inject(nth, || {
            rustix::mount::mount(device, root, "grainfs", MountFlags::empty(), None)
        })? {
            (Ok(()), false) => break,
            (Ok(()), true) => rustix::mount::unmount(root, UnmountFlags::empty())?,
            (Err(Errno::NOMEM), true) => {}
            (Err(error), _) => anyhow::bail!("allocation {nth} of a mount: {error}"),
        }
    }
    Ok(())
}

pub fn run(device: &Path, root: &Path, operations: u64) -> anyhow::Result<Value> {
    let mut injector = Injector::new()?;
    mount(&mut injector, device, root)?;
    let mounts = injector.refusals;
    let (mut subject, mut model, mut generator) = (
        Syscalls::new(root),
        Model::default(),
        Generator::new(1, Profile::SMALL),
    );
    for _ in 0..operations {
        let operation = generator.next(&model);
        // So that each call must make its inodes in memory.
        fs::write("/proc/sys/vm/drop_caches", "2")?;
        let outcome = match operation {
            Operation::Store { .. } => subject.apply(&operation),
            _ => injector.starve(|| subject.apply(&operation))?,
        };
        anyhow::ensure!(
            outcome == model.apply(&operation),
            "{operation:?}: {outcome:?}"
        );
    }
    anyhow::ensure!(
        subject.snapshot() == model.snapshot(),
        "the files are wrong"
    );

    fs::write(root.join("mapped"), [1; 5000])?;
    let file = File::options()
        .read(true)
        .write(true)
        .open(root.join("mapped"))?;
    for writes in [false, true] {
        let map = || {
            Mapping::new(
                &file,
                5000,
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::SHARED,
            )?
            .populate(0..5000, writes)
        };
        injector.starve(map)??;
    }
    Ok(json!({ "mounts": mounts, "calls": injector.refusals - mounts }))
}
