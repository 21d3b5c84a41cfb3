// SPDX-License-Identifier: GPL-2.0

//! One step of making a range of one file share the contents of a range of another.
//!
//! A step covers what one reference can, or a hole, in one transaction. If the source has those
//! contents to itself, the same transaction moves them to a new holder. So a crash leaves a prefix
//! of the range shared. An inline end is not shared but copied, because that takes no space.

use super::dictionary::Held;
use super::holder::Lot;
use super::{File, Files, Mapping};
use crate::format::{
    ChunkDescriptor, Extents, FileOffset, Founder, HolderNo, Inline, InlineBytes, InodeNo, MapItem,
    Remote, Timestamp, BLOCK, CHUNK, MAX_FILE_SIZE,
};
use crate::platform::{Platform, Vector};
use crate::store::Transaction;
use crate::{Error, Result};
use core::ops::Range;

/// Two ranges of the same length, in two files or in one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangePair {
    /// The file whose contents are to be shared.
    pub source: InodeNo,
    /// Where the range starts in `source`, at the start of a block.
    pub from: FileOffset,
    /// The file that is to share them.
    pub target: InodeNo,
    /// Where the range starts in `target`, at the start of a block.
    pub to: FileOffset,
    /// The number of bytes. Unless the range reaches the end of `target`, they are whole blocks.
    pub len: u64,
}

impl RangePair {
    /// Leaves out the first `len` bytes.
    pub(crate) fn advance(&mut self, len: u64) {
        (self.from, self.to) = (self.from.plus(len), self.to.plus(len));
        self.len = self.len.saturating_sub(len);
    }

    /// Fails unless the ranges can be shared between files of these sizes.
    pub(crate) fn check(&self, source_size: u64, target_size: u64) -> Result {
        let (from, to, len) = (self.from.0, self.to.0, self.len);
        if to.saturating_add(len) > MAX_FILE_SIZE {
            return Err(Error::FileTooBig);
        }
        if from.saturating_add(len) > source_size {
            return Err(Error::Invalid("the range passes the end of the source"));
        }
        if (from | to) % BLOCK != 0 || len % BLOCK != 0 && to + len < target_size {
            return Err(Error::Invalid("the range is not in whole blocks"));
        }
        if self.source == self.target && from.abs_diff(to) < len {
            return Err(Error::Invalid("the ranges overlap"));
        }
        Ok(())
    }
}

/// What a step has done with the start of the ranges.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// So many bytes are shared now.
    Shared(u64),
    /// So many bytes, at most a chunk, cannot be shared.
    Unshareable(u64),
}

/// What the source has at the start of its range.
enum Found<P: Platform> {
    /// Nothing that is written, up to this offset.
    Hole(FileOffset),
    /// A reference, cut to the range.
    Reference(MapItem),
    /// Contents of its own.
    Own(Lot<P>),
    /// Contents that cannot be shared with the target.
    Unshareable,
}

/// A step, while the locks of both files and of the source's dictionary are held.
struct Step<'f, 'a, P: Platform> {
    pair: RangePair,
    source: &'f mut File<'a, P>,
    /// `None` if the target is the source.
    other: Option<&'f mut File<'a, P>>,
    /// The most bytes whose items the step may replace in a plain file.
    most: u64,
    now: Option<Timestamp>,
}

impl<P: Platform> Files<P> {
    /// Shares the start of `pair`, and of plain files at `most` so many bytes. The target must
    /// reach the start of its range, and gets the times `now` if those are given.
    #[inline(never)]
    pub(crate) fn share_some(
        &self,
        pair: RangePair,
        most: u64,
        now: Option<Timestamp>,
    ) -> Result<Outcome> {
        self.check_writable()?;
        let (mut both, mut dictionary) = (P::Vector::with_capacity(2)?, pair.source);
        loop {
            let locks = (self.inodes.locks).exclusive([pair.source, pair.target, dictionary])?;
            self.load_pair(pair, &mut both)?;
            let unsettled = both.iter().find(|it| !it.inode.is_settled());
            let unsettled = unsettled.map(|it| it.inode.number);
            let (source, others) = both.split_first_mut().ok_or(Error::NotFound)?;
            match (unsettled, source.inode.dictionary()) {
                (Some(number), _) => self.settle_some(number)?,
                (_, Some(its)) if its != dictionary => dictionary = its,
                _ => {
                    let other = others.first_mut();
                    return Step {
                        pair,
                        source,
                        other,
                        most,
                        now,
                    }
                    .run();
                }
            }
            drop(locks);
            P::relax();
        }
    }

    /// Loads the source of `pair` into `both`, and then its target if that is another file.
    #[inline(never)]
    fn load_pair<'a>(&'a self, pair: RangePair, both: &mut P::Vector<File<'a, P>>) -> Result {
        both.truncate(0);
        let target = Some(pair.target).filter(|&it| it != pair.source);
        for number in [pair.source].into_iter().chain(target) {
            let file = self.load(number)?;
            file.map()?;
            both.push(file)?;
        }
        Ok(())
    }
}

impl<'a, P: Platform> Step<'_, 'a, P> {
    fn target(&self) -> &File<'a, P> {
        self.other.as_deref().unwrap_or(self.source)
    }

    fn target_mut(&mut self) -> &mut File<'a, P> {
        self.other.as_deref_mut().unwrap_or(self.source)
    }

    /// What is shared whole: a block, or a chunk.
    fn unit(&self) -> u64 {
        match self.source.inode.is_chunked() {
            true => CHUNK,
            false => BLOCK,
        }
    }

    /// The offset in the target that stands for `offset` of the source.
    fn in_target(&self, offset: FileOffset) -> FileOffset {
        self.pair.to.plus(offset.since(self.pair.from))
    }

    #[inline(never)]
    fn run(&mut self) -> Result<Outcome> {
        let (RangePair { from, to, len, .. }, unit) = (self.pair, self.unit());
        (self.pair).check(self.source.inode.size, self.target().inode.size)?;
        if self.source.inode.policy != self.target().inode.policy {
            return Err(Error::Invalid("the files have different policies"));
        }
        if to > self.target().full_size() {
            return Err(Error::Invalid(
                "the range starts past the end of the target",
            ));
        }
        let unshareable = Outcome::Unshareable(len.min(CHUNK - to.0 % CHUNK));
        let end = self.shareable_end();
        let found = match unit {
            _ if end <= from => Found::Unshareable,
            CHUNK => self.find_chunk()?,
            _ => self.find_blocks(end.round_up(BLOCK))?,
        };
        let (reached, outcome) = match found {
            Found::Unshareable => return Ok(unshareable),
            Found::Hole(until) => {
                let reached = self.limit_hole(until.min(end))?;
                (reached, self.link(None, reached))
            }
            Found::Reference(item) => {
                let reached = item.range_in_file().end.min(end);
                (reached, self.link(Some(item), reached))
            }
            Found::Own(mut lot) => {
                let reached = lot.range.end.min(end);
                (reached, self.make_holder(&mut lot, reached))
            }
        };
        match outcome {
            Err(Error::TransactionTooLarge) if unit == CHUNK => Ok(unshareable),
            outcome => outcome.map(|()| Outcome::Shared(reached.since(from))),
        }
    }

    /// The offset of the source up to which the range is whole units, or ends in a way that the
    /// target can take over.
    fn shareable_end(&self) -> FileOffset {
        let (RangePair { from, to, len, .. }, unit) = (self.pair, self.unit());
        let (source, target, end) = (&*self.source, self.target(), from.plus(len));
        if source.inode.recoding || target.inode.recoding || (from.0 | to.0) % unit != 0 {
            return from;
        }
        let is_source_end = end == source.full_size();
        let can_end = match end > source.size() {
            true => is_source_end && self.can_take_inline_end(),
            false => is_source_end || unit == BLOCK,
        };
        match can_end && to.plus(len) >= target.full_size() {
            true => end,
            false => from.plus(len - len % unit),
        }
    }

    /// Whether the inode of the target has room for the inline end of the source.
    fn can_take_inline_end(&self) -> bool {
        let (target, len) = (&self.target().inode, self.source.inode.file_end().len());
        let has_map = self.in_target(self.source.size()).0 > 0;
        let keeps_frame_end = !target.frame_end().is_empty() && self.pair.to.0 > 0;
        let needed = len + usize::from(has_map) * Extents::ITEM_BYTES;
        !target.preallocated && !keeps_frame_end && needed <= target.shared_room()
    }

    /// Looks at a plain source, up to `end`.
    #[inline(never)]
    fn find_blocks(&mut self, end: FileOffset) -> Result<Found<P>> {
        let (from, until) = (self.pair.from, end.min(self.pair.from.plus(self.most)));
        let item = match self.source.map()?.at(from)? {
            Mapping::Hole { until } => return Ok(Found::Hole(until.block_start())),
            Mapping::Data(extent) => MapItem::Local(extent),
            Mapping::Remote(remote) if remote.is_lost() => return Err(Error::ContentsLost),
            Mapping::Remote(remote) => MapItem::Remote(remote),
        };
        if item.is_unwritten() {
            return Ok(Found::Hole(item.end()));
        }
        if item.reference().is_some() {
            let part = item.cut(from).1.and_then(|rest| rest.cut(until).0);
            return Ok(part.map_or(Found::Unshareable, Found::Reference));
        }
        self.bring_back_from_chip(from..until)?;
        let lot = self.source.lot_of_blocks(from..until)?;
        Ok(lot.map_or(Found::Unshareable, Found::Own))
    }

    /// Looks at a source in chunks.
    #[inline(never)]
    fn find_chunk(&mut self) -> Result<Found<P>> {
        let (from, map) = (self.pair.from, self.source.map()?);
        let (next, descriptor) = (map.chunk_from(from)?, map.descriptor(from)?);
        if next != Some(from) {
            return Ok(Found::Hole(next.unwrap_or(FileOffset(MAX_FILE_SIZE))));
        }
        if let Some(descriptor) = descriptor.filter(|it| it.reference().is_some()) {
            return Ok(match self.can_expand(descriptor.uses_dictionary) {
                true => Found::Reference(MapItem::ChunkDescriptor(descriptor)),
                false => Found::Unshareable,
            });
        }
        self.bring_back_from_chip(from..from.plus(CHUNK))?;
        let lot = self.source.lot_of_chunk(from)?;
        let lot = lot.filter(|lot| self.can_expand(lot.uses_dictionary()));
        Ok(lot.map_or(Found::Unshareable, Found::Own))
    }

    /// Whether the target could read a chunk of the source, which may be one that
    /// `uses_dictionary`.
    fn can_expand(&self, uses_dictionary: bool) -> bool {
        let is_same = self.source.inode.dictionary() == self.target().inode.dictionary();
        !uses_dictionary || is_same && self.pair.to.0 == 0
    }

    /// Brings back what a chip has of `range` of the source. It lacks space only if nothing fits,
    /// because making room could send out again what has just come back.
    #[inline(never)]
    fn bring_back_from_chip(&mut self, range: Range<FileOffset>) -> Result {
        let mut position = Some(range.start).filter(|_| self.source.store().log().is_some());
        while let Some(start) = position.filter(|&it| it < range.end) {
            position = match self.source.bring_back(start..range.end) {
                Err(Error::NoSpace) if start > range.start => None,
                outcome => outcome?,
            };
        }
        Ok(())
    }

    /// How far one transaction can make a hole of the target, for a hole of the source that ends at
    /// `end`.
    fn limit_hole(&self, end: FileOffset) -> Result<FileOffset> {
        let (RangePair { from, to, .. }, map) = (self.pair, self.target().map()?);
        let limit = match self.unit() {
            CHUNK => map.chunk_from(to)?.map(|first| first.plus(CHUNK)),
            _ => (map.onward(to)?).map(|it| it.offset().block_start().max(to).plus(self.most)),
        };
        let reached = limit.map_or(end, |limit| end.min(from.plus(limit.since(to))));
        match reached > from {
            true => Ok(reached),
            false => Err(self
                .source
                .map()?
                .invalid("a packed block starts with a hole")),
        }
    }

    /// Moves `lot` to a new holder, and has both files refer to that. The target does so for the
    /// source's bytes up to `end`.
    #[inline(never)]
    fn make_holder(&mut self, lot: &mut Lot<P>, end: FileOffset) -> Result {
        let (files, start) = (self.source.files, lot.range.start);
        let dictionary = (self.source.inode.dictionary()).filter(|_| lot.uses_dictionary());
        let mut held = Held::new(files, dictionary)?;
        let _exclusion = held.exclude_readers();
        let founder = Founder {
            file: self.pair.target,
            start: self.pair.to,
        };
        let (mut transaction, holder) = self.source.make_holder(lot, founder, &mut held)?;
        let item = self.reference_to(holder, lot);
        (self.source).edit_map(&mut transaction, |map| map.refer(item, true))?;
        if self.other.is_some() {
            // A reference counts in whole sectors, which can be a little more than the grains.
            self.source.ignore_limits();
            self.source.save(&mut transaction)?;
        }
        self.commit(transaction, Some(item), end)?;
        if let Some(tier) = files.tier() {
            let (range, policy) = (
                FileOffset(0)..FileOffset(end.since(start)),
                self.source.inode.policy,
            );
            (tier.heat_table).note_arrival(holder.inode(), range, policy.placement);
        }
        Ok(())
    }

    /// The item with which the source refers to `holder`, once that has `lot`.
    fn reference_to(&self, holder: HolderNo, lot: &Lot<P>) -> MapItem {
        let (start, bytes) = (lot.range.start, lot.bytes());
        match self.unit() {
            CHUNK => {
                let mut descriptor = ChunkDescriptor::shared(start, holder, bytes);
                descriptor.uses_dictionary = lot.uses_dictionary();
                MapItem::ChunkDescriptor(descriptor)
            }
            _ => MapItem::Remote(Remote::shared(start, holder, 0, bytes)),
        }
    }

    /// Gives the target the source's reference `item`, or else a hole, for the source's bytes up to
    /// `end`.
    #[inline(never)]
    fn link(&mut self, item: Option<MapItem>, end: FileOffset) -> Result {
        if self.now.is_none() && item.is_some() && self.has_already(item, end)? {
            return Ok(());
        }
        let mut transaction = self.target().begin_on_any_lane()?;
        transaction.widen();
        self.commit(transaction, item, end)
    }

    /// Whether [`Self::link`] would leave the target as it is.
    #[inline(never)]
    fn has_already(&self, item: Option<MapItem>, end: FileOffset) -> Result<bool> {
        let (target, to) = (self.target(), self.pair.to);
        let found = match self.unit() {
            CHUNK => target.map()?.descriptor(to)?.map(MapItem::ChunkDescriptor),
            _ => target.map()?.item_at(to)?,
        };
        let is_same = found == item.map(|it| it.reference_at(to));
        let has_same_end = end <= self.source.size() && self.in_target(end) <= target.size()
            || self.in_target(self.source.size()) == target.size()
                && self.source.inode.file_end() == target.inode.file_end();
        Ok(is_same && has_same_end)
    }

    /// Adds to `transaction` what [`Self::link`] does, and commits.
    #[inline(never)]
    fn commit(
        &mut self,
        mut transaction: Transaction<'a, P>,
        item: Option<MapItem>,
        end: FileOffset,
    ) -> Result {
        let mut inline = InlineBytes::NONE;
        if end > self.source.size() {
            let bytes = self.source.inode.file_end();
            inline.set_file_end(bytes.len(), bytes);
        }
        let (to, end, unit, now) = (self.pair.to, self.in_target(end), self.unit(), self.now);
        let target = self.target_mut();
        if end >= target.full_size() {
            target.drop_inline_end();
            target.inode.size = end.0;
        }
        if to.0 == 0 {
            target.drop_frame_end();
        }
        target.edit_map(&mut transaction, |map| {
            map.clear_whole(to..end.round_up(unit), unit == CHUNK)?;
            item.map_or(Ok(()), |item| map.refer(item.reference_at(to), false))
        })?;
        if inline.inline() != Inline::NONE {
            target.put_inline(&mut transaction, &inline)?;
        }
        now.inspect(|&now| target.inode.touch(now));
        target.commit(transaction)
    }
}
