// SPDX-License-Identifier: GPL-2.0

//! Reading the members of a tar archive, in the ustar, GNU and pax formats.
//!
//! The `tar` crate decodes the headers. Its reader is not used: that drops pax values with a newline, as
//! capabilities and ACLs can have, and does not tell where the holes of a sparse file are.

use super::builder::Metadata;
use super::pax::{decimal, Extensions};
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::Timestamp;
use std::io::{self, BufRead, Read};
use std::ops::Range;
use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

pub(super) const RECORD: u64 = 512;
/// For the extended headers of one member, for those of the whole archive, and for a name.
const MOST_OWN_BYTES: u64 = 16 << 20;
const MOST_GLOBAL_BYTES: u64 = 64 << 10;
const MOST_NAME_BYTES: usize = 64 << 10;
/// The most ranges that a sparse file has.
const MOST_RANGES: usize = 1 << 21;
const TOO_MANY_HOLES: &str = "it has too many holes";
const CUT_SHORT: &str = "the archive is cut short";

/// What the headers say of one member.
pub(super) struct Member {
    pub kind: EntryType,
    pub path: Vec<u8>,
    /// The target of a link of either kind.
    pub target: Vec<u8>,
    pub device: [u32; 2],
    pub metadata: Metadata,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub size: u64,
    /// The ranges of the file whose bytes follow.
    pub stored: Vec<Range<u64>>,
}

/// Whether `record` has the checksum of a header.
pub(super) fn is_header(record: &[u8; RECORD as usize]) -> bool {
    let mut header = Header::from_byte_slice(record).clone();
    let stored = header.cksum().ok();
    header.set_cksum();
    stored.is_some() && stored == header.cksum().ok()
}

pub(super) struct Members<R> {
    /// Its limit is the end of the present member's bytes.
    input: io::Take<R>,
    padding: u64,
    global: Extensions,
    global_room: u64,
}

impl<R: BufRead> Members<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: input.take(0),
            padding: 0,
            global: Extensions::default(),
            global_room: MOST_GLOBAL_BYTES,
        }
    }

    /// Fills `buffer` with the next bytes of the present member.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.input.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => anyhow::anyhow!(CUT_SHORT),
            _ => error.into(),
        })
    }

    /// Passes over the rest of the present member, and makes the next `len` bytes one.
    fn begin(&mut self, len: u64) -> Result<()> {
        self.input.set_limit(self.input.limit().saturating_add(self.padding));
        io::copy(&mut self.input, &mut io::sink())?;
        ensure!(self.input.limit() == 0, CUT_SHORT);
        self.input.set_limit(len);
        self.padding = len.wrapping_neg() % RECORD;
        Ok(())
    }

    fn record(&mut self) -> Result<[u8; RECORD as usize]> {
        let mut record = [0; RECORD as usize];
        self.begin(RECORD)?;
        self.read(&mut record).map(|()| record)
    }

    /// Reads an extended header, and takes it from the `room` for those.
    fn extension(&mut self, header: &Header, room: &mut u64) -> Result<Vec<u8>> {
        let len = header.entry_size()?;
        *room = room.checked_sub(len.max(RECORD)).context("its extended headers are too large")?;
        let mut bytes = vec![0; len as usize];
        self.begin(len)?;
        self.read(&mut bytes).map(|()| bytes)
    }

    /// Reads up to the bytes of the next member. Only the mark at the end of the archive gives `None`.
    pub fn next(&mut self) -> Result<Option<Member>> {
        const MALFORMED: &str = "an extended header is malformed";
        let (mut own, mut room) = (Extensions::default(), MOST_OWN_BYTES);
        loop {
            let record = self.record()?;
            if record == [0; RECORD as usize] {
                return Ok(None);
            }
            ensure!(is_header(&record), "a header of the archive is damaged");
            let header = Header::from_byte_slice(&record);
            match header.entry_type() {
                EntryType::XHeader => {
                    own.add(&self.extension(header, &mut room)?).context(MALFORMED)?
                }
                EntryType::XGlobalHeader => {
                    let mut room = self.global_room;
                    let bytes = self.extension(header, &mut room)?;
                    self.global_room = room;
                    self.global.add(&bytes).context(MALFORMED)?;
                }
                kind @ (EntryType::GNULongName | EntryType::GNULongLink) => {
                    let key = if kind == EntryType::GNULongName { "path" } else { "linkpath" };
                    let name = self
                        .extension(header, &mut room)?
                        .into_iter()
                        .take_while(|&byte| byte != 0);
                    own.0.push((key.into(), name.collect()));
                }
                _ => {
                    let all = Extensions([self.global.0.clone(), own.0].concat());
                    return self.member(header, &all).map(Some);
                }
            }
        }
    }

    fn member(&mut self, header: &Header, extensions: &Extensions) -> Result<Member> {
        let path = extensions.get("GNU.sparse.name").or(extensions.get("path"));
        let path = path.map_or_else(|| header.path_bytes().into_owned(), <[u8]>::to_vec);
        let name = crate::text::escaped(&path[..path.len().min(4096)]);
        self.describe(header, extensions, path).context(name)
    }

    fn describe(
        &mut self,
        header: &Header,
        extensions: &Extensions,
        path: Vec<u8>,
    ) -> Result<Member> {
        let kind = header.entry_type();
        let target = extensions.get("linkpath").map(Into::into).or(header.link_name_bytes());
        let longest = path.len().max(target.as_deref().map_or(0, <[u8]>::len));
        ensure!(longest <= MOST_NAME_BYTES, "its name is too long");
        let device = match kind {
            EntryType::Char | EntryType::Block => [header.device_major()?, header.device_minor()?],
            _ => [None; 2],
        };
        let id = |key, otherwise| -> Result<u32> {
            let id =
                extensions.number(key, otherwise)?.try_into().ok().filter(|&id| id != u32::MAX);
            id.context("its owner or group is too large")
        };
        let modified = match extensions.time("mtime")? {
            Some(time) => time,
            None => Timestamp::new(header.mtime()? as i64, 0),
        };
        let metadata = Metadata {
            mode: header.mode()? as u16,
            uid: id("uid", header.uid())?,
            gid: id("gid", header.gid())?,
            accessed: extensions.time("atime")?.unwrap_or(modified),
            modified,
        };
        let (size, stored) = self.layout(header, extensions)?;
        Ok(Member {
            kind,
            path,
            target: target.unwrap_or_default().into_owned(),
            device: device.map(Option::unwrap_or_default),
            metadata,
            xattrs: extensions.xattrs()?,
            size,
            stored,
        })
    }

    /// Begins the bytes of a member. Returns its size, and the ranges that those are for.
    fn layout(
        &mut self,
        header: &Header,
        extensions: &Extensions,
    ) -> Result<(u64, Vec<Range<u64>>)> {
        let len = match header.entry_type() {
            EntryType::Directory | EntryType::Link => 0,
            _ => extensions.number("size", header.entry_size())?,
        };
        let gnu = header.as_gnu().filter(|_| header.entry_type() == EntryType::GNUSparse);
        let in_headers = gnu.map(|gnu| self.gnu_map(gnu)).transpose()?;
        self.begin(len)?;
        let size = extensions.get("GNU.sparse.realsize").or(extensions.get("GNU.sparse.size"));
        let (size, numbers) = match (in_headers, size) {
            (Some(map), _) => map,
            (None, Some(size)) => (decimal(size)?, self.pax_map(extensions)?),
            (None, None) => (len, vec![0, len]),
        };
        let (mut ranges, mut end, mut total) = (Vec::new(), 0, 0);
        for pair in numbers.chunks(2) {
            match *pair {
                [start, len] if end <= start && start <= size && len <= size - start => {
                    (end, total) = (start + len, total + len);
                    ranges.push(start..end);
                }
                _ => bail!("its map of holes is out of order"),
            }
        }
        ensure!(total == self.input.limit(), "its map of holes does not fit its bytes");
        Ok((size, ranges))
    }

    /// The size of a sparse file, and each offset and length of what is stored.
    fn gnu_map(&mut self, header: &tar::GnuHeader) -> Result<(u64, Vec<u64>)> {
        let (mut numbers, mut goes_on) = (Vec::new(), header.is_extended());
        let mut add = |entries: &[GnuSparseHeader]| {
            entries.iter().filter(|entry| !entry.is_empty()).try_for_each(|entry| {
                numbers.extend([entry.offset()?, entry.length()?]);
                ensure!(numbers.len() / 2 <= MOST_RANGES, TOO_MANY_HOLES);
                Ok(())
            })
        };
        add(&header.sparse)?;
        while goes_on {
            let mut more = GnuExtSparseHeader::new();
            *more.as_mut_bytes() = self.record()?;
            add(more.sparse())?;
            goes_on = more.is_extended();
        }
        Ok((header.real_size()?, numbers))
    }

    /// The same offsets and lengths, in each of the three forms that pax archives have.
    fn pax_map(&mut self, extensions: &Extensions) -> Result<Vec<u64>> {
        if let Some(map) = extensions.get("GNU.sparse.map") {
            return map.split(|&byte| byte == b',').map(decimal).collect();
        }
        if extensions.get("GNU.sparse.major").is_none() {
            let is_part = |key: &[u8]| matches!(key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes");
            let parts = extensions.0.iter().filter(|(key, _)| is_part(key));
            return parts.map(|(_, value)| decimal(value)).collect();
        }
        let all = self.input.limit();
        let mut line = || {
            let mut line = Vec::new();
            (&mut self.input).take(32).read_until(b'\n', &mut line)?;
            decimal(line.trim_ascii_end())
        };
        let count = line()?;
        ensure!(count <= MOST_RANGES as u64, TOO_MANY_HOLES);
        let numbers = (0..count * 2).map(|_| line()).collect::<Result<_>>()?;
        let padding = (all - self.input.limit()).wrapping_neg() % RECORD;
        self.read(&mut vec![0; padding as usize]).map(|()| numbers)
    }
}
