// SPDX-License-Identifier: GPL-2.0

//! The volumes of an archive, read as one stream.
//!
//! Most archives have one volume. `tar --multi-volume` can end a volume after any record, and
//! begins the next with headers that say which member goes on, and how much of it is left. Those
//! headers are checked and skipped here.

use super::header::{self, starts_an_archive, type_flag, Header, Record, RECORD};
use super::pax::{decimal, Extensions};
use anyhow::{bail, ensure, Context, Result};
use std::collections::VecDeque;
use std::io::{BufReader, Cursor, Read};

pub const CUT_SHORT: &str =
    "the archive is cut short; get a whole copy, or give all of its volumes";
const MISSING_VOLUME: &str = "a volume is missing; give all volumes, in order";
/// How far the input is read after the end of the archive. A device can go on for ever.
const MOST_PADDING: u64 = 64 << 20;
/// The longest pax header at the start of a volume. It holds little more than a name.
const MOST_PREAMBLE: u64 = 1 << 20;

/// The uncompressed bytes of one volume.
pub struct Volume {
    /// The name of the volume in messages.
    pub name: String,
    input: Box<dyn Read>,
}

/// What a volume says of the member that it continues.
struct Continuation {
    /// The name of the member, of which the GNU format keeps only the start.
    path: Vec<u8>,
    bytes_left: u64,
}

impl Volume {
    pub fn new(name: String, input: impl Read + 'static) -> Self {
        Self {
            name,
            input: Box::new(BufReader::with_capacity(1 << 16, input)),
        }
    }

    /// Reads `len` bytes, or fewer at the end of the volume.
    fn read_up_to(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.input.by_ref().take(len).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Puts `bytes` back, to be read again.
    fn unread(&mut self, bytes: Vec<u8>) {
        let rest = std::mem::replace(&mut self.input, Box::new(std::io::empty()));
        self.input = Box::new(Cursor::new(bytes).chain(rest));
    }

    /// Whether the volume begins like an archive. This consumes nothing.
    pub fn starts_an_archive(&mut self) -> Result<bool> {
        let start = self.read_up_to(RECORD as u64)?;
        let is_archive = starts_an_archive(&start);
        self.unread(start);
        Ok(is_archive)
    }

    /// Reads the rest of the volume, and returns whether it is all zeros.
    fn is_only_padding(&mut self) -> Result<bool> {
        let rest = self.read_up_to(MOST_PADDING)?;
        Ok((rest.len() as u64) < MOST_PADDING && rest.iter().all(|&byte| byte == 0))
    }

    /// Reads the next record if it is a header that is `wanted`.
    fn header_if(&mut self, wanted: impl Fn(u8) -> bool) -> Result<Option<Header>> {
        let bytes = self.read_up_to(RECORD as u64)?;
        let header = Record::try_from(&bytes[..]).ok().and_then(Header::new);
        let header = header.filter(|header| wanted(header.type_flag()));
        if header.is_none() {
            self.unread(bytes);
        }
        Ok(header)
    }

    /// Reads the pax header that begins with `header`. Returns its records, and all of its bytes.
    fn extensions(&mut self, header: &Header) -> Result<(Extensions, Vec<u8>)> {
        let len: u64 = header.number(header::SIZE)?;
        ensure!(len <= MOST_PREAMBLE, "an extended header is too large");
        let body = self.read_up_to(len.next_multiple_of(RECORD as u64))?;
        let extensions = Extensions::parse(body.get(..len as usize).context(CUT_SHORT)?)?;
        Ok((extensions, [&header.0[..], &body].concat()))
    }

    /// Skips the headers that tar puts at the start of each volume after the first.
    fn skip_preamble(&mut self) -> Result<Option<Continuation>> {
        self.header_if(|flag| flag == type_flag::LABEL)?;
        if let Some(header) = self.header_if(|flag| flag == type_flag::CONTINUATION)? {
            let bytes_left = header.number(header::SIZE)?;
            return Ok(Some(Continuation {
                path: header.path(),
                bytes_left,
            }));
        }
        let Some(header) = self.header_if(|flag| flag == type_flag::GLOBAL)? else {
            return Ok(None);
        };
        let (global, bytes) = self.extensions(&header)?;
        let Some(path) = global.get("GNU.volume.filename") else {
            if global.get("GNU.volume.label").is_none() {
                self.unread(bytes);
            }
            return Ok(None);
        };
        // For the sake of other tars, the rest of the member poses as a file of its own.
        if let Some(header) = self.header_if(|flag| flag == type_flag::EXTENDED)? {
            self.extensions(&header)?;
        }
        self.header_if(|_| true)?;
        let bytes_left = decimal(global.get("GNU.volume.size").unwrap_or_default())?;
        Ok(Some(Continuation {
            path: path.to_vec(),
            bytes_left,
        }))
    }
}

/// The records of all volumes. After a header, [`Self::begin`] says how long the body that follows
/// it is.
pub struct Stream {
    volume: Volume,
    later: VecDeque<Volume>,
    /// The member whose contents are being read, if any are.
    member: Option<Vec<u8>>,
    /// The member that the present volume claims to continue, while its contents have not begun.
    /// tar makes that claim even if the volume starts with one of the member's headers.
    announced: Option<Vec<u8>>,
    /// The bytes of the present body that are still to be read. `padding` more bytes then fill the
    /// body's last record.
    left: u64,
    padding: usize,
}

impl Stream {
    pub fn new(first: Volume, later: Vec<Volume>) -> Self {
        Self {
            volume: first,
            later: later.into(),
            member: None,
            announced: None,
            left: 0,
            padding: 0,
        }
    }

    /// Goes on to the next volume. Returns whether there is one.
    fn change_volume(&mut self) -> Result<bool> {
        let Some(mut next) = self.later.pop_front() else {
            return Ok(false);
        };
        let continuation = next.skip_preamble().with_context(|| next.name.clone())?;
        let follows = match (continuation, &self.member) {
            (Some(Continuation { path, bytes_left }), Some(member)) => {
                member.starts_with(&path) && bytes_left == self.left
            }
            (Some(Continuation { path, bytes_left }), None) => {
                self.announced = (bytes_left > 0).then_some(path);
                true
            }
            (None, member) => member.is_none(),
        };
        ensure!(
            follows,
            "{} is not the volume that follows {}; give all volumes, in order",
            next.name,
            self.volume.name
        );
        self.volume = next;
        Ok(true)
    }

    /// Reads some bytes into `buffer`. Returns 0 only at the end of the last volume.
    fn read_some(&mut self, buffer: &mut [u8]) -> Result<usize> {
        loop {
            let len = self.volume.input.read(buffer)?;
            if len > 0 || !self.change_volume()? {
                return Ok(len);
            }
        }
    }

    /// Skips the rest of the present body, and reads the next record. Returns `None` if the input
    /// ends there, or within a record of zeros.
    pub fn record(&mut self) -> Result<Option<Record>> {
        let mut record = [0; RECORD];
        while self.left > 0 {
            self.read(&mut record[..self.left.min(RECORD as u64) as usize])?;
        }
        let padding = std::mem::take(&mut self.padding) as u64;
        ensure!(
            self.volume.read_up_to(padding)?.len() as u64 == padding,
            CUT_SHORT
        );
        (self.member, record) = (None, [0; RECORD]);
        let mut len = 0;
        while len < RECORD {
            match self.read_some(&mut record[len..])? {
                0 if header::is_end(&record) => return Ok(None),
                0 => bail!(CUT_SHORT),
                read => len += read,
            }
        }
        Ok(Some(record))
    }

    /// Takes the next `len` bytes as a body.
    pub fn begin(&mut self, len: u64) {
        self.left = len;
        self.padding = (len.wrapping_neg() % RECORD as u64) as usize;
    }

    /// Takes the rest of the present body as the contents of the member `path`.
    pub fn begin_contents(&mut self, path: &[u8]) -> Result<()> {
        let is_expected = self
            .announced
            .take()
            .is_none_or(|announced| path.starts_with(&announced));
        ensure!(is_expected, MISSING_VOLUME);
        self.member = Some(path.to_vec());
        Ok(())
    }

    /// The bytes of the present body that are still to be read.
    pub fn left(&self) -> u64 {
        self.left
    }

    /// Fills `buffer` with the next bytes of the present body.
    pub fn read(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        ensure!(
            buffer.len() as u64 <= self.left,
            "it has fewer bytes than its headers say"
        );
        while !buffer.is_empty() {
            let len = self.read_some(buffer)?;
            ensure!(len > 0, CUT_SHORT);
            self.left -= len as u64;
            buffer = &mut buffer[len..];
        }
        Ok(())
    }

    /// Reads the body of an extended header. Memory grows with what arrives, not with the claimed
    /// `len`.
    pub fn read_body(&mut self, len: u64) -> Result<Vec<u8>> {
        self.begin(len);
        let mut body = Vec::new();
        while self.left > 0 {
            let start = body.len();
            body.resize(start + self.left.min(1 << 16) as usize, 0);
            self.read(&mut body[start..])?;
        }
        Ok(body)
    }

    /// Reads what follows the end of the archive, so that a writer can get rid of its padding and a
    /// decompressor reaches its checksum. Returns whether that was nothing but padding.
    pub fn finish(mut self) -> Result<bool> {
        ensure!(self.announced.is_none(), MISSING_VOLUME);
        let is_padding = self.volume.is_only_padding()?;
        // The mark at the end of the archive can spill into a volume of its own.
        for mut volume in self.later {
            volume.skip_preamble()?;
            ensure!(
                volume.is_only_padding()?,
                "the archive ends before {}, so that is not a volume of it",
                volume.name
            );
        }
        Ok(is_padding)
    }
}
