// SPDX-License-Identifier: GPL-2.0

//! A block device or an image file, as the engine's medium or its data device.
//!
//! All access goes through the page cache. Fences do nothing, except on a handle from
//! [`Image::durable`], and a tool syncs once when it is done.

use crate::block_cache::BlockCache;
use crate::claim::{claim, open};
use crate::host_file::{identity, Identity};
use crate::size::human;
use crate::text::shown;
use anyhow::{bail, Context};
use grainfs_engine::platform::Medium;
use grainfs_engine::{Error, Result};
use parking_lot::{Mutex, RwLock};
use rustix::fs::{Advice, FallocateFlags, OFlags};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// An open device or image file.
pub struct Image {
    file: File,
    size: u64,
    /// For an image that is only examined, the bytes that the planning of a repair has stored.
    overlay: Option<RwLock<BTreeMap<u64, u8>>>,
    syncs_at_fences: bool,
    cache: Option<Mutex<BlockCache>>,
    /// The cause of the last I/O error, for which the engine's error type has no room.
    failure: Mutex<Option<io::Error>>,
}

/// Warns that `path` is being read although it is in use.
pub(crate) fn warn_in_use(path: &Path) {
    eprintln!(
        "warning: {} is in use, so what is read from it may be inconsistent",
        shown(path)
    );
}

impl Image {
    /// Wraps the open `file`. Unless `writing` is set, stores are kept in memory.
    pub(crate) fn of(file: File, writing: bool) -> anyhow::Result<Self> {
        Self::new(file, (!writing).then(RwLock::default))
    }

    /// Whether stores reach the device, and are not only kept in memory.
    pub fn is_open_for_writing(&self) -> bool {
        self.overlay.is_none()
    }

    /// Opens `path` for writing, unless it is in use.
    pub fn for_writing(path: &Path) -> anyhow::Result<Self> {
        Self::claimed(path, true)
    }

    /// Opens `path`, unless it is in use. Without `writing`, stores stay in memory.
    pub fn claimed(path: &Path, writing: bool) -> anyhow::Result<Self> {
        match claim(path, writing).context("cannot open it")? {
            Some(file) => Self::of(file, writing),
            None => bail!("it is mounted or otherwise in use; unmount it first"),
        }
    }

    /// Opens `path` for reading, with a warning if it is in use. Stores stay in memory.
    pub fn for_reading(path: &Path) -> anyhow::Result<Self> {
        match claim(path, false).context("cannot open it")? {
            Some(file) => Self::of(file, false),
            None => {
                warn_in_use(path);
                Self::for_peeking(path)
            }
        }
    }

    /// Opens `path` for reading without claiming it, so that it can be mounted meanwhile. Stores
    /// stay in memory.
    pub fn for_peeking(path: &Path) -> anyhow::Result<Self> {
        let file = open(path, false, OFlags::empty()).context("cannot open it")?;
        // A mounted filesystem stores past the device's page cache, so cached pages may be stale.
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
        Self::of(file, false)
    }

    fn new(mut file: File, overlay: Option<RwLock<BTreeMap<u64, u8>>>) -> anyhow::Result<Self> {
        let size = file
            .seek(SeekFrom::End(0))
            .context("cannot find its size")?;
        Ok(Self {
            file,
            size,
            overlay,
            syncs_at_fences: false,
            cache: None,
            failure: Mutex::new(None),
        })
    }

    /// Returns another handle on an image that is open for writing. Each fence on the new handle
    /// syncs the file, so changes made through it are safe against a crash.
    pub fn durable(&self) -> anyhow::Result<Self> {
        Ok(Self {
            syncs_at_fences: true,
            ..Self::new(self.file.try_clone()?, None)?
        })
    }

    /// Has small reads go through a cache, for a caller that walks all metadata. The cache does not
    /// notice what another handle writes.
    pub fn with_cache(self) -> Self {
        Self {
            cache: Some(Mutex::new(BlockCache::new())),
            ..self
        }
    }

    /// Makes each fence sync the file, as on a handle from [`Self::durable`].
    pub fn sync_at_fences(&mut self) {
        self.syncs_at_fences = true;
    }

    /// The device and the inode number of the open file.
    pub fn identity(&self) -> rustix::io::Result<Identity> {
        rustix::fs::fstat(&self.file).map(|stat| identity(&stat))
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Returns the `wanted` size, or the size of the image if none is given. Fails if a block
    /// device is smaller than `wanted`; an image file can be enlarged.
    pub fn room_for(&self, wanted: Option<u64>) -> anyhow::Result<u64> {
        let bytes = wanted.unwrap_or(self.size);
        if bytes > self.size && !self.file.metadata()?.is_file() {
            bail!(
                "it is too small for {}: it has {}",
                human(bytes),
                human(self.size)
            );
        }
        Ok(bytes)
    }

    /// Makes `range` read as zeros, and keeps an image file sparse.
    pub fn zero(&self, Range { mut start, end }: Range<u64>) -> Result {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if rustix::fs::fallocate(&self.file, punch, start, end - start).is_ok() {
            return Ok(());
        }
        while start < end {
            let zeros = vec![0; (end - start).min(1 << 20) as usize];
            self.store(start, &zeros)?;
            start += zeros.len() as u64;
        }
        Ok(())
    }

    /// Makes an image file at least `size` bytes long.
    pub fn grow(&mut self, size: u64) -> io::Result<()> {
        if size > self.size {
            self.file.set_len(size)?;
            self.file.sync_all()?;
            self.size = size;
        }
        Ok(())
    }

    /// Cuts an image file off after `size` bytes. A block device stays as it is.
    pub fn shrink(&mut self, size: u64) -> io::Result<()> {
        if size < self.size && self.file.metadata()?.is_file() {
            self.file.set_len(size)?;
            self.size = size;
        }
        Ok(())
    }

    /// Returns the system's error behind the last [`Error::Io`] of this image, and forgets it.
    pub fn take_failure(&self) -> Option<io::Error> {
        self.failure.lock().take()
    }

    fn within(&self, address: u64, len: usize) -> Result {
        address
            .checked_add(len as u64)
            .filter(|&end| end <= self.size)
            .map(drop)
            .ok_or(Error::Io)
    }

    pub(crate) fn failed(&self, cause: io::Error) -> Error {
        *self.failure.lock() = Some(cause);
        Error::Io
    }
}

impl Medium for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.within(address, buffer.len())?;
        let from_cache = |cache: &Mutex<BlockCache>| cache.lock().read(&self.file, address, buffer);
        if !self.cache.as_ref().is_some_and(from_cache) {
            self.file
                .read_exact_at(buffer, address)
                .map_err(|cause| self.failed(cause))?;
        }
        if let Some(overlay) = &self.overlay {
            for (at, &byte) in overlay.read().range(address..address + buffer.len() as u64) {
                buffer[(at - address) as usize] = byte;
            }
        }
        Ok(())
    }

    fn store(&self, address: u64, bytes: &[u8]) -> Result {
        self.within(address, bytes.len())?;
        self.cache.iter().for_each(|cache| cache.lock().clear());
        match &self.overlay {
            Some(overlay) => overlay
                .write()
                .extend((address..).zip(bytes.iter().copied())),
            None => self
                .file
                .write_all_at(bytes, address)
                .map_err(|cause| self.failed(cause))?,
        }
        Ok(())
    }

    fn flush(&self, _address: u64, _len: usize) -> Result {
        Ok(())
    }

    fn has_costly_fences(&self) -> bool {
        self.syncs_at_fences
    }

    fn hand_over(&self) -> Result {
        Ok(())
    }

    fn fence(&self) -> Result {
        if self.syncs_at_fences {
            self.file.sync_data().map_err(|cause| self.failed(cause))?;
        }
        Ok(())
    }
}
