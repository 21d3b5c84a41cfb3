// SPDX-License-Identifier: GPL-2.0

//! Writing to the log, up to one segment at a time.
//!
//! Extents follow each other with no gap, so small ones share a page. Only the last page of a write
//! is padded. What has been written must be claimed before the next write, because until then its
//! segment can look free.

use super::{LogOptions, LogStore};
use crate::format::{DataCounters, Summary, Volume, BLOCK};
use crate::format::{FileOffset, InodeNo, Logged, Segment, SegmentNo, SegmentState, Stream};
use crate::platform::{Health, Platform, Vector};
use crate::store::data::Buffer;
use crate::{Error, Result};

/// After more failures in a row, the fault is taken to be the whole chip's, and no block is blamed.
const MOST_FAILURES: usize = 8;
const ERASED: u8 = 0xff;

/// Consecutive blocks of a file in a buffer.
#[derive(Clone, Copy)]
pub struct Span {
    /// The number by which the caller knows the span.
    pub tag: usize,
    /// Where it starts in the buffer.
    pub start: usize,
    /// Its size, in whole sub-blocks.
    pub len: usize,
}

/// Blocks of a [`Span`] that have been written.
#[derive(Clone, Copy)]
pub struct Placed {
    /// The tag of the span that these blocks are from.
    pub tag: usize,
    /// The span's blocks before these.
    pub skip: u32,
    /// Where they are on the chip.
    pub extent: Logged,
    start: usize,
}

impl Placed {
    /// Their bytes in `buffer`.
    pub fn bytes<'b>(&self, buffer: &'b [u8]) -> &'b [u8] {
        buffer
            .get(self.start..self.start + self.extent.bytes as usize)
            .unwrap_or_default()
    }

    /// The summary of these blocks, given that their span is at `offset` of `owner`.
    #[inline(never)]
    pub fn summary(
        &self,
        volume: &Volume,
        buffer: &[u8],
        owner: InodeNo,
        offset: FileOffset,
    ) -> Summary {
        let mut summary = Summary::unchecked(
            self.extent,
            owner,
            offset.plus(u64::from(self.skip) * BLOCK),
        );
        summary.add_checksum(volume, self.bytes(buffer));
        summary
    }
}

/// Spans on their way to one stream.
pub struct Outgoing<P: Platform> {
    spans: P::Vector<Span>,
    /// How many spans have been written whole, and how many bytes of the next span.
    done: (usize, usize),
    placed: P::Vector<Placed>,
}

impl<P: Platform> Outgoing<P> {
    /// An empty list of spans.
    pub fn new() -> Result<Self> {
        let (spans, placed) = (Vector::with_capacity(0)?, Vector::with_capacity(0)?);
        Ok(Self {
            spans,
            done: (0, 0),
            placed,
        })
    }

    /// Drops every span.
    pub fn clear(&mut self) {
        self.spans.truncate(0);
        self.done = (0, 0);
    }

    /// Adds `span`.
    pub fn push(&mut self, span: Span) -> Result {
        self.spans.push(span)
    }

    pub(super) fn last_mut(&mut self) -> Option<&mut Span> {
        self.spans.last_mut()
    }

    /// Whether every span has been written.
    pub fn is_done(&self) -> bool {
        self.done.0 >= self.spans.len()
    }

    /// What the last [`LogStore::write`] has written.
    pub fn placed(&self) -> &[Placed] {
        &self.placed
    }

    /// The bytes of the next extent after `done`, if they must fit in `room`.
    fn next_len(&self, (spans, bytes): (usize, usize), room: u64) -> usize {
        let rest = self.spans.get(spans).map_or(0, |span| span.len - bytes) as u64;
        if rest <= room {
            rest
        } else {
            room - room % BLOCK
        }
        .min(Logged::MOST_BYTES.into()) as usize
    }
}

/// The open segment of a stream.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) segment: SegmentNo,
    /// The bytes of its pages that have been programmed.
    filled: u64,
}

/// What is kept in memory for writing the log.
pub struct Writer<P: Platform> {
    /// How the log is written and cleaned.
    pub options: LogOptions,
    /// The open segment of each stream.
    pub(super) heads: [Option<Head>; 3],
    page: Buffer<P>,
    /// The segments that have failed since the last successful write. They are retired when the
    /// next write succeeds.
    suspects: [Option<SegmentNo>; MOST_FAILURES],
    /// The segments that have been opened for new contents, less what wear levelling has used up.
    pub(super) credit: u32,
    /// Whether the cleaner is copying what never changes, which belongs in worn segments.
    pub(super) is_levelling: bool,
}

impl<P: Platform> Writer<P> {
    /// A writer with no open segment.
    pub fn new() -> Result<Self> {
        Ok(Self {
            options: LogOptions::default(),
            heads: [None; 3],
            page: Buffer::new(0)?,
            suspects: [None; MOST_FAILURES],
            credit: 0,
            is_levelling: false,
        })
    }

    /// Whether `no` is open, or under suspicion.
    pub(super) fn holds(&self, no: SegmentNo) -> bool {
        self.heads.iter().flatten().any(|head| head.segment == no)
            || self.suspects.contains(&Some(no))
    }

    /// Keeps any stream from writing more to segment `no`.
    pub(super) fn close(&mut self, no: SegmentNo) {
        for head in &mut self.heads {
            head.take_if(|head| head.segment == no);
        }
    }

    /// Has each stream open another segment for its next write.
    pub fn close_all(&mut self) {
        self.heads = [None; 3];
    }

    fn suspect(&mut self, no: SegmentNo) -> Result {
        let place = self.suspects.iter_mut().find(|place| place.is_none());
        place
            .map(|place| *place = Some(no))
            .ok_or(Error::DataIo)
            .inspect_err(|_| self.acquit())
    }

    fn acquit(&mut self) {
        self.suspects = [None; MOST_FAILURES];
    }

    fn head(&mut self, stream: Stream) -> &mut Option<Head> {
        let [hot, cold, cleaner] = &mut self.heads;
        match stream {
            Stream::Hot if self.options.separates => hot,
            Stream::Cleaner if self.options.separates => cleaner,
            _ => cold,
        }
    }

    fn page(&mut self, bytes: u64) -> Result<&mut [u8]> {
        if self.page.is_empty() {
            self.page = Buffer::new(bytes.div_ceil(BLOCK) as u32)?;
        }
        self.page.get_mut(..bytes as usize).ok_or(Error::OutOfRange)
    }
}

impl<P: Platform> LogStore<'_, P> {
    /// Whether the next write of `outgoing` to `stream` must open a segment. If so, the stream's
    /// full segment is closed.
    pub fn needs_segment(
        &self,
        writer: &mut Writer<P>,
        stream: Stream,
        outgoing: &Outgoing<P>,
    ) -> bool {
        let head = writer.head(stream);
        head.take_if(|head| {
            outgoing.next_len(outgoing.done, self.geometry.segment() - head.filled) == 0
        });
        head.is_none()
    }

    /// Writes to `stream` as much of `outgoing`, whose bytes are in `buffer`, as one segment takes.
    /// Nothing is placed if the segment fails. Gives [`Error::NoSpace`] if the cleaner must free a
    /// segment first.
    #[inline(never)]
    pub fn write(
        &self,
        writer: &mut Writer<P>,
        stream: Stream,
        buffer: &[u8],
        outgoing: &mut Outgoing<P>,
    ) -> Result {
        outgoing.placed.truncate(0);
        self.store.journal().check_writable()?;
        if self.needs_segment(writer, stream, outgoing) {
            *writer.head(stream) = self.open(writer, stream)?;
        }
        // The head is taken out, so that after any failure the segment stays closed.
        let Some(head) = writer.head(stream).take() else {
            return Ok(());
        };
        let outcome = self
            .place(head, writer.options.packs, outgoing)
            .and_then(|done| {
                Ok(self
                    .program(writer, head, buffer, &outgoing.placed)?
                    .map(|filled| (done, filled)))
            });
        let Ok(Some((done, filled))) = outcome else {
            outgoing.placed.truncate(0);
            return outcome.and_then(|_| writer.suspect(head.segment));
        };
        outgoing.done = done;
        *writer.head(stream) = Some(Head { filled, ..head });
        let placed = outgoing.placed.iter().filter(|_| stream != Stream::Cleaner);
        let sent = placed.map(|it| u64::from(it.extent.bytes)).sum();
        let traffic = DataCounters {
            sent,
            programmed: filled - head.filled,
            ..DataCounters::default()
        };
        self.update(head.segment, &|_| traffic)?;
        writer
            .suspects
            .iter_mut()
            .filter_map(Option::take)
            .try_for_each(|no| self.retire(no))
    }

    /// Gives the next blocks of `outgoing` their places in `head`. Returns the value that
    /// `outgoing.done` has once they are written.
    fn place(&self, head: Head, packs: bool, outgoing: &mut Outgoing<P>) -> Result<(usize, usize)> {
        let ((mut spans, mut bytes), mut filled) = (outgoing.done, head.filled);
        while let Some(&Span {
            tag,
            start,
            len: whole,
        }) = outgoing.spans.get(spans)
        {
            let len = outgoing.next_len((spans, bytes), self.geometry.segment() - filled);
            if len == 0 {
                break;
            }
            let address = self.geometry.address(head.segment) + filled;
            let (skip, extent) = (
                (bytes as u64 / BLOCK) as u32,
                Logged {
                    address,
                    bytes: len as u32,
                },
            );
            outgoing.placed.push(Placed {
                tag,
                skip,
                extent,
                start: start + bytes,
            })?;
            filled = (filled + len as u64).next_multiple_of(if packs {
                1
            } else {
                self.geometry.page()
            });
            (spans, bytes) = if bytes + len < whole {
                (spans, bytes + len)
            } else {
                (spans + 1, 0)
            };
        }
        Ok((spans, bytes))
    }

    /// Programs the pages of `placed`. Returns how far that fills `head`, or `None` on failure.
    fn program(
        &self,
        writer: &mut Writer<P>,
        mut head: Head,
        buffer: &[u8],
        mut placed: &[Placed],
    ) -> Result<Option<u64>> {
        let (chip, size) = (self.chip()?, self.geometry.page());
        self.data.note_write(self.store.device(), head.segment.0)?;
        let page = writer.page(size)?;
        while !placed.is_empty() {
            let start = self.geometry.address(head.segment) + head.filled;
            page.fill(ERASED);
            for it in placed
                .iter()
                .take_while(|it| it.extent.address < start + size)
            {
                let (from, to) = (
                    it.extent.address.max(start),
                    it.extent.end().min(start + size),
                );
                let within = |base: u64| (from - base) as usize..(to - base) as usize;
                let bytes = it.bytes(buffer).get(within(it.extent.address));
                let (to, from) = page
                    .get_mut(within(start))
                    .zip(bytes)
                    .ok_or(Error::OutOfRange)?;
                to.copy_from_slice(from);
            }
            if chip.program(start, page)? == Health::Failing {
                return Ok(None);
            }
            placed = placed
                .split_at(placed.partition_point(|it| it.extent.end() <= start + size))
                .1;
            head.filled += size;
            P::relax();
        }
        Ok(Some(head.filled))
    }

    /// Takes a free segment for `stream`, and erases it. Gives `None` if that turns out to be bad.
    #[inline(never)]
    fn open(&self, writer: &mut Writer<P>, stream: Stream) -> Result<Option<Head>> {
        let no = self
            .free_segment(writer, stream)
            .inspect_err(|_| writer.acquit())?;
        let (address, chip) = (self.geometry.address(no), self.chip()?);
        self.check_empty(no)?;
        if chip.is_bad(address)? {
            return self.retire(no).map(|()| None);
        }
        // An older copy of the persistent memory can take a written segment for a fresh one.
        let page = writer.page(self.geometry.page())?;
        let is_erased = self.segment(no)?.state == SegmentState::Fresh
            && chip.read(address, page) == Ok(Health::Sound)
            && page.iter().all(|&byte| byte == ERASED);
        let opened = self.data.counters().clock(self.geometry);
        self.update(no, &|segment| {
            let erases = segment.erases.saturating_add((!is_erased).into());
            *segment = Segment {
                erases,
                opened,
                ..Segment::new(SegmentState::Written(stream))
            };
            DataCounters::default()
        })?;
        // The changes that have emptied the segment must outlive its erasure.
        self.store.journal().sync()?;
        self.reader.forget(no);
        if !is_erased && chip.erase(address)? == Health::Failing {
            return writer.suspect(no).map(|()| None);
        }
        writer.credit = writer
            .credit
            .saturating_add((stream != Stream::Cleaner).into());
        Ok(Some(Head {
            segment: no,
            filled: 0,
        }))
    }

    /// Takes `no` out of use. The cleaner then empties it, and marks it as bad.
    pub(super) fn retire(&self, no: SegmentNo) -> Result {
        self.update(no, &|segment| {
            segment.state = SegmentState::Retired;
            DataCounters {
                bad: 1,
                ..DataCounters::default()
            }
        })
    }
}
