// SPDX-License-Identifier: GPL-2.0

//! A file as its readers see it. They do not wait for a long change to be finished.

use super::file_map::{wrong_kind, FileMap, Mapping, END_OF_MAP};
use super::Objects;
use crate::format::{Body, Extent, Far, FileOffset, InodeNo, PlainFile, Reshape, Root, View};
use crate::platform::Platform;
use crate::Result;

pub(super) struct Layout {
    pub(super) owner: InodeNo,
    root: Root,
    /// Where what is stored ends. That is the size, unless it is in chunks.
    pub(super) end: FileOffset,
    pub(super) chunks: Option<Chunks>,
    /// Whether grains past the end are waiting to be freed.
    pub(super) trimming: bool,
    reshape: Option<Reshape>,
}

/// What only a file in chunks has.
#[derive(Clone, Copy)]
pub(super) struct Chunks {
    pub(super) size: FileOffset,
    /// Whether one with no seal can have contents, which are then plain.
    pub(super) recoding: bool,
}

impl Layout {
    pub(super) fn size(&self) -> FileOffset {
        self.chunks.map_or(self.end, |chunks| chunks.size)
    }

    /// Its map, as it is stored.
    pub(super) fn map<'a, V: View>(&'a self, view: &'a V) -> FileMap<'a, V> {
        FileMap::new(view, &self.root, self.owner)
    }

    /// What lies at `offset`.
    #[inline(always)]
    pub(super) fn at(&self, view: &impl View, offset: FileOffset) -> Result<Mapping> {
        let map = self.map(view);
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
        match file.load(self.store.device(), owner) {
            Some(root) => Ok(Layout {
                owner,
                root,
                end: file.end(),
                chunks: None,
                trimming: false,
                reshape: None,
            }),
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
        let chunks =
            Chunks { size: FileOffset(object.inode.size), recoding: object.inode.recoding };
        let chunks = object.inode.is_chunked().then_some(chunks);
        Ok(Layout { owner, root, end, chunks, trimming, reshape: self.reshape_of(&object)? })
    }
}
