// SPDX-License-Identifier: GPL-2.0

//! Recovering the undo journal that version 1 was released with.
//!
//! That journal logged the old contents of each word under a live head, fenced, changed the words
//! in place, fenced, and marked the head done. A crash leaves at most one live head in each lane,
//! and no two of them share a word. If the log of one is torn, nothing was changed.

use super::compound::Overlay;
use super::Device;
use crate::format::{Head, LaneNo, UndoSpan, View};
use crate::platform::{Platform, Vector};
use crate::{Result, Structure};

/// Puts the old contents that the live `head` of `lane` has logged into `patches`.
pub(super) fn roll_back<P: Platform>(
    device: &Device<P>,
    lane: LaneNo,
    head: &Head,
    patches: &mut Overlay<P>,
) -> Result {
    let volume = device.volume();
    let mut log = P::Vector::from_fn(head.log_len / 8, |_| Ok([0; 8]))?;
    device.read(head.log_address(volume, lane), log.as_flattened_mut())?;
    let checksum = head.undo_seed(volume, lane).over(log.as_flattened());
    if checksum.value() != head.log_checksum {
        return Ok(());
    }
    let (malformed, mut rest) = (
        Structure::Lane(lane).invalid("an undo log is malformed"),
        &*log,
    );
    while let Some((&word, after)) = rest.split_first() {
        let span = UndoSpan::decode(word, volume).ok_or(malformed)?;
        let (old, after) = after.split_at_checked(span.len / 8).ok_or(malformed)?;
        patches.replay(span.address, old.as_flattened())?;
        rest = after;
    }
    Ok(())
}
