// SPDX-License-Identifier: GPL-2.0

//! The items of a tree of extended attributes, keyed by a hash of the name.
//!
//! An attribute's record is its name and then its value. A short record is in its item. A long one
//! is cut into whole blocks and then pieces no larger than a node, and the item points to those.

use super::checksum::Tag;
use super::grain::Pointer;
use super::packed::{copy_prefix, read_integer, Packed};
use super::{Grain, InodeNo, Schema, View, Volume, BLOCK, MAX_NAME, SPLIT_NODE};
use crate::{Error, Result, Structure};
use core::ops::Range;
use zerocopy::{FromBytes, IntoBytes};
use zerocopy_derive::*;

/// The longest value, in bytes.
pub const MAX_XATTR_VALUE: usize = 1 << 16;
/// The longest record that stays in its item. Three such items fit in a node, which splitting
/// needs.
const MAX_INLINE: usize = 320;
const HEADER: usize = size_of::<Raw>();
const CHECKSUM: usize = 4;
const POINTER: usize = size_of::<Pointer>();

/// An item's header. The record follows, or else the value's checksum and a pointer for each piece.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    key: Packed<5>,
    name_len: u8,
    value_len: Packed<3>,
}

/// The parts of a record of `len` bytes that have a grain each. There is none if it is inline.
fn pieces(len: usize) -> impl Iterator<Item = Range<usize>> {
    let mut start = if len <= MAX_INLINE { len } else { 0 };
    core::iter::from_fn(move || {
        let size = if len - start >= BLOCK as usize {
            BLOCK as usize
        } else {
            SPLIT_NODE
        };
        let piece = start..len.min(start + size);
        start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

/// The schema of an inode's extended attributes.
pub struct Xattrs;

impl Schema for Xattrs {
    const ID: u8 = 4;
    const HOLDS_NAMES: bool = true;
    const KEY_BYTES: usize = 5;
    const ROOT_BYTES: usize = Self::KEY_BYTES + POINTER;

    fn item_len(bytes: &[u8]) -> usize {
        let Ok((raw, _)) = Raw::read_from_prefix(bytes) else {
            return HEADER;
        };
        match usize::from(raw.name_len) + raw.value_len.get() as usize {
            len @ ..=MAX_INLINE => HEADER + len,
            len => HEADER + CHECKSUM + POINTER * pieces(len).count(),
        }
    }

    fn structure(owner: InodeNo) -> Structure {
        Structure::Xattrs(owner)
    }
}

/// The name of an extended attribute, with its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XattrName<'a>(pub(super) &'a [u8]);

impl<'a> XattrName<'a> {
    /// The shortest name. It keeps every item too large for the root, which is only a pointer.
    const SHORTEST: usize = Xattrs::ROOT_BYTES + 1 - HEADER;

    /// Checks `bytes`: 4 to 255 of them, without NUL.
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        match bytes.len() {
            len if len > MAX_NAME => Err(Error::OutOfRange),
            len if len < Self::SHORTEST || bytes.contains(&0) => {
                Err(Error::Invalid("not a possible name of an attribute"))
            }
            _ => Ok(Self(bytes)),
        }
    }

    /// The bytes.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// Its key in any tree of `volume`.
    pub fn key(self, volume: &Volume) -> u64 {
        volume.hash(self.0) >> 24
    }
}

/// An item in memory.
pub struct XattrItem {
    len: usize,
    bytes: [u8; HEADER + MAX_INLINE],
}

impl XattrItem {
    /// No item.
    pub const EMPTY: Self = Self {
        len: 0,
        bytes: [0; HEADER + MAX_INLINE],
    };

    /// The item for `name` and `value`. `store` gets each piece that needs a grain, in two parts.
    pub fn new(
        name: XattrName<'_>,
        value: &[u8],
        volume: &Volume,
        mut store: impl FnMut([&[u8]; 2]) -> Result<Grain>,
    ) -> Result<Self> {
        if value.len() > MAX_XATTR_VALUE {
            return Err(Error::OutOfRange);
        }
        let (key, name) = (name.key(volume), name.0);
        let raw = Raw {
            key: Packed::new(key),
            name_len: name.len() as u8,
            value_len: Packed::new(value.len() as u64),
        };
        let mut item = Self::copy_of(raw.as_bytes());
        if name.len() + value.len() <= MAX_INLINE {
            item.push(name);
            item.push(value);
            return Ok(item);
        }
        item.push(
            &volume
                .checksum(Tag::Xattr, key)
                .over(value)
                .value()
                .to_le_bytes(),
        );
        for piece in pieces(name.len() + value.len()) {
            let of_name = name.get(piece.start..).unwrap_or_default();
            let of_value =
                value.get(piece.start.saturating_sub(name.len())..piece.end - name.len());
            item.push(
                store([of_name, of_value.unwrap_or_default()])?
                    .encode()
                    .as_bytes(),
            );
        }
        Ok(item)
    }

    /// A copy of `item`.
    pub fn copy_of(item: &[u8]) -> Self {
        let mut copy = Self::EMPTY;
        copy.push(item);
        copy
    }

    fn push(&mut self, bytes: &[u8]) {
        copy_prefix(self.bytes.split_at_mut(self.len).1, bytes);
        self.len = self.bytes.len().min(self.len + bytes.len());
    }

    /// Makes the item point to `grain` for the piece at `index`.
    pub fn repoint(&mut self, index: usize, grain: Grain) {
        let pointer = self
            .bytes
            .get_mut(HEADER + CHECKSUM + POINTER * index..)
            .unwrap_or_default();
        copy_prefix(pointer, grain.encode().as_bytes());
    }

    /// The bytes.
    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.split_at(self.len).0
    }
}

/// An item, decoded.
#[derive(Clone, Copy)]
pub struct Xattr<'a> {
    /// Its key.
    pub key: u64,
    /// The size of its value.
    pub value_len: usize,
    name_len: usize,
    rest: &'a [u8],
    this: Structure,
}

impl<'a> Xattr<'a> {
    /// Decodes an item of `owner`.
    pub fn decode(item: &'a [u8], owner: InodeNo) -> Result<Self> {
        let this = Structure::Xattrs(owner);
        let (raw, rest) =
            Raw::read_from_prefix(item).map_err(|_| this.invalid("it is cut short"))?;
        let (name_len, value_len) = (raw.name_len.into(), raw.value_len.get() as usize);
        this.require(
            name_len >= XattrName::SHORTEST && value_len <= MAX_XATTR_VALUE,
            "it has an impossible size",
        )?;
        Ok(Self {
            key: raw.key.get(),
            value_len,
            name_len,
            rest,
            this,
        })
    }

    /// The grain of each piece of its record, with the bytes of the record that it holds.
    pub fn grains<'s>(
        &'s self,
        volume: &'s Volume,
    ) -> impl Iterator<Item = Result<(Grain, Range<usize>)>> + 's {
        let pointers = self
            .rest
            .get(CHECKSUM..)
            .unwrap_or_default()
            .chunks(POINTER);
        pieces(self.name_len + self.value_len)
            .zip(pointers)
            .map(move |(piece, pointer)| {
                let grain = Grain::decode(
                    Pointer::new(read_integer(pointer, POINTER)),
                    &volume.superblock,
                );
                let fits = |grain: &Grain| (piece.len() as u64..=BLOCK).contains(&grain.bytes());
                Ok((
                    grain
                        .filter(fits)
                        .ok_or(self.this.invalid("a pointer is impossible"))?,
                    piece,
                ))
            })
    }

    /// Fills `buffer` from byte `start` of its record.
    fn read(&self, view: &impl View, start: usize, buffer: &mut [u8]) -> Result {
        copy_prefix(buffer, self.rest.get(start..).unwrap_or_default());
        for found in self.grains(view.volume()) {
            let (grain, piece) = found?;
            let (from, to) = (piece.start.max(start), piece.end.min(start + buffer.len()));
            if let Some(part) = buffer
                .get_mut(from - start..to.saturating_sub(start))
                .filter(|part| !part.is_empty())
            {
                view.read(grain.address() + (from - piece.start) as u64, part)?;
            }
        }
        Ok(())
    }

    /// Reads its name into `buffer`. The key is the name's checksum.
    pub fn name<'b>(
        &self,
        view: &impl View,
        buffer: &'b mut [u8; MAX_NAME],
    ) -> Result<XattrName<'b>> {
        let bytes = buffer.split_at_mut(self.name_len).0;
        self.read(view, 0, bytes)?;
        let name = XattrName(bytes);
        (name.key(view.volume()) == self.key)
            .then_some(name)
            .ok_or(self.this.bad_checksum())
    }

    /// Reads its value into the start of `buffer`.
    pub fn value(&self, view: &impl View, buffer: &mut [u8]) -> Result {
        let value = buffer.get_mut(..self.value_len).ok_or(Error::OutOfRange)?;
        self.read(view, self.name_len, value)?;
        let checksum = || {
            view.volume()
                .checksum(Tag::Xattr, self.key)
                .over(value)
                .value()
        };
        let intact = self.name_len + self.value_len <= MAX_INLINE
            || u64::from(checksum()) == read_integer(self.rest, CHECKSUM);
        intact.then_some(()).ok_or(self.this.bad_checksum())
    }
}
