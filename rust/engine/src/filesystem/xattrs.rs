// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. What a name's prefix means is the caller's business.
//!
//! The policy of a file is shown as an extended attribute, so that programs which copy attributes
//! copy the policy too.

use super::Filesystem;
use crate::format::{InodeNo, Policy, Settings, XattrName};
use crate::inode::{Attributes, Changes};
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};

/// A change of one extended attribute.
#[derive(Clone, Copy, Debug)]
pub struct XattrChange<'a> {
    /// The name of the attribute.
    pub name: XattrName<'a>,
    /// The new value, or `None` to remove the attribute.
    pub value: Option<&'a [u8]>,
    /// Whether the attribute must exist now, or must not, if that matters.
    pub exists: Option<bool>,
}

fn read_policy(settings: Settings, buffer: Option<&mut [u8]>) -> Result<usize> {
    let text = || settings.text().flat_map(str::bytes);
    match (text().count(), buffer) {
        (0, _) => Err(Error::NoAttribute),
        (len, Some(buffer)) if buffer.len() < len => Err(Error::OutOfRange),
        (len, buffer) => {
            buffer
                .into_iter()
                .flatten()
                .zip(text())
                .for_each(|(to, from)| *to = from);
            Ok(len)
        }
    }
}

impl<P: Platform> Filesystem<P> {
    /// The size of the value of `name`, which is also read if there is a `buffer`.
    pub fn xattr(
        &self,
        file: InodeNo,
        name: XattrName<'_>,
        buffer: Option<&mut [u8]>,
    ) -> Result<usize> {
        self.files()
            .with_shared(file, |found| match name.as_bytes() {
                Policy::XATTR => read_policy(Settings::of(&found.inode), buffer),
                _ => found.read_xattr(name, buffer),
            })
    }

    /// Calls `emit`, under a lock, with the name of each extended attribute.
    pub fn list_xattrs(
        &self,
        file: InodeNo,
        mut emit: impl FnMut(XattrName<'_>) -> Result,
    ) -> Result {
        self.files().with_shared(file, |found| {
            if found.inode.policy != Policy::default() {
                emit(XattrName::new(Policy::XATTR)?)?;
            }
            found.list_xattrs(emit)
        })
    }

    /// Applies `change` and `others` in one transaction. `others` cannot include a size.
    ///
    /// For [`Policy::XATTR`] it is [`Self::set_settings`] with the settings that the value names,
    /// and only the change time counts. Removing that attribute names no setting, so it succeeds
    /// and changes nothing: `rsync -X` removes it from every file whose source is on another
    /// filesystem.
    pub fn set_xattr(
        &self,
        file: InodeNo,
        change: XattrChange<'_>,
        others: &Changes,
    ) -> Result<Attributes> {
        if others.size.is_some() {
            return Err(Error::Invalid("a size cannot change with an attribute"));
        }
        if change.name.as_bytes() == Policy::XATTR {
            let present = self.settings(file)?;
            let settings = present.with(change.value.unwrap_or_default())?;
            return match (change.exists, present != Settings::default()) {
                (Some(false), true) => Err(Error::Exists),
                (Some(true), false) => Err(Error::NoAttribute),
                _ if change.value.is_none() => apart(|| self.attributes(file)),
                _ => self.set_settings(file, settings, others.changed),
            };
        }
        let blocks = change.value.map_or(0, |value| value.len() as u64 >> 12) + 1;
        let _account = self.account_after(file, others)?;
        self.retry_with_space(blocks, || {
            let _lock = self.files().inodes.locks.exclusive([file])?;
            let mut found = self.files().load(file)?;
            if let Some(wanted) = change.exists {
                match found.read_xattr(change.name, None) {
                    Ok(_) if !wanted => return Err(Error::Exists),
                    Err(Error::NoAttribute) if !wanted => {}
                    found => _ = found?,
                }
            }
            if change.value.is_none() {
                found.ignore_limits();
            }
            let mut transaction = found.begin()?;

            found.put_xattr(&mut transaction, change.name, change.value)?;
            others.apply(&mut found.inode);
            found.commit(transaction)?;
            Ok((&found.inode).into())
        })
    }
}
