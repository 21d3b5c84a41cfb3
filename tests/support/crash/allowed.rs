// SPDX-License-Identifier: GPL-2.0

//! The table of what a crash in the middle of a call may leave.

use crate::model::operation::{Operation, Subject};
use crate::model::snapshot::Snapshot;
use crate::model::Model;
use grainfs_engine::Fallocate;
use std::ops::Range;

/// A call that may be left half done, in the one file that it changes.
struct Partial {
    /// All of it, even if the device turned out to be full.
    intended: Snapshot,
    /// For a write, the ranges that it overwrites in place. Of its other bytes, a prefix survives.
    in_place: Option<Vec<Range<u64>>>,
}

/// The states that a cut in one operation may leave.
pub struct Allowed {
    before: Snapshot,
    /// The only one once it has returned.
    pub after: Snapshot,
    partial: Option<Partial>,
}

/// What is left of `model` after a crash.
fn named(model: &Model) -> Snapshot {
    let mut model = model.clone();
    model.close_all();
    model.snapshot()
}

impl Allowed {
    /// For `operation`, which took `before` to `after`. `written` has the ranges of its file that
    /// were no holes, if those are known.
    pub fn new(
        before: &Model,
        operation: &Operation,
        after: &Model,
        written: Option<Vec<Range<u64>>>,
    ) -> Self {
        let partial = |in_place| {
            let mut intended = before.clone();
            _ = intended.apply(operation);
            Partial {
                intended: named(&intended),
                in_place,
            }
        };
        let partial = match operation {
            Operation::Write { .. } => Some(partial(written)),
            Operation::Reflink(_) => Some(partial(Some(Vec::new()))),
            Operation::Store { .. }
            | Operation::Fallocate {
                mode: Fallocate::Allocate { .. } | Fallocate::Zero { .. },
                ..
            } => Some(partial(None)),
            _ => None,
        };
        Self {
            before: named(before),
            after: named(after),
            partial,
        }
    }

    /// Whether the operation happens whole or not at all.
    pub fn is_atomic(&self) -> bool {
        self.partial.is_none()
    }

    pub fn admits(&self, found: &Snapshot) -> bool {
        *found == self.before
            || *found == self.after
            || self
                .partial
                .as_ref()
                .is_some_and(|partial| partial.admits(found, &self.before))
    }
}

impl Partial {
    fn admits(&self, found: &Snapshot, before: &Snapshot) -> bool {
        let mut completed = found.clone();
        for (path, (state, _)) in &mut completed.0 {
            let Some(((old, _), (new, _))) = before.0.get(path).zip(self.intended.0.get(path))
            else {
                return false;
            };
            if state.contents != new.contents {
                if !self.admits_contents(&state.contents, &old.contents, &new.contents) {
                    return false;
                }
                state.contents.clone_from(&new.contents);
            }
        }
        completed == self.intended
    }

    fn admits_contents(&self, found: &[u8], old: &[u8], new: &[u8]) -> bool {
        if !(old.len()..=new.len()).contains(&found.len()) {
            return false;
        }
        let is_fresh = |at: usize| {
            let in_place =
                |ranges: &Vec<Range<u64>>| ranges.iter().any(|range| range.contains(&(at as u64)));
            at >= old.len() || !self.in_place.as_ref().is_none_or(in_place)
        };
        let mut stopped = false;
        found
            .iter()
            .zip(new)
            .enumerate()
            .all(|(at, (&byte, &new))| match old.get(at) {
                Some(&old) if old == new => byte == new,
                _ if byte == new => !(stopped && is_fresh(at)),
                Some(&old) if old == byte => {
                    stopped |= is_fresh(at);
                    true
                }
                _ => false,
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overwrite_may_tear_but_a_hole_and_an_append_keep_a_prefix() {
        let in_place = Some(vec![0..1, 1..2]);
        let partial = Partial {
            intended: Snapshot::default(),
            in_place,
        };
        let admits = |found: &[u8]| partial.admits_contents(found, b"oo\0\0", b"nnnnnn");
        assert!([&b"on\0\0"[..], b"non\0", b"oonnn"].map(admits) == [true; 3]);
        assert!([&b"nn\0n"[..], b"nnn\0n", b"nnnn\0", b"nxnn", b"nnn"].map(admits) == [false; 5]);
    }
}
