// SPDX-License-Identifier: GPL-2.0

//! The ioctls that FUSE can carry: those whose argument has a fixed size and holds no address or
//! descriptor.

use super::served::{forbid, Result, Served, PROTECTING};
use crate::file_flags;
use crate::host::now;
use fuser::Errno;
use grainfs_engine::ioctl::{PolicyInfo, Scrub, CHIP_INFO, COMPACT, DATA_INFO, DESCRIBE};
use grainfs_engine::ioctl::{SettingsInfo, GET_SETTINGS, SET_SETTINGS};
use grainfs_engine::ioctl::{
    GET_POLICY, MOVE, RECORD_SCRUB, RESET_ERRORS, SCRUB, SET_POLICY, STATUS,
};
use grainfs_engine::ioctl::{MOVE_ALL_OUT, MOVE_CLEAN, MOVE_IN, MOVE_OUT};
use grainfs_engine::{Attributes, Changes, Compression, FileKind, Flags, InodeNo, Policy};
use rustix::fs::IFlags;
use rustix::ioctl::opcode;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The words of `struct fsxattr`. The first has the flags.
type Extended = [u32; 7];

const GET_FLAGS: u32 = opcode::read::<libc::c_long>(b'f', 1) as _;
const SET_FLAGS: u32 = opcode::write::<libc::c_long>(b'f', 2) as _;
/// The kernel asks for this before it sets the flags.
const GET_EXTENDED: u32 = opcode::read::<Extended>(b'X', 31) as _;

/// The flags that `struct fsxattr` has too, with their values there.
const EXTENDED_FLAGS: [(IFlags, u32); 5] = [
    (IFlags::IMMUTABLE, 0x8),
    (IFlags::APPEND, 0x10),
    (IFlags::SYNC, 0x20),
    (IFlags::NOATIME, 0x40),
    (IFlags::NODUMP, 0x80),
];

fn argument<T: FromBytes>(input: &[u8]) -> Result<T> {
    let (value, _) = T::read_from_prefix(input).map_err(|_| Errno::EINVAL)?;
    Ok(value)
}

fn answer(value: impl IntoBytes + Immutable) -> Result<Vec<u8>> {
    Ok(value.as_bytes().to_vec())
}

/// The flags of `file` as `lsattr` shows them, with `c` for a policy that compresses.
fn flags_of(file: &Attributes) -> IFlags {
    let mut flags = file_flags::shown(file.flags);
    flags.set(
        IFlags::COMPRESSED,
        file.policy.compress != Compression::None,
    );
    flags
}

impl Served {
    /// Runs `command` with its `input` on `file`, and returns its output.
    pub fn ioctl(
        &self,
        caller: Option<u32>,
        file: InodeNo,
        command: u32,
        input: &[u8],
    ) -> Result<Vec<u8>> {
        let filesystem = &self.filesystem;
        let found = filesystem.attributes(file)?;
        match command {
            DESCRIBE => answer(filesystem.describe()?),
            STATUS => answer(filesystem.status()?),
            RECORD_SCRUB => self
                .require_root(caller)
                .and_then(|()| answer(filesystem.record_scrub(argument(input)?)?)),
            RESET_ERRORS if argument::<u64>(input)? != 0 => Err(Errno::EINVAL.into()),
            RESET_ERRORS => self
                .require_root(caller)
                .and_then(|()| answer(filesystem.reset_errors()?)),
            DATA_INFO => answer(filesystem.data_info()),
            CHIP_INFO => answer(filesystem.chip_info()?.ok_or(Errno::EOPNOTSUPP)?),
            GET_POLICY => answer(filesystem.policy_info(file)?),
            SET_POLICY => {
                let info: PolicyInfo = argument(input)?;
                self.require_policy_owner(caller, &found)?;
                let policy = Policy::from_numbers(info.numbers).filter(|_| info.pending == 0);
                filesystem.set_policy(file, policy.ok_or(Errno::EINVAL)?, Some(now()))?;
                answer(())
            }
            GET_SETTINGS => answer(filesystem.settings_info(file)?),
            SET_SETTINGS => {
                let settings = argument::<SettingsInfo>(input)?.requested();
                self.require_policy_owner(caller, &found)?;
                filesystem.set_settings(file, settings.ok_or(Errno::EINVAL)?, Some(now()))?;
                answer(())
            }
            MOVE => self
                .move_contents(caller, &found, argument(input)?)
                .and_then(answer),
            COMPACT => self
                .require_root(caller)
                .and_then(|()| answer(filesystem.compact()?)),
            SCRUB => {
                let mut scrub: Scrub = argument(input)?;
                filesystem.scrub(file, &mut scrub, !self.options.is_read_only)?;
                answer(scrub)
            }
            GET_FLAGS => answer(flags_of(&found).bits()),
            SET_FLAGS => self.set_flags(&found, argument(input)?).and_then(answer),
            GET_EXTENDED => {
                let set = EXTENDED_FLAGS
                    .iter()
                    .filter(|(flag, _)| flags_of(&found).contains(*flag));
                let extended: Extended = [set.map(|(_, value)| value).sum(), 0, 0, 0, 0, 0, 0];
                answer(extended)
            }
            _ => Err(Errno::ENOTTY.into()),
        }
    }

    /// Fails unless `caller` may change how `file` is stored.
    fn require_policy_owner(&self, caller: Option<u32>, file: &Attributes) -> Result {
        self.require_owner(caller, file)?;
        forbid(file, PROTECTING)
    }

    /// The kernel has checked that the caller may set the `wanted` flags.
    fn set_flags(&self, file: &Attributes, wanted: u32) -> Result {
        let wanted = IFlags::from_bits_retain(wanted);
        let flags = file_flags::stored(wanted);
        if wanted - IFlags::COMPRESSED != file_flags::shown(flags) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if wanted.contains(IFlags::IMMUTABLE) && wanted != flags_of(file) {
            forbid(file, Flags::IMMUTABLE)?;
        }
        let changes = Changes {
            flags: Some(flags),
            changed: Some(now()),
            ..Changes::default()
        };
        let is_set = wanted.contains(IFlags::COMPRESSED);
        let Some(method) = file.policy.compression_for_flag(is_set) else {
            self.filesystem.set_attributes(file.number, &changes)?;
            return Ok(());
        };
        self.filesystem
            .set_compression(file.number, method, &changes)?;
        if file.kind == FileKind::Regular {
            // Contents that cannot be converted now stay pending, and the flags stand.
            _ = self.filesystem.pack_tail(file.number);
        }
        Ok(())
    }

    fn move_contents(&self, caller: Option<u32>, file: &Attributes, how: u64) -> Result {
        let filesystem = &self.filesystem;
        filesystem.data_space().ok_or(Errno::EOPNOTSUPP)?;
        match how {
            MOVE_OUT | MOVE_IN if file.kind == FileKind::Directory => Err(Errno::EISDIR.into()),
            MOVE_OUT | MOVE_IN => self.require_owner(caller, file),
            MOVE_CLEAN if filesystem.superblock().chip().is_none() => Err(Errno::EOPNOTSUPP.into()),
            MOVE_ALL_OUT | MOVE_CLEAN => self.require_root(caller),
            _ => Err(Errno::EINVAL.into()),
        }?;
        match how {
            MOVE_OUT => filesystem.move_out(file.number)?,
            MOVE_IN => filesystem.move_in(file.number)?,
            MOVE_CLEAN => while filesystem.clean_step()? {},
            _ => while filesystem.drain_step()? {},
        }
        Ok(())
    }
}
