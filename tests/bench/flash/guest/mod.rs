// SPDX-License-Identifier: GPL-2.0

//! grainfs on persistent memory and nandsim, beside UBIFS and JFFS2 on nandsim alone.

mod chip;
mod subjects;

use crate::speed::Clock;
use anyhow::{ensure, Result};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::workloads::flash::{Files, Load, Measured, Work};
use rustix::fs::Advice;
use rustix::mount::MountFlags;
use std::fs::File;
use std::os::unix::fs::FileExt;
use subjects::{run, Subject};

/// The files of `/mnt`.
struct Mounted;

fn path(file: u32) -> String {
    format!("/mnt/{file}")
}

impl Files for Mounted {
    fn write(&mut self, file: u32, pieces: &[(usize, &[u8])]) {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path(file))
            .unwrap();
        pieces
            .iter()
            .for_each(|&(offset, bytes)| file.write_all_at(bytes, offset as u64).unwrap());
        file.sync_all().unwrap();
    }

    fn read(&mut self, file: u32, offset: usize, len: usize) -> Vec<u8> {
        let (file, mut bytes) = (File::open(path(file)).unwrap(), vec![0; len]);
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        file.read_exact_at(&mut bytes, offset as u64).unwrap();
        bytes
    }

    fn remove(&mut self, file: u32) {
        std::fs::remove_file(path(file)).unwrap();
        File::open("/mnt").unwrap().sync_all().unwrap();
    }
}

/// The work of the chip of the mounted grainfs, as that has counted it.
fn own_count() -> Result<Work> {
    let counts = run("cd /sys/fs/grainfs/pmem0; cat data_reads data_writes data_erases");
    let counts = counts
        .lines()
        .map(str::parse)
        .collect::<Result<Vec<u64>, _>>()?;
    Ok(Work {
        reads: counts[0],
        programs: counts[1],
        erases: counts[2],
    })
}

pub fn measure(load: Load) -> Result<Vec<Measured>> {
    let measure = |subject: Subject| {
        subject.format();
        subject.mount(MountFlags::empty())?;
        let (before, written) = (chip::work()?, load.run(&mut Mounted));
        subject.settle();
        let work = chip::work()?.since(before);
        if subject == Subject::Grainfs {
            // Its checks for bad blocks read the chip too.
            let own = own_count()?;
            let agree = Work {
                reads: own.reads,
                ..work
            } == own
                && own.reads.abs_diff(work.reads) <= 2048;
            ensure!(agree, "grainfs has counted {own:?}, and the chip {work:?}");
        }
        subject.finish();
        Ok(Measured {
            subject: subject.name().to_owned(),
            work,
            amount: written as u64,
        })
    };
    Subject::ALL.into_iter().map(measure).collect()
}

/// Mounts at each fullness. grainfs is also shut down in the middle of a burst.
pub fn mounts() -> Result<Vec<Measured>> {
    const FILE: usize = 64 << 10;
    let (mut all, bytes) = (Vec::new(), pattern(1, FILE));
    for subject in Subject::ALL {
        let mut mount = |state: String| -> Result<()> {
            run("umount /mnt; echo 3 > /proc/sys/vm/drop_caches");
            subject.detach();
            // Otherwise the mover would go on with its burst beside the mount, and be counted.
            let is_ours = subject == Subject::Grainfs;
            let flags = if is_ours {
                MountFlags::RDONLY
            } else {
                MountFlags::empty()
            };
            let (before, instructions) =
                (chip::work()?, Clock::Busy.time(|| subject.mount(flags))?);
            let (subject, work) = (
                format!("{}, {state}", subject.name()),
                chip::work()?.since(before),
            );
            all.push(Measured {
                subject,
                work,
                amount: instructions as u64,
            });
            run("mount -o remount,rw /mnt");
            Ok(())
        };
        subject.format();
        subject.mount(MountFlags::empty())?;
        let mut files = 0;
        for percent in [0, 40, 85] {
            while files * FILE < (128 << 20) * percent / 100 {
                Mounted.write(files as u32, &[(0, &bytes)]);
                files += 1;
            }
            mount(format!("{percent}% full"))?;
            if subject == Subject::Grainfs {
                run(subjects::CRASH);
                mount(format!("{percent}% full, after a crash"))?;
                run("rm /mnt/doomed");
            }
        }
        subject.finish();
    }
    Ok(all)
}
