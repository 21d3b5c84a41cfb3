// SPDX-License-Identifier: GPL-2.0

//! The places in the source that flush or fence, and leaving one of them out.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::panic::Location;

/// A file and a line.
pub type Site = (&'static str, u32);

enum Watch {
    Off,
    Collect(BTreeSet<Site>),
    Omit(Site),
}

thread_local!(static WATCH: RefCell<Watch> = const { RefCell::new(Watch::Off) });

/// The sites that `action` flushes or fences from, on this thread.
pub fn sites_of(action: impl FnOnce()) -> BTreeSet<Site> {
    WATCH.set(Watch::Collect(BTreeSet::new()));
    action();
    match WATCH.replace(Watch::Off) {
        Watch::Collect(sites) => sites,
        _ => panic!("the watch has changed"),
    }
}

/// Runs `action` as if the flush or the fence at `site` were not there.
pub fn without<T>(site: Site, action: impl FnOnce() -> T) -> T {
    WATCH.set(Watch::Omit(site));
    let result = action();
    WATCH.set(Watch::Off);
    result
}

/// Whether the caller's flush or fence takes place.
#[track_caller]
pub(super) fn is_issued() -> bool {
    let site = (Location::caller().file(), Location::caller().line());
    WATCH.with_borrow_mut(|watch| match watch {
        Watch::Off => true,
        Watch::Collect(sites) => {
            sites.insert(site);
            true
        }
        Watch::Omit(omitted) => *omitted != site,
    })
}
