// SPDX-License-Identifier: GPL-2.0

//! What grainfs keeps with each inode in memory.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::{Engine, Inode};
use engine::{StatCache, WriteHistory};

/// How a file has been written, and what `stat` shows of it.
#[derive(Default)]
pub(crate) struct InodeData {
    pub(crate) history: WriteHistory,
    pub(crate) stat: StatCache,
}

/// Keeps `stat` fast after a call that can have changed the block count of `inode`.
pub(crate) fn update_stat(engine: &Engine, inode: &Inode) {
    engine.update_cache(number(inode), &inode.data().stat);
}
