// SPDX-License-Identifier: GPL-2.0

//! The engine's data device for the tools: a block device, a chip, or an image file of either.

use crate::image::{warn_in_use, Image};
use crate::mtd::{self, Nand};
use crate::text::shown;
use anyhow::{bail, Context};
use grainfs_engine::format::{ChipShape, Superblock};
use grainfs_engine::platform::{self, Access, Health, Medium};
use grainfs_engine::{Error, Result};
use rustix::io::Errno;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// An open data device.
pub struct DataImage {
    /// The contents of the device.
    pub image: Image,
    /// The sizes of the pages and the erase blocks, if the device is a chip or a dump of one.
    shape: Option<ChipShape>,
    nand: Option<Nand>,
    /// For a new image of a chip, the erase blocks that are bad on that chip.
    bad: Vec<u32>,
}

impl From<Image> for DataImage {
    fn from(image: Image) -> Self {
        Self {
            image,
            shape: None,
            nand: None,
            bad: Vec::new(),
        }
    }
}

/// How a data device is opened, and what happens if it is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opening {
    /// For reading, without regard to other users.
    Peek,
    /// For reading, with a warning if it is in use.
    Read,
    /// For reading, unless it is in use.
    ReadAlone,
    /// For writing, unless it is in use.
    Write,
}

impl DataImage {
    /// Opens `path`. An error includes the path.
    pub fn open(path: &Path, opening: Opening) -> anyhow::Result<Self> {
        let open = || {
            if let Some(chip) = Self::open_chip(path, opening)? {
                return Ok(chip);
            }
            match opening {
                Opening::Peek => Image::for_peeking(path),
                Opening::Read => Image::for_reading(path),
                Opening::ReadAlone => Image::claimed(path, false),
                Opening::Write => Image::for_writing(path),
            }
            .map(Self::from)
        };
        open().with_context(|| shown(path))
    }

    /// Makes the file `image` stand for an erased chip of `shape`, with the `bad` erase blocks.
    pub fn erased_chip(image: Image, shape: ChipShape, bad: Vec<u32>) -> Result<Self> {
        let chip = Self {
            shape: Some(shape),
            bad,
            ..image.into()
        };
        for segment in 0..u64::from(shape.segments) {
            // A file has no block that fails.
            _ = platform::Chip::erase(&chip, segment * u64::from(shape.segment))?;
        }
        Ok(chip)
    }

    /// Opens `path` if it is an MTD device.
    pub fn open_chip(path: &Path, opening: Opening) -> anyhow::Result<Option<Self>> {
        let Some(number) = mtd::number_at(path) else {
            return Ok(None);
        };
        let writing = opening == Opening::Write;
        let file = File::options()
            .read(true)
            .write(writing)
            .open(path)
            .context("cannot open it")?;
        let (nand, shape) = Nand::new(file.try_clone()?)?;
        if opening != Opening::Peek {
            match mtd::user(number, &file, writing) {
                Some(_) if opening == Opening::Read => warn_in_use(path),
                Some(user) => bail!("it is in use by {user}"),
                None => {}
            }
        }
        Ok(Some(Self {
            image: Image::of(file, writing)?,
            shape: Some(shape),
            nand: Some(nand),
            bad: Vec::new(),
        }))
    }

    /// Treats an image file as a dump of a chip, if `superblock` says that the data device is a
    /// chip.
    pub fn for_filesystem(mut self, superblock: &Superblock) -> Self {
        if self.image.file().metadata().is_ok_and(|it| it.is_file()) {
            self.shape = superblock.chip().map(|chip| chip.shape());
        }
        self
    }

    /// See [`Image::durable`].
    pub fn durable(&self) -> anyhow::Result<Self> {
        let nand = self.nand.as_ref().map(Nand::try_clone).transpose()?;
        Ok(Self {
            image: self.image.durable()?,
            shape: self.shape,
            nand,
            bad: self.bad.clone(),
        })
    }

    /// Waits until all that was written is durable.
    pub fn sync(&self) -> std::io::Result<()> {
        self.nand
            .as_ref()
            .map_or_else(|| self.image.file().sync_all(), |_| Ok(()))
    }

    fn health(&self, outcome: std::io::Result<()>) -> Result<Health> {
        match outcome {
            Ok(()) => Ok(Health::Sound),
            Err(error)
                if self.nand.is_some() && Errno::from_io_error(&error) == Some(Errno::IO) =>
            {
                Ok(Health::Failing)
            }
            Err(error) => Err(self.image.failed(error)),
        }
    }
}

impl platform::DataDevice for DataImage {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn is_writable(&self) -> bool {
        self.image.is_open_for_writing()
    }

    fn access(&self) -> Access<'_> {
        match self.shape {
            Some(_) => Access::Chip(self),
            None => Access::Disk(self),
        }
    }
}

impl platform::Disk for DataImage {
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.image.read(address, buffer)
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        self.image.store(address, bytes)
    }

    fn flush(&self) -> Result {
        self.image.fence()
    }

    /// Does nothing. A discard is only advice, and no tool issues one.
    fn discard(&self, _range: Range<u64>) -> Result {
        Ok(())
    }
}

/// A dump of a chip has no bad-block marks, so its blocks count as good unless they are listed.
impl platform::Chip for DataImage {
    fn shape(&self) -> ChipShape {
        self.shape.unwrap_or(ChipShape {
            page: 0,
            segment: 0,
            segments: 0,
        })
    }

    /// The kernel returns a page to a program even if it could not correct the page, and only
    /// counts the failure. So the count is compared before and after the read.
    fn read(&self, address: u64, page: &mut [u8]) -> Result<Health> {
        let failures = || {
            let count = self.nand.as_ref().map(Nand::failed_reads).transpose();
            count.map_err(|error| self.image.failed(error.into()))
        };
        let before = failures()?;
        self.image.read(address, page)?;
        (failures()? == before)
            .then_some(Health::Sound)
            .ok_or(Error::DataIo)
    }

    fn program(&self, address: u64, page: &[u8]) -> Result<Health> {
        self.health(self.image.file().write_all_at(page, address))
    }

    fn erase(&self, address: u64) -> Result<Health> {
        let len = self.shape().segment;
        self.health(match &self.nand {
            Some(nand) => nand.erase(address, len.into()).map_err(Into::into),
            None => self
                .image
                .file()
                .write_all_at(&vec![0xff; len as usize], address),
        })
    }

    fn is_bad(&self, address: u64) -> Result<bool> {
        let segment = address / u64::from(self.shape().segment.max(1));
        let is_listed = self.bad.iter().any(|&bad| u64::from(bad) == segment);
        let found = self
            .nand
            .as_ref()
            .map_or(Ok(is_listed), |nand| nand.is_bad(address));
        found.map_err(|error| self.image.failed(error.into()))
    }

    fn mark_bad(&self, address: u64) -> Result {
        let marked = self.nand.as_ref().ok_or(Error::Io)?.mark_bad(address);
        marked.map_err(|error| self.image.failed(error.into()))
    }
}
