// SPDX-License-Identifier: GPL-2.0

//! An ordered set in DRAM. It is cut into short pages, so that adding or removing a value moves few
//! others, however many there are.

use crate::platform::{Platform, Vector};
use crate::{Error, Result};

/// The most values of a page.
const PAGE_VALUES: usize = 128;

/// A set of values, which can be searched in their order.
pub(crate) struct SortedSet<P: Platform, T: Send + Sync> {
    /// No page is empty. The values ascend within each page, and from one page to the next.
    pages: P::Vector<P::Vector<T>>,
    len: usize,
}

/// Puts `value` at `index` of `vector`, and moves the values from there on up by one place.
fn insert_at<T>(vector: &mut impl Vector<T>, index: usize, value: T) -> Result {
    vector.push(value)?;
    (index + 1..vector.len())
        .rev()
        .for_each(|at| vector.swap(at - 1, at));
    Ok(())
}

/// Drops the value at `index` of `vector`, which must have one there.
fn remove_at<T>(vector: &mut impl Vector<T>, index: usize) {
    let len = vector.len();
    (index + 1..len).for_each(|at| vector.swap(at - 1, at));
    vector.truncate(len - 1);
}

impl<P: Platform, T: Copy + Ord + Send + Sync> SortedSet<P, T> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            pages: Vector::with_capacity(0)?,
            len: 0,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The index of the first page that has `value` or a greater one, or else the number of pages.
    fn page_for(&self, value: &T) -> usize {
        self.pages.partition_point(|page| page.last() < Some(value))
    }

    /// The least value that is not below `from`.
    pub(crate) fn first_from(&self, from: T) -> Option<T> {
        let page = self.pages.get(self.page_for(&from))?;
        page.get(page.partition_point(|&it| it < from)).copied()
    }

    /// Adds `value`, unless the set has it. An error leaves the values as they were.
    pub(crate) fn insert(&mut self, value: T) -> Result {
        let last = self.pages.len().saturating_sub(1);
        let index = self.page_for(&value).min(last);
        let Some(page) = self.pages.get_mut(index) else {
            self.pages.push(Vector::from_fn(1, |_| Ok(value))?)?;
            self.len = 1;
            return Ok(());
        };
        let Err(at) = page.binary_search(&value) else {
            return Ok(());
        };
        insert_at(page, at, value)?;
        self.len += 1;
        if page.len() > PAGE_VALUES {
            // A page that cannot be split for lack of memory is only slower to change.
            _ = self.split(index);
        }
        Ok(())
    }

    /// Moves the upper half of the page at `index` into a new page.
    fn split(&mut self, index: usize) -> Result {
        let page = self.pages.get(index).ok_or(Error::OutOfRange)?;
        let (kept, moved) = page.split_at(page.len() / 2);
        let copy = |at| moved.get(at).copied().ok_or(Error::OutOfRange);
        let (kept, upper) = (kept.len(), Vector::from_fn(moved.len(), copy)?);
        insert_at(&mut self.pages, index + 1, upper)?;
        if let Some(page) = self.pages.get_mut(index) {
            page.truncate(kept);
        }
        Ok(())
    }

    /// Takes `value` out, if the set has it.
    pub(crate) fn remove(&mut self, value: T) {
        let index = self.page_for(&value);
        let Some(page) = self.pages.get_mut(index) else {
            return;
        };
        if let Ok(at) = page.binary_search(&value) {
            remove_at(page, at);
            self.len -= 1;
            if page.is_empty() {
                remove_at(&mut self.pages, index);
            }
        }
    }
}
