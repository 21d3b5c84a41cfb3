// SPDX-License-Identifier: GPL-2.0

//! The nodes of the one kind of tree that file maps, directories and the inode translation table
//! are made of.
//!
//! A node is a header and a row of items in key order. At level 0 they are a [`Schema`]'s own. Above,
//! each is a key and a pointer to the child that holds the keys from there to the next item's. The
//! first item's key means nothing: its child starts where the node does. The root has no header,
//! and lies in the structure that owns the tree.

use super::checksum::Tag;
use super::grain::Pointer;
use super::packed::{copy_prefix, read_integer, Packed};
use super::{Grain, InodeNo, View, Volume};
use crate::{Error, Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The most bytes in a node, with its header.
pub const MAX_NODE: usize = 1024;
/// The size past which a node is split, unless all its items have one key.
pub const SPLIT_NODE: usize = 512;
/// The highest level of a root.
pub const MAX_LEVEL: u8 = 12;

pub(super) const ROOT_BYTES: usize = 48;
const HEADER: usize = size_of::<RawHeader>();
const POINTER: usize = size_of::<Pointer>();

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    checksum: U32,
    owner: Packed<5>,
    /// The schema in the high half, the level in the low.
    kind: u8,
    len: U16,
}
const _: () = assert!(size_of::<RawHeader>() == 12);

/// What the items of one kind of tree are.
pub trait Schema {
    /// The number that marks its nodes.
    const ID: u8;
    /// The width of a key in the levels above 0.
    const KEY_BYTES: usize;
    /// The room for items in the root.
    const ROOT_BYTES: usize;

    /// The size of the item that `bytes` start with, from its first few bytes.
    fn item_len(bytes: &[u8]) -> usize;

    /// The key of `item`.
    fn key(item: &[u8], _volume: &Volume) -> u64 {
        read_integer(item, Self::KEY_BYTES)
    }

    /// The name, in an error, of the tree of `owner`.
    fn structure(owner: InodeNo) -> Structure;
}

/// Splits the bytes of a node at `level` into items, each with its position.
pub fn items<S: Schema>(
    bytes: &[u8],
    level: u8,
) -> impl Iterator<Item = (Range<usize>, &[u8])> + Clone {
    let mut start = 0;
    core::iter::from_fn(move || {
        let rest = bytes.get(start..)?;
        let len = if level == 0 { S::item_len(rest) } else { Child::len::<S>() };
        let item = rest.get(..len.max(1))?;
        let position = start..start + item.len();
        start = position.end;
        Some((position, item))
    })
}

fn is_whole<S: Schema>(bytes: &[u8], level: u8) -> bool {
    match level {
        0 => items::<S>(bytes, 0).last().map_or(0, |(at, _)| at.end) == bytes.len(),
        _ => !bytes.is_empty() && bytes.len() % Child::len::<S>() == 0,
    }
}

/// An item above level 0.
#[derive(Clone, Copy, Debug)]
pub struct Child {
    /// The least key that the child may hold.
    pub key: u64,
    /// The child.
    pub grain: Grain,
}

impl Child {
    /// The size of such an item.
    pub const fn len<S: Schema>() -> usize {
        S::KEY_BYTES + POINTER
    }

    /// The key of `item`.
    pub fn key_of<S: Schema>(item: &[u8]) -> u64 {
        read_integer(item, S::KEY_BYTES)
    }

    /// Decodes the item at byte `at` of `bytes`, in the tree of `owner`.
    pub fn decode<S: Schema>(
        bytes: &[u8],
        at: usize,
        owner: InodeNo,
        volume: &Volume,
    ) -> Result<Self> {
        let item = bytes.get(at..).unwrap_or_default();
        let pointer =
            item.get(S::KEY_BYTES..).and_then(|rest| Pointer::read_from_prefix(rest).ok());
        let grain = pointer
            .and_then(|(pointer, _)| Grain::decode(pointer, &volume.superblock))
            .filter(|grain| grain.blocks().count == 1)
            .ok_or_else(|| S::structure(owner).invalid("a pointer to a node is impossible"))?;
        Ok(Self { key: Self::key_of::<S>(item), grain })
    }

    /// Puts this item in place of the bytes at `range` of `node`.
    pub fn splice_into<S: Schema>(self, node: &mut Node, range: Range<usize>) -> Result {
        let key = self.key.to_le_bytes();
        node.splice(range, &[key.split_at(S::KEY_BYTES).0, self.grain.encode().as_bytes()])
    }
}

/// The top of a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root {
    pub(super) level: u8,
    pub(super) len: u8,
    pub(super) bytes: [u8; ROOT_BYTES],
}

impl Root {
    /// A tree without items.
    pub const EMPTY: Self = Self { level: 0, len: 0, bytes: [0; ROOT_BYTES] };

    /// A root of the items in `bytes`, if they are whole and fit.
    pub fn new<S: Schema>(level: u8, bytes: &[u8]) -> Option<Self> {
        let mut root = Self { level, len: bytes.len() as u8, ..Self::EMPTY };
        copy_prefix(&mut root.bytes, bytes);
        (bytes.len() <= S::ROOT_BYTES && level <= MAX_LEVEL && is_whole::<S>(bytes, level))
            .then_some(root)
    }

    /// The root of a tree whose owner has room for one pointer only. Level 0 is for an empty tree.
    pub(super) fn of_pointer<S: Schema>(level: u8, pointer: Pointer) -> Option<Self> {
        let mut item = [0; 8 + POINTER];
        copy_prefix(item.split_at_mut(S::KEY_BYTES).1, pointer.as_bytes());
        Self::new::<S>(level, item.split_at(if level == 0 { 0 } else { Child::len::<S>() }).0)
    }

    /// The pointer of what [`Self::of_pointer`] gives.
    pub(super) fn pointer<S: Schema>(&self) -> Pointer {
        Pointer::new(read_integer(self.bytes.split_at(S::KEY_BYTES).1, POINTER))
    }

    /// The number of levels below it.
    pub fn level(&self) -> u8 {
        self.level
    }

    /// Its items.
    pub fn items(&self) -> &[u8] {
        self.bytes.get(..self.len.into()).unwrap_or_default()
    }

    /// Whether the tree has no items.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}

/// A node in memory. It is large for a kernel stack, so it is filled in place, never returned.
pub struct Node {
    level: u8,
    /// With the header.
    len: usize,
    bytes: [u8; MAX_NODE],
}

impl Node {
    /// A leaf without items.
    pub const EMPTY: Self = Self { level: 0, len: HEADER, bytes: [0; MAX_NODE] };

    /// The number of levels below it.
    pub fn level(&self) -> u8 {
        self.level
    }

    /// Its items.
    pub fn items(&self) -> &[u8] {
        self.bytes.get(HEADER..self.len).unwrap_or_default()
    }

    /// Its size with the header.
    pub fn size(&self) -> usize {
        self.len
    }

    /// Replaces its level and items.
    pub fn assign(&mut self, level: u8, items: &[u8]) -> Result {
        (self.level, self.len) = (level, HEADER);
        self.splice(0..0, &[items])
    }

    /// Replaces the bytes at `range` of its items with `parts`.
    pub fn splice(&mut self, range: Range<usize>, parts: &[&[u8]]) -> Result {
        let (mut at, end) = (HEADER + range.start, HEADER + range.end);
        if at > end || end > self.len {
            return Err(Error::Invalid("an edit lies outside its node"));
        }
        let new_end = at + parts.iter().map(|part| part.len()).sum::<usize>();
        let new_len = new_end + (self.len - end);
        if new_len > MAX_NODE {
            return Err(Error::NoSpace);
        }
        self.bytes.copy_within(end..self.len, new_end);
        self.len = new_len;
        for part in parts {
            copy_prefix(self.bytes.split_at_mut(at).1, part);
            at += part.len();
        }
        Ok(())
    }

    /// The level that a node in `grain` claims, unverified.
    pub fn level_in(view: &impl View, grain: Grain) -> Result<u8> {
        let mut header = RawHeader::new_zeroed();
        view.read(grain.address(), header.as_mut_bytes())?;
        Ok(header.kind & 0xf)
    }

    /// Reads the node in `grain`, which must be at `level` in the tree of `owner`.
    pub fn load<S: Schema>(
        &mut self,
        view: &impl View,
        grain: Grain,
        owner: InodeNo,
        level: u8,
    ) -> Result {
        let this = S::structure(owner);
        (self.level, self.len) = (level, HEADER);
        let stored = self.bytes.split_at_mut((grain.bytes() as usize).min(MAX_NODE)).0;
        view.read(grain.address(), stored)?;
        let (header, _) = RawHeader::read_from_prefix(stored).map_err(|_| this.bad_checksum())?;
        let sealed =
            stored.get(..HEADER + usize::from(header.len.get())).ok_or(this.bad_checksum())?;
        view.volume().checksum(Tag::Node, grain.address()).verify(sealed, this)?;
        self.len = sealed.len();
        let expected = header.owner.get() == owner.0 && header.kind == S::ID << 4 | level;
        this.require(expected, "a node belongs elsewhere")?;
        let whole = self.len > HEADER && is_whole::<S>(self.items(), level);
        this.require(whole, "a node is empty or ends inside an item")
    }

    /// Its bytes as they must stand in `grain`, in whole words.
    pub fn seal<S: Schema>(&mut self, volume: &Volume, grain: Grain, owner: InodeNo) -> &[u8] {
        let header = RawHeader {
            checksum: U32::ZERO,
            owner: Packed::new(owner.0),
            kind: S::ID << 4 | self.level,
            len: (self.items().len() as u16).into(),
        };
        let words = self.bytes.split_at_mut(self.len.next_multiple_of(8)).0;
        let (sealed, padding) = words.split_at_mut(self.len);
        copy_prefix(sealed, header.as_bytes());
        padding.fill(0);
        volume.checksum(Tag::Node, grain.address()).seal(sealed);
        words
    }
}
