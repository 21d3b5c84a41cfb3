// SPDX-License-Identifier: GPL-2.0

//! Reading the data device through a few buffers: all the readahead, and all the cache, that it
//! has.
//!
//! A window shows consecutive blocks of the device, whoever owns them. Only the mover writes to the
//! device, and it updates the windows afterwards. A window stays locked while it is read in, so it
//! either gets the new bytes from the device, or is updated.

use super::Counted;
use crate::format::{DataBlockNo, DataBlocks, DiskGeometry, BLOCK};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::store::data::Buffer;
use crate::{Error, Result};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// The blocks of a small window, which is what is read for a group of small files.
pub const GROUP_WINDOW: u32 = 64;
/// How many blocks of a small window come before the block that is wanted.
const GROUP_BEFORE: u64 = 16;
const SMALL_WINDOWS: usize = 32;
const LARGE_WINDOW: u32 = 256;
const LARGE_WINDOWS: usize = 4;

/// What else is likely to be wanted after a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ahead {
    /// The files that were written beside this one.
    Group,
    /// The rest of the file, which goes on until this block.
    Until(DataBlockNo),
    /// The rest of the file up to this block, but only if the block before this read was read too.
    MaybeUntil(DataBlockNo),
    /// Nothing.
    Nothing,
}

struct Window<P: Platform> {
    /// The first block above the low 16 bits, and the count in them. It changes under the lock.
    shown: AtomicU64,
    buffer: P::Mutex<Buffer<P>>,
}

type Locked<'a, P> = (&'a Window<P>, Guard<'a, P, Buffer<P>>);

impl<P: Platform> Window<P> {
    fn shown(&self) -> DataBlocks {
        let packed = self.shown.load(Relaxed);
        DataBlocks {
            first: DataBlockNo(packed >> 16),
            count: (packed as u16).into(),
        }
    }

    fn shows(&self, block: DataBlockNo) -> bool {
        let shown = self.shown();
        (shown.first..shown.end()).contains(&block)
    }

    fn shows_any(&self, blocks: DataBlocks) -> bool {
        let shown = self.shown();
        shown.first < blocks.end() && blocks.first < shown.end()
    }
}

pub(in crate::store::data) struct Windows<P: Platform> {
    /// Every window, with the small ones first.
    windows: P::Vector<Window<P>>,
    /// How many small windows have been replaced, and how many large ones.
    replacements: [AtomicUsize; 2],
}

impl<P: Platform> Windows<P> {
    pub(in crate::store::data) fn new() -> Result<Self> {
        let window = |_| {
            let buffer = Mutex::new(Buffer::new(0)?, LockClass::Window)?;
            Ok(Window {
                shown: AtomicU64::new(0),
                buffer,
            })
        };
        let windows = Vector::from_fn(SMALL_WINDOWS + LARGE_WINDOWS, window)?;
        Ok(Self {
            windows,
            replacements: Default::default(),
        })
    }

    /// Whether one window shows all of `blocks` just now.
    pub(super) fn show(&self, blocks: DataBlocks) -> bool {
        let mut all = self.windows.iter().map(Window::shown);
        all.any(|shown| shown.first <= blocks.first && blocks.end() <= shown.end())
    }

    /// Whether some window shows any of `blocks` just now.
    pub(super) fn show_any(&self, blocks: DataBlocks) -> bool {
        self.windows.iter().any(|window| window.shows_any(blocks))
    }

    /// Empties the windows that show any of `blocks`.
    pub(super) fn forget(&self, blocks: DataBlocks) {
        for window in self
            .windows
            .iter()
            .filter(|window| window.shows_any(blocks))
        {
            let _buffer = window.buffer.lock();
            window.shown.store(0, Relaxed);
        }
    }

    /// Calls `take` with as many of the `len` bytes at `address` as one window has, at least one.
    pub(super) fn read<T>(
        &self,
        disk: &Counted<'_, P>,
        geometry: DiskGeometry,
        (address, len): (u64, usize),
        ahead: Ahead,
        take: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let first = DataBlockNo(address / BLOCK);
        let (window, buffer) = match self.find(first) {
            Some(found) => found,
            None => {
                let count = ((address + len as u64).div_ceil(BLOCK) - first.0) as u32;
                let wanted = DataBlocks {
                    first,
                    count: count.clamp(1, LARGE_WINDOW),
                };
                self.load_around(disk, wanted, self.widen(wanted, ahead, geometry))?
            }
        };
        let shown = window.shown();
        let start = (address - shown.first.address()) as usize;
        take(
            buffer
                .get(start..(start + len).min(shown.bytes() as usize))
                .ok_or(Error::OutOfRange)?,
        )
    }

    fn find(&self, block: DataBlockNo) -> Option<Locked<'_, P>> {
        let window = self.windows.iter().find(|window| window.shows(block))?;
        let buffer = window.buffer.lock();
        window.shows(block).then_some((window, buffer))
    }

    fn widen(&self, wanted: DataBlocks, ahead: Ahead, geometry: DiskGeometry) -> DataBlocks {
        let before = DataBlocks {
            first: DataBlockNo(wanted.first.0.saturating_sub(1)),
            count: 1,
        };
        let (first, end) = match ahead {
            Ahead::Group => {
                // A reader that goes through a group in order has already read what lies before.
                let back = if self.show(before) { 0 } else { GROUP_BEFORE };
                let back = back.min(GROUP_WINDOW.saturating_sub(wanted.count).into());
                let first = DataBlockNo(wanted.first.0.saturating_sub(back));
                (first, first.plus(GROUP_WINDOW))
            }
            Ahead::MaybeUntil(_) if !self.show(before) => return wanted,
            Ahead::Until(end) | Ahead::MaybeUntil(end) => {
                (wanted.first, end.min(wanted.first.plus(LARGE_WINDOW)))
            }
            Ahead::Nothing => return wanted,
        };
        DataBlocks {
            first,
            count: (end.min(geometry.end()).max(wanted.end()).0 - first.0) as u32,
        }
    }

    /// Loads `wide` into a window, or less on failure: a bad block must fail only its own readers.
    fn load_around(
        &self,
        disk: &Counted<'_, P>,
        wanted: DataBlocks,
        wide: DataBlocks,
    ) -> Result<Locked<'_, P>> {
        let mut tried = wide;
        let mut outcome = self.load(disk, wide);
        for less in [wanted, DataBlocks { count: 1, ..wanted }] {
            if outcome.is_err() && core::mem::replace(&mut tried, less) != less {
                outcome = self.load(disk, less);
            }
        }
        outcome
    }

    fn load(&self, disk: &Counted<'_, P>, blocks: DataBlocks) -> Result<Locked<'_, P>> {
        let [small, large] = &self.replacements;
        let (index, size) = match blocks.count {
            ..=GROUP_WINDOW => (small.fetch_add(1, Relaxed) % SMALL_WINDOWS, GROUP_WINDOW),
            _ => (
                SMALL_WINDOWS + large.fetch_add(1, Relaxed) % LARGE_WINDOWS,
                LARGE_WINDOW,
            ),
        };
        let window = self.windows.shard(index as u64)?;
        let mut buffer = window.buffer.lock();
        if buffer.is_empty() {
            *buffer = Buffer::new(size)?;
        }
        let bytes = buffer.blocks(0, blocks.count)?;
        // Others who want these blocks now wait for this request.
        window
            .shown
            .store(blocks.first.0 << 16 | u64::from(blocks.count), Relaxed);
        disk.read(blocks.first, bytes)
            .inspect_err(|_| window.shown.store(0, Relaxed))?;
        Ok((window, buffer))
    }

    /// Records that the device has `bytes` from `first` on.
    pub(super) fn update(&self, first: DataBlockNo, bytes: &[u8]) {
        for window in self.windows.iter() {
            let (mut buffer, shown) = (window.buffer.lock(), window.shown());
            let start = first.max(shown.first).address();
            let end = (first.address() + bytes.len() as u64).min(shown.end().address());
            let within = |base: DataBlockNo| {
                (start - base.address()) as usize..end.saturating_sub(base.address()) as usize
            };
            if let (Some(to), Some(from)) = (
                buffer.get_mut(within(shown.first)),
                bytes.get(within(first)),
            ) {
                to.copy_from_slice(from);
            }
        }
    }
}
