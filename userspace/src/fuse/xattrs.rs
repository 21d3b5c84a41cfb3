// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, with the ACLs and the policy among them.

use super::served::{forbid, Result, Served, PROTECTING};
use crate::acl::{self, Acl};
use crate::host::now;
use fuser::Errno;
use grainfs_engine::{Changes, Error, InodeNo, Policy, XattrChange, XattrName};

/// Returns `name` if it is in a namespace that the module has too.
fn supported(name: &[u8]) -> Result<XattrName<'_>> {
    let prefixes: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match prefixes
        .iter()
        .find_map(|prefix| name.strip_prefix(*prefix))
    {
        Some([]) => Err(Errno::EINVAL.into()),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(Errno::EOPNOTSUPP.into()),
        _ => Ok(XattrName::new(name)?),
    }
}

/// What a request says about a change of an attribute.
pub struct XattrRequest<'a> {
    pub name: &'a [u8],
    /// The new value, or `None` to remove the attribute.
    pub value: Option<&'a [u8]>,
    /// Whether the attribute must exist now, or must not, if that matters.
    pub exists: Option<bool>,
    /// Whether a new access ACL takes the set-group-ID bit away.
    pub clears_set_group_id: bool,
    pub caller: Option<u32>,
}

impl Served {
    pub fn xattr(&self, file: InodeNo, name: &[u8]) -> Result<Vec<u8>> {
        let name = supported(name)?;
        let mut value = vec![0; self.filesystem.xattr(file, name, None)?];
        self.filesystem.xattr(file, name, Some(&mut value))?;
        Ok(value)
    }

    /// Returns the names that `caller` may see, each with a zero after it.
    pub fn xattr_names(&self, file: InodeNo, caller: Option<u32>) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        self.filesystem.list_xattrs(file, |name| {
            if caller == Some(0) || !name.as_bytes().starts_with(b"trusted.") {
                names.extend(name.as_bytes().iter().chain(b"\0"));
            }
            Ok(())
        })?;
        Ok(names)
    }

    pub fn set_xattr(&self, file: InodeNo, request: &XattrRequest<'_>) -> Result {
        let before = self.filesystem.attributes(file)?;
        forbid(&before, PROTECTING)?;
        let mut change = XattrChange {
            name: supported(request.name)?,
            value: request.value,
            exists: request.exists,
        };
        let mut others = Changes {
            changed: Some(now()),
            ..Changes::default()
        };
        let is_acl = matches!(request.name, acl::ACCESS | acl::DEFAULT);
        if let (acl::ACCESS, Some(value)) = (request.name, request.value) {
            let acl = Acl::decode(value).map_err(|_| Errno::EINVAL)?;
            let kept = if request.clears_set_group_id {
                0o5000
            } else {
                0o7000
            };
            others.permissions = Some((before.permissions & kept) | acl.mode());
            // An ACL that says no more than the mode is not stored.
            change.value = request.value.filter(|_| acl.is_extended());
        }
        if is_acl {
            change.exists = None;
        } else if request.name == Policy::XATTR {
            self.require_owner(request.caller, &before)?;
        }
        match self.filesystem.set_xattr(file, change, &others) {
            Err(Error::NoAttribute) if is_acl => self.filesystem.set_attributes(file, &others),
            outcome => outcome,
        }?;
        Ok(())
    }
}
