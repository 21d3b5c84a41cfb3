// SPDX-License-Identifier: GPL-2.0

//! Checking every head in a lane's ring. A mount passes over damage to an old one, but each will in
//! time be the one that follows the newest.

use grainfs_engine::format::{Head, HeadSlot, LaneNo, View};
use grainfs_engine::{Result, Structure};

pub(crate) fn check_heads(view: &impl View, lane: LaneNo) -> Result {
    for place in 0..Head::RING {
        if let HeadSlot::Damaged = Head::load(view, lane, place)? {
            return Err(Structure::Lane(lane).bad_checksum());
        }
    }
    Ok(())
}
