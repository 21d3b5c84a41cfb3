// SPDX-License-Identifier: GPL-2.0

//! Changing the contents of several files in one transaction.
//!
//! Nothing is overwritten. Each block or chunk that an edit touches is put together in memory and stored in
//! new grains, and the commit swaps all pointers and sizes at once. So an error before it changes nothing.

mod draft;

use super::locks::Exclusive;
use super::plan::Plan;
use super::{Object, Objects};
use crate::format::{FileOffset, Inode, InodeNo, BLOCK, SUB_BLOCK};
use crate::ioctl::{MAX_EDITED_BYTES, MAX_EDITED_FILES, MAX_EDITS};
use crate::platform::{Platform, Vector};
use crate::{Counter, Error, Result};
use draft::{Draft, Outline};

/// One change of a regular file.
#[derive(Clone, Copy, Debug)]
pub struct Edit<'a> {
    /// The file.
    pub file: InodeNo,
    /// The change.
    pub change: Change<'a>,
}

/// What an [`Edit`] does.
#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    /// It writes these bytes at this offset.
    Write(FileOffset, &'a [u8]),
    /// It sets the size.
    Truncate(u64),
    /// It sets the size, if that makes the file longer.
    Extend(u64),
    /// It makes all from the one offset to the other read as zeros, and keeps the size.
    Punch(FileOffset, FileOffset),
}

impl Edit<'_> {
    /// The files of `edits`, each once, in the order in which they first come.
    pub fn files<'e>(edits: &'e [Edit<'e>]) -> impl Iterator<Item = InodeNo> + 'e {
        let is_new = |&(index, edit): &(usize, &Edit<'_>)| {
            edits.iter().take(index).all(|it| it.file != edit.file)
        };
        edits.iter().enumerate().filter(is_new).map(|(_, edit)| edit.file)
    }

    fn written(&self) -> usize {
        match self.change {
            Change::Write(_, bytes) => bytes.len(),
            _ => 0,
        }
    }
}

impl<P: Platform> Objects<P> {
    /// Makes `edits`, in order, and lets `touch` change the attributes of each file, all at once. Returns
    /// the files, in the order in which they first come.
    #[inline(never)]
    pub(crate) fn edit(
        &self,
        edits: &[Edit<'_>],
        touch: &dyn Fn(&mut Inode),
    ) -> Result<P::Vector<Object>> {
        self.store.journal().check_writable()?;
        let bytes = edits.iter().fold(0, |sum: usize, edit| sum.saturating_add(edit.written()));
        if edits.len() > MAX_EDITS
            || bytes > MAX_EDITED_BYTES
            || Edit::files(edits).count() > MAX_EDITED_FILES
        {
            return Err(Error::TransactionTooLarge);
        }
        let blocks = (bytes as u64).div_ceil(BLOCK) + edits.len() as u64;
        let objects = self.with_space(blocks, || self.try_edit(edits, touch))?;
        self.store.device().counters().add([(Counter::BytesRequested, bytes as u64)]);
        for object in objects.iter().filter(|object| object.inode.trimming) {
            // It has happened. An error in the rest comes again with the next change.
            _ = self.settle(object.inode.number);
        }
        Ok(objects)
    }

    /// Locks the files of `edits`, and loads them into `objects`, once each is settled.
    #[inline(never)]
    fn lock_edited(
        &self,
        edits: &[Edit<'_>],
        objects: &mut P::Vector<Object>,
    ) -> Result<Exclusive<'_, P, MAX_EDITED_FILES>> {
        let mut numbers = [edits.first().map_or(InodeNo::ROOT, |edit| edit.file); MAX_EDITED_FILES];
        numbers.iter_mut().zip(Edit::files(edits)).for_each(|(number, file)| *number = file);
        loop {
            let locks = self.locks.exclusive(numbers)?;
            objects.truncate(0);
            Edit::files(edits).try_for_each(|file| objects.push(self.load(file)?))?;
            match objects.iter().find(|it| !it.inode.is_settled()) {
                Some(unsettled) => self.settle_some(unsettled.inode.number)?,
                None => return Ok(locks),
            }
            drop(locks);
            P::relax();
        }
    }

    fn try_edit(
        &self,
        edits: &[Edit<'_>],
        touch: &dyn Fn(&mut Inode),
    ) -> Result<P::Vector<Object>> {
        let mut objects = P::Vector::with_capacity(Edit::files(edits).count())?;
        let _locks = self.lock_edited(edits, &mut objects)?;
        let mut plans = P::Vector::from_fn(objects.len(), |index| {
            Draft::new(self, objects.shard(index as u64)?, edits)?.plan()
        })?;
        self.commit_plans(&mut objects, &mut plans, touch)?;
        for (object, (_, outline)) in objects.iter().zip(plans.iter()) {
            self.note_write(object, outline.touched.clone(), outline.old_size);
        }
        Ok(objects)
    }

    /// Only one file can be left to free its grains in later steps, because that needs its own lane. So it
    /// is the one that shrinks most, and it comes last.
    #[inline(never)]
    fn commit_plans<'a>(
        &'a self,
        objects: &mut [Object],
        plans: &mut [(Plan<'a, P>, Outline)],
        touch: &dyn Fn(&mut Inode),
    ) -> Result {
        let shrinking =
            objects.iter().zip(plans.iter()).filter(|(_, (_, outline))| outline.shrinks);
        let loss = |object: &Object, it: &Outline| {
            (object.inode.sub_blocks * SUB_BLOCK).saturating_sub(it.size.0)
        };
        let last = shrinking
            .max_by_key(|(object, (_, it))| loss(object, it))
            .map(|(it, _)| it.inode.number);
        let mut transaction =
            self.store.begin(last.map_or(self.local_lane(), |it| self.lane_of(it)))?;
        for is_last in [false, true] {
            for (object, (plan, outline)) in objects.iter_mut().zip(plans.iter_mut()) {
                if is_last != (Some(object.inode.number) == last) {
                    continue;
                }
                plan.apply(&mut transaction, object)?;
                object.inode.size = outline.size.0;
                object.inode.preallocated &= !(outline.shrinks && outline.kept.0 == 0);
                touch(&mut object.inode);
                if outline.shrinks {
                    object.trim(&mut transaction, !is_last)?;
                }
                self.save(&mut transaction, object)?;
            }
        }
        transaction.commit()
    }
}
