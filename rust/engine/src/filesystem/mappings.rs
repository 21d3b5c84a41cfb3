// SPDX-License-Identifier: GPL-2.0

//! The calls for files that are mapped.

use super::room::{Mappings, Unmap};
use super::Filesystem;
use crate::file::read::backing::Backing;
use crate::file::{File, Reader};
use crate::format::{FileOffset, InodeNo, BLOCK};
use crate::journal::NewContents;
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::{Error, Result};

/// The most mapped files that a call without space sends out before it tries again.
const MOST_UNMAPPED: usize = 256;

impl<P: Platform> Filesystem<P> {
    /// What backs a page of `len` bytes, 4 KiB or 2 MiB, at `offset` of `file`.
    ///
    /// For a `writable` page, it first tries to give the page whole blocks of its own. A small page
    /// gets its block or an error, while a huge page can be left without. The caller must unmap a
    /// block before any call that can free it: a truncation, [`Self::pack_tail`], or
    /// [`Self::fallocate`] but for allocation.
    pub fn backing(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: u64,
        writable: bool,
    ) -> Result<Backing> {
        if writable {
            self.files().check_writable()?;
        }
        let back = |file: &mut File<'_, P>, low_on_space| file.back(offset, len, low_on_space);
        match self.zeroed_backing(file, offset, len, writable)? {
            Backing::Hole { .. } | Backing::Shared if writable && len == BLOCK => {
                self.files().prefetch_page(file, offset)?;
                match self.change(file, 1, |file| back(file, false)) {
                    Err(Error::NoSpace) => {
                        apart(|| self.files().change(file, |file| back(file, true)))
                    }
                    outcome => outcome,
                }
            }
            Backing::Hole { .. } if writable => {
                match apart(|| self.files().change(file, |file| back(file, false))) {
                    // A small page may still fit in the quota.
                    Err(Error::QuotaExceeded) => Ok(()),
                    outcome => outcome,
                }
            }
            backing => return Ok(backing),
        }?;
        self.zeroed_backing(file, offset, len, writable)
    }

    /// Like [`Self::backing`] of a page that is only read, but it never writes to the medium.
    pub fn backing_as_it_is(&self, file: InodeNo, offset: FileOffset, len: u64) -> Result<Backing> {
        self.files().with_reader(file, |reader| {
            let (backing, slack) = reader.backing(offset, len)?;
            let is_in_place = |range| self.files().device().is_in_place(&range);
            let is_ready = slack.is_none() && backing.range().is_none_or(is_in_place);
            Ok(if is_ready { backing } else { Backing::Shared })
        })
    }

    /// What backs a page, once the medium has its contents, with zeros past the end of the file. If
    /// that cannot be brought about, the page needs a copy.
    #[inline(never)]
    fn zeroed_backing(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: u64,
        writable: bool,
    ) -> Result<Backing> {
        let files = self.files();
        if !writable && files.check_writable().is_err() {
            return self.backing_as_it_is(file, offset, len);
        }
        let prepare = |backing: Backing| {
            let prepare = |range| files.journal().prepare_mapping(&range, writable);
            backing.range().map_or(Ok(()), prepare).map(|()| backing)
        };
        let ready = files.with_reader(file, |reader| match reader.backing(offset, len)? {
            (backing, None) => prepare(backing).map(Some),
            _ => Ok(None),
        })?;
        let zero_slack = || {
            let _lock = files.inodes.locks.exclusive([file])?;
            let (backing, slack) = Reader::new(files, file)?.backing(offset, len)?;
            // The zeros need not be durable: whatever makes the file longer zeroes them again.
            if let Some((address, len)) = slack {
                let mut unlisted = NewContents::NONE;
                unlisted.expose();
                files.journal().zero(&mut unlisted, address, len)?;
            }
            prepare(backing)
        };
        ready.map_or_else(|| apart(zero_slack), Ok)
    }

    /// Gives the page at `offset` of `file` a block of the reserve, after [`Self::backing`] has
    /// found no space to make it writable. It returns false unless the page is the packed tail of a
    /// file with no chunks.
    ///
    /// [`Self::repay`] and [`Self::pack_tail`] give the block back. Until then, contents can get
    /// [`Error::NoSpace`] where they would have fitted, and [`Self::retry_with_unmapping`] then has
    /// the borrowers repay.
    pub fn lend_block(&self, file: InodeNo, offset: FileOffset) -> Result<bool> {
        self.files().change(file, |file| file.lend_block(offset))
    }

    /// Ends the loan of `file` by packing its tail, which must not be mapped. The rest of the file
    /// stays where it is, and can be mapped.
    pub fn repay(&self, file: InodeNo) -> Result {
        self.files()
            .change(file, |file| file.pack_tail(false).map(drop))
    }

    /// The file with the oldest loan from [`Self::lend_block`], after passing over `skip` loans.
    pub fn borrower(&self, skip: usize) -> Option<InodeNo> {
        self.files().borrowers.borrower(skip)
    }

    /// Ends the oldest loan after passing over `skip` loans, and returns whether there is such a
    /// loan. It adds one to `skip` if the tail cannot be unmapped or packed.
    pub fn repay_next(&self, mappings: &dyn Mappings, skip: &mut usize) -> bool {
        let Some(file) = self.borrower(*skip) else {
            return false;
        };
        *skip += usize::from(
            mappings
                .with_unmapped(file, Unmap::Tail, &|| self.repay(file))
                .is_err(),
        );
        true
    }

    /// The first file from the number `from` on that the mover leaves alone, because
    /// [`Self::backing`] has given out a block of it.
    pub fn next_mapped(&self, from: InodeNo) -> Option<InodeNo> {
        self.files().tier()?.mapped.next(from)
    }

    /// Records that no block of `file` is mapped, and that no [`Self::backing`] of it is in use.
    pub fn note_unmapped(&self, file: InodeNo) {
        self.files().tier().inspect(|tier| tier.note_unmapped(file));
    }

    /// Sends each mapped file to the data device, unless a page of it is in use.
    pub fn move_mapped_out(&self, mappings: &dyn Mappings) {
        self.move_mapped_out_until(mappings, &|| false);
    }

    /// Does [`Self::move_mapped_out`] for some files at a time, until that `is_enough`.
    pub(super) fn move_mapped_out_until(
        &self,
        mappings: &dyn Mappings,
        is_enough: &dyn Fn() -> bool,
    ) {
        let mut from = Some(InodeNo::ROOT);
        while let Some(first) = from.filter(|_| !is_enough()) {
            from = self.move_some_mapped_out(mappings, first);
        }
    }

    /// Sends out the first few mapped files from the number `first` on. Returns where to go on.
    fn move_some_mapped_out(&self, mappings: &dyn Mappings, first: InodeNo) -> Option<InodeNo> {
        let (mover, mut unmapped) = (self.mover().ok()?, P::Vector::with_capacity(0).ok()?);
        // A file that cannot be listed for lack of memory is left to the mover's next batch.
        let list = &mut |file| _ = unmapped.push(file);
        let next = self.unmap_each(mappings, Unmap::All, (first, MOST_UNMAPPED), list);
        // Small files share batches, and so flushes. A file that fails stays where it is, and the
        // others can still go.
        _ = mover.move_out_together(self.files(), &unmapped);
        // A file that has been mapped again meanwhile can only go while faults are kept out.
        for &file in unmapped.iter().take_while(|_| !P::is_interrupted()) {
            _ = mappings.with_unmapped(file, Unmap::All, &|| {
                self.note_unmapped(file);
                self.move_out(file)
            });
            P::relax();
        }
        next
    }

    /// Lets the mover have the files that were mapped, and that no program maps any more.
    pub fn release_unmapped(&self, mappings: &dyn Mappings) {
        self.unmap_each(
            mappings,
            Unmap::Unused,
            (InodeNo::ROOT, usize::MAX),
            &mut |_| (),
        );
    }

    /// Lets the mover have each mapped file whose `part` can be unmapped, and calls `report` with
    /// it. It tries at `most` so many files `from` that number on, and returns the next one.
    fn unmap_each(
        &self,
        mappings: &dyn Mappings,
        part: Unmap,
        (mut from, most): (InodeNo, usize),
        report: &mut dyn FnMut(InodeNo),
    ) -> Option<InodeNo> {
        for _ in 0..most {
            let file = self.next_mapped(from).filter(|_| !P::is_interrupted())?;
            let release = || {
                self.note_unmapped(file);
                Ok(())
            };
            if mappings.with_unmapped(file, part, &release).is_ok() {
                report(file);
            }
            from = InodeNo(file.0 + 1);
            P::relax();
        }
        Some(from)
    }
}
