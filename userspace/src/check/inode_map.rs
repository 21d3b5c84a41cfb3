// SPDX-License-Identifier: GPL-2.0

//! A map with inode numbers as its keys, for what is remembered of every file.
//!
//! Numbers are given out 32 at a time, so the map keeps one key and one array for each 32. A file
//! then costs little more than its value.

use grainfs_engine::format::{bits, PER_BLOCK};
use grainfs_engine::InodeNo;
use std::collections::BTreeMap;

/// The values of the numbers that one entry of the inode translation table covers.
struct Row<T> {
    /// A bit for each number that has a value.
    present: u32,
    /// The values, in the order of their numbers.
    values: Vec<T>,
}

impl<T> Row<T> {
    /// Returns the index of the value of `number`, or as an error, the index that it would get.
    fn search(&self, number: InodeNo) -> Result<usize, usize> {
        let bit = 1 << number.in_entry();
        let index = (self.present & (bit - 1)).count_ones() as usize;
        match self.present & bit {
            0 => Err(index),
            _ => Ok(index),
        }
    }
}

/// An ordered map from inode numbers to values.
pub(crate) struct InodeMap<T>(BTreeMap<u64, Row<T>>);

impl<T> Default for InodeMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

fn row_of(number: InodeNo) -> u64 {
    number.0 / u64::from(PER_BLOCK)
}

impl<T> InodeMap<T> {
    pub(crate) fn get(&self, number: InodeNo) -> Option<&T> {
        let row = self.0.get(&row_of(number))?;
        row.search(number).ok().map(|index| &row.values[index])
    }

    pub(crate) fn get_mut(&mut self, number: InodeNo) -> Option<&mut T> {
        let row = self.0.get_mut(&row_of(number))?;
        row.search(number).ok().map(|index| &mut row.values[index])
    }

    /// Returns the value of `number`, which becomes `value` if the number has none yet.
    pub(crate) fn get_or_insert(&mut self, number: InodeNo, value: T) -> &mut T {
        let row = self.0.entry(row_of(number)).or_insert_with(|| Row {
            present: 0,
            values: Vec::new(),
        });
        let index = row.search(number).unwrap_or_else(|index| {
            row.present |= 1 << number.in_entry();
            row.values.insert(index, value);
            index
        });
        &mut row.values[index]
    }

    /// Sets the value of `number`, in place of any that it has.
    pub(crate) fn insert(&mut self, number: InodeNo, value: T)
    where
        T: Copy,
    {
        *self.get_or_insert(number, value) = value;
    }

    /// Returns each number with its value, in rising order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (InodeNo, &T)> {
        self.0.iter().flat_map(|(&key, row)| {
            let number = move |bit| InodeNo(key * u64::from(PER_BLOCK) + u64::from(bit));
            bits(row.present.into()).map(number).zip(&row.values)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_stay_with_their_numbers_in_any_order_of_insertion() {
        let (mut map, mut expected) = (InodeMap::default(), BTreeMap::new());
        let numbers = [31, 0, 32, (1 << 40) - 1, 7, 63, 31, 8].map(InodeNo);
        for (value, number) in numbers.into_iter().enumerate() {
            map.insert(number, value);
            expected.insert(number, value);
        }
        assert!(map.iter().eq(expected.iter().map(|(&key, it)| (key, it))));
        for number in (0..100).map(InodeNo) {
            assert_eq!(map.get(number), expected.get(&number));
        }
        assert_eq!(*map.get_or_insert(InodeNo(7), 99), 4);
    }
}
