// SPDX-License-Identifier: GPL-2.0

//! The answers to the ioctls that describe a filesystem or a file.

use super::Filesystem;
use crate::format::{DiskGeometry, InodeNo, BLOCK, VERSION};
use crate::ioctl::{DataInfo, Description, PolicyInfo, SettingsInfo};
use crate::platform::Platform;
use crate::Result;

impl<P: Platform> Filesystem<P> {
    /// The identity, the geometry and the free space of the filesystem.
    #[inline(never)]
    pub fn describe(&self) -> Result<Description> {
        let (superblock, space) = (self.superblock(), self.space()?);
        // The superblock in memory is the one from before a writable mount converted it.
        let features = match self.files().check_writable() {
            Ok(()) => superblock.converted().features,
            Err(_) => superblock.features,
        };
        let mut label = [0; 64];
        for (to, from) in label.iter_mut().zip(self.label()?.as_bytes()) {
            *to = *from;
        }
        let disk = superblock.disk();
        Ok(Description {
            uuid: superblock.uuid,
            label,
            created: superblock.created.0,
            features: [
                features.compat,
                features.read_only_compat,
                features.incompat,
            ],
            total: space.total,
            free: space.free,
            available: space.available,
            reserve: u64::from(superblock.reserve_blocks()) * BLOCK,
            staging: u64::from(superblock.staging_blocks()) * BLOCK,
            inodes: space.inodes,
            data: self.data_info(),
            data_free: self.data_space().map_or(0, |space| space.free),
            disk_size: disk.map_or(0, DiskGeometry::bytes),
            extent_blocks: disk.map_or(0, DiskGeometry::extent_blocks),
            threshold_blocks: disk.map_or(0, DiskGeometry::threshold),
            lanes: superblock.lanes(),
            version: VERSION,
        })
    }

    /// How full the data device is, or zeros if there is none.
    pub fn data_info(&self) -> DataInfo {
        let space = self.data_space().unwrap_or_default();
        DataInfo {
            total: space.total,
            used: space.used,
            promised: space.promised,
        }
    }

    /// Like [`Self::policy_info`], with the level of compression and the dictionary.
    pub fn settings_info(&self, file: InodeNo) -> Result<SettingsInfo> {
        let mut info = SettingsInfo::from(self.settings(file)?);
        info.policy.pending = self.is_policy_pending(file)?.into();
        info.dictionary = self.dictionary_of(file)?.map_or(0, |number| number.0);
        Ok(info)
    }

    /// The policy of `file`, and whether all of its contents follow it yet.
    pub fn policy_info(&self, file: InodeNo) -> Result<PolicyInfo> {
        Ok(PolicyInfo {
            numbers: self.attributes(file)?.policy.numbers(),
            pending: self.is_policy_pending(file)?.into(),
        })
    }
}
