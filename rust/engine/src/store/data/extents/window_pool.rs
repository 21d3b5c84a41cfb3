// SPDX-License-Identifier: GPL-2.0

//! Windows, which each hold consecutive blocks of a disk in memory, and pools of them.
//!
//! No lock is held during a request, so a slow reader delays nobody else. The reader claims a
//! window for its blocks, takes the buffer out, and puts it back when it is filled. A write that
//! meets such a claim marks it as outdated, and the window then shows nothing.

use crate::format::{bit_range, DataBlockNo, DataBlocks, BLOCK};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::store::data::Buffer;
use crate::{Error, Result};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

pub(super) const NO_BLOCKS: DataBlocks = DataBlocks {
    first: DataBlockNo(0),
    count: 0,
};

pub(super) fn overlap(one: DataBlocks, other: DataBlocks) -> bool {
    one.first < other.end() && other.first < one.end()
}

/// Some blocks of the device, in memory.
pub(super) struct Contents<P: Platform> {
    pub(super) blocks: DataBlocks,
    pub(super) buffer: Buffer<P>,
    /// A bit for each block that was read as a guess, and that nobody has used yet.
    pub(super) guessed: u64,
}

impl<P: Platform> Contents<P> {
    pub(super) fn none() -> Result<Self> {
        Ok(Self {
            blocks: NO_BLOCKS,
            buffer: Buffer::new(0)?,
            guessed: 0,
        })
    }

    /// The number of blocks that the buffer has room for.
    pub(super) fn capacity(&self) -> u32 {
        (self.buffer.len() as u64 / BLOCK) as u32
    }

    /// The bits of `guessed` for `wanted`, which starts within these blocks.
    pub(super) fn mask_of(&self, wanted: DataBlocks) -> u64 {
        bit_range((wanted.first.0 - self.blocks.first.0) as u32, wanted.count)
    }

    /// As many of the `len` bytes at `address`, which is within these blocks, as they have.
    pub(super) fn bytes(&self, (address, len): (u64, usize)) -> Result<&[u8]> {
        let start = (address - self.blocks.first.address()) as usize;
        let end = (start + len).min(self.blocks.bytes() as usize);
        self.buffer.get(start..end).ok_or(Error::OutOfRange)
    }

    /// Copies in the part of `bytes`, which the device has from `first` on, that these blocks have.
    pub(super) fn update(&mut self, first: DataBlockNo, bytes: &[u8]) {
        let start = first.max(self.blocks.first).address();
        let end = (first.address() + bytes.len() as u64).min(self.blocks.end().address());
        let within = |base: DataBlockNo| {
            (start - base.address()) as usize..end.saturating_sub(base.address()) as usize
        };
        let to = self.buffer.get_mut(within(self.blocks.first));
        if let Some((to, from)) = to.zip(bytes.get(within(first))) {
            to.copy_from_slice(from);
        }
    }
}

pub(super) enum State<P: Platform> {
    Showing(Contents<P>),
    /// A reader has the buffer. `is_outdated` is set if its blocks have changed since the claim.
    Claimed {
        is_outdated: bool,
    },
}

/// In [`Window::summary`], the mark of blocks that are still being read.
const CLAIMED: u64 = 1 << 15;

pub(super) struct Window<P: Platform> {
    /// The first block above the low 16 bits, [`CLAIMED`], and the count below that. It lets a
    /// search pass the window without its lock, and changes only under the lock.
    summary: AtomicU64,
    /// The pool's clock when the window was last shown or used, or 0 if it has no buffer.
    used: AtomicU64,
    pub(super) state: P::Mutex<State<P>>,
}

impl<P: Platform> Window<P> {
    /// The blocks that the window shows or is claimed for, and whether it is claimed.
    pub(super) fn summary(&self) -> (DataBlocks, bool) {
        // A claim is stored before its request, and an update looks after its write. So either the
        // request sees the new bytes, or the update sees the claim.
        let packed = self.summary.load(SeqCst);
        let blocks = DataBlocks {
            first: DataBlockNo(packed >> 16),
            count: (packed % CLAIMED) as u32,
        };
        (blocks, packed & CLAIMED != 0)
    }

    pub(super) fn set_summary(&self, blocks: DataBlocks, marks: u64) {
        let packed = blocks.first.0 << 16 | marks | u64::from(blocks.count);
        self.summary.store(packed, SeqCst);
    }

    pub(super) fn shows(&self, blocks: DataBlocks) -> bool {
        let (shown, is_claimed) = self.summary();
        !is_claimed && shown.first <= blocks.first && blocks.end() <= shown.end()
    }

    /// Claims the window for `blocks`, and takes out its contents, unless it is claimed already.
    fn claim(&self, blocks: DataBlocks) -> Option<Contents<P>> {
        let mut state = self.state.lock();
        match core::mem::replace(&mut *state, State::Claimed { is_outdated: false }) {
            State::Showing(contents) => {
                self.set_summary(blocks, CLAIMED);
                self.used.store(0, Relaxed);
                Some(contents)
            }
            claimed @ State::Claimed { .. } => {
                *state = claimed;
                None
            }
        }
    }

    /// Ends the caller's claim, and shows `contents` if they are still those of the device. `used`
    /// is the pool's clock.
    fn show(&self, mut contents: Contents<P>, used: u64) {
        let mut state = self.state.lock();
        if matches!(*state, State::Claimed { is_outdated: true }) {
            contents.blocks = NO_BLOCKS;
        }
        self.set_summary(contents.blocks, 0);
        let used = if contents.capacity() > 0 { used } else { 0 };
        self.used.store(used, Relaxed);
        *state = State::Showing(contents);
    }
}

/// Windows whose buffers share a budget. Each buffer has the size that its request needed, and the
/// least recently used goes first.
pub(super) struct Pool<P: Platform> {
    pub(super) windows: P::Vector<Window<P>>,
    /// The blocks of the buffers in the windows, and the most that there should be. A buffer that a
    /// reader has taken out does not count.
    blocks: AtomicU32,
    budget: u32,
    /// Counts the uses of all windows.
    clock: AtomicU64,
}

impl<P: Platform> Pool<P> {
    pub(super) fn new((windows, budget): (usize, u32)) -> Result<Self> {
        let window = |_| {
            Ok(Window {
                summary: AtomicU64::new(0),
                used: AtomicU64::new(0),
                state: Mutex::new(State::Showing(Contents::none()?), LockClass::Window)?,
            })
        };
        Ok(Self {
            windows: Vector::from_fn(windows, window)?,
            blocks: AtomicU32::new(0),
            budget,
            clock: AtomicU64::new(1),
        })
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    /// Locks a window that shows `block`.
    pub(super) fn find(&self, block: DataBlockNo) -> Option<Guard<'_, P, State<P>>> {
        let block = DataBlocks {
            first: block,
            count: 1,
        };
        let window = self.windows.iter().find(|window| window.shows(block))?;
        let state = window.state.lock();
        if !window.shows(block) {
            return None;
        }
        window.used.store(self.tick(), Relaxed);
        Some(state)
    }

    /// The least recently used window that has a buffer.
    fn oldest(&self) -> Option<&Window<P>> {
        let used = |window: &&Window<P>| window.used.load(Relaxed);
        self.windows
            .iter()
            .filter(|it| used(it) != 0)
            .min_by_key(used)
    }

    /// Claims `window` for `blocks`, unless it is claimed already.
    fn claim(&self, window: &Window<P>, blocks: DataBlocks) -> Option<Contents<P>> {
        let contents = window.claim(blocks)?;
        self.blocks.fetch_sub(contents.capacity(), Relaxed);
        Some(contents)
    }

    /// Claims an empty window for `blocks` while the budget allows, and otherwise the oldest.
    pub(super) fn claim_any(&self, blocks: DataBlocks) -> Option<(&Window<P>, Contents<P>)> {
        let has_room = self.blocks.load(Relaxed) + blocks.count <= self.budget;
        let is_empty = |window: &&Window<P>| window.used.load(Relaxed) == 0 && !window.summary().1;
        let empty = || self.windows.iter().find(is_empty);
        // Each attempt that fails has lost its window to another reader.
        (0..self.windows.len()).find_map(|_| {
            let window = match has_room {
                true => empty().or_else(|| self.oldest()),
                false => self.oldest().or_else(empty),
            }?;
            Some((window, self.claim(window, blocks)?))
        })
    }

    /// Ends the caller's claim of `window` with `contents`, and frees the oldest buffers until the
    /// others fit in the budget.
    pub(super) fn show(&self, window: &Window<P>, contents: Contents<P>) {
        self.blocks.fetch_add(contents.capacity(), Relaxed);
        window.show(contents, self.tick());
        for _ in 0..self.windows.len() {
            if self.blocks.load(Relaxed) <= self.budget {
                return;
            }
            let Some((oldest, none)) = self.oldest().zip(Contents::none().ok()) else {
                return;
            };
            if self.claim(oldest, NO_BLOCKS).is_some() {
                oldest.show(none, 0);
            }
        }
    }
}
