// SPDX-License-Identifier: GPL-2.0

//! Recovery, and what must hold after it.

use crate::memory::{Change, Head, Image, Line, Value, CPUS};
use crate::{Rule, Rules};

/// The calls that had returned when the power failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Promises {
    /// How many of the calls on the grain.
    pub shared: u8,
    /// How many of the private ones of each lane.
    pub private: [u8; CPUS.len()],
}

/// Replays the live records of `image`. Returns `None` if the log of a committed one is missing.
fn recover(mut image: Image, rules: Rules) -> Option<Image> {
    let head_at = |lane, place| match image.get(&Line::Head(lane, place)) {
        Some(&Value::Head(head)) => Some(head),
        _ => None,
    };
    let (mut records, mut horizon): (Vec<(Head, Option<Change>)>, u8) = (Vec::new(), 0);
    for lane in CPUS {
        for (place, head) in (0..).map_while(|place| Some((place, head_at(lane, place)?))) {
            horizon = horizon.max(head.horizon);
            let log = match image.get(&Line::Log(lane, place)) {
                Some(&Value::Log(change)) => Some(change),
                _ => None,
            };
            let lacks_contents = log == Some(Change::Reuse)
                && image.get(&Line::Grain) != Some(&Value::Contents)
                && rules.has(Rule::ContentsAreChecked);
            let is_in_doubt = !head.is_confirmed && head_at(lane, place + 1).is_none();
            if !(is_in_doubt && (log.is_none() || lacks_contents)) {
                records.push((head, log));
            }
        }
    }
    records.retain(|(head, _)| head.sequence > horizon);
    records.sort_by_key(|(head, _)| head.sequence);
    let mut patches = Image::new();
    for (_, change) in records {
        if change? == Change::Reuse && rules.has(Rule::NewContentsRevokePatches) {
            patches.remove(&Line::Grain);
        }
        patches.extend(change?.patches());
    }
    image.extend(patches);
    Some(image)
}

/// Whether `image` recovers to a consistent state that has all that was promised.
pub fn is_sound(image: Image, promises: Promises, rules: Rules) -> bool {
    let Some(image) = recover(image, rules) else {
        return false;
    };
    let count = |line| match image.get(&line) {
        Some(&Value::Count(count)) => count,
        _ => 0,
    };
    let shared = match (count(Line::Owner), image.get(&Line::Grain)) {
        (0, None) => 0,
        (1, Some(Value::Metadata)) => 1,
        (2, _) => 2,
        (3, Some(Value::Contents)) => 3,
        (3, Some(Value::OverwrittenContents)) => 4,
        _ => return false,
    };
    let has_private = |lane: usize| count(Line::Private(lane)) >= promises.private[lane];
    shared >= promises.shared && CPUS.into_iter().all(has_private)
}
