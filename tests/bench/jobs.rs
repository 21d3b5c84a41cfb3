// SPDX-License-Identifier: GPL-2.0

//! Running several measurements side by side. That suits those which count work, and not those
//! which take time.

use anyhow::Result;
use parking_lot::Mutex;
use std::num::NonZeroUsize;

/// Runs `work` for each of `items`, at most `jobs` at a time, and returns the results in the order
/// of the items.
pub fn each<T: Sync, R: Send>(
    jobs: NonZeroUsize,
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let (waiting, done) = (Mutex::new(items.iter().enumerate()), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..jobs.get() {
            scope.spawn(|| {
                for (index, item) in std::iter::from_fn(|| waiting.lock().next()) {
                    let result = work(item);
                    done.lock().push((index, result));
                }
            });
        }
    });
    let mut done = done.into_inner();
    done.sort_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, result)| result).collect()
}
