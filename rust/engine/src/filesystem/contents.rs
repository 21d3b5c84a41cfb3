// SPDX-License-Identifier: GPL-2.0

//! Reading and writing files.

use super::Filesystem;
use crate::file::dictionary::Held;
use crate::file::read::extents::FileExtent;
use crate::file::read::moved::Prompt;
use crate::file::write::history::TailChange;
use crate::file::write::in_place::{write_in_place, Attempt};
use crate::file::write::{edit, Pace, Write, Written};
use crate::file::{Edit, File};
use crate::format::{FileOffset, Inode, InodeNo, Timestamp, BLOCK};
use crate::inode::Attributes;
use crate::ioctl::{MAX_EDITED_BYTES, MAX_EDITED_FILES, MAX_EDITS};
use crate::platform::{Platform, Sink, Source};
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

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
        let (files, end, mut position) = (self.files(), offset.plus(len as u64), offset);
        files
            .tier()
            .inspect(|tier| tier.heat_table.note_read(file, offset..end));
        loop {
            let without_waiting = &mut Prompt(&mut *sink);
            let mut outcome =
                files.with_reader(file, |it| it.read_step(&mut position, end, without_waiting));
            if matches!(outcome, Err(Error::Busy)) && sink.may_block() {
                let mut reached = position;
                outcome = files.read_moved_step(file, &mut reached, end, sink);
                position = reached;
            }
            match outcome {
                Ok(true) => P::relax(),
                Err(error) if position == offset => return Err(error),
                // An error comes again when the caller asks for the rest.
                Ok(false) | Err(_) => return Ok(position.since(offset) as usize),
            }
        }
    }

    /// The first extent of `file` that ends after `offset`.
    pub fn file_extent(&self, file: InodeNo, offset: FileOffset) -> Result<Option<FileExtent>> {
        self.files()
            .with_reader(file, |reader| reader.file_extent(offset))
    }

    /// The first range of `file` from `offset` on that has been written. Another may follow
    /// directly. A packed block counts as a whole.
    pub fn next_data(
        &self,
        file: InodeNo,
        offset: FileOffset,
    ) -> Result<Option<Range<FileOffset>>> {
        let mut position = offset.block_start();
        loop {
            match self
                .files()
                .with_reader(file, |it| Ok((it.file_extent(position)?, it.full_size())))?
            {
                (Some(file_extent), size) if file_extent.start.max(offset) < size => {
                    if !file_extent.kind.is_preallocated() {
                        return Ok(Some(
                            file_extent.start.max(offset)
                                ..file_extent.end.round_up(BLOCK).min(size),
                        ));
                    }
                    position = file_extent.end;
                }
                _ => return Ok(None),
            }
            P::relax();
        }
    }

    /// The first offset from `offset` on that [`Self::next_data`] does not count.
    pub fn next_hole(&self, file: InodeNo, mut offset: FileOffset) -> Result<FileOffset> {
        while let Some(data) = self
            .next_data(file, offset)?
            .filter(|data| data.start == offset)
        {
            offset = data.end;
            P::relax();
        }
        Ok(offset)
    }

    /// Writes up to `len` bytes of `source` at `offset`. That is fewer if the source stops short,
    /// or before an error.
    ///
    /// In a file in chunks, every chunk that the write touches can be rewritten, and so can the
    /// last chunk if the file grows. That happens inside [`Source::with_chunks_unmapped`].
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
        self.files().check_writable()?;
        let chunked_size = match write_in_place(self.files(), file, offset, len, source, now)? {
            Attempt::Done(written) => return Ok(written),
            Attempt::Chunked(size) => Some(size),
            Attempt::Declined => None,
        };
        let write = &mut Write::new(file, offset, len, source, pace, now)?;
        chunked_size.inspect(|&size| write.expect_chunks(size));
        self.write_in_steps(write, len)
    }

    #[inline(never)]
    fn write_in_steps(
        &self,
        write: &mut Write<'_, P, impl Source<P::Medium>>,
        len: usize,
    ) -> Result<Written> {
        loop {
            let mut outcome =
                self.retry_with_space(write.blocks_left(), || write.step(self.files()));
            if outcome == Err(Error::NoSpace) && !core::mem::replace(&mut write.low_on_space, true)
            {
                outcome = apart(|| write.step(self.files()));
            }
            match outcome {
                Ok(true) => P::relax(),
                Err(Error::QuotaExceeded) if write.take_less() => {}
                Ok(false) if write.take_rest(len) => {}
                Err(error) if write.written().len == 0 => return Err(error),
                // An error comes again when the caller writes the rest.
                Ok(false) | Err(_) => return Ok(write.written()),
            }
        }
    }

    /// Applies all of `edits`, in order, or none, and gives `report` each file's new attributes.
    /// The edited ranges must not be mapped, and neither must the end of a file whose size changes.
    pub fn transact(
        &self,
        edits: &[Edit<'_>],
        now: Timestamp,
        report: impl FnMut(Attributes),
    ) -> Result {
        let edited = self.edit(edits, &|inode| inode.touch(now))?;
        edited
            .iter()
            .map(|file| (&file.inode).into())
            .for_each(report);
        Ok(())
    }

    /// Checks the limits of a transaction, and does [`edit::apply`] with the space that it needs.
    #[inline(never)]
    pub(crate) fn edit(
        &self,
        edits: &[Edit<'_>],
        touch: &dyn Fn(&mut Inode),
    ) -> Result<P::Vector<File<'_, P>>> {
        self.files().check_writable()?;
        let bytes = edits
            .iter()
            .fold(0, |sum: usize, edit| sum.saturating_add(edit.written()));
        if edits.len() > MAX_EDITS
            || bytes > MAX_EDITED_BYTES
            || Edit::files(edits).count() > MAX_EDITED_FILES
        {
            return Err(Error::TransactionTooLarge);
        }
        let blocks = (bytes as u64).div_ceil(BLOCK) + edits.len() as u64;
        self.retry_with_space(blocks, || edit::apply(self.files(), edits, touch))
    }

    /// Packs the tail of `file`, which has stopped growing and has no writable mapping, to free the
    /// block that the tail had to itself. A file in chunks also has its open chunks closed, its
    /// loose ones compressed and a pending policy applied, and must not be mapped at all.
    pub fn pack_tail(&self, file: InodeNo) -> Result<Attributes> {
        self.change_tail(file, TailChange::Pack)
    }

    /// Like [`Self::pack_tail`], for a file that is likely to grow again. Its tail is not copied:
    /// the rest of its block is freed, and left alone until space runs short.
    pub fn rest_tail(&self, file: InodeNo) -> Result<Attributes> {
        self.change_tail(file, TailChange::Rest)
    }

    /// Whether writes have left chunks of `file` that wait for [`Self::rest_tail`] or
    /// [`Self::pack_tail`]. It does not read the medium.
    #[inline(always)]
    pub fn has_loose_chunks(&self, file: InodeNo) -> bool {
        self.files().loose.knows(file)
    }

    /// Whether some contents of `file` may lack what its policy asks for, because chunks are open
    /// or wait for a new policy.
    pub fn is_policy_pending(&self, file: InodeNo) -> Result<bool> {
        self.files().with_shared(file, |loaded| {
            let (inode, loose) = (&loaded.inode, &self.files().loose);
            Ok(inode.is_chunked()
                && (inode.recoding || inode.unpacked && loose.may_have_open(file)))
        })
    }

    /// Does what [`crate::WriteHistory::close`] has found due. It does nothing if there is no room.
    pub fn change_tail(&self, file: InodeNo, change: TailChange) -> Result<Attributes> {
        let pack =
            |file: &mut File<'_, P>| Ok((&file.pack_tail(change == TailChange::Rest)?).into());
        let packed: Attributes = apart(|| self.files().change(file, pack))?;
        if !packed.chunked {
            return Ok(packed);
        }
        match self.recode(file, false) {
            Ok(()) | Err(Error::NoSpace | Error::QuotaExceeded) => apart(|| self.attributes(file)),
            Err(error) => Err(error),
        }
    }

    /// Reads the target of symlink `file` into the start of `buffer`.
    pub fn read_link<'b>(&self, file: InodeNo, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        self.files()
            .with_shared(file, |file| file.read_target(buffer))
    }

    /// Frees `file` if it has no link. Until then, a file without links can still be used. A
    /// dictionary of which it was the last user is freed too, and so are the contents that it was
    /// the last to share. The top of a snapshot that has no name goes with all that is below it.
    pub fn delete(&self, file: InodeNo) -> Result {
        if self.then_collect(|| self.delete_file(file))? {
            self.dismantle_snapshot(file)?;
            self.delete_file(file)?;
        }
        Ok(())
    }

    /// Frees `file` if it has no link, and its dictionary if that has no other user. Returns
    /// whether it stays because it is the top of an unfinished snapshot.
    #[inline(never)]
    pub(super) fn delete_file(&self, mut file: InodeNo) -> Result<bool> {
        loop {
            let (locks, mut loaded) = self.files().lock_with_dictionary(file)?;
            if loaded.inode.links > 0 || loaded.inode.users().is_some_and(|users| users > 0) {
                return Ok(loaded.inode.is_unfinished_snapshot());
            }
            let mut held = Held::new(self.files(), loaded.inode.dictionary())?;
            if loaded.delete_some(&mut held)? {
                let Some(dictionary) = held.unused() else {
                    return Ok(false);
                };
                file = dictionary;
            }
            drop(locks);
            P::relax();
        }
    }
}
