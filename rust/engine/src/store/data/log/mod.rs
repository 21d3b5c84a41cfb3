// SPDX-License-Identifier: GPL-2.0

//! The log store: space on raw NAND flash behind the persistent memory.
//!
//! Each of three streams fills one segment at a time, page by page. A transaction claims what has
//! been programmed, so the chip never holds the only record of anything. A segment with nothing
//! live is free, and is erased just before it is written.
//!
//! Where a stream has got to is not stored. After a mount it opens another segment, so no page is
//! programmed after one that a power cut may have torn, and no erase is trusted that one may have
//! cut short. A crash therefore needs no recovery here, and a mount reads only the labels.
//!
//! One thread at a time writes, cleans and erases: whoever has the [`Writer`].

mod chip;
mod copy;
mod format;
mod marks;
mod reader;
mod selection;
mod survivors;
mod table;
mod writer;

pub(super) use format::{erase_labels, format, place_labels, read_labels, repair_labels};
pub(super) use reader::Reader;
pub use selection::{Reason, Victim};
pub use survivors::{Origin, Survivors};
pub use writer::{Outgoing, Placed, Span, Writer};

use super::DataStore;
use crate::format::ChipGeometry;
use crate::platform::{Access, DataDevice, Platform};
use crate::store::Store;
use crate::{Error, Result};
use chip::Counted;

/// How the cleaner chooses between the segments that are below their thresholds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cleaning {
    /// The emptiest segment.
    Greedy,
    /// The segment with the most free bytes times age, for the bytes that it must read and write.
    CostBenefit,
}

/// How the log is written. Other values than the default serve only to measure what it gains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogOptions {
    /// Whether extents share pages. The capacity counts on that.
    pub packs: bool,
    /// Whether each stream has segments of its own.
    pub separates: bool,
    /// How victims are chosen.
    pub cleaning: Cleaning,
}

impl Default for LogOptions {
    fn default() -> Self {
        Self {
            packs: true,
            separates: true,
            cleaning: Cleaning::CostBenefit,
        }
    }
}

/// A [`DataStore`] on a chip.
pub struct LogStore<'a, P: Platform> {
    pub(super) geometry: ChipGeometry,
    pub(super) data: &'a DataStore<P>,
    pub(super) store: &'a Store<P>,
    pub(super) reader: &'a Reader<P>,
}

impl<'a, P: Platform> LogStore<'a, P> {
    /// How the chip is divided.
    pub fn geometry(&self) -> ChipGeometry {
        self.geometry
    }

    fn chip(&self) -> Result<Counted<'a, P>> {
        match self.data.device().map(DataDevice::access) {
            Some(Access::Chip(chip)) => Ok(Counted {
                chip,
                device: self.store.device(),
            }),
            _ => Err(Error::DataIo),
        }
    }
}
