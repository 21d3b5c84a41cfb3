// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of `trace.h`. Each marks the start of an operation, and costs one no-op until it
//! is enabled.

use crate::{bindings, FileSystem, Inode, SuperBlock};

/// Calls `$helper` for the superblock `$sb`, if `$tracepoint` is enabled. A pointer among the
/// `$arguments` must be valid.
macro_rules! call_if_enabled {
    ($tracepoint:ident, $helper:ident, $sb:expr, $($arguments:expr),*) => {
        #[cfg(CONFIG_TRACEPOINTS)]
        // SAFETY: the key of a tracepoint is a static key that starts out false.
        let is_enabled = unsafe {
            kernel::jump_label::static_branch_unlikely!(bindings::$tracepoint, bindings::tracepoint, key)
        };
        #[cfg(not(CONFIG_TRACEPOINTS))]
        let is_enabled = false;
        if is_enabled {
            // SAFETY: the superblock is valid, and a name is a slice with its length. Both are only
            // read.
            unsafe { bindings::$helper($sb.as_raw(), $($arguments),*) }
        }
    };
}

macro_rules! fire {
    ($event:ident, $($arguments:expr),*) => {
        kernel::macros::paste! {
            call_if_enabled!([<__tracepoint_grainfs_ $event>], [<helper_trace_ $event>], $($arguments),*);
        }
    };
}

macro_rules! events {
    (ranges: $($range:ident),*; names: $($name:ident),*; inodes: $($inode:ident),*;) => {
        $(
            /// Fires the tracepoint of this name, for `len` bytes of `file` from `offset` on.
            #[inline(always)]
            pub fn $range<T: FileSystem>(file: &Inode<T>, offset: u64, len: u64) {
                fire!($range, file.super_block(), file.number(), offset, len);
            }
        )*
        $(
            /// Fires the tracepoint of this name, for `name` in `directory`.
            #[inline(always)]
            pub fn $name<T: FileSystem>(directory: &Inode<T>, name: &[u8]) {
                fire!($name, directory.super_block(), directory.number(), name.as_ptr(), name.len());
            }
        )*
        $(
            /// Fires the tracepoint of this name, for the inode `number`.
            #[inline(always)]
            pub fn $inode<T: FileSystem>(sb: &SuperBlock<T>, number: u64) {
                fire!($inode, sb, number);
            }
        )*
    };
}

events! {
    ranges: read, write, fallocate, fault, share_from, share_to;
    names: lookup, create, link, unlink, rename_from, rename_to;
    inodes: readdir, setattr, transact, delete, heal, snapshot;
}
