// SPDX-License-Identifier: GPL-2.0

//! The character devices of the kernel's MTD layer, such as `/dev/mtd0`.

use anyhow::{bail, Context};
use grainfs_engine::format::ChipShape;
use rustix::fs::{FileType, FlockOperation};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, opcode, Getter, Ioctl, IoctlOutput, Opcode, Setter};
use std::ffi::c_void;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};

const MAJOR: u32 = 90;
const NAND: u32 = 4;
const MULTI_LEVEL_NAND: u32 = 8;
/// The flag of a multi-level chip that is used as a single-level one.
const USED_AS_SINGLE_LEVEL: u32 = 0x4000;

/// `struct mtd_info_user`.
#[repr(C)]
struct Info {
    kind: u8,
    flags: u32,
    size: u32,
    erase_size: u32,
    write_size: u32,
    spare_size: u32,
    padding: u64,
}

const GET_INFO: Opcode = opcode::read::<Info>(b'M', 1);
const IS_BAD: Opcode = opcode::write::<u64>(b'M', 11);
const MARK_BAD: Opcode = opcode::write::<u64>(b'M', 12);
/// `struct mtd_ecc_stats`, of which the second word counts what could not be corrected.
const GET_STATISTICS: Opcode = opcode::read::<[u32; 4]>(b'M', 18);
const ERASE: Opcode = opcode::write::<[u64; 2]>(b'M', 20);

/// The number of the MTD device at `path`, if it is one.
pub(crate) fn number_at(path: &Path) -> Option<u32> {
    let stat = rustix::fs::stat(path).ok()?;
    let is_mtd = FileType::from_raw_mode(stat.st_mode) == FileType::CharacterDevice
        && rustix::fs::major(stat.st_rdev) == MAJOR;
    is_mtd.then(|| rustix::fs::minor(stat.st_rdev) / 2)
}

fn folder(number: u32) -> PathBuf {
    Path::new("/sys/class/mtd").join(format!("mtd{number}"))
}

/// The devices that share blocks with `number`: itself, its partitions, and what it is a partition
/// of.
fn overlapping(number: u32) -> Vec<u32> {
    let place = |number| fs::canonicalize(folder(number)).ok();
    let all = fs::read_dir("/sys/class/mtd")
        .into_iter()
        .flatten()
        .flatten();
    let numbers = all.filter_map(|it| it.file_name().to_str()?.strip_prefix("mtd")?.parse().ok());
    let is_related = |&other: &u32| {
        place(number)
            .zip(place(other))
            .is_some_and(|(a, b)| a.starts_with(&b) || b.starts_with(&a))
    };
    numbers
        .filter(|&other| other != number)
        .filter(is_related)
        .chain([number])
        .collect()
}

/// Names the user of MTD device `number` in the kernel, if there is one that shows in sysfs or in
/// the table of mounts.
fn holder(number: u32) -> Option<&'static str> {
    let line = |path: &Path| {
        fs::read_to_string(path)
            .unwrap_or_default()
            .trim_end()
            .to_owned()
    };
    let mut attached = fs::read_dir("/sys/class/ubi")
        .into_iter()
        .flatten()
        .flatten();
    // JFFS2 and similar filesystems report the number of the `mtdblock` device as their own.
    let (mounts, device) = (
        fs::read("/proc/self/mountinfo").unwrap_or_default(),
        format!("31:{number}"),
    );
    if folder(number).join("grainfs").exists() {
        Some("a mounted grainfs")
    } else if attached.any(|ubi| line(&ubi.path().join("mtd_num")) == number.to_string()) {
        Some("UBI")
    } else {
        let is_its = |line: &str| line.split(' ').nth(2) == Some(&device);
        String::from_utf8_lossy(&mounts)
            .lines()
            .any(is_its)
            .then_some("a mounted filesystem")
    }
}

/// Names what is using the blocks of MTD device `number`, which is open as `file`. MTD has no
/// exclusive open, so other programs are detected with `flock`.
pub(crate) fn user(number: u32, file: &File, writing: bool) -> Option<&'static str> {
    let lock = match writing {
        true => FlockOperation::NonBlockingLockExclusive,
        false => FlockOperation::NonBlockingLockShared,
    };
    overlapping(number)
        .into_iter()
        .find_map(holder)
        .or_else(|| {
            (rustix::fs::flock(file, lock) == Err(Errno::WOULDBLOCK)).then_some("another program")
        })
}

/// An open MTD device that is NAND of single-level cells.
pub(crate) struct Nand(File);

/// The [`IS_BAD`] request, which answers with its return value.
struct IsBad(u64);

// SAFETY: the request reads one `u64`, and writes nothing.
#[allow(unsafe_code)]
unsafe impl Ioctl for IsBad {
    type Output = bool;

    const IS_MUTATING: bool = false;

    fn opcode(&self) -> Opcode {
        IS_BAD
    }

    fn as_ptr(&mut self) -> *mut c_void {
        (&raw mut self.0).cast()
    }

    unsafe fn output_from_ptr(output: IoctlOutput, _: *mut c_void) -> Result<bool, Errno> {
        Ok(output > 0)
    }
}

#[allow(unsafe_code)]
impl Nand {
    /// Wraps `file`, an MTD device that [`number_at`] has recognised, and returns it with its
    /// shape. Fails unless the device is SLC NAND, or is used as such.
    pub(crate) fn new(mut file: File) -> anyhow::Result<(Self, ChipShape)> {
        // SAFETY: the request writes one `Info`, for which any bytes will do.
        let info = unsafe { ioctl(&file, Getter::<GET_INFO, Info>::new()) }
            .context("cannot ask for its sizes")?;
        match u32::from(info.kind) {
            _ if info.flags & USED_AS_SINGLE_LEVEL != 0 => {}
            NAND => {}
            MULTI_LEVEL_NAND => bail!("it is MLC NAND, where a power cut can harm older pages"),
            _ => bail!("it is not NAND flash"),
        }
        let segments = file
            .seek(SeekFrom::End(0))?
            .checked_div(info.erase_size.into())
            .unwrap_or(0);
        let segments = segments.try_into().unwrap_or(u32::MAX);
        Ok((
            Self(file),
            ChipShape {
                page: info.write_size,
                segment: info.erase_size,
                segments,
            },
        ))
    }

    pub(crate) fn try_clone(&self) -> std::io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// How many reads have met more flipped bits than can be corrected.
    pub(crate) fn failed_reads(&self) -> Result<u32, Errno> {
        // SAFETY: the request writes four words.
        let [_, failed, ..] = unsafe { ioctl(&self.0, Getter::<GET_STATISTICS, [u32; 4]>::new()) }?;
        Ok(failed)
    }

    pub(crate) fn erase(&self, address: u64, len: u64) -> Result<(), Errno> {
        // SAFETY: the request reads a start and a length.
        unsafe { ioctl(&self.0, Setter::<ERASE, _>::new([address, len])) }
    }

    pub(crate) fn is_bad(&self, address: u64) -> Result<bool, Errno> {
        // SAFETY: the file is an MTD device, where this request reads the one `u64` of `IsBad`.
        unsafe { ioctl(&self.0, IsBad(address)) }
    }

    pub(crate) fn mark_bad(&self, address: u64) -> Result<(), Errno> {
        // SAFETY: the request reads one `u64`.
        unsafe { ioctl(&self.0, Setter::<MARK_BAD, _>::new(address)) }
    }
}
