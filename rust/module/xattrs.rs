// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

#![forbid(unsafe_code)]

use crate::convert::{number, time, timestamp};
use crate::room::call_with_room;
use crate::{call, policy, Engine, Grainfs, Inode};
use core::cell::Cell;
use engine::{Changes, Policy, XattrChange, XattrName};
use vfs::prelude::*;

impl vfs::XattrOperations for Grainfs {
    fn xattr(inode: &Inode, name: &[u8], buffer: Option<&mut [u8]>) -> Result<usize> {
        call(inode.super_block(), |engine| {
            engine.xattr(number(inode), XattrName::new(name)?, buffer)
        })
    }

    fn list_xattrs(inode: &Inode, emit: &mut dyn FnMut(&[u8])) -> Result {
        call(inode.super_block(), |engine| {
            engine.list_xattrs(number(inode), |name| {
                emit(name.as_bytes());
                Ok(())
            })
        })
    }

    fn set_xattr(inode: &Inode, change: &vfs::XattrChange<'_>) -> Result {
        let others = Changes {
            permissions: change.mode,
            changed: Some(timestamp(inode.now())),
            ..Changes::default()
        };
        let set = |engine: &Engine, exists| {
            let (name, value) = (XattrName::new(change.name)?, change.value);
            engine.set_xattr(
                number(inode),
                XattrChange {
                    name,
                    value,
                    exists,
                },
                &others,
            )
        };
        if change.name == Policy::XATTR {
            (change.is_by_owner)().then_some(()).ok_or(EPERM)?;
            // A retry, after room has been made, finds the policy already set. So only the first
            // attempt checks `XATTR_CREATE` and `XATTR_REPLACE`.
            let exists = Cell::new(change.exists);
            policy::change(inode, &|engine| set(engine, exists.take()))?;
            return inode.end_change();
        }
        let (sb, attempt) = (inode.super_block(), |engine: &Engine| {
            set(engine, change.exists)
        });
        let after = match change.value {
            Some(_) => call_with_room(sb, attempt),
            // A removal needs no space. A transaction removes a file's capabilities with invalidate
            // locks held, under which no room may be made.
            None => call(sb, attempt),
        }?;
        inode.set_changed(time(after.changed));
        inode.end_change()
    }
}
