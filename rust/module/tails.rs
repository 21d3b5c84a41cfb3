// SPDX-License-Identifier: GPL-2.0

//! Packing a file's tail and closing its chunks, once the file's writers are done with it.

#![forbid(unsafe_code)]

use crate::convert::number;
use crate::inode_data::update_stat;
use crate::{call, policy, Inode, SuperBlock};
use engine::{InodeNo, TailChange};
use vfs::Patience;

/// Makes the change that is `due` to the tail of `file`. If the tail is in use, packing is left to
/// the next close of the file. If the filesystem is frozen, packing is left until the thaw.
pub(crate) fn change(file: &Inode, due: TailChange) {
    let sb = file.super_block();
    // A tail that stays where it is costs only space, but open chunks must be closed.
    let change = || {
        let outcome = call(sb, |engine| engine.change_tail(number(file), due));
        outcome.is_ok_and(|it| !(it.chunked && it.unpacked))
    };
    let start = || match file.was_mapped() {
        true if file.is_mapped_for_writing() => None,
        true if policy::is_chunked(file) => Some(0),
        _ => Some(file.size()),
    };
    file.data().history.set_loose(false);
    let is_done = match sb.if_writable(|| file.with_end_unmapped(Patience::Brief, start, change)) {
        Some(outcome) => outcome == Some(true),
        None => pack_later(sb, number(file)),
    };
    update_stat(&sb.data().engine(), file);
    if !is_done {
        file.data().history.set_loose(true);
    }
}

/// Asks the background work to pack `file`, if the inode on the medium is marked as unpacked.
/// Returns whether the packing was queued.
#[inline(never)]
pub(crate) fn pack_later(sb: &SuperBlock, file: InodeNo) -> bool {
    let is_postponed = call(sb, |engine| match engine.attributes(file)?.unpacked {
        true => engine.postpone_packing(file).map(|()| true),
        false => Ok(false),
    });
    sb.start_background();
    is_postponed == Ok(true)
}
