// SPDX-License-Identifier: GPL-2.0

//! The wear of a chip, as the tools show it.

use crate::size::human;
use grainfs_engine::ioctl::ChipInfo;
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Wear {
    page_bytes: u32,
    erase_block_bytes: u32,
    pub(crate) erase_blocks: u32,
    pub(crate) bad_blocks: u32,
    pub(crate) free_blocks: u32,
    pub(crate) stuck_blocks: u32,
    least_erases: u32,
    pub(crate) mean_erases: f64,
    pub(crate) most_erases: u32,
    pub(crate) sent_bytes: u64,
    pub(crate) programmed_bytes: u64,
    write_amplification: Option<f64>,
}

impl From<ChipInfo> for Wear {
    fn from(info: ChipInfo) -> Self {
        Self {
            page_bytes: info.page_bytes,
            erase_block_bytes: info.segment_bytes,
            erase_blocks: info.segments,
            bad_blocks: info.bad,
            free_blocks: info.free,
            stuck_blocks: info.stuck,
            least_erases: info.least_erases,
            mean_erases: info.erases as f64 / f64::from(info.good().max(1)),
            most_erases: info.most_erases,
            sent_bytes: info.sent,
            programmed_bytes: info.programmed,
            write_amplification: (info.sent > 0).then(|| info.programmed as f64 / info.sent as f64),
        }
    }
}

impl Wear {
    /// A heading and a value for each line.
    pub(crate) fn rows(&self) -> [(&'static str, String); 4] {
        let Self {
            erase_blocks,
            free_blocks,
            stuck_blocks,
            least_erases,
            mean_erases,
            most_erases,
            ..
        } = self;
        let [block, page] =
            [self.erase_block_bytes, self.page_bytes].map(|bytes| human(bytes.into()));
        let amplification = self
            .write_amplification
            .map_or("-".to_owned(), |it| format!("{it:.3}"));
        [
            (
                "Erase blocks",
                format!("{erase_blocks} of {block}, in pages of {page}; {free_blocks} free"),
            ),
            (
                "Bad blocks",
                format!(
                    "{}, and {stuck_blocks} with unreadable data",
                    self.bad_blocks
                ),
            ),
            (
                "Erase counts",
                format!("{least_erases} to {most_erases}, {mean_erases:.1} on average"),
            ),
            (
                "Amplification",
                format!("{amplification}, for {} sent out", human(self.sent_bytes)),
            ),
        ]
    }
}
