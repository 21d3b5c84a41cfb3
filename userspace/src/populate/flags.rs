// SPDX-License-Identifier: GPL-2.0

//! The flags that `chattr` sets, and the project that it assigns.

use super::warnings::Warnings;
use crate::file_flags;
use grainfs_engine::format::Flags;
use rustix::fd::BorrowedFd;
use rustix::fs::IFlags;
use rustix::io::{Errno, Result};
use rustix::ioctl::{ioctl, opcode, Getter, Opcode};

/// The flags that a user can set and that grainfs does not have. A flag that is neither here nor
/// among those of grainfs only describes the source's own layout.
const LEFT_OUT: [(IFlags, &str); 12] = [
    (IFlags::SECURE_REMOVAL, "s (secure deletion)"),
    (IFlags::UNRM, "u (undeletable)"),
    (IFlags::COMPRESSED, "c (compressed)"),
    (IFlags::from_bits_retain(1 << 10), "m (no compression)"),
    (IFlags::from_bits_retain(1 << 11), "E (encrypted)"),
    (IFlags::JOURNALING, "j (data journalling)"),
    (IFlags::NOTAIL, "t (no tail merging)"),
    (IFlags::TOPDIR, "T (top of a hierarchy)"),
    (IFlags::from_bits_retain(1 << 20), "V (verity)"),
    (IFlags::NOCOW, "C (no copy on write)"),
    (IFlags::PROJECT_INHERIT, "P (project hierarchy)"),
    (IFlags::from_bits_retain(1 << 30), "F (case folding)"),
];

/// Returns the flags for a copy of `file`, and warns of each flag that is left out. If the copy
/// `is_compressed` by its policy, the flag for compression gets no warning.
pub(super) fn read(
    file: BorrowedFd<'_>,
    is_compressed: bool,
    warnings: &mut Warnings,
) -> Result<Flags> {
    let mut found =
        unless_unsupported(rustix::fs::ioctl_getflags(file))?.unwrap_or(IFlags::empty());
    if is_compressed {
        found.remove(IFlags::COMPRESSED);
    }
    for (_, name) in LEFT_OUT.iter().filter(|(flag, _)| found.contains(*flag)) {
        warnings.add(format!(
            "left out the flag {name}, which grainfs does not have"
        ));
    }
    if unless_unsupported(project(file))?.is_some_and(|project| project != 0) {
        warnings.add("left out the project ID, which grainfs does not have");
    }
    Ok(file_flags::stored(found))
}

fn unless_unsupported<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(Errno::NOTTY | Errno::NOTSUP | Errno::INVAL | Errno::NOSYS) => Ok(None),
        answer => answer.map(Some),
    }
}

#[allow(unsafe_code)]
fn project(file: BorrowedFd<'_>) -> Result<u32> {
    /// The words of `struct fsxattr`.
    type Answer = [u32; 7];
    const FS_IOC_FSGETXATTR: Opcode = opcode::read::<Answer>(b'X', 31);
    // SAFETY: on a regular file or a directory, this request fills one `struct fsxattr`.
    let [_, _, _, project, ..] =
        unsafe { ioctl(file, Getter::<FS_IOC_FSGETXATTR, Answer>::new()) }?;
    Ok(project)
}
