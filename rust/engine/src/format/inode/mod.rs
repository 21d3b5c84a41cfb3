// SPDX-License-Identifier: GPL-2.0

//! The inode, of 128 bytes. It names itself, and a freed slot is made invalid, so a live inode can
//! be told from old bytes without the translation table.

mod fields;
mod holder;
mod inline;
mod kind;
mod plain;

pub use fields::{DictionaryRole, Project};
pub use holder::Founder;
pub use inline::{Inline, InlineBytes, MAX_INLINE};
pub use kind::{FileKind, Flags};
pub use plain::PlainFile;

use super::checksum::Tag;
use super::grain::Pointer;
use super::mirror::verifier;
use super::node::ROOT_BYTES;
use super::packed::{copy_prefix, read_integer, Packed};
use super::volume::{read_checked, update_with_checksum};
use super::{Entries, Extents, InodeNo, InodeSlot, Root, Schema, Stage, Target, Timestamp};
use super::{
    Features, FileOffset, Level, Mirror, Owner, Policy, View, Volume, Xattrs, CHUNK, MAX_FILE_SIZE,
    SUB_BLOCK,
};
use crate::{Error, Result, Structure};
use fields::Fields;
use zerocopy::little_endian::{I64, U16, U32};
use zerocopy::{FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The most names that a file can have.
pub const MAX_LINKS: u16 = 65_000;
/// The bits of a mode that are not the file's kind.
pub const PERMISSION_BITS: u16 = 0o7777;

const TRIMMING: u8 = 1;
const RESHAPING: u8 = 2;
const UNPACKED: u8 = 4;
const PREALLOCATED: u8 = 8;
const RECODING: u8 = 16;
const HAS_FILE_END: u8 = 64;
const HAS_FIELDS: u8 = 128;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    checksum: U32,
    mode: U16,
    state: u8,
    flags: u8,
    number: Packed<5>,
    policy: u8,
    /// The level of the body's root in the low four bits, and of the attributes' root in the high.
    levels: u8,
    root_len: u8,
    size: Packed<6>,
    links: U16,
    modified: I64,
    changed: I64,
    accessed: I64,
    sub_blocks: Packed<5>,
    xattrs: Pointer,
    generation: U32,
    born: I64,
    uid: U32,
    gid: U32,
    body: [u8; ROOT_BYTES],
}
const _: () = assert!(size_of::<Raw>() == 128);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawDirectory {
    entries: [u8; Entries::ROOT_BYTES],
    parent: Packed<5>,
    subdirectories: Packed<5>,
}

/// What only a directory has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Directory {
    /// The tree of its entries.
    pub entries: Root,
    /// The directory that names it. The root is its own parent.
    pub parent: InodeNo,
    /// How many of its entries are directories.
    pub subdirectories: u64,
}

impl Directory {
    /// A directory in `parent` that has no entries.
    pub fn empty(parent: InodeNo) -> Self {
        Self {
            entries: Root::EMPTY,
            parent,
            subdirectories: 0,
        }
    }
}

/// The part of an inode that depends on its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// A regular file, with the root of its file map.
    Regular(Root),
    /// A directory.
    Directory(Directory),
    /// A symbolic link.
    Symlink(Target),
    /// A pipe, socket or device node.
    Special {
        /// Which kind of special file this is.
        kind: FileKind,
        /// The major number above the low 20 bits, and the minor in them.
        device: u32,
    },
}

/// An inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    /// Its number.
    pub number: InodeNo,
    /// Tells it from earlier files of the same number.
    pub generation: u32,
    /// The [`PERMISSION_BITS`] of its mode.
    pub permissions: u16,
    /// How many entries name it. The root counts as named once.
    pub links: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// See [`Project::id`].
    pub project: u32,
    /// See [`Project::is_inherited`].
    pub hands_on_project: bool,
    /// The bytes of a file or a symlink target, or of a directory's entries.
    pub size: u64,
    /// The space of all the inode's grains, in sub-blocks.
    pub sub_blocks: u64,
    /// When it was last read.
    pub accessed: Timestamp,
    /// When its contents last changed.
    pub modified: Timestamp,
    /// When it last changed in any way.
    pub changed: Timestamp,
    /// When it was made.
    pub born: Timestamp,
    /// Whether a truncation has yet to free the grains past `size`.
    pub trimming: bool,
    /// Whether a [`super::Reshape`] of it is unfinished.
    pub reshaping: bool,
    /// Whether the file's tail has a block of its own only for a mapping or a series of appends,
    /// and is to be packed again. In a file in chunks, some chunks may also be open or loose.
    pub unpacked: bool,
    /// Whether space was preallocated for it since it was last empty, so its tail is never packed.
    pub preallocated: bool,
    /// Whether the file's policy has changed, and some chunks may not follow it yet. A chunk with
    /// neither a descriptor nor checksums is stored plainly.
    pub recoding: bool,
    /// Whether it has a link although no entry names it: it is a [holder](Self::is_holder), or the
    /// top of an [unfinished snapshot](Self::is_unfinished_snapshot).
    pub is_nameless: bool,
    /// Its policy.
    pub policy: Policy,
    /// The level at which its chunks are compressed, if its policy asks for Zstandard.
    pub level: Level,
    /// Whether it uses a dictionary, or is one.
    pub role: DictionaryRole,
    /// Which of its contents lie in its body.
    pub inline: Inline,
    /// Its flags.
    pub flags: Flags,
    /// The tree of its extended attributes.
    pub xattrs: Root,
    /// Its kind and contents.
    pub body: Body,
}

impl Inode {
    /// An empty inode with one link that was made at the time `now`. It belongs to root, and nobody
    /// has any permission.
    #[inline(always)]
    pub fn new(number: InodeNo, generation: u32, body: Body, now: Timestamp) -> Self {
        Self {
            number,
            generation,
            permissions: 0,
            links: 1,
            uid: 0,
            gid: 0,
            project: 0,
            hands_on_project: false,
            size: 0,
            sub_blocks: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            trimming: false,
            reshaping: false,
            unpacked: false,
            preallocated: false,
            recoding: false,
            is_nameless: false,
            policy: Policy::default(),
            level: Level::DEFAULT,
            role: DictionaryRole::None,
            inline: Inline::NONE,
            flags: Flags::default(),
            xattrs: Root::EMPTY,
            body,
        }
    }

    /// Its kind.
    pub fn kind(&self) -> FileKind {
        match self.body {
            Body::Regular(_) => FileKind::Regular,
            Body::Directory(_) => FileKind::Directory,
            Body::Symlink(_) => FileKind::Symlink,
            Body::Special { kind, .. } => kind,
        }
    }

    /// Whom it counts against.
    pub fn owner(&self) -> Owner {
        Owner {
            uid: self.uid,
            gid: self.gid,
            project: self.project,
        }
    }

    /// Its project.
    pub fn project(&self) -> Project {
        Project {
            id: self.project,
            is_inherited: self.hands_on_project,
        }
    }

    /// The dictionary that it uses.
    #[inline(always)]
    pub fn dictionary(&self) -> Option<InodeNo> {
        match self.role {
            DictionaryRole::User(dictionary) => Some(dictionary),
            _ => None,
        }
    }

    /// The number of its users, if it is a dictionary.
    #[inline(always)]
    pub fn users(&self) -> Option<u64> {
        match self.role {
            DictionaryRole::Dictionary { users } => Some(users),
            _ => None,
        }
    }

    #[inline(always)]
    fn has_fields(&self) -> bool {
        self.project() != Project::default()
            || self.level != Level::DEFAULT
            || self.role != DictionaryRole::None
            || self.inline.frame_end != 0
            || self.is_nameless
    }

    fn fields(&self) -> Fields<'_> {
        Fields {
            project: self.project(),
            level: self.level,
            role: self.role,
            frame_end: self.frame_end(),
            is_nameless: self.is_nameless,
        }
    }

    /// The bytes that its extra fields and its inline bytes leave for the root of its body, or for
    /// a symlink's target.
    #[inline(always)]
    pub fn root_room(&self) -> usize {
        match self.has_fields() {
            true => self.root_room_beside(self.inline).unwrap_or(0),
            false => ROOT_BYTES.saturating_sub(self.inline.file_end.into()),
        }
    }

    /// The bytes of the body that the root and any inline bytes share.
    #[inline(always)]
    pub fn shared_room(&self) -> usize {
        match self.has_fields() {
            true => self.root_room_beside(Inline::NONE).unwrap_or(0),
            false => ROOT_BYTES,
        }
    }

    /// Whether it belongs in its lane's set of orphans.
    pub fn is_orphan(&self) -> bool {
        self.links == 0
            || !self.is_settled()
            || self.unpacked
            || self.recoding
            || self.is_unfinished_snapshot()
    }

    /// Whether no truncation or other long change of its map is under way.
    pub fn is_settled(&self) -> bool {
        !self.trimming && !self.reshaping
    }

    /// Notes a change of its contents at the time `now`.
    pub fn touch(&mut self, now: Timestamp) {
        (self.modified, self.changed) = (now, now);
    }

    /// Whether this is a regular file whose map can have chunk descriptors.
    pub fn is_chunked(&self) -> bool {
        (self.policy.wants_chunks() || self.recoding) && matches!(self.body, Body::Regular(_))
    }

    /// The offset at which the contents in the map can end. A chunk is stored whole, whatever the
    /// size.
    pub fn stored_end(&self) -> FileOffset {
        match self.is_chunked() {
            true => FileOffset(self.size_in_map()).round_up(CHUNK),
            false => FileOffset(self.size_in_map()),
        }
    }

    /// Reads inode `number` from `slot`.
    pub fn load(view: &impl View, slot: InodeSlot, number: InodeNo) -> Result<Self> {
        Self::load_or(view, slot, number, &|| None)
    }

    /// Reads inode `number` from `slot`. If the slot is damaged, it reads the sub-block at the
    /// address that `replica` gives.
    #[inline(always)]
    pub fn load_or(
        view: &impl View,
        slot: InodeSlot,
        number: InodeNo,
        replica: &dyn Fn() -> Option<u64>,
    ) -> Result<Self> {
        let (this, mut raw) = (Structure::Inode(number), Raw::new_zeroed());
        if let Err(error) =
            read_checked(view, Tag::Inode, slot.0.address(), raw.as_mut_bytes(), this)
        {
            raw.rescue(view, slot, number, replica, error)?;
        }
        this.require(raw.number.get() == number.0, "its slot holds another inode")?;
        let kind = FileKind::of_mode(raw.mode.get()).ok_or(this.invalid("unknown file type"))?;
        let features = view.volume().superblock.features;
        let mut extras = Extras::NONE;
        if raw.state & (HAS_FIELDS | HAS_FILE_END) != 0 {
            extras = raw.take_extras(kind, features, this)?;
        }
        let (project, room) = (extras.project, extras.room.into());
        let inode = Self {
            number,
            generation: raw.generation.get(),
            permissions: raw.mode.get() & PERMISSION_BITS,
            links: raw.links.get(),
            uid: raw.uid.get(),
            gid: raw.gid.get(),
            project: project.id,
            hands_on_project: project.is_inherited,
            size: raw.size.get(),
            sub_blocks: raw.sub_blocks.get(),
            accessed: Timestamp(raw.accessed.get()),
            modified: Timestamp(raw.modified.get()),
            changed: Timestamp(raw.changed.get()),
            born: Timestamp(raw.born.get()),
            trimming: raw.state & TRIMMING != 0,
            reshaping: raw.state & RESHAPING != 0,
            unpacked: raw.state & UNPACKED != 0,
            preallocated: raw.state & PREALLOCATED != 0,
            recoding: raw.state & RECODING != 0 && features.incompat & Features::CHUNKS != 0,
            is_nameless: extras.is_nameless,
            policy: match raw.policy {
                0 => Policy::default(),
                byte => Policy::decode(byte, features)
                    .unwrap_or_default()
                    .inherited(kind),
            },
            level: extras.level,
            role: extras.role,
            inline: extras.inline,
            flags: Flags(raw.flags & Flags::ALL),
            xattrs: Root::of_pointer::<Xattrs>(raw.levels >> 4, raw.xattrs)
                .ok_or(this.invalid("its extended attributes are too deep"))?,
            body: raw
                .decode_body(kind, room, view.volume())
                .ok_or(this.invalid("its contents are malformed"))?,
        };
        let max_links = if kind == FileKind::Directory {
            1
        } else {
            MAX_LINKS
        };
        this.require(inode.links <= max_links, "too many links")?;
        this.require(inode.size <= MAX_FILE_SIZE, "impossible size")?;
        this.require(
            inode.state() == 0 || kind == FileKind::Regular,
            "only a file has a map",
        )?;
        // Unknown bits are allowed only under an unknown feature, which forbids writing.
        let extended = raw.state & !(HAS_FIELDS | HAS_FILE_END) != inode.state()
            || raw.flags != inode.flags.0
            || raw.policy != inode.policy.encode();
        let allowed = features.unknown_read_only() != 0;
        this.require(
            !extended || allowed,
            "it uses a feature that the filesystem lacks",
        )?;
        Ok(inode)
    }

    fn state(&self) -> u8 {
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        bit(self.trimming, TRIMMING)
            | bit(self.reshaping, RESHAPING)
            | bit(self.unpacked, UNPACKED)
            | bit(self.preallocated, PREALLOCATED)
            | bit(self.recoding, RECODING)
    }

    /// Saves the inode in `slot`.
    pub fn save(&self, stage: &mut impl Stage, slot: InodeSlot) -> Result {
        let bytes: &mut [u8; size_of::<Raw>()] = &mut zerocopy::transmute!(self.encode());
        update_with_checksum(stage, Tag::Inode, slot.0.address(), bytes)
    }

    /// Saves the inode both in `slot` and in the sub-block at `replica`. Only the bytes that differ
    /// are staged, which also repairs a damaged copy.
    pub fn save_twice(&self, stage: &mut impl Stage, slot: InodeSlot, replica: u64) -> Result {
        let mut raw = self.encode();
        stage
            .volume()
            .checksum(Tag::Inode, slot.0.address())
            .add_checksum(raw.as_mut_bytes());
        let bytes: [u8; size_of::<Raw>()] = zerocopy::transmute!(raw);
        stage.update(slot.0.address(), &bytes)?;
        stage.update(replica, &bytes)
    }

    /// Stages the sound copy of inode `number` over the other if they differ, and says if they did.
    pub fn repair(
        stage: &mut impl Stage,
        slot: InodeSlot,
        replica: u64,
        number: InodeNo,
    ) -> Result<bool> {
        let mirror = slot.with_replica(replica);
        let verify = verifier(stage.volume(), Tag::Inode, mirror, Structure::Inode(number));
        mirror.repair(stage, Raw::new_zeroed().as_mut_bytes(), &verify)
    }

    #[inline(always)]
    fn encode(&self) -> Raw {
        let mut body = [0; ROOT_BYTES];
        let (root, mut state) = (self.body.encode(&mut body), self.state());
        if self.has_fields() {
            self.put_fields(&mut body);
            state |= HAS_FIELDS;
        }
        if self.inline.file_end != 0 {
            state |= HAS_FILE_END;
        }
        Raw {
            checksum: U32::ZERO,
            mode: self.kind().mode(self.permissions).into(),
            state,
            flags: self.flags.0 & Flags::ALL,
            number: Packed::new(self.number.0),
            policy: self.policy.encode(),
            levels: root.level | self.xattrs.level << 4,
            root_len: root.len,
            size: Packed::new(self.size),
            links: self.links.into(),
            modified: self.modified.0.into(),
            changed: self.changed.0.into(),
            accessed: self.accessed.0.into(),
            sub_blocks: Packed::new(self.sub_blocks),
            xattrs: self.xattrs.pointer::<Xattrs>(),
            generation: self.generation.into(),
            born: self.born.0.into(),
            uid: self.uid.into(),
            gid: self.gid.into(),
            body,
        }
    }

    /// Adds the extra fields to `body`, and moves the end of the file to lie before them.
    #[inline(never)]
    fn put_fields(&self, body: &mut [u8; ROOT_BYTES]) {
        let room = body.split_at_mut(self.kind().room()).0;
        let start = self.root_room().min(room.len());
        copy_prefix(room.split_at_mut(start).1, self.file_end());
        self.fields().encode(room);
    }

    /// Makes `slot` invalid, by clearing its checksum and mode.
    pub fn erase(stage: &mut impl Stage, slot: InodeSlot) -> Result {
        stage.stage(slot.0.address(), &[0; 8])
    }

    /// The number that `slot` holds, unverified. No change of an inode touches it, so it can be
    /// read without the inode's lock.
    pub fn number_in(view: &impl View, slot: InodeSlot) -> Result<InodeNo> {
        let mut number = [0; 5];
        view.read(
            slot.0.address() + core::mem::offset_of!(Raw, number) as u64,
            &mut number,
        )?;
        Ok(InodeNo(read_integer(&number, 5)))
    }

    /// Whether `slot` is as [`Self::erase`] leaves it.
    pub fn is_erased(view: &impl View, slot: InodeSlot) -> Result<bool> {
        let mut first = [0; 8];
        view.read(slot.0.address(), &mut first)?;
        Ok(first == [0; 8])
    }
}

impl FileKind {
    /// The bytes at the start of the body that the root and the extra fields share.
    fn room(self) -> usize {
        match self {
            Self::Directory => Entries::ROOT_BYTES,
            _ => ROOT_BYTES,
        }
    }
}

impl InodeSlot {
    fn with_replica(self, replica: u64) -> Mirror {
        Mirror {
            first: self.0.address(),
            second: replica,
        }
    }
}

/// What the body of an inode has besides its root.
struct Extras {
    project: Project,
    level: Level,
    role: DictionaryRole,
    inline: Inline,
    is_nameless: bool,
    /// The bytes that are left for the root.
    room: u8,
}

impl Extras {
    const NONE: Self = Self {
        project: Project {
            id: 0,
            is_inherited: false,
        },
        level: Level::DEFAULT,
        role: DictionaryRole::None,
        inline: Inline::NONE,
        is_nameless: false,
        room: ROOT_BYTES as u8,
    };
}

impl Raw {
    /// Fills `self` from the replica of inode `number`, or else returns the slot's `error`.
    #[cold]
    #[inline(never)]
    fn rescue(
        &mut self,
        view: &impl View,
        slot: InodeSlot,
        number: InodeNo,
        replica: &dyn Fn() -> Option<u64>,
        error: Error,
    ) -> Result {
        let mirror = slot.with_replica(replica().ok_or(error)?);
        let verify = verifier(view.volume(), Tag::Inode, mirror, Structure::Inode(number));
        mirror
            .read(view, Some(number), self.as_mut_bytes(), &verify)
            .map(drop)
    }

    /// The number of inline bytes at the end of the file.
    #[inline(always)]
    fn file_end(&self) -> u8 {
        match self.state & HAS_FILE_END {
            0 => 0,
            _ => (self.size.get() % SUB_BLOCK) as u8,
        }
    }

    /// Takes the extra fields out of the body of an inode of `kind`, and moves its inline bytes to
    /// the end of the body.
    #[inline(never)]
    fn take_extras(
        &mut self,
        kind: FileKind,
        features: Features,
        this: Structure,
    ) -> Result<Extras> {
        let (stored, malformed) = (self.body, this.invalid("its extra fields are malformed"));
        let (mut fields, mut taken) = (Fields::default(), 0);
        if self.state & HAS_FIELDS != 0 {
            (fields, taken) = Fields::decode(stored.split_at(kind.room()).0).ok_or(malformed)?;
            // Anything but the form that is written is allowed only under an unknown feature, which
            // forbids writing.
            this.require(
                fields.len() == taken || features.unknown_read_only() != 0,
                "it uses a feature that the filesystem lacks",
            )?;
        }
        let inline = Inline {
            file_end: self.file_end(),
            frame_end: fields.frame_end.len() as u8,
        };
        let is_possible = match (kind, fields.role) {
            (_, DictionaryRole::User(it)) if it.0 == self.number.get() => false,
            _ if fields.is_nameless && self.number.get() == InodeNo::ROOT.0 => false,
            (FileKind::Regular, DictionaryRole::Dictionary { .. }) => {
                self.links == 0 && !fields.is_nameless
            }
            (_, DictionaryRole::Dictionary { .. }) => false,
            (FileKind::Regular, _) => !fields.is_nameless || inline.file_end == 0,
            (FileKind::Directory, _) => inline == Inline::NONE,
            (_, role) => (inline, role, fields.level, fields.is_nameless) == Default::default(),
        };
        this.require(
            is_possible,
            "its kind cannot have its extra fields or inline bytes",
        )?;
        let end = kind.room().saturating_sub(taken);
        let room = end.checked_sub(inline.file_end.into()).filter(|_| {
            let is_marked = self.state & HAS_FILE_END != 0;
            is_marked == (inline.file_end != 0) && !(is_marked && inline.frame_end != 0)
        });
        let room = room.ok_or(this.invalid("its inline bytes are impossible"))?;
        if taken > 0 {
            self.body
                .get_mut(room..kind.room())
                .ok_or(malformed)?
                .fill(0);
            let file_end = stored.get(room..end).unwrap_or_default();
            for bytes in [file_end, fields.frame_end] {
                let start = ROOT_BYTES.saturating_sub(bytes.len());
                copy_prefix(self.body.split_at_mut(start).1, bytes);
            }
        }
        Ok(Extras {
            project: fields.project,
            level: fields.level,
            role: fields.role,
            inline,
            is_nameless: fields.is_nameless,
            room: room as u8,
        })
    }

    #[inline(always)]
    fn decode_body(&self, kind: FileKind, room: usize, volume: &Volume) -> Option<Body> {
        let (level, len) = (self.levels & 0xf, self.root_len);
        (usize::from(len) <= room).then_some(())?;
        Some(match kind {
            FileKind::Regular => Body::Regular(Root::within::<Extents>(level, len, self.body)?),
            FileKind::Directory => {
                let raw: RawDirectory = zerocopy::transmute!(self.body);
                Body::Directory(Directory {
                    entries: Root::within::<Entries>(level, len, self.body)?,
                    parent: Some(InodeNo(raw.parent.get())).filter(|parent| parent.is_valid())?,
                    subdirectories: raw.subdirectories.get(),
                })
            }
            FileKind::Symlink => {
                Body::Symlink(Target::decode(self.body, room, self.size.get(), volume)?)
            }
            kind => Body::Special {
                kind,
                device: read_integer(&self.body, 4) as u32,
            },
        })
    }
}

impl Body {
    /// Fills `body`, and returns the root that stands at its start.
    fn encode(&self, body: &mut [u8; ROOT_BYTES]) -> &Root {
        match self {
            Self::Regular(root) => {
                *body = root.bytes;
                return root;
            }
            Self::Directory(directory) => {
                let mut raw = RawDirectory {
                    entries: [0; Entries::ROOT_BYTES],
                    parent: Packed::new(directory.parent.0),
                    subdirectories: Packed::new(directory.subdirectories),
                };
                copy_prefix(&mut raw.entries, &directory.entries.bytes);
                *body = zerocopy::transmute!(raw);
                return &directory.entries;
            }
            Self::Symlink(target) => target.encode(body),
            Self::Special { device, .. } => copy_prefix(body, &device.to_le_bytes()),
        }
        &Root::EMPTY
    }
}
