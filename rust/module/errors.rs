// SPDX-License-Identifier: GPL-2.0

//! What happens when the engine meets damage: the `errors=` option.

#![forbid(unsafe_code)]

use crate::convert::errno;
use crate::{Grainfs, SuperBlock};
use core::ffi::CStr;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use engine::Error;

/// A value of the `errors=` option.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Reaction {
    #[default]
    RemountReadOnly,
    Continue,
    Panic,
}

const NAMES: [(Reaction, &CStr); 3] = [
    (Reaction::RemountReadOnly, c"remount-ro"),
    (Reaction::Continue, c"continue"),
    (Reaction::Panic, c"panic"),
];

impl Reaction {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        NAMES
            .iter()
            .find(|(_, its)| its.to_bytes() == name)
            .map(|&(reaction, _)| reaction)
    }

    pub(crate) fn name(self) -> &'static CStr {
        NAMES
            .iter()
            .find(|&&(its, _)| its == self)
            .map_or(c"", |(_, name)| name)
    }
}

/// The `errors=` setting of one mount, which a remount can change.
#[derive(Default)]
pub(crate) struct Setting(AtomicU8);

impl Grainfs {
    pub(crate) fn reaction(&self) -> Reaction {
        let stored = self.errors.0.load(Relaxed);
        NAMES
            .map(|(reaction, _)| reaction)
            .into_iter()
            .find(|&it| it as u8 == stored)
            .unwrap_or_default()
    }

    pub(crate) fn set_reaction(&self, reaction: Reaction) {
        self.errors.0.store(reaction as u8, Relaxed);
        self.engine()
            .pass_over_damage(reaction == Reaction::Continue);
    }
}

/// Does [`report`] for the `error` of a call, and returns its number.
#[inline(never)]
pub(crate) fn fail(sb: &SuperBlock, error: Error) -> kernel::error::Error {
    if report(sb, error) {
        // The background work stores the counts of errors.
        sb.start_background();
    }
    errno(error)
}

/// Logs and counts `error`, unless the caller's request caused it. If the error is corruption, this
/// also reacts as the `errors=` option says. Returns whether a count has risen.
#[inline(never)]
pub(crate) fn report(sb: &SuperBlock, error: Error) -> bool {
    use Error::{BadChunk, ContentsLost, Corrupt, DataIo, Io, TransactionTooLarge};
    if !matches!(
        error,
        Corrupt(_) | Io | DataIo | ContentsLost | BadChunk(..) | TransactionTooLarge
    ) {
        return false;
    }
    sb.log_error(format_args!("{error}"));
    let is_counted = sb.data().engine().note_error(error);
    if matches!(error, Corrupt(_)) {
        react(sb, error);
    }
    is_counted
}

fn react(sb: &SuperBlock, error: Error) {
    match sb.data().reaction() {
        Reaction::Continue => {}
        Reaction::RemountReadOnly => {
            if !sb.is_read_only() && sb.data().engine().halt() {
                sb.log_always(format_args!(
                    "now read-only; unmount, and run fsck.grainfs -y"
                ));
            }
        }
        Reaction::Panic => {
            _ = sb.if_writable(|| sb.data().engine().save_health());
            sb.panic(format_args!("errors=panic: {error}"))
        }
    }
}
