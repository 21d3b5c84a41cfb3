// SPDX-License-Identifier: GPL-2.0

//! The bytes of the superblock.

use super::{descriptors, Features, Superblock, MAGIC, VERSION};
use crate::format::checksum::{Checksum, Crc32c};
use crate::format::{
    BlockNo, ChipGeometry, ChipShape, DataGeometry, DiskGeometry, Timestamp, BLOCK,
};
use crate::platform::Medium;
use crate::{Error, Refusal, Result, Structure};
use core::mem::offset_of;
use core::ops::Range;
use zerocopy::little_endian::{I64, U32, U64};
use zerocopy::{FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The fields that change when a filesystem grows.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Sizes {
    blocks: U32,
    first_descriptor: U32,
    data_blocks: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    magic: [u8; 8],
    version: U32,
    checksum: U32,
    compat: U64,
    read_only_compat: U64,
    incompat: U64,
    uuid: [u8; 16],
    name_seed: [U64; 2],
    created: I64,
    blocks: U32,
    reserve_blocks: U32,
    lanes: U32,
    first_descriptor: U32,
    data_blocks: U64,
    extent_blocks: U32,
    threshold: U32,
    staging_blocks: U32,
    page_bytes: U32,
    segment_bytes: U32,
    segments: U32,
    first_segment: U32,
    padding: U32,
    /// The new sizes while the filesystem grows. The checksum treats them as zeros.
    coming: Sizes,
    reserved: [u8; 360],
}
const _: () = assert!(size_of::<Raw>() == 512);

impl Raw {
    fn compute_checksum(&mut self, crc32c: Crc32c) -> u32 {
        let stored = core::mem::replace(&mut self.checksum, U32::ZERO);
        let checksum = Checksum::seed(crc32c, self.as_bytes()).value();
        self.checksum = stored;
        checksum
    }

    /// Whether the checksum matches, as is or with the `coming` sizes, which then replace the old.
    fn settle(&mut self, crc32c: Crc32c) -> bool {
        let coming = core::mem::replace(&mut self.coming, Sizes::new_zeroed());
        self.settle_flag(crc32c) || {
            (self.blocks, self.first_descriptor) = (coming.blocks, coming.first_descriptor);
            self.data_blocks = coming.data_blocks;
            self.settle_flag(crc32c)
        }
    }

    /// Whether the checksum matches, as is or without the flags of a conversion, which then do not
    /// count as set yet.
    fn settle_flag(&mut self, crc32c: Crc32c) -> bool {
        let stored = self.incompat;
        let since_redo_log = Features::CONVERTED & !Features::REDO_LOG;
        for unset in [
            0,
            Features::TRAILING_PARITY,
            since_redo_log,
            Features::CONVERTED,
        ] {
            self.incompat = (stored.get() & !unset).into();
            if self.checksum.get() == self.compute_checksum(crc32c) {
                return true;
            }
        }
        self.incompat = stored;
        false
    }

    /// Makes the bytes of `range` durable in the copy in block `at`.
    fn store(&self, medium: &impl Medium, at: BlockNo, range: Range<usize>) -> Result {
        let address = at.address() + range.start as u64;
        medium.write(address, self.as_bytes().get(range).unwrap_or_default())?;
        medium.fence()
    }

    fn data_geometry(&self) -> Result<Option<DataGeometry>> {
        let impossible = Structure::Superblock.invalid("its data device is impossible");
        let geometry = match self.incompat.get() & Features::DATA_DEVICES {
            0 => return Ok(None),
            Features::DISK => {
                let bytes = self.data_blocks.get().saturating_mul(BLOCK);
                DiskGeometry::new(bytes, self.extent_blocks.get(), self.threshold.get())
                    .map(DataGeometry::Disk)
            }
            Features::CHIP => {
                let [page, segment, segments] =
                    [self.page_bytes, self.segment_bytes, self.segments].map(U32::get);
                ChipGeometry::new(ChipShape {
                    page,
                    segment,
                    segments,
                })
                .and_then(|chip| chip.starting_at(self.first_segment.get()))
                .map(DataGeometry::Chip)
            }
            _ => Err(impossible),
        };
        geometry.map(Some).map_err(|_| impossible)
    }
}

impl Superblock {
    /// Reads the copy in block `at`.
    #[inline(never)]
    pub fn load(medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> Result<Self> {
        let mut raw = Raw::new_zeroed();
        if medium.size() >= at.address() + size_of::<Raw>() as u64 {
            medium.read(at.address(), raw.as_mut_bytes())?;
        }
        if raw.magic != MAGIC {
            return Err(Error::Refused(Refusal::NotGrainfs));
        }
        // A later version may place or compute its checksum differently.
        if raw.version.get() > VERSION {
            return Err(Error::Refused(Refusal::Version(raw.version.get())));
        }
        if !raw.settle(crc32c) {
            return Err(Structure::Superblock.bad_checksum());
        }
        let known = Features::DATA_DEVICES
            | Features::POLICIES
            | Features::LOST_CONTENTS
            | Features::CONVERTED;
        let unknown = raw.incompat.get() & !known;
        if unknown != 0 {
            return Err(Error::Refused(Refusal::IncompatibleFeatures(unknown)));
        }
        Structure::Superblock.require(raw.version.get() == VERSION, "version 0")?;
        let data = raw.data_geometry()?;
        let superblock = Self {
            features: Features {
                compat: raw.compat.get(),
                read_only_compat: raw.read_only_compat.get(),
                incompat: raw.incompat.get(),
            },
            uuid: raw.uuid,
            name_seed: raw.name_seed.map(U64::get),
            created: Timestamp(raw.created.get()),
            blocks: raw.blocks.get(),
            reserve_blocks: raw.reserve_blocks.get(),
            lanes: raw.lanes.get(),
            descriptors: descriptors(BlockNo(raw.first_descriptor.get()), raw.blocks.get(), data),
            data,
            staging_blocks: raw.staging_blocks.get(),
        };
        superblock.verify(medium.size())?;
        Ok(superblock)
    }

    /// Reads the superblock, or if that is damaged, the spare. Also returns which it is.
    pub fn find(medium: &impl Medium, crc32c: Crc32c) -> Result<(Self, BlockNo)> {
        let load = |block| Self::load(medium, block, crc32c).map(|superblock| (superblock, block));
        match load(Self::PRIMARY) {
            // A later version changes the spare first. So if the spare is intact, an unknown
            // version in the primary is damage.
            Err(
                error @ (Error::Corrupt(_)
                | Error::Refused(Refusal::NotGrainfs | Refusal::Version(_))),
            ) => load(Self::SPARE).map_err(|_| error),
            loaded => loaded,
        }
    }

    /// Clears the blocks of both copies on `medium`, which must be large enough for the filesystem.
    pub fn erase(&self, medium: &impl Medium) -> Result {
        self.check_fit(medium.size())?;
        for block in [Self::PRIMARY, Self::SPARE] {
            (0..BLOCK)
                .step_by(256)
                .try_for_each(|at| medium.write(block.address() + at, &[0; 256]))?;
        }
        medium.fence()
    }

    /// Writes both copies, durably.
    pub fn publish(&self, medium: &impl Medium, crc32c: Crc32c) -> Result {
        [Self::SPARE, Self::PRIMARY]
            .into_iter()
            .try_for_each(|block| {
                self.save(medium, block, crc32c)
                    .and_then(|()| medium.fence())
            })
    }

    /// Stores and flushes the copy in block `at`.
    pub fn save(&self, medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> Result {
        medium.write(at.address(), self.encode(crc32c).as_bytes())
    }

    /// Sets the flags of [`Features::CONVERTED`] in both copies on `medium`. A crash leaves each
    /// copy intact. A spare that is damaged is left for a repair.
    #[inline(never)]
    pub fn convert(medium: &impl Medium, crc32c: Crc32c) -> Result {
        for at in [Self::SPARE, Self::PRIMARY] {
            let mut raw = Raw::new_zeroed();
            let is_read = medium.read(at.address(), raw.as_mut_bytes()).is_ok();
            if !(is_read && raw.magic == MAGIC && raw.settle(crc32c)) {
                match at {
                    Self::SPARE => continue,
                    _ => return Err(Structure::Superblock.bad_checksum()),
                }
            }
            raw.incompat |= U64::new(Features::CONVERTED);
            raw.checksum = raw.compute_checksum(crc32c).into();
            for word in [offset_of!(Raw, incompat), offset_of!(Raw, version)] {
                raw.store(medium, at, word..word + 8)?;
            }
        }
        Ok(())
    }

    /// Replaces the copy in block `at`, which differs only in its sizes. A crash leaves the one or
    /// the other, because the word with the checksum decides which sizes count.
    pub fn save_sizes(&self, medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> Result {
        let old = Self::load(medium, at, crc32c)?.encode(crc32c);
        let mut new = self.encode(crc32c);
        // The journal can have been converted since this superblock was loaded.
        new.incompat = old.incompat;
        new.checksum = new.compute_checksum(crc32c).into();
        let Raw {
            blocks,
            first_descriptor,
            data_blocks,
            ..
        } = new;
        new.coming = Sizes {
            blocks,
            first_descriptor,
            data_blocks,
        };
        let (word, coming) = (offset_of!(Raw, version), offset_of!(Raw, coming));
        let store = |raw: &Raw, range| raw.store(medium, at, range);
        // An earlier change of the sizes may have been cut short, so complete that one first.
        store(&old, 0..coming)?;
        store(&new, coming..coming + size_of::<Sizes>())?;
        store(&new, word..word + 8)?;
        store(&new, 0..coming)?;
        store(&old, coming..coming + size_of::<Sizes>())
    }

    fn encode(&self, crc32c: Crc32c) -> Raw {
        let (disk, chip) = (self.disk(), self.chip());
        let mut raw = Raw {
            magic: MAGIC,
            version: VERSION.into(),
            checksum: U32::ZERO,
            compat: self.features.compat.into(),
            read_only_compat: self.features.read_only_compat.into(),
            incompat: self.features.incompat.into(),
            uuid: self.uuid,
            name_seed: self.name_seed.map(U64::new),
            created: self.created.0.into(),
            blocks: self.blocks.into(),
            reserve_blocks: self.reserve_blocks.into(),
            lanes: self.lanes.into(),
            first_descriptor: self.descriptors.start.into(),
            data_blocks: disk.map_or(0, |disk| disk.end().0).into(),
            extent_blocks: disk.map_or(0, DiskGeometry::extent_blocks).into(),
            threshold: disk.map_or(0, DiskGeometry::threshold).into(),
            staging_blocks: self.staging_blocks.into(),
            page_bytes: chip.map_or(0, |chip| chip.shape().page).into(),
            segment_bytes: chip.map_or(0, |chip| chip.shape().segment).into(),
            segments: chip.map_or(0, |chip| chip.log().end).into(),
            first_segment: chip.map_or(0, |chip| chip.log().start).into(),
            ..Raw::new_zeroed()
        };
        raw.checksum = raw.compute_checksum(crc32c).into();
        raw
    }
}
