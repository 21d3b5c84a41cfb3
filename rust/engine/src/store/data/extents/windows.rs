// SPDX-License-Identifier: GPL-2.0

//! Reading a disk through the read buffers, which are all the cache that it has.
//!
//! A window shows consecutive blocks of the device, whoever owns them. Only the mover writes to the
//! device, and it updates the windows afterwards. Nobody waits for another's request, so two
//! readers that miss the same blocks at the same time both read them.

use super::readahead::{Ahead, Readahead, Widened, GROUP_WINDOW, LARGE_WINDOW};
use super::window_pool::{overlap, Contents, Pool, State, Window, NO_BLOCKS};
use super::Counted;
use crate::format::{DataBlockNo, DataBlocks, DiskGeometry, BLOCK};
use crate::platform::{Mutex, Platform};
use crate::store::data::Buffer;
use crate::Result;

/// The windows for requests of up to a group, and the blocks of all their buffers together.
const SMALL_POOL: (usize, u32) = (512, 2048);
/// The same for larger requests, so that a stream replaces only these. Most of the windows are for
/// requests that are under way.
const LARGE_POOL: (usize, u32) = (64, 1024);

pub(in crate::store::data) struct Windows<P: Platform> {
    small: Pool<P>,
    large: Pool<P>,
    readahead: Readahead,
}

impl<P: Platform> Windows<P> {
    pub(in crate::store::data) fn new() -> Result<Self> {
        Ok(Self {
            small: Pool::new(SMALL_POOL)?,
            large: Pool::new(LARGE_POOL)?,
            readahead: Readahead::new(),
        })
    }

    fn all(&self) -> impl Iterator<Item = &Window<P>> {
        self.large.windows.iter().chain(self.small.windows.iter())
    }

    /// Whether one window shows all of `blocks` just now.
    pub(super) fn show(&self, blocks: DataBlocks) -> bool {
        self.all().any(|window| window.shows(blocks))
    }

    /// Whether some window shows any of `blocks` just now, or is claimed for any.
    pub(super) fn show_any(&self, blocks: DataBlocks) -> bool {
        self.touching(blocks).next().is_some()
    }

    fn touching(&self, blocks: DataBlocks) -> impl Iterator<Item = &Window<P>> {
        let touches = move |window: &&Window<P>| overlap(window.summary().0, blocks);
        self.all().filter(touches)
    }

    /// Calls `change` with the contents of each window that shows any of `blocks`, which have
    /// changed on the device, and outdates the claims for any of them.
    fn change(&self, blocks: DataBlocks, change: impl Fn(&mut Contents<P>)) {
        for window in self.touching(blocks) {
            match &mut *window.state.lock() {
                State::Showing(contents) => {
                    change(contents);
                    window.set_summary(contents.blocks, 0);
                }
                State::Claimed { is_outdated } => *is_outdated = true,
            }
        }
    }

    /// Empties the windows that show any of `blocks`.
    pub(super) fn forget(&self, blocks: DataBlocks) {
        self.change(blocks, |contents| contents.blocks = NO_BLOCKS);
    }

    /// Records that the device has `bytes` from `first` on.
    pub(super) fn update(&self, first: DataBlockNo, bytes: &[u8]) {
        let count = (bytes.len() as u64).div_ceil(BLOCK) as u32;
        self.change(DataBlocks { first, count }, |it| it.update(first, bytes));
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
        let count = (address + len as u64).div_ceil(BLOCK) - first.0;
        let wanted = DataBlocks {
            first,
            count: count.clamp(1, LARGE_WINDOW.into()) as u32,
        };
        let mut found = self.large.find(first).or_else(|| self.small.find(first));
        if let Some(State::Showing(contents)) = found.as_deref_mut() {
            let right = contents.guessed & contents.mask_of(wanted);
            if right != 0 {
                contents.guessed &= !right;
                self.readahead.note_right_guess(right.count_ones());
            }
            return take(contents.bytes((address, len))?);
        }
        drop(found);
        let is_in_order = self.show(DataBlocks {
            first: DataBlockNo(first.0.saturating_sub(1)),
            count: 1,
        });
        let wide = (self.readahead).widen(wanted, ahead, is_in_order, geometry.end());
        self.load(disk, wanted, wide, |it| take(it.bytes((address, len))?))
    }

    /// Reads `wide` into a window, and calls `take` with it. If all windows are claimed, the blocks
    /// are not kept.
    #[inline(never)]
    fn load<T>(
        &self,
        disk: &Counted<'_, P>,
        wanted: DataBlocks,
        wide: Widened,
        take: impl FnOnce(&Contents<P>) -> Result<T>,
    ) -> Result<T> {
        let pool = match wide.blocks.count {
            ..=GROUP_WINDOW => &self.small,
            _ => &self.large,
        };
        let (window, mut contents) = match pool.claim_any(wide.blocks) {
            Some((window, contents)) => (Some(window), contents),
            None => (None, Contents::none()?),
        };
        let outcome = fill(disk, &mut contents, wanted, wide).and_then(|()| take(&contents));
        if let Some(window) = window {
            pool.show(window, contents);
        }
        outcome
    }
}

/// Reads `wide` into `contents`, or less on failure: a bad block must fail only its own readers.
/// After an error, `contents` has no blocks.
fn fill<P: Platform>(
    disk: &Counted<'_, P>,
    contents: &mut Contents<P>,
    wanted: DataBlocks,
    wide: Widened,
) -> Result {
    (contents.blocks, contents.guessed) = (NO_BLOCKS, 0);
    let capacity = wide.blocks.count.next_power_of_two();
    if contents.capacity() != capacity {
        contents.buffer = Buffer::new(capacity)?;
    }
    let mut read = |it: DataBlocks| disk.read(it.first, contents.buffer.blocks(0, it.count)?);
    let (mut tried, mut outcome) = (wide.blocks, read(wide.blocks));
    for less in [wanted, DataBlocks { count: 1, ..wanted }] {
        if outcome.is_err() && core::mem::replace(&mut tried, less) != less {
            outcome = read(less);
        }
    }
    outcome?;
    contents.blocks = tried;
    if wide.is_guess {
        contents.guessed = contents.mask_of(tried) & !contents.mask_of(wanted);
    }
    Ok(())
}
