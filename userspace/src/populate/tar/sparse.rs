// SPDX-License-Identifier: GPL-2.0

//! Sparse files: the offsets in a file at which a member's stored bytes belong.
//!
//! A sparse file is stored without its holes, along with a map that gives the offset and the length
//! of each stored range. The GNU and star formats put the map into the header and into records
//! after it. The pax format has it in the extended header (versions 0.0 and 0.1), or at the start
//! of the member's bytes (version 1.0).

use super::header::{self, number, Format, Header, RECORD};
use super::pax::{decimal, Extensions};
use super::volumes::{Stream, CUT_SHORT};
use anyhow::{bail, ensure, Context, Result};
use std::ops::Range;

/// The type of a header that holds a map.
pub const TYPE_FLAG: u8 = b'S';
/// The most ranges that a map can have, which bounds its memory.
const MOST_RANGES: usize = 1 << 24;
const TOO_MANY_HOLES: &str = "it has too many holes";

/// An entry of a map in a header is two numeric fields of this many bytes.
const FIELD: usize = 12;
/// Where a header has its entries, the byte that says that more follow, and the size of the file.
const GNU_FIELDS: (Range<usize>, usize, Range<usize>) = (386..482, 482, 483..495);
const STAR_FIELDS: (Range<usize>, usize, Range<usize>) = (356..452, 355, 452..464);
/// A record after the header has entries up to this byte, which says whether another follows.
const MORE_FOLLOWS: usize = 504;

/// The size of a regular file, and the ranges of it whose bytes are in the archive, in order.
#[derive(Default)]
pub struct Layout {
    pub size: u64,
    pub stored: Vec<Range<u64>>,
}

impl Layout {
    /// Reads the map of the member `path` if it has one, and leaves `stream` at the first of its
    /// stored bytes.
    pub fn read(
        stream: &mut Stream,
        header: &Header,
        extensions: &Extensions,
        path: &[u8],
    ) -> Result<Self> {
        let len = extensions
            .get("size")
            .map_or_else(|| header.number(header::SIZE), decimal)?;
        let in_header = map_in_header(stream, header)?;
        stream.begin(len);
        let size = extensions
            .get("GNU.sparse.realsize")
            .or(extensions.get("GNU.sparse.size"));
        let (size, numbers) = match (in_header, size) {
            (Some(map), _) => map,
            (None, Some(size)) => (decimal(size)?, pax_map(stream, extensions)?),
            (None, None) => (len, vec![0, len]),
        };
        stream.begin_contents(path)?;
        let (mut stored, mut end, mut total) = (Vec::new(), 0, 0);
        for pair in numbers.chunks(2) {
            match *pair {
                [start, len] if end <= start && start <= size && len <= size - start => {
                    (end, total) = (start + len, total + len);
                    stored.push(start..end);
                }
                _ => bail!("its map of holes is out of order"),
            }
        }
        // Spare bytes after the last range are ignored, unless they could be padding between
        // ranges.
        let mut inner = stored
            .iter()
            .rev()
            .skip_while(|range| range.is_empty())
            .skip(1);
        let has_spare_bytes = total < stream.left()
            && inner.all(|range| (range.end - range.start) % RECORD as u64 == 0);
        ensure!(
            total == stream.left() || has_spare_bytes,
            "its map of holes does not fit its bytes"
        );
        Ok(Self { size, stored })
    }
}

/// Returns the size of the file and the numbers of its sparse map, if `header` is of a type that
/// holds a map.
fn map_in_header(stream: &mut Stream, header: &Header) -> Result<Option<(u64, Vec<u64>)>> {
    let (entries, more_follows, size) = match (header.type_flag(), header.format()) {
        (TYPE_FLAG, Format::Gnu) => GNU_FIELDS,
        (TYPE_FLAG, Format::Star) => STAR_FIELDS,
        _ => return Ok(None),
    };
    let mut numbers = Vec::new();
    add_entries(&mut numbers, &header.0[entries])?;
    // Later versions of star leave the header's entries empty, and do not set the byte that says
    // that more follow.
    let mut goes_on =
        header.0[more_follows] != 0 || (header.format() == Format::Star && numbers.is_empty());
    while goes_on {
        let record = stream.record()?.context(CUT_SHORT)?;
        add_entries(&mut numbers, &record[..MORE_FOLLOWS])?;
        goes_on = record[MORE_FOLLOWS] != 0;
    }
    Ok(Some((header.number(size)?, numbers)))
}

fn add_entries(numbers: &mut Vec<u64>, entries: &[u8]) -> Result<()> {
    for entry in entries
        .chunks_exact(2 * FIELD)
        .take_while(|entry| entry[FIELD] != 0)
    {
        numbers.extend([number::<u64>(&entry[..FIELD])?, number(&entry[FIELD..])?]);
    }
    ensure!(numbers.len() / 2 <= MOST_RANGES, TOO_MANY_HOLES);
    Ok(())
}

/// Returns the numbers of the map, in whichever version of the pax format it is.
fn pax_map(stream: &mut Stream, extensions: &Extensions) -> Result<Vec<u64>> {
    if extensions
        .get("GNU.sparse.major")
        .is_some_and(|major| major != b"0")
    {
        return map_in_contents(stream);
    }
    match extensions.get("GNU.sparse.map") {
        Some(map) => map.split(|&byte| byte == b',').map(decimal).collect(),
        None => Ok(extensions.sparse_numbers.clone()),
    }
}

/// Reads a map of version 1.0: a line with the count of ranges, a line for each number, and
/// padding.
fn map_in_contents(stream: &mut Stream) -> Result<Vec<u64>> {
    let all = stream.left();
    let count = decimal_line(stream)?;
    ensure!(count <= MOST_RANGES as u64, TOO_MANY_HOLES);
    let numbers = (0..count * 2)
        .map(|_| decimal_line(stream))
        .collect::<Result<_>>()?;
    let padding = (all - stream.left()).wrapping_neg() % RECORD as u64;
    stream.read(&mut [0; RECORD][..padding as usize])?;
    Ok(numbers)
}

fn decimal_line(stream: &mut Stream) -> Result<u64> {
    let mut line = [0; 32];
    for len in 0..line.len() {
        stream.read(&mut line[len..=len])?;
        if line[len] == b'\n' {
            return decimal(&line[..len]);
        }
    }
    bail!("its map of holes is malformed")
}
