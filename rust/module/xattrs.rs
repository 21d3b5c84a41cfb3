// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

#![forbid(unsafe_code)]

use crate::convert::{number, time, timestamp};
use crate::{call, Grainfs, Inode};
use engine::{Changes, XattrChange, XattrName};
use kernel::prelude::*;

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
        let file = call(inode.super_block(), |engine| {
            let change = XattrChange {
                name: XattrName::new(change.name)?,
                value: change.value,
                exists: change.exists,
            };
            engine.set_xattr(number(inode), change, &others)
        })?;
        inode.set_changed(time(file.changed));
        Ok(())
    }
}
