// SPDX-License-Identifier: GPL-2.0

//! The nodes of the one kind of tree that file maps, directories and the inode translation table
//! are made of.
//!
//! A node is a header and a row of items in key order. At level 0 they are a [`Schema`]'s own.
//! Above, each is a key and a pointer to the child that holds the keys from there to the next
//! item's. The first item's key means nothing: its child starts where the node does. The root has
//! no header, and lies in the structure that owns the tree.

use super::checksum::Tag;
use super::grain::Pointer;
use super::mirror::DryRun;
use super::packed::{copy_prefix, read_integer, Packed};
use super::{Grain, InodeNo, Mirror, Stage, View, Volume, BLOCK};
use crate::{Error, Result, Structure};
use core::mem::MaybeUninit;
use core::ops::Range;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The most bytes in a node, with its header.
pub const MAX_NODE: usize = 1024;
/// The size past which a node is split, unless all its items have one key.
pub const SPLIT_NODE: usize = 512;
/// A mirrored node of which more bytes than this have changed is staged whole.
const MOST_PATCHED: usize = 64;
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
    /// The size past which a leaf is split. A change costs in proportion to it.
    const SPLIT_LEAF: usize = SPLIT_NODE;
    /// Whether users can add items without taking any other space.
    const HOLDS_NAMES: bool = false;
    /// Whether the root lies in an inode's body, and shares its room with what else is there.
    const IS_IN_BODY: bool = false;

    /// The size of the item that `bytes` start with, from its first few bytes.
    fn item_len(bytes: &[u8]) -> usize;

    /// Whether `bytes` end where an item does.
    fn is_whole(mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() {
            let Some(rest) = bytes.get(Self::item_len(bytes).max(1)..) else {
                return false;
            };
            bytes = rest;
        }
        true
    }

    /// The range of the item that holds byte `at` of `bytes`. An item must start at `from <= at`.
    fn item_around(bytes: &[u8], from: usize, at: usize) -> Range<usize> {
        let mut item = from..from;
        while item.end <= at {
            let len = Self::item_len(bytes.get(item.end..).unwrap_or_default());
            item = item.end..item.end.wrapping_add(len.max(1));
        }
        item
    }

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
        let len = if level == 0 {
            S::item_len(rest)
        } else {
            Child::len::<S>()
        };
        let item = rest.get(..len.max(1))?;
        let position = start..start + item.len();
        start = position.end;
        Some((position, item))
    })
}

fn is_whole<S: Schema>(bytes: &[u8], level: u8) -> bool {
    match level {
        0 => S::is_whole(bytes),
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
    /// The size of an item above level 0.
    pub const fn len<S: Schema>() -> usize {
        S::KEY_BYTES + POINTER
    }

    /// The key of `item`.
    pub fn key_of<S: Schema>(item: &[u8]) -> u64 {
        read_integer(item, S::KEY_BYTES)
    }

    /// Decodes the item at byte `at` of `bytes`, in the tree of `owner`.
    #[inline(always)]
    pub fn decode<S: Schema>(
        bytes: &[u8],
        at: usize,
        owner: InodeNo,
        volume: &Volume,
    ) -> Result<Self> {
        let item = bytes.get(at..).unwrap_or_default();
        let pointer = item
            .get(S::KEY_BYTES..)
            .and_then(|rest| Pointer::read_from_prefix(rest).ok());
        let grain = pointer
            .and_then(|(pointer, _)| Grain::decode(pointer, &volume.superblock))
            .filter(|grain| grain.bytes() <= BLOCK)
            .ok_or_else(|| S::structure(owner).invalid("a pointer to a node is impossible"))?;
        Ok(Self {
            key: Self::key_of::<S>(item),
            grain,
        })
    }

    /// Puts this item in place of the bytes at `range` of `node`.
    pub fn splice_into<S: Schema>(self, node: &mut Node, range: Range<usize>) -> Result {
        let key = self.key.to_le_bytes();
        node.splice(
            range,
            &[key.split_at(S::KEY_BYTES).0, self.grain.encode().as_bytes()],
        )
    }
}

/// The top of a tree. The bytes after its items are its owner's: a file keeps its inline bytes
/// there.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Root {
    pub(super) level: u8,
    pub(super) len: u8,
    pub(super) bytes: [u8; ROOT_BYTES],
}

impl PartialEq for Root {
    fn eq(&self, other: &Self) -> bool {
        self.level == other.level && self.items() == other.items()
    }
}

impl Root {
    /// A tree without items.
    pub const EMPTY: Self = Self {
        level: 0,
        len: 0,
        bytes: [0; ROOT_BYTES],
    };

    /// A root of the items in `bytes`, if they are whole and fit.
    pub fn new<S: Schema>(level: u8, bytes: &[u8]) -> Option<Self> {
        let mut root = Self {
            level,
            len: bytes.len() as u8,
            ..Self::EMPTY
        };
        copy_prefix(&mut root.bytes, bytes);
        (bytes.len() <= S::ROOT_BYTES && level <= MAX_LEVEL && is_whole::<S>(bytes, level))
            .then_some(root)
    }

    /// Like [`Self::new`], for the first `len` of `bytes`. The other bytes are kept unchecked.
    #[inline(always)]
    pub(super) fn within<S: Schema>(level: u8, len: u8, bytes: [u8; ROOT_BYTES]) -> Option<Self> {
        let items = bytes
            .get(..len.into())
            .filter(|items| items.len() <= S::ROOT_BYTES)?;
        (level <= MAX_LEVEL && is_whole::<S>(items, level)).then_some(Self { level, len, bytes })
    }

    /// The root of a tree whose owner has room for one pointer only. Level 0 is for an empty tree.
    pub(super) fn of_pointer<S: Schema>(level: u8, pointer: Pointer) -> Option<Self> {
        if level == 0 {
            return Some(Self::EMPTY);
        }
        let mut root = Self {
            level,
            len: Child::len::<S>() as u8,
            ..Self::EMPTY
        };
        copy_prefix(root.bytes.split_at_mut(S::KEY_BYTES).1, pointer.as_bytes());
        (level <= MAX_LEVEL).then_some(root)
    }

    /// The one pointer of a root that has the form that [`Self::of_pointer`] gives.
    pub(super) fn pointer<S: Schema>(&self) -> Pointer {
        Pointer::new(read_integer(self.bytes.split_at(S::KEY_BYTES).1, POINTER))
    }

    /// Takes the level and the items of `other`, and keeps the bytes that neither has items in.
    pub fn replace_items(&mut self, other: &Self) {
        // Past its items, a root that has been made from items has only zeros.
        let len = usize::from(self.len.max(other.len)).min(ROOT_BYTES);
        copy_prefix(&mut self.bytes, other.bytes.split_at(len).0);
        (self.level, self.len) = (other.level, other.len);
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
    /// The node's size in bytes, including the header.
    len: usize,
    bytes: [u8; MAX_NODE],
    /// The bytes that may have changed since the node was loaded. The range can pass its end.
    changed: Range<usize>,
}

/// Memory for a node that is only read.
pub type NodeRoom = MaybeUninit<[u8; MAX_NODE]>;

/// The header of the node that was read from `grain`, and the bytes that its checksum covers.
#[inline(always)]
fn verify_checksum<'s>(
    stored: &'s [u8],
    volume: &Volume,
    grain: Grain,
    this: Structure,
) -> Result<(RawHeader, &'s [u8])> {
    let (header, _) = RawHeader::read_from_prefix(stored).map_err(|_| this.bad_checksum())?;
    let checksummed = stored
        .get(..HEADER + usize::from(header.len.get()))
        .ok_or(this.bad_checksum())?;
    volume
        .checksum(Tag::Node, grain.address())
        .verify(checksummed, this)
        .map(|()| (header, checksummed))
}

/// Runs [`Mirror::repair`] on the node in `grain`, if that is mirrored.
fn repair_with(
    stage: &mut impl Stage,
    grain: Grain,
    verify: &dyn Fn(&[u8]) -> Result<usize>,
) -> Result<bool> {
    let (Some(mirror), mut room) = (grain.mirror(), [0; MAX_NODE]) else {
        return Ok(false);
    };
    mirror.repair(
        stage,
        room.split_at_mut((grain.bytes() as usize).min(MAX_NODE)).0,
        verify,
    )
}

/// Reads either copy of the node in `grain` into `stored`, which has the size of the grain. Returns
/// the length of its items. See [`verify`].
#[cold]
#[inline(never)]
fn read_mirrored<S: Schema>(
    stored: &mut [u8],
    view: &impl View,
    (grain, mirror): (Grain, Mirror),
    owner: InodeNo,
    level: u8,
) -> Result<usize> {
    let verify =
        |bytes: &[u8]| verify::<S>(bytes, view.volume(), grain, owner, level).map(<[u8]>::len);
    mirror.read(view, Some(owner), stored, &verify)
}

/// The length of the items of the node in `grain`, whose first copy has been `read` into `stored`.
/// If that copy is damaged, it reads the second, if there is one.
#[inline(always)]
fn verify_either<S: Schema>(
    (stored, read): (&mut [u8], Result),
    view: &impl View,
    grain: Grain,
    owner: InodeNo,
    level: u8,
) -> Result<usize> {
    let first = read.and_then(|()| verify::<S>(stored, view.volume(), grain, owner, level));
    match (first.map(<[u8]>::len), grain.mirror()) {
        (Err(_), Some(mirror)) => read_mirrored::<S>(stored, view, (grain, mirror), owner, level),
        (outcome, _) => outcome,
    }
}

/// The items of the node that was read from `grain`, which must be at `level` in the tree of
/// `owner`.
#[inline(always)]
fn verify<'s, S: Schema>(
    stored: &'s [u8],
    volume: &Volume,
    grain: Grain,
    owner: InodeNo,
    level: u8,
) -> Result<&'s [u8]> {
    let this = S::structure(owner);
    let (header, checksummed) = verify_checksum(stored, volume, grain, this)?;
    let expected = header.owner.get() == owner.0 && header.kind == S::ID << 4 | level;
    this.require(expected, "a node belongs elsewhere")?;
    let items = checksummed.split_at(HEADER).1;
    let whole = !items.is_empty() && is_whole::<S>(items, level);
    this.require(whole, "a node is empty or ends inside an item")
        .map(|()| items)
}

impl Node {
    /// A leaf without items.
    pub const EMPTY: Self = Self {
        level: 0,
        len: HEADER,
        bytes: [0; MAX_NODE],
        changed: 0..0,
    };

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
        (self.level, self.len, self.changed) = (level, HEADER, 0..MAX_NODE);
        self.splice(0..0, &[items])
    }

    /// Replaces the bytes at `range` of its items with `parts`.
    #[inline(always)]
    pub fn splice(&mut self, range: Range<usize>, parts: &[&[u8]]) -> Result {
        let mut room = self.resize(range, parts.iter().map(|part| part.len()).sum())?;
        for part in parts {
            let (this, rest) = room.split_at_mut(part.len());
            this.copy_from_slice(part);
            room = rest;
        }
        Ok(())
    }

    /// Resizes `range` of the node's items to `len` bytes, and returns those bytes to be filled.
    #[inline(never)]
    fn resize(&mut self, range: Range<usize>, len: usize) -> Result<&mut [u8]> {
        let (at, end) = (HEADER + range.start, HEADER + range.end);
        if at > end || end > self.len {
            return Err(Error::Invalid("an edit lies outside its node"));
        }
        let (new_end, new_len) = (at + len, at + len + (self.len - end));
        if new_len > MAX_NODE {
            return Err(Error::NoSpace);
        }
        if new_end != end {
            self.bytes.copy_within(end..self.len, new_end);
        }
        let until = if new_end == end { end } else { MAX_NODE };
        self.changed = match self.is_changed() {
            true => self.changed.start.min(at)..self.changed.end.max(until),
            false => at..until,
        };
        self.len = new_len;
        self.bytes.get_mut(at..new_end).ok_or(Error::NoSpace)
    }

    /// Whether it has been edited since it was loaded or saved, or made a copy of a root.
    pub fn is_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Makes this node a copy of `root`.
    pub fn assign_root(&mut self, root: &Root) {
        copy_prefix(self.bytes.split_at_mut(HEADER).1, &root.bytes);
        (self.level, self.len, self.changed) = (root.level, HEADER + root.items().len(), 0..0);
    }

    /// Like [`Self::load`], at whichever level the node is.
    #[inline(never)]
    pub fn load_any<S: Schema>(
        &mut self,
        view: &impl View,
        grain: Grain,
        owner: InodeNo,
    ) -> Result {
        let mut load = |address| {
            let mut header = RawHeader::new_zeroed();
            view.read(address, header.as_mut_bytes())?;
            self.load::<S>(view, grain, owner, header.kind & 0xf)
        };
        load(grain.address()).or_else(|error| load(grain.mirror().ok_or(error)?.second))
    }

    /// Whether `grain` is mirrored, and the copies of its node differ.
    #[inline(never)]
    pub fn copies_differ(view: &impl View, grain: Grain, this: Structure) -> Result<bool> {
        let verify = |bytes: &[u8]| {
            verify_checksum(bytes, view.volume(), grain, this).map(|(_, it)| it.len())
        };
        repair_with(&mut DryRun(view), grain, &verify)
    }

    /// If the copies of the node in `grain` differ, stages the sound one over the other.
    #[inline(never)]
    pub fn repair<S: Schema>(
        stage: &mut impl Stage,
        volume: &Volume,
        grain: Grain,
        (owner, level): (InodeNo, u8),
    ) -> Result {
        let verify =
            |bytes: &[u8]| Ok(HEADER + verify::<S>(bytes, volume, grain, owner, level)?.len());
        repair_with(stage, grain, &verify).map(drop)
    }

    /// Reads the node in `grain`, which must be at `level` in the tree of `owner`.
    pub fn load<S: Schema>(
        &mut self,
        view: &impl View,
        grain: Grain,
        owner: InodeNo,
        level: u8,
    ) -> Result {
        (self.level, self.len, self.changed) = (level, HEADER, 0..0);
        let stored = self
            .bytes
            .split_at_mut((grain.bytes() as usize).min(MAX_NODE))
            .0;
        let read = view.read(grain.address(), stored);
        self.len += verify_either::<S>((stored, read), view, grain, owner, level)?;
        Ok(())
    }

    /// Like [`Self::load`], for reading only. Returns the items.
    #[inline(always)]
    pub fn fetch<'r, S: Schema>(
        room: &'r mut NodeRoom,
        view: &impl View,
        grain: Grain,
        owner: InodeNo,
        level: u8,
    ) -> Result<&'r [u8]> {
        let (stored, read) = view.fetch_or_keep(grain.address(), grain.bytes() as usize, room);
        let len = verify_either::<S>((stored, read), view, grain, owner, level)?;
        stored.get(HEADER..HEADER + len).ok_or(Error::OutOfRange)
    }

    /// Stages what has changed since it was loaded from `grain`. A mirrored node is staged whole if
    /// much of it has changed, or if the transaction `is_wide`.
    pub fn save<S: Schema>(
        &mut self,
        stage: &mut impl Stage,
        grain: Grain,
        owner: InodeNo,
        is_wide: bool,
    ) -> Result {
        let (Range { start, end }, len) = (core::mem::take(&mut self.changed), self.len);
        let words = self.add_checksum::<S>(stage.volume(), grain, owner);
        let is_resized = end == MAX_NODE;
        let Some(mirror) = grain.mirror() else {
            let changed = start..end.min(len).max(HEADER);
            return Self::stage_changes(stage, grain.address(), words, (is_resized, changed));
        };
        // The two copies are compared in whole words.
        let changed = start..end.min(words.len()).max(HEADER);
        if is_wide || changed.len() > MOST_PATCHED {
            return self.save_mirrored(stage, grain, mirror);
        }
        Self::stage_changes(stage, mirror.first, words, (is_resized, changed.clone()))?;
        Self::stage_changes(stage, mirror.second, words, (is_resized, changed))
    }

    /// Stages the header and one range of a node's `words`, in the copy at `address`. Unless the
    /// node `is_resized`, only the checksum of its header has changed.
    #[inline(always)]
    fn stage_changes(
        stage: &mut impl Stage,
        address: u64,
        words: &[u8],
        (is_resized, Range { start, end }): (bool, Range<usize>),
    ) -> Result {
        let part = |range| words.get(range).unwrap_or_default();
        // A second patch costs its entry, so it must leave out more than that.
        if start <= HEADER + 8 {
            return stage.stage(address, part(0..end));
        }
        match is_resized {
            true => stage.stage(address, part(0..HEADER)),
            false => stage.stage(address, part(0..size_of::<U32>())),
        }?;
        stage.stage(address + start as u64, part(start..end))
    }

    /// Stages all of `grain` in both copies. This repairs a damaged copy, and later changes take no
    /// more of the log.
    #[cold]
    #[inline(never)]
    fn save_mirrored(&mut self, stage: &mut impl Stage, grain: Grain, mirror: Mirror) -> Result {
        let whole = self
            .bytes
            .split_at_mut((grain.bytes() as usize).min(MAX_NODE))
            .0;
        whole.get_mut(self.len..).unwrap_or_default().fill(0);
        mirror.stage(stage, whole)
    }

    /// Fills in the header and checksum for `grain`, and returns the node's bytes in whole words.
    pub fn add_checksum<S: Schema>(
        &mut self,
        volume: &Volume,
        grain: Grain,
        owner: InodeNo,
    ) -> &[u8] {
        let header = RawHeader {
            checksum: U32::ZERO,
            owner: Packed::new(owner.0),
            kind: S::ID << 4 | self.level,
            len: (self.items().len() as u16).into(),
        };
        copy_prefix(&mut self.bytes, header.as_bytes());
        if let Some(padding) = self.bytes.get_mut(self.len..) {
            match padding.first_chunk_mut() {
                Some(word) => *word = [0; 8],
                None => padding.fill(0),
            }
        }
        volume
            .checksum(Tag::Node, grain.address())
            .add_checksum(self.bytes.split_at_mut(self.len).0);
        self.bytes.split_at(self.len.next_multiple_of(8)).0
    }
}
