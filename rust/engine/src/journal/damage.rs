// SPDX-License-Identifier: GPL-2.0

//! What readers have found damaged and have read around, until it is healed. It is only in memory.

use crate::format::{FileOffset, InodeNo};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::Result;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The most records that can wait. Damage that does not fit is noted again by its next reader.
const MOST_WAITING: usize = 64;
const MOST_HEALED: usize = 1024;

/// Where damage is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DamageRecord {
    /// The file.
    pub file: InodeNo,
    /// The start of the damaged chunk, or `None` if the damage is in the inode or in a node.
    pub chunk: Option<FileOffset>,
}

struct Lists<P: Platform> {
    waiting: P::Vector<DamageRecord>,
    /// The files that have been healed, and that no scrub has named.
    healed: P::Vector<InodeNo>,
}

/// The damage records of one device. They take memory only when there are any, and a record that
/// gets no memory is dropped.
pub struct Damage<P: Platform> {
    lists: P::Mutex<Lists<P>>,
    any_waiting: AtomicBool,
}

fn add<T: PartialEq>(list: &mut impl Vector<T>, item: T, most: usize) {
    if list.len() < most && !list.contains(&item) {
        _ = list.push(item);
    }
}

fn remove<T: PartialEq>(list: &mut impl Vector<T>, item: &T) -> bool {
    let Some(index) = list.iter().position(|it| it == item) else {
        return false;
    };
    let last = list.len() - 1;
    list.swap(index, last);
    list.truncate(last);
    true
}

impl<P: Platform> Damage<P> {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        let lists = Lists {
            waiting: Vector::with_capacity(0)?,
            healed: Vector::with_capacity(0)?,
        };
        Ok(Self {
            lists: Mutex::new(lists, LockClass::Damage)?,
            any_waiting: false.into(),
        })
    }

    /// Lets `record` wait for healing.
    #[inline(never)]
    pub fn note(&self, record: DamageRecord) {
        let waiting = &mut self.lists.lock().waiting;
        add(waiting, record, MOST_WAITING);
        self.any_waiting.store(!waiting.is_empty(), Relaxed);
    }

    /// Whether any damage record waits for healing.
    pub fn is_waiting(&self) -> bool {
        self.any_waiting.load(Relaxed)
    }

    /// A waiting record. It stays until [`Self::dismiss`], so the healer does not note it anew.
    pub fn next(&self) -> Option<DamageRecord> {
        self.lists.lock().waiting.first().copied()
    }

    /// Removes `record` from the waiting list.
    pub fn dismiss(&self, record: DamageRecord) {
        let waiting = &mut self.lists.lock().waiting;
        remove(waiting, &record);
        self.any_waiting.store(!waiting.is_empty(), Relaxed);
    }

    /// Remembers that `file` has been healed.
    pub fn note_healed(&self, file: InodeNo) {
        add(&mut self.lists.lock().healed, file, MOST_HEALED);
    }

    /// Whether `file` has been healed since the last call of this function for it.
    pub fn take_healed(&self, file: InodeNo) -> bool {
        remove(&mut self.lists.lock().healed, &file)
    }
}
