// SPDX-License-Identifier: GPL-2.0

//! Changing the contents of one or more files in one transaction. A write to a file in chunks
//! comes here too, as a single edit, if it is not made in place.
//!
//! Nothing is overwritten. Each block or chunk that an edit touches is put together in memory and
//! stored in new grains, and the commit swaps all pointers and sizes at once. So an error before
//! the commit changes nothing.

use super::change::Edit;
use super::draft::{Draft, Outline};
use super::plan::Plan;
use crate::file::{File, Files};
use crate::format::{Body, Inline, Inode, InodeNo, SUB_BLOCK};
use crate::inode::locks::Exclusive;
use crate::ioctl::MAX_EDITED_FILES;
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::{Counter, Result};

/// Makes `edits`, in order, and lets `touch` change the attributes of each file, all at once.
/// Returns the files, in the order in which they first come.
#[inline(never)]
pub(crate) fn apply<'a, P: Platform>(
    files: &'a Files<P>,
    edits: &[Edit<'_>],
    touch: &dyn Fn(&mut Inode),
) -> Result<P::Vector<File<'a, P>>> {
    files.check_writable()?;
    let mut edited = P::Vector::with_capacity(Edit::files(edits).count())?;
    let locks = lock_all(files, edits, &mut edited)?;
    let mut plans = P::Vector::from_fn(edited.len(), |_| Plan::new(files.store()))?;
    let mut outlines = P::Vector::with_capacity(edited.len())?;
    for (file, plan) in edited.iter().zip(plans.iter_mut()) {
        outlines.push(apart(|| Draft::new(file, edits)?.plan(plan))?)?;
    }
    commit_plans(files, &mut edited, &mut plans, &outlines, touch)?;
    for (file, outline) in edited.iter().zip(outlines.iter()) {
        file.note_write(outline.touched.clone(), outline.old_size);
    }
    drop(locks);
    let bytes = edits.iter().map(|edit| edit.written() as u64).sum();
    files
        .device()
        .counters()
        .add([(Counter::BytesRequested, bytes)]);
    for file in edited.iter().filter(|file| file.inode.trimming) {
        // The edits have happened. An error in freeing the rest comes again with the next change.
        _ = files.settle(file.inode.number);
    }
    Ok(edited)
}

/// Locks the files of `edits`, and loads them into `edited`, after finishing any truncation or
/// reshaping that is pending on one of them.
#[inline(never)]
fn lock_all<'a, P: Platform>(
    files: &'a Files<P>,
    edits: &[Edit<'_>],
    edited: &mut P::Vector<File<'a, P>>,
) -> Result<Exclusive<'a, P, MAX_EDITED_FILES>> {
    let mut numbers = [edits.first().map_or(InodeNo::ROOT, |edit| edit.file); MAX_EDITED_FILES];
    numbers
        .iter_mut()
        .zip(Edit::files(edits))
        .for_each(|(number, file)| *number = file);
    loop {
        let locks = files.inodes.locks.exclusive(numbers)?;
        edited.truncate(0);
        Edit::files(edits).try_for_each(|file| edited.push(files.load(file)?))?;
        match edited.iter().find(|it| !it.inode.is_settled()) {
            Some(unsettled) => files.settle_some(unsettled.inode.number)?,
            None => return Ok(locks),
        }
        drop(locks);
        P::relax();
    }
}

/// Applies all `plans` in one transaction. Only one file can leave grains to be freed later, since
/// that needs the transaction in its lane. The file that shrinks most is chosen, and goes last.
#[inline(never)]
fn commit_plans<'a, P: Platform>(
    files: &'a Files<P>,
    edited: &mut [File<'a, P>],
    plans: &mut [Plan<'a, P>],
    outlines: &[Outline],
    touch: &dyn Fn(&mut Inode),
) -> Result {
    let shrinking = edited
        .iter()
        .zip(outlines)
        .filter(|(_, outline)| outline.shrinks);
    let loss = |file: &File<'a, P>, it: &Outline| {
        (file.inode.sub_blocks * SUB_BLOCK).saturating_sub(it.size.0)
    };
    let last = shrinking
        .max_by_key(|(file, it)| loss(file, it))
        .map(|(it, _)| it.inode.number);
    let mut transaction = files
        .store()
        .begin(last.map_or(files.inodes.local_lane(), |it| files.inodes.lane_of(it)))?;
    transaction.widen();
    for is_last in [false, true] {
        for ((file, plan), outline) in edited.iter_mut().zip(plans.iter_mut()).zip(outlines) {
            if is_last != (Some(file.inode.number) == last) {
                continue;
            }
            plan.apply(&mut transaction, file, false)?;
            let inline = outline.inline.inline();
            file.inode.size = outline.size.0;
            file.inode.preallocated &= !(outline.shrinks && outline.kept.0 == 0);
            touch(&mut file.inode);
            if outline.shrinks {
                let is_all_inline = outline.size.0 == 0 && inline != Inline::NONE;
                let has_only_root = matches!(file.inode.body, Body::Regular(it) if it.level() == 0);
                file.trim(&mut transaction, !is_last || is_all_inline && has_only_root)?;
            }
            if inline != Inline::NONE {
                file.inode.size += inline.file_end_len();
                file.put_inline(&mut transaction, &outline.inline)?;
            }
            file.save(&mut transaction)?;
        }
    }
    transaction.commit()
}
