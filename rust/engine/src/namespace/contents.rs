// SPDX-License-Identifier: GPL-2.0

//! The calls that need no name, and go straight to the object.

use super::{Attributes, Filesystem};
use crate::format::{FileOffset, InodeNo, Timestamp};
use crate::platform::{Platform, Sink, Source};
use crate::Result;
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
        self.objects.read(file, offset, len, sink)
    }

    /// The first stretch of `file` from `offset` on that is not a hole. Another may follow directly.
    pub fn next_data(
        &self,
        file: InodeNo,
        offset: FileOffset,
    ) -> Result<Option<Range<FileOffset>>> {
        self.objects.next_data(file, offset)
    }

    /// Writes up to `len` bytes of `source` at `offset`, and returns how many. That is fewer if the
    /// source stops short, or before an error.
    pub fn write(
        &self,
        file: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        now: Timestamp,
    ) -> Result<(usize, Attributes)> {
        let (written, inode) = self.objects.write(file, offset, len, source, now)?;
        Ok((written, (&inode).into()))
    }

    /// Tells that `file` has stopped growing, so the room that its tail had to grow in is given up.
    pub fn pack_tail(&self, file: InodeNo) -> Result<Attributes> {
        Ok((&self.objects.pack_tail(file)?).into())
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
