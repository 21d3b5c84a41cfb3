// SPDX-License-Identifier: GPL-2.0

//! A regular file as readers see it. They do not wait for a truncation or a reshaping to finish.

pub(crate) mod backing;
pub(crate) mod blocks;
pub(crate) mod chunks;
pub(crate) mod extents;
pub(crate) mod moved;
pub(crate) mod parity;
pub(crate) mod shared;

use super::map::wrong_kind;
use super::write::STEP_BYTES;
use super::{File, FileMap, Files, Mapping, Workspace, END_OF_MAP};
use crate::format::{Body, Extent, FileOffset, Inline, InodeNo, PlainFile, Remote, Reshape, Root};
use crate::format::{MapItem, View, CHUNK};
use crate::journal::Device;
use crate::platform::{Guard, Platform, Sink};
use crate::{Error, Result};
use core::ops::Range;
use shared::SharedPart;

/// What reading needs of the inode of a regular file, whose lock its user holds.
pub(crate) struct Reader<'a, P: Platform> {
    pub(crate) files: &'a Files<P>,
    pub(crate) owner: InodeNo,
    root: Root,
    /// Where the stored contents can end: the size, rounded up to a chunk for a file in chunks.
    pub(crate) end: FileOffset,
    pub(crate) chunks: Option<Chunks>,
    /// Whether grains past the end are waiting to be freed.
    pub(crate) trimming: bool,
    reshape: Option<Reshape>,
    /// Which contents lie beside `root`.
    inline: Inline,
    /// The dictionary that the first chunk can need.
    pub(crate) dictionary: Option<InodeNo>,
    /// Whether the file is known to be a holder. [`Self::new`] does not always find that out.
    pub(crate) is_holder: bool,
}

/// What only a file in chunks has.
#[derive(Clone, Copy)]
pub(crate) struct Chunks {
    pub(crate) size: FileOffset,
    /// Whether a chunk with neither a descriptor nor checksums can have contents, which are then
    /// plain.
    pub(crate) recoding: bool,
}

impl Chunks {
    /// The state of a file of `size` whose chunks all follow its policy.
    fn settled(size: FileOffset) -> Self {
        let recoding = false;
        Self { size, recoding }
    }
}

impl<'a, P: Platform> Reader<'a, P> {
    /// Loads the regular file `owner`, whose lock the caller holds.
    #[inline(always)]
    pub(crate) fn new(files: &'a Files<P>, owner: InodeNo) -> Result<Self> {
        let mut file = PlainFile::at(files.inodes.slot_of(owner)?);
        if !file.load(files.device(), owner) {
            return Self::from_inode(files, owner);
        }
        let size = file.size_in_map();
        let (root, end, chunks) = match file.plain_map(owner) {
            Some(root) => (root, size, None),
            None => match file.chunked_map(owner, files.volume()) {
                Some(root) => (root, size.round_up(CHUNK), Some(Chunks::settled(size))),
                None => return Self::from_inode(files, owner),
            },
        };
        Ok(Self {
            files,
            owner,
            root,
            end,
            chunks,
            trimming: false,
            reshape: None,
            inline: file.inline(),
            dictionary: None,
            is_holder: false,
        })
    }

    #[inline(never)]
    fn from_inode(files: &'a Files<P>, owner: InodeNo) -> Result<Self> {
        Self::of(&files.file(files.inodes.load_for_reading(owner)?))
    }

    /// The view of `file`, which has no changes that wait for a commit.
    #[inline(never)]
    pub(crate) fn of(file: &File<'a, P>) -> Result<Self> {
        let (files, owner) = (file.files, file.inode.number);
        let Body::Regular(root) = file.inode.body else {
            return Err(wrong_kind(&file.inode.body));
        };
        let (end, trimming) = (file.end(), file.inode.trimming);
        let chunks = Chunks {
            size: file.size(),
            recoding: file.inode.recoding,
        };
        let chunks = file.inode.is_chunked().then_some(chunks);
        Ok(Self {
            files,
            owner,
            root,
            end,
            chunks,
            trimming,
            reshape: file.unfinished_reshape()?,
            inline: file.inode.inline,
            dictionary: file.inode.dictionary(),
            is_holder: file.inode.is_holder(),
        })
    }

    /// See [`File::size`].
    pub(crate) fn size(&self) -> FileOffset {
        self.chunks.map_or(self.end, |chunks| chunks.size)
    }

    /// See [`File::full_size`].
    pub(crate) fn full_size(&self) -> FileOffset {
        self.size().plus(self.inline.file_end_len())
    }

    /// The range of the file that is inline, if there is one.
    #[inline(always)]
    pub(crate) fn inline_end(&self) -> Option<Range<FileOffset>> {
        (self.inline.file_end_len() != 0).then(|| self.size()..self.full_size())
    }

    /// Locks a workspace that has what it takes to expand the chunk of `offset`.
    #[inline(always)]
    pub(crate) fn workspace_for(&self, offset: FileOffset) -> Result<Guard<'a, P, Workspace<P>>> {
        match self.dictionary.filter(|_| offset.0 < CHUNK) {
            None => self.files.workspaces.take(),
            dictionary => self.files.workspace_with([dictionary, None]),
        }
    }

    /// The file's map as it is stored, without the effect of any unfinished reshaping.
    pub(crate) fn map(&self) -> FileMap<'_, Device<P>> {
        FileMap::new(self.files.device(), &self.root, self.owner)
    }

    /// What lies at `offset`.
    #[inline(always)]
    pub(crate) fn at(&self, offset: FileOffset) -> Result<Mapping> {
        let map = self.map();
        match self.reshape {
            None => map.at(offset),
            Some(reshape) => through(&map, reshape, offset),
        }
    }

    /// Gives `sink` as much from `position` until `end` as suits one hold of the lock. Returns
    /// whether there is more to do.
    #[inline(always)]
    pub(crate) fn read_step(
        &self,
        position: &mut FileOffset,
        end: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        let in_map = end.min(self.size());
        let has_more = match self.chunks {
            Some(_) => self.read_chunk(position, in_map, sink)?,
            None => {
                let pause = in_map.min(position.plus(STEP_BYTES));
                self.read_locked(position, pause, sink)? && *position < in_map
            }
        };
        if self.inline.file_end_len() != 0 && *position >= self.size() {
            let bytes = self.inline.file_end(&self.root);
            let column = |at: FileOffset| at.since(self.size()).min(bytes.len() as u64) as usize;
            let wanted = bytes
                .get(column(*position)..column(end))
                .unwrap_or_default();
            *position = position.plus(sink.take(wanted) as u64);
        }
        Ok(has_more)
    }

    /// Gives `sink` what is stored from `position` until `pause`. Returns whether it took all.
    #[inline(always)]
    pub(crate) fn read_locked(
        &self,
        position: &mut FileOffset,
        pause: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        self.read_items::<true>(position, pause, sink)
    }

    /// Does [`Self::read_locked`] for a file that `MAY_SHARE`, or for a holder.
    #[inline(always)]
    fn read_items<const MAY_SHARE: bool>(
        &self,
        position: &mut FileOffset,
        pause: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        let device = self.files.device();
        while *position < pause {
            let len_until = |until: FileOffset| until.min(pause).since(*position) as usize;
            let (len, taken) = match self.at(*position)? {
                Mapping::Data(extent) if extent.unwritten => {
                    (len_until(extent.end()), sink.zeros(len_until(extent.end())))
                }
                Mapping::Data(extent) => {
                    let len = len_until(extent.end());
                    (
                        len,
                        device.read_into(sink, extent.address_of(*position), len)?,
                    )
                }
                Mapping::Remote(remote) if remote.is_shared() => {
                    let part = SharedPart::of(MapItem::Remote(remote)).filter(|_| MAY_SHARE);
                    let part = part.ok_or(self.map().invalid("a holder refers to another"))?;
                    if !self.read_shared(part, position, pause, sink)? {
                        return Ok(false);
                    }
                    continue;
                }
                Mapping::Remote(remote) if remote.is_moved() && !sink.may_block() => {
                    return Err(Error::Busy)
                }
                Mapping::Remote(remote) if remote.is_moved() => {
                    let (len, take) = (len_until(remote.end()), &mut |bytes: &_| {
                        Ok(sink.take(bytes))
                    });
                    (len, self.read_moved(remote, *position, len, take)?)
                }
                Mapping::Remote(reserved) => (
                    len_until(reserved.end()),
                    sink.zeros(len_until(reserved.end())),
                ),
                Mapping::Hole { until } => (len_until(until), sink.zeros(len_until(until))),
            };
            *position = position.plus(taken as u64);
            if taken < len {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fills `bytes` with what is stored from `start` on.
    #[inline(never)]
    pub(crate) fn read_stored(&self, mut start: FileOffset, mut bytes: &mut [u8]) -> Result {
        let end = start.plus(bytes.len() as u64);
        self.read_locked(&mut start, end, &mut bytes)?
            .then_some(())
            .ok_or(Error::DataIo)
    }
}

/// What will lie at `offset` of `map` when `reshape` is finished.
#[inline(never)]
fn through(map: &FileMap<'_, impl View>, reshape: Reshape, offset: FileOffset) -> Result<Mapping> {
    let (key, limit) = reshape.locate(offset);
    let Some(key) = key else {
        return Ok(Mapping::Hole { until: limit });
    };
    let in_file = |other: FileOffset| FileOffset(other.plus(offset.0).since(key));
    Ok(match map.at(key)? {
        Mapping::Data(extent) => Mapping::Data(Extent {
            offset: in_file(extent.offset),
            ..extent
        }),
        Mapping::Remote(remote) => Mapping::Remote(Remote {
            offset: in_file(remote.offset),
            ..remote
        }),
        Mapping::Hole { until } if until == END_OF_MAP => Mapping::Hole { until: limit },
        Mapping::Hole { until } => Mapping::Hole {
            until: in_file(until).min(limit),
        },
    })
}
