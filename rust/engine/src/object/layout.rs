// SPDX-License-Identifier: GPL-2.0

//! A file as its readers see it. They do not wait for a long change to be finished.

use super::file_map::{wrong_kind, FileMap, Mapping, END_OF_MAP};
use super::Objects;
use crate::format::{Body, Extent, Far, FileOffset, InodeNo, PlainFile, Reshape, Root, View};
use crate::platform::Platform;
use crate::Result;

pub(super) struct Layout {
    owner: InodeNo,
    root: Root,
    /// The size of the file.
    pub(super) end: FileOffset,
    /// Whether grains past the end are waiting to be freed.
    pub(super) trimming: bool,
    reshape: Option<Reshape>,
}

impl Layout {
    /// What lies at `offset`.
    #[inline(always)]
    pub(super) fn at(&self, view: &impl View, offset: FileOffset) -> Result<Mapping> {
        let map = FileMap::new(view, &self.root, self.owner);
        match self.reshape {
            None => map.at(offset),
            Some(reshape) => through(&map, reshape, offset),
        }
    }
}

/// What will lie at `offset` of `map` when `reshape` is finished.
#[inline(never)]
fn through(map: &FileMap<'_, impl View>, reshape: Reshape, offset: FileOffset) -> Result<Mapping> {
    let (key, limit) = reshape.locate(offset);
    let Some(key) = key else { return Ok(Mapping::Hole { until: limit }) };
    let in_file = |other: FileOffset| FileOffset(other.plus(offset.0).since(key));
    Ok(match map.at(key)? {
        Mapping::Data(extent) => Mapping::Data(Extent { offset: in_file(extent.offset), ..extent }),
        Mapping::Far(far) => Mapping::Far(Far { offset: in_file(far.offset), ..far }),
        Mapping::Hole { until } if until == END_OF_MAP => Mapping::Hole { until: limit },
        Mapping::Hole { until } => Mapping::Hole { until: in_file(until).min(limit) },
    })
}

impl<P: Platform> Objects<P> {
    /// The layout of the regular file `owner`, whose lock the caller holds.
    #[inline(always)]
    pub(super) fn layout(&self, owner: InodeNo) -> Result<Layout> {
        let mut file = PlainFile::at(self.slot_of(owner)?);
        match file.load(self.store.device(), owner)? {
            Some(root) => {
                Ok(Layout { owner, root, end: file.end(), trimming: false, reshape: None })
            }
            None => self.unsettled_layout(owner),
        }
    }

    #[inline(never)]
    fn unsettled_layout(&self, owner: InodeNo) -> Result<Layout> {
        let object = self.load(owner)?;
        let Body::Regular(root) = object.inode.body else {
            return Err(wrong_kind(&object.inode.body));
        };
        let (end, trimming) = (object.end(), object.inode.trimming);
        Ok(Layout { owner, root, end, trimming, reshape: self.reshape_of(&object)? })
    }
}
