// SPDX-License-Identifier: GPL-2.0

//! The cost of mounting the first device, and the memory that the mount keeps.

use super::Clock;
use anyhow::{Context, Result};
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::vm::{assert_in_guest, bash, success};
use rustix::mount::{MountFlags, UnmountFlags};

/// Looks at up to a hundred thousand files, and makes, fills and deletes some.
const USE: &str = "cd /mnt; find . -maxdepth 1 -name 'd00000*' -exec du -s {} + > /dev/null
    mkdir used; for name in $(seq 300); do echo $name > used/$name; done; rm -r used";

/// The KiB of the kernel's heaps, once all caches are dropped.
fn memory() -> Result<f64> {
    for _ in 0..3 {
        std::fs::write("/proc/sys/vm/drop_caches", "3")?;
        // What waits for a grace period is freed meanwhile.
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
    for cache in std::fs::read_dir("/sys/kernel/slab")? {
        std::fs::write(cache?.path().join("shrink"), "1")?;
    }
    let statistics = std::fs::read_to_string("/proc/meminfo")?;
    let kib = |name: &str| -> Result<u64> {
        let line = statistics.lines().find_map(|line| line.strip_prefix(name));
        Ok(line
            .context("a figure is missing")?
            .trim_end_matches("kB")
            .trim()
            .parse()?)
    };
    Ok((kib("SUnreclaim:")? + kib("VmallocUsed:")? + kib("Percpu:")?) as f64)
}

pub fn measure(subject: &str) -> Result<Costs> {
    assert_in_guest();
    let (mut costs, before) = (Costs::default(), memory()?);
    let mount = || {
        Ok(rustix::mount::mount(
            "/dev/pmem0",
            "/mnt",
            "grainfs",
            MountFlags::empty(),
            None,
        )?)
    };
    costs.add(subject, "Instructions", Clock::Busy.time(mount)?);
    costs.add(subject, "KiB when mounted", memory()? - before);
    success(bash(USE).output()?);
    let used = memory()?;
    rustix::mount::unmount("/mnt", UnmountFlags::empty())?;
    // Running programs leaves memory behind too, so this is what unmounting gives back.
    costs.add(subject, "KiB after use", used - memory()?);
    Ok(costs)
}
