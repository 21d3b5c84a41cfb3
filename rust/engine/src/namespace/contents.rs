// SPDX-License-Identifier: GPL-2.0

//! The calls that need no name, and go straight to the object.

use super::{Attributes, Filesystem};
use crate::format::{FileOffset, InodeNo, Timestamp, BLOCK};
use crate::ioctl::Scrub;
use crate::object::{Backing, Edit, Pace, Stretch, Written};
use crate::platform::{Platform, Sink, Source};
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

/// The modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Fallocate {
    Allocate { keep_size: bool },
    Zero { keep_size: bool },
    Punch,
    Collapse,
    Insert,
}

impl<P: Platform> Filesystem<P> {
    /// Gives `sink` up to `len` bytes from `offset`, and returns how many. That is fewer at the end
    /// of the file, if the sink stops short, or before an error.
    pub fn read(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: usize,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<usize> {
        self.objects.read(file, offset, len, sink)
    }

    /// The first stretch of `file` that ends after `offset`.
    pub fn stretch(&self, file: InodeNo, offset: FileOffset) -> Result<Option<Stretch>> {
        Ok(self.objects.stretch(file, offset)?.0)
    }

    /// The first range of `file` from `offset` on that has been written. Another may follow directly.
    /// A packed block counts as a whole.
    pub fn next_data(
        &self,
        file: InodeNo,
        offset: FileOffset,
    ) -> Result<Option<Range<FileOffset>>> {
        let mut position = offset.block_start();
        loop {
            match self.objects.stretch(file, position)? {
                (Some(stretch), size) if stretch.start.max(offset) < size => {
                    if !stretch.kind.is_preallocated() {
                        return Ok(Some(
                            stretch.start.max(offset)..stretch.end.round_up(BLOCK).min(size),
                        ));
                    }
                    position = stretch.end;
                }
                _ => return Ok(None),
            }
            P::relax();
        }
    }

    /// The first offset from `offset` on that [`Self::next_data`] does not count.
    pub fn next_hole(&self, file: InodeNo, mut offset: FileOffset) -> Result<FileOffset> {
        while let Some(data) = self.next_data(file, offset)?.filter(|data| data.start == offset) {
            offset = data.end;
            P::relax();
        }
        Ok(offset)
    }

    /// Writes up to `len` bytes of `source` at `offset`. That is fewer if the source stops short, or
    /// before an error.
    ///
    /// A file in chunks needs a source that has its [`Source::bytes`], or gives [`Error::NeedsBytes`]. The
    /// chunks that it touches are stored anew, and so is the last if the file grows. None may be mapped.
    pub fn write(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        now: Timestamp,
    ) -> Result<Written> {
        self.write_paced(file, offset, len, source, Pace::Single, now)
    }

    /// Like [`Self::write`], with what the caller knows of the writes that follow.
    pub fn write_paced(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        pace: Pace,
        now: Timestamp,
    ) -> Result<Written> {
        self.objects.write(file, offset, len, source, pace, now)
    }

    /// Makes all of `edits`, in order, or none. It tells `report` of each file. What they touch of a file
    /// may not be mapped, and neither may its end if its size changes.
    pub fn transact(
        &self,
        edits: &[Edit<'_>],
        now: Timestamp,
        report: impl FnMut(Attributes),
    ) -> Result {
        let objects = self.objects.edit(edits, &|inode| inode.touch(now))?;
        objects.iter().map(|object| (&object.inode).into()).for_each(report);
        Ok(())
    }

    /// Checks the next parts of `file`, and adds what it finds to `scrub`. It writes only if it `heals`.
    pub fn scrub(&self, file: InodeNo, scrub: &mut Scrub, heals: bool) -> Result {
        self.objects.scrub(file, scrub, heals)
    }

    /// Whether a call has read around damage, which waits for [`Self::heal_next`].
    #[inline(always)]
    pub fn wants_healing(&self) -> bool {
        self.store().device().damage().is_waiting()
    }

    /// Heals one such place, or gives it up. Returns its file, if it was still damaged.
    pub fn heal_next(&self) -> Result<Option<InodeNo>> {
        self.objects.heal_next()
    }

    /// Does what `fallocate` does to `range` of `file`. After an error, a part may have been done. A file in
    /// chunks sets no space aside, and cannot have a range collapsed or inserted.
    pub fn fallocate(
        &self,
        file: InodeNo,
        mode: Fallocate,
        range: Range<FileOffset>,
        now: Timestamp,
    ) -> Result<Attributes> {
        let effect = match mode {
            Fallocate::Allocate { keep_size } => Some((false, keep_size)),
            Fallocate::Zero { keep_size } => Some((true, keep_size)),
            Fallocate::Punch => Some((true, true)),
            Fallocate::Collapse | Fallocate::Insert => None,
        };
        match (self.fallocate_plain(file, mode, range.clone(), now), effect) {
            (Err(Error::Unsupported), Some(effect)) => {
                self.objects.fallocate_chunks(file, range, effect, now)?;
                apart(|| self.attributes(file))
            }
            (outcome, _) => outcome,
        }
    }

    #[inline(never)]
    fn fallocate_plain(
        &self,
        file: InodeNo,
        mode: Fallocate,
        range: Range<FileOffset>,
        now: Timestamp,
    ) -> Result<Attributes> {
        let inode = match mode {
            Fallocate::Allocate { keep_size } => self.objects.allocate(file, range, keep_size, now),
            Fallocate::Zero { keep_size } => self.objects.zero_range(file, range, keep_size, now),
            Fallocate::Punch => self.objects.punch(file, range, now),
            Fallocate::Collapse => self.objects.collapse(file, range, now),
            Fallocate::Insert => self.objects.insert(file, range, now),
        }?;
        Ok((&inode).into())
    }

    /// What backs a page of `len` bytes, 4 KiB or 2 MiB, at `offset` of `file`.
    ///
    /// For a page that is to be `writable`, it first tries to make that memory of the file's own, which
    /// fails for a small page only with an error. The caller must unmap a block before any call that
    /// can free it: a truncation, [`Self::pack_tail`], or [`Self::fallocate`] but for allocation.
    pub fn backing(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: u64,
        writable: bool,
    ) -> Result<Backing> {
        if writable {
            self.store().journal().check_writable()?;
        }
        match self.objects.backing(file, offset, len)? {
            Backing::Hole { .. } | Backing::Shared if writable && len == BLOCK => {
                self.objects.back_block(file, offset)
            }
            Backing::Hole { .. } if writable => self.objects.back_large_block(file, offset),
            backing => return Ok(backing),
        }?;
        self.objects.backing(file, offset, len)
    }

    /// Like [`Self::backing`] of a page that is only read, but it never writes to the medium.
    pub fn backing_as_it_is(&self, file: InodeNo, offset: FileOffset, len: u64) -> Result<Backing> {
        Ok(self.objects.clean_backing(file, offset, len)?.unwrap_or(Backing::Shared))
    }

    /// Gives the page at `offset` of `file` a block of the reserve, after [`Self::backing`] has found no space
    /// to make it writable. It returns false unless the page is the packed tail of a file with no chunks.
    ///
    /// [`Self::repay`] and [`Self::pack_tail`] give the block back. Until then, contents can get
    /// [`Error::NoSpace`] where they would have fitted, so a caller that gets that error should have each
    /// [`Self::borrower`] repay, and try again.
    pub fn lend_block(&self, file: InodeNo, offset: FileOffset) -> Result<bool> {
        self.objects.lend_block(file, offset)
    }

    /// Ends the loan of `file` by packing its tail, which may not be mapped. The rest of the file stays where
    /// it is, and can be mapped.
    pub fn repay(&self, file: InodeNo) -> Result {
        self.objects.repay(file)
    }

    /// A file that has a block from [`Self::lend_block`]: the one after the `skip` that have had theirs longest.
    pub fn borrower(&self, skip: usize) -> Option<InodeNo> {
        self.objects.borrower(skip)
    }

    /// Tells that `file` has stopped growing and has no writable mapping, so its tail gives up the block
    /// that it had for either. A file in chunks has those closed, and none of it may be mapped.
    pub fn pack_tail(&self, file: InodeNo) -> Result<Attributes> {
        Ok((&self.objects.pack_tail(file, false)?).into())
    }

    /// Like [`Self::pack_tail`], for a file that is likely to grow again. Its tail is not copied: the
    /// rest of its block is freed, and left alone until space runs short.
    pub fn rest_tail(&self, file: InodeNo) -> Result<Attributes> {
        Ok((&self.objects.pack_tail(file, true)?).into())
    }

    /// Reads the target of symlink `file` into the start of `buffer`.
    pub fn read_link<'b>(&self, file: InodeNo, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        self.objects.read_target(file, buffer)
    }

    /// Frees `file` if it has no link. Until then, a file without links can still be used.
    pub fn delete(&self, file: InodeNo) -> Result {
        self.objects.delete(file)
    }
}
