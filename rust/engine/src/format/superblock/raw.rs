// SPDX-License-Identifier: GPL-2.0

//! The bytes of the superblock, and how a copy is replaced.
//!
//! A new superblock is first written to the *pending* place, later in the same block. Storing its
//! checksum in the old one then makes it count, until it has been copied over the old one. So a
//! crash leaves the one or the other.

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

/// Where the pending superblock is in the block of a copy.
const PENDING: u64 = 3072;
/// The eight bytes with the checksum, which are stored at once.
const CHECKSUM_WORD: Range<usize> = offset_of!(Raw, version)..offset_of!(Raw, compat);

/// The sizes that an interrupted growth by version 1 can have left. They are read, and never
/// written.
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
    root_reserve_blocks: U32,
    /// The checksum treats these as zeros.
    coming: Sizes,
    first_uuid: [u8; 16],
    data_serial: U32,
    reserved: [u8; 340],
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
        let mut unset = 0;
        for step in [0]
            .into_iter()
            .chain(Features::CONVERSIONS.into_iter().rev())
        {
            unset |= step;
            self.incompat = (stored.get() & !unset).into();
            if self.checksum.get() == self.compute_checksum(crc32c) {
                return true;
            }
        }
        self.incompat = stored;
        false
    }

    /// Makes this copy, which has been read from block `at`, the one that counts: itself, or the
    /// pending one whose checksum it has. Returns whether that is intact.
    fn resolve(&mut self, medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> bool {
        let checksum = self.checksum;
        self.settle(crc32c)
            || medium
                .read(at.address() + PENDING, self.as_mut_bytes())
                .is_ok()
                && (self.magic, self.checksum) == (MAGIC, checksum)
                && self.compute_checksum(crc32c) == checksum.get()
    }

    /// Reads the copy in block `at` as it counts. Returns whether it is intact.
    fn read(&mut self, medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> bool {
        let is_read = medium.read(at.address(), self.as_mut_bytes()).is_ok();
        is_read && self.magic == MAGIC && self.resolve(medium, at, crc32c)
    }

    /// Puts this superblock, which counts for block `at`, in place there, and clears the pending
    /// one. The coming sizes are cleared after the others, because they may be what counts.
    fn put_in_place(&self, medium: &impl Medium, at: BlockNo) -> Result {
        let coming = offset_of!(Self, coming);
        self.store(medium, at, 0..coming)?;
        self.store(medium, at, coming..size_of::<Self>())?;
        medium.write(at.address() + PENDING, &[0; MAGIC.len()])?;
        medium.fence()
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
        if !raw.resolve(medium, at, crc32c) {
            return Err(Structure::Superblock.bad_checksum());
        }
        let known = Features::DATA_DEVICES
            | Features::POLICIES
            | Features::LOST_CONTENTS
            | Features::CHANGED_UUID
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
            first_uuid: match raw.incompat.get() & Features::CHANGED_UUID {
                0 => raw.uuid,
                _ => raw.first_uuid,
            },
            data_serial: raw.data_serial.get(),
            name_seed: raw.name_seed.map(U64::get),
            created: Timestamp(raw.created.get()),
            blocks: raw.blocks.get(),
            reserve_blocks: raw.reserve_blocks.get(),
            root_reserve_blocks: raw.root_reserve_blocks.get(),
            lanes: raw.lanes.get(),
            descriptors: descriptors(BlockNo(raw.first_descriptor.get()), raw.blocks.get(), data),
            data,
            staging_blocks: raw.staging_blocks.get(),
        };
        superblock.verify(medium)?;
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
        self.check_fit(medium)?;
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
            if !raw.read(medium, at, crc32c) {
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

    /// Replaces the copy in block `at` with this superblock. A crash leaves the one or the other.
    #[inline(never)]
    pub fn replace(&self, medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> Result {
        Self::complete_replacement(medium, at, crc32c)?;
        let new = self.encode(crc32c);
        medium.write(at.address() + PENDING, new.as_bytes())?;
        medium.fence()?;
        new.store(medium, at, CHECKSUM_WORD)?;
        new.put_in_place(medium, at)
    }

    /// Completes a replacement of the copy in block `at` that a crash has cut short, so that the
    /// pending place can be used again. A copy that is damaged is left as it is.
    #[inline(never)]
    fn complete_replacement(medium: &impl Medium, at: BlockNo, crc32c: Crc32c) -> Result {
        let mut raw = Raw::new_zeroed();
        match raw.read(medium, at, crc32c) {
            true => raw.put_in_place(medium, at),
            false => Ok(()),
        }
    }

    /// Undoes the change of the spare on `medium` that a crash has kept from the primary.
    #[inline(never)]
    pub fn settle_spare(medium: &impl Medium, crc32c: Crc32c) -> Result {
        match [Self::PRIMARY, Self::SPARE].map(|at| Self::load(medium, at, crc32c)) {
            [Ok(primary), Ok(spare)]
                if spare.converted() != primary.converted()
                    && spare.is_same_filesystem(&primary) =>
            {
                primary.replace(medium, Self::SPARE, crc32c)
            }
            _ => Ok(()),
        }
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
            first_uuid: match self.features.incompat & Features::CHANGED_UUID {
                0 => [0; 16],
                _ => self.first_uuid,
            },
            data_serial: self.data_serial.into(),
            root_reserve_blocks: self.root_reserve_blocks.into(),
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
