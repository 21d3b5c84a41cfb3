// SPDX-License-Identifier: GPL-2.0

//! Making and recovering lanes while no journal is open, for mkfs and for a repair.

use super::recovery::Recovery;
use super::Device;
use crate::format::{Head, LaneNo, LaneState, View};
use crate::platform::{Medium, Platform, Vector};
use crate::Result;

/// Writes the heads of an unused journal, with `used_blocks` on the first lane's account.
pub fn format<P: Platform>(device: &Device<P>, used_blocks: u32) -> Result {
    for lane in (0..device.volume().superblock.lanes()).map(LaneNo) {
        let state = LaneState {
            used_blocks: if lane.0 == 0 { used_blocks } else { 0 },
            ..LaneState::EMPTY
        };
        format_lane(device, lane, 0, &state)?;
    }
    Ok(())
}

/// Replaces all heads of `lane` with confirmed ones of `state`, numbered from `first` on. They
/// retire every record with such a number, in any lane.
pub fn format_lane<P: Platform>(
    device: &Device<P>,
    lane: LaneNo,
    first: u64,
    state: &LaneState,
) -> Result {
    let (volume, (status, [mark])) = (device.volume(), Head::CONFIRMATION);
    for (place, sequence) in (0..Head::RING).zip(first..) {
        let head = Head {
            sequence,
            horizon: sequence,
            ..Head::default()
        };
        let address = Head::address(volume, lane, place);
        let mut bytes = head.encode(state, volume, address);
        if let Some(byte) = bytes.get_mut(status as usize) {
            *byte = mark;
        }
        device.medium().write(address, &bytes)?;
    }
    Ok(())
}

/// A lane as [`recover_for_repair`] leaves it.
#[derive(Clone, Copy, Debug)]
pub struct RecoveredLane {
    /// The lane's state, unless a head that can matter is damaged.
    pub state: Option<LaneState>,
    /// A sequence number above that of every head of the journal.
    pub next_sequence: u64,
}

/// Recovers as much of a journal as its damage allows, and retires all its records.
pub fn recover_for_repair<P: Platform>(device: &Device<P>) -> Result<P::Vector<RecoveredLane>> {
    let (recovery, writer) = (Recovery::examine(device)?, &mut device.writer());
    recovery.secure_records(writer)?;
    Recovery::put_in_place(writer, &recovery.patches)?;
    recovery.void_dropped_heads(writer)?;
    let lanes = Vector::from_fn(device.volume().superblock.lanes() as usize, |lane| {
        let lane = LaneNo(lane as u32);
        let mut state = None;
        if !recovery.survey.lane(lane)?.is_damaged {
            let mut ring = recovery.ring(device, lane)?;
            if !ring.is_settled {
                ring.append_horizon(writer, recovery.horizon())?;
                // The repair is done again unless it reaches its last fence.
                ring.confirm(writer)?;
            }
            state = Some(ring.state);
        }
        Ok(RecoveredLane {
            state,
            next_sequence: recovery.horizon() + 2,
        })
    })?;
    Ok(lanes)
}
