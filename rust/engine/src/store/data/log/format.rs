// SPDX-License-Identifier: GPL-2.0

//! Making a chip a data device. Its labels are the first pages of its first two good blocks.

use crate::format::{ChipGeometry, DataLabel, Segment, SegmentNo, SegmentState, BLOCK};
use crate::journal::Device;
use crate::platform::{Chip, Health, Platform};
use crate::store::data::Buffer;
use crate::{Error, Result};

/// The addresses of the blocks before the log that are not marked as bad.
fn places(chip: &dyn Chip, geometry: ChipGeometry) -> impl Iterator<Item = u64> + '_ {
    let numbers = 0..geometry.log().start.min(chip.shape().segments);
    let addresses = numbers.map(move |no| geometry.address(SegmentNo(no)));
    addresses.filter(|&address| chip.is_bad(address) != Ok(true))
}

fn with_page<P: Platform, T>(
    geometry: ChipGeometry,
    work: impl FnOnce(&mut [u8]) -> Result<T>,
) -> Result<T> {
    let mut buffer = Buffer::<P>::new(geometry.page().div_ceil(BLOCK) as u32)?;
    work(
        buffer
            .get_mut(..geometry.page() as usize)
            .ok_or(Error::OutOfRange)?,
    )
}

/// The label at `address`, and whether its page is readable. The label's checksum can match even if
/// the chip reports an error for the page.
fn read_label<P: Platform>(
    chip: &dyn Chip,
    address: u64,
    page: &mut [u8],
) -> Option<(DataLabel, bool)> {
    page.fill(0);
    let is_readable = chip.read(address, page).is_ok();
    DataLabel::decode(page, P::crc32c).map(|label| (label, is_readable))
}

fn write_label<P: Platform>(
    chip: &dyn Chip,
    address: u64,
    label: DataLabel,
    page: &mut [u8],
) -> Result<Health> {
    page.fill(0);
    page.iter_mut()
        .zip(label.encode(P::crc32c))
        .for_each(|(to, from)| *to = from);
    match chip.erase(address)? {
        Health::Sound => chip.program(address, page),
        failing => Ok(failing),
    }
}

/// Both copies of the label, where they are intact. If a block has gone bad, the other counts
/// twice.
pub(in crate::store::data) fn read_labels<P: Platform>(
    chip: &dyn Chip,
    geometry: ChipGeometry,
) -> Result<[Option<DataLabel>; 2]> {
    with_page::<P, _>(geometry, |page| {
        let mut found = places(chip, geometry).filter_map(|at| read_label::<P>(chip, at, page));
        let first = found.next();
        let second = if places(chip, geometry).count() == 1 {
            first
        } else {
            found.next()
        };
        Ok(match (first, second) {
            (Some((first, true)), Some((second, true))) => [Some(first), Some(second)],
            (_, Some((label, true))) | (Some((label, _)), _) => [Some(label), None],
            _ => [None; 2],
        })
    })
}

/// Writes `label` to the first two blocks that take it. Returns `geometry`, with its log after
/// those blocks.
pub(in crate::store::data) fn place_labels<P: Platform>(
    chip: &dyn Chip,
    geometry: ChipGeometry,
    label: DataLabel,
) -> Result<ChipGeometry> {
    with_page::<P, _>(geometry, |page| {
        let (mut next, mut written) = (0, 0);
        while written < 2 {
            // A chip that takes nothing must not have all its blocks marked.
            geometry.starting_at(next + 2 - written)?;
            let address = geometry.address(SegmentNo(next));
            if !chip.is_bad(address)? {
                match write_label::<P>(chip, address, label, page)? {
                    Health::Sound => written += 1,
                    Health::Failing => chip.mark_bad(address)?,
                }
            }
            next += 1;
        }
        geometry.starting_at(next)
    })
}

/// Writes `label` again where it is not intact.
pub(in crate::store::data) fn repair_labels<P: Platform>(
    chip: &dyn Chip,
    geometry: ChipGeometry,
    label: DataLabel,
) -> Result {
    with_page::<P, _>(geometry, |page| {
        // A label that is gone is written first, because rewriting the other one erases it.
        for wants_readable in [false, true] {
            for address in places(chip, geometry) {
                let found = read_label::<P>(chip, address, page);
                if !found.is_some_and(|(it, readable)| it == label && readable >= wants_readable)
                    && write_label::<P>(chip, address, label, page)? == Health::Failing
                {
                    chip.mark_bad(address)?;
                }
            }
        }
        places(chip, geometry).next().map(drop).ok_or(Error::DataIo)
    })
}

/// Erases the blocks that can hold a label.
pub(in crate::store::data) fn erase_labels(chip: &dyn Chip, geometry: ChipGeometry) -> Result {
    places(chip, geometry).try_for_each(|address| chip.erase(address).map(drop))
}

/// Erases each segment of the log, and writes its record. Returns how many are bad.
pub(in crate::store::data) fn format<P: Platform>(
    device: &mut Device<P>,
    chip: &dyn Chip,
    geometry: ChipGeometry,
) -> Result<u32> {
    let mut bad = 0;
    for no in geometry.log().map(SegmentNo) {
        let (address, mut state) = (geometry.address(no), SegmentState::Bad);
        if !chip.is_bad(address)? {
            match chip.erase(address)? {
                Health::Sound => state = SegmentState::Fresh,
                Health::Failing => chip.mark_bad(address)?,
            }
        }
        bad += u32::from(state == SegmentState::Bad);
        Segment::new(state).save(device, no)?;
    }
    (geometry.capacity(bad) > 0)
        .then_some(bad)
        .ok_or(ChipGeometry::TOO_MANY_BAD)
}
