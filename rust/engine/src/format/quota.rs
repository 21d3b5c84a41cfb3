// SPDX-License-Identifier: GPL-2.0

//! The quota table: a list of blocks, whose root follows the primary superblock.
//!
//! Usage is kept for each **account**, which is one combination of a user, a group and a project,
//! so a change of a file updates one record and not three. An account has a **cell** for each
//! journal lane, which only that lane's transactions change. Its usage is the sum of its cells.
//!
//! A slot or a cell of all zeros is empty, so a new block needs only its header.

use super::checksum::Tag;
use super::packed::Packed;
use super::volume::{load_checked, save_with_checksum};
use super::{BlockNo, Blocks, LaneNo, Stage, View, BLOCK, SUB_BLOCK};
use crate::{Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::{I64, U32, U64};
use zerocopy_derive::*;

const THIS: Structure = Structure::QuotaTable;
const FIRST_SLOT: u64 = 64;
/// The bits of an `i64` that a cell does not store.
const SPARE_BITS: u32 = 16;

/// What a quota applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QuotaKind {
    /// The files of one user.
    User,
    /// The files of one group.
    Group,
    /// The files of one project.
    Project,
}

impl QuotaKind {
    /// Every kind, in the order of the numbers that the format and `quotactl` use.
    pub const ALL: [Self; 3] = [Self::User, Self::Group, Self::Project];
}

/// The user, the group and the project that a file counts against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
    pub project: u32,
}

impl Owner {
    /// Each kind of quota, with the id that this owner has for it.
    pub fn ids(self) -> [(QuotaKind, u32); 3] {
        [
            (QuotaKind::User, self.uid),
            (QuotaKind::Group, self.gid),
            (QuotaKind::Project, self.project),
        ]
    }
}

/// What some files take, or a change of that. Sums wrap around, because a cell holds only what its
/// own lane has added and removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The sub-blocks in all grains of the files, on either device.
    pub sub_blocks: i64,
    /// The number of files.
    pub inodes: i64,
}

impl Usage {
    /// The usage of one file whose grains have `sub_blocks`.
    pub fn of_file(sub_blocks: u64) -> Self {
        Self {
            sub_blocks: sub_blocks as i64,
            inodes: 1,
        }
    }

    /// The sum with `other`.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self {
            sub_blocks: self.sub_blocks.wrapping_add(other.sub_blocks),
            inodes: self.inodes.wrapping_add(other.inodes),
        }
    }

    /// The change that undoes this one.
    #[must_use]
    pub fn negated(self) -> Self {
        Self {
            sub_blocks: self.sub_blocks.wrapping_neg(),
            inodes: self.inodes.wrapping_neg(),
        }
    }

    /// The value that a sum of cells stands for, which wraps around at the width of a cell.
    #[must_use]
    pub fn of_cells(self) -> Self {
        Self {
            sub_blocks: self.sub_blocks << SPARE_BITS >> SPARE_BITS,
            inodes: self.inodes << SPARE_BITS >> SPARE_BITS,
        }
    }

    /// The bytes and the files, in the order of [`Limits::each`].
    pub fn amounts(self) -> [u64; 2] {
        let [sub_blocks, inodes] = [self.sub_blocks, self.inodes].map(|it| it.max(0) as u64);
        [sub_blocks.saturating_mul(SUB_BLOCK), inodes]
    }
}

/// The limits on one resource. A limit of 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limit {
    /// Usage may stay above this for the grace time.
    pub soft: u64,
    /// Usage may never pass this.
    pub hard: u64,
    /// When the grace time ends, in seconds since 1970, or 0 if it is not running.
    pub deadline: i64,
}

/// The limits of one user, group or project.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// The limits on space, in bytes.
    pub space: Limit,
    /// The limits on the number of files.
    pub inodes: Limit,
}

impl Limits {
    /// The limits on space, and then those on files.
    pub fn each(&mut self) -> [&mut Limit; 2] {
        [&mut self.space, &mut self.inodes]
    }
}

/// For how many seconds usage may stay above a soft limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Grace {
    pub space: u32,
    pub inodes: u32,
}

impl Default for Grace {
    /// A week, as on ext4 and XFS.
    fn default() -> Self {
        const WEEK: u32 = 7 * 24 * 60 * 60;
        Self {
            space: WEEK,
            inodes: WEEK,
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawRoot {
    checksum: U32,
    first: U32,
    is_counted: U32,
    grace: [[U32; 2]; 3],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    checksum: U32,
    next: U32,
    contents: U32,
    reserved: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawAccount {
    checksum: U32,
    ids: [U32; 3],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawCell {
    checksum: U32,
    sub_blocks: Packed<6>,
    inodes: Packed<6>,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawLimit {
    soft: U64,
    hard: U64,
    deadline: I64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawLimits {
    checksum: U32,
    kind: U32,
    id: U32,
    reserved: U32,
    limits: [RawLimit; 2],
}

const _: () = assert!(size_of::<RawAccount>() == 16 && size_of::<RawCell>() == 16);
const _: () = assert!(size_of::<RawLimits>() == 64);

/// Reads and verifies the record at `address`, unless it is all zeros.
fn load_unless_empty<T: zerocopy::FromBytes + zerocopy::IntoBytes + zerocopy::Immutable>(
    view: &impl View,
    tag: Tag,
    address: u64,
) -> Result<Option<T>> {
    let mut raw = T::new_zeroed();
    view.read(address, raw.as_mut_bytes())?;
    if raw.as_bytes().iter().all(|&byte| byte == 0) {
        return Ok(None);
    }
    let checksum = view.volume().checksum(tag, address);
    checksum.verify(raw.as_bytes(), THIS).map(|()| Some(raw))
}

/// Decodes the number of a block of the table, where 0 stands for none.
fn decode_block(view: &impl View, number: U32) -> Result<Option<BlockNo>> {
    let block = Some(BlockNo(number.get())).filter(|block| block.0 != 0);
    let is_possible = |block| view.volume().superblock.is_allocatable(Blocks::one(block));
    THIS.require(block.is_none_or(is_possible), "a block is impossible")?;
    Ok(block)
}

/// The root of the quota table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QuotaRoot {
    /// The first block of the list.
    pub first: Option<BlockNo>,
    /// Whether the cells hold the usage. If not, nothing updates them until the files are counted.
    pub is_counted: bool,
    /// The grace times of each kind of quota.
    pub grace: [Grace; 3],
}

impl QuotaRoot {
    /// Where the root is.
    pub const PLACE: Range<u64> = 704..704 + size_of::<RawRoot>() as u64;

    /// Reads the root.
    pub fn load(view: &impl View) -> Result<Self> {
        let raw: RawRoot = load_checked(view, Tag::QuotaRoot, Self::PLACE.start, THIS)?;
        Ok(Self {
            first: decode_block(view, raw.first)?,
            is_counted: raw.is_counted.get() != 0,
            grace: raw.grace.map(|[space, inodes]| Grace {
                space: space.get(),
                inodes: inodes.get(),
            }),
        })
    }

    /// Saves the root.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        let raw = RawRoot {
            checksum: U32::ZERO,
            first: self.first.map_or(0, |block| block.0).into(),
            is_counted: u32::from(self.is_counted).into(),
            grace: self.grace.map(|it| [it.space.into(), it.inodes.into()]),
        };
        save_with_checksum(stage, Tag::QuotaRoot, Self::PLACE.start, raw)
    }

    /// The blocks of the table in their order. An error ends the list.
    pub fn blocks<'v, V: View>(
        &self,
        view: &'v V,
    ) -> impl Iterator<Item = Result<QuotaBlock>> + use<'v, V> {
        // Brent's method finds a loop, which only corruption makes.
        let (mut next, mut mark, mut steps) = (self.first, None, 0u64);
        core::iter::from_fn(move || {
            let no = next.take()?;
            if mark == Some(no) {
                return Some(Err(THIS.invalid("its blocks form a loop")));
            }
            steps += 1;
            if steps.is_power_of_two() {
                mark = Some(no);
            }
            Some(QuotaBlock::load(view, no).inspect(|block| next = block.next))
        })
    }
}

/// What the slots of a block of the quota table hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QuotaContents {
    /// Each slot is an [`AccountSlot`].
    Accounts = 1,
    /// Each slot is a [`LimitsSlot`].
    Limits = 2,
}

/// A block of the quota table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuotaBlock {
    /// Where it is.
    pub no: BlockNo,
    /// The block that follows it in the list.
    pub next: Option<BlockNo>,
    /// What its slots hold.
    pub contents: QuotaContents,
}

impl QuotaBlock {
    /// Reads the header of block `no`.
    pub fn load(view: &impl View, no: BlockNo) -> Result<Self> {
        let raw: RawHeader = load_checked(view, Tag::QuotaBlock, no.address(), THIS)?;
        let contents = match raw.contents.get() {
            1 => QuotaContents::Accounts,
            2 => QuotaContents::Limits,
            _ => return Err(THIS.invalid("a block is of an unknown kind")),
        };
        let next = decode_block(view, raw.next)?;
        Ok(Self { no, next, contents })
    }

    /// Saves the header.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        let raw = RawHeader {
            checksum: U32::ZERO,
            next: self.next.map_or(0, |block| block.0).into(),
            contents: (self.contents as u32).into(),
            reserved: U32::ZERO,
        };
        save_with_checksum(stage, Tag::QuotaBlock, self.no.address(), raw)
    }

    /// The bytes of each slot, in a filesystem with so many `lanes`.
    pub fn slots(&self, lanes: u32) -> impl Iterator<Item = Range<u64>> + use<> {
        let len = match self.contents {
            QuotaContents::Accounts => AccountSlot(0).cell_address(LaneNo(lanes)),
            QuotaContents::Limits => size_of::<RawLimits>() as u64,
        };
        let first = self.no.address() + FIRST_SLOT;
        let count = (BLOCK - FIRST_SLOT) / len.max(1);
        (0..count).map(move |index| first + index * len..first + (index + 1) * len)
    }
}

/// The address of an account: its owner, and then its cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccountSlot(pub u64);

impl AccountSlot {
    fn cell_address(self, lane: LaneNo) -> u64 {
        self.0 + size_of::<RawAccount>() as u64 + u64::from(lane.0) * size_of::<RawCell>() as u64
    }

    /// Reads whose account this is, unless the slot is empty.
    pub fn owner(self, view: &impl View) -> Result<Option<Owner>> {
        let raw = load_unless_empty::<RawAccount>(view, Tag::QuotaAccount, self.0)?;
        Ok(raw
            .map(|raw| raw.ids.map(U32::get))
            .map(|[uid, gid, project]| Owner { uid, gid, project }))
    }

    /// Gives the account to `owner`, and leaves its cells as they are.
    pub fn set_owner(self, stage: &mut impl Stage, owner: Owner) -> Result {
        let raw = RawAccount {
            checksum: U32::ZERO,
            ids: owner.ids().map(|(_, id)| id.into()),
        };
        save_with_checksum(stage, Tag::QuotaAccount, self.0, raw)
    }

    /// Reads the cell of `lane`.
    pub fn cell(self, view: &impl View, lane: LaneNo) -> Result<Usage> {
        let raw = load_unless_empty::<RawCell>(view, Tag::QuotaCell, self.cell_address(lane))?;
        Ok(raw.map_or(Usage::default(), |raw| Usage {
            sub_blocks: raw.sub_blocks.get() as i64,
            inodes: raw.inodes.get() as i64,
        }))
    }

    /// Saves the cell of `lane`.
    #[inline(always)]
    pub fn set_cell(self, stage: &mut impl Stage, lane: LaneNo, usage: Usage) -> Result {
        let raw = RawCell {
            checksum: U32::ZERO,
            sub_blocks: Packed::new(usage.sub_blocks as u64),
            inodes: Packed::new(usage.inodes as u64),
        };
        save_with_checksum(stage, Tag::QuotaCell, self.cell_address(lane), raw)
    }
}

/// The address of the limits of one user, group or project.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LimitsSlot(pub u64);

impl LimitsSlot {
    /// Reads whose limits these are, and the limits, unless the slot is empty.
    pub fn load(self, view: &impl View) -> Result<Option<(QuotaKind, u32, Limits)>> {
        let Some(raw) = load_unless_empty::<RawLimits>(view, Tag::QuotaLimits, self.0)? else {
            return Ok(None);
        };
        let kind = QuotaKind::ALL.get(raw.kind.get() as usize);
        let kind = *kind.ok_or(THIS.invalid("a limit is of an unknown kind"))?;
        let [space, inodes] = raw.limits.map(|raw| Limit {
            soft: raw.soft.get(),
            hard: raw.hard.get(),
            deadline: raw.deadline.get(),
        });
        Ok(Some((kind, raw.id.get(), Limits { space, inodes })))
    }

    /// Saves the `limits` of `id`, or empties the slot if there are none.
    pub fn save(self, stage: &mut impl Stage, kind: QuotaKind, id: u32, limits: Limits) -> Result {
        if limits == Limits::default() {
            return stage.stage(self.0, &[0; size_of::<RawLimits>()]);
        }
        let raw = RawLimits {
            checksum: U32::ZERO,
            kind: (kind as u32).into(),
            id: id.into(),
            reserved: U32::ZERO,
            limits: [limits.space, limits.inodes].map(|limit| RawLimit {
                soft: limit.soft.into(),
                hard: limit.hard.into(),
                deadline: limit.deadline.into(),
            }),
        };
        save_with_checksum(stage, Tag::QuotaLimits, self.0, raw)
    }
}
