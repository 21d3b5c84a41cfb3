// SPDX-License-Identifier: GPL-2.0

//! Checking every head in a lane's ring. A mount does not look at all of them, but each will in
//! time be the one that follows the newest.

use grainfs_engine::format::{Head, HeadSlot, LaneNo, View};
use grainfs_engine::{Result, Structure};

pub(crate) fn check_heads(view: &impl View, lane: LaneNo) -> Result {
    let (this, mut newest, mut live) = (Structure::Lane(lane), 0, Vec::new());
    for place in 0..Head::RING {
        match Head::load(view, lane, place)? {
            HeadSlot::Done(head) => newest = newest.max(head.sequence),
            HeadSlot::Live(head) => live.push(head.sequence),
            HeadSlot::Void => {}
            HeadSlot::Damaged => return Err(this.bad_checksum()),
        }
    }
    this.require(
        newest < Head::LIMIT / 2 && live.iter().all(|&sequence| sequence == newest + 1),
        "a head is out of sequence",
    )
}
