// SPDX-License-Identifier: GPL-2.0

//! What happens when the engine meets damage: the `errors=` option.

#![forbid(unsafe_code)]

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
        self.engine.pass_over_damage(reaction == Reaction::Continue);
    }
}

/// Logs `error` unless the caller's request caused it. If the error is corruption, this also reacts
/// as the `errors=` option says.
#[inline(never)]
pub(crate) fn report(sb: &SuperBlock, error: Error) {
    if matches!(
        error,
        Error::Corrupt(_)
            | Error::Io
            | Error::DataIo
            | Error::ContentsLost
            | Error::BadChunk(..)
            | Error::TransactionTooLarge
    ) {
        sb.log_error(format_args!("{error}"));
    }
    if !matches!(error, Error::Corrupt(_)) {
        return;
    }
    match sb.data().reaction() {
        Reaction::Continue => {}
        Reaction::RemountReadOnly => {
            if !sb.is_read_only() && sb.data().engine.halt() {
                sb.log_always(format_args!(
                    "now read-only; unmount, and run fsck.grainfs -y"
                ));
            }
        }
        Reaction::Panic => sb.panic(format_args!("errors=panic: {error}")),
    }
}
