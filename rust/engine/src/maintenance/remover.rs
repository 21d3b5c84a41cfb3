// SPDX-License-Identifier: GPL-2.0

//! The remover, which empties a data device by bringing everything back, file by file.
//!
//! A call that finds no space can still send contents out meanwhile, so the remover goes through
//! all files again until nothing is left. It keeps nothing on the medium, and starts from the first
//! file after a crash.

use crate::file::recall::RECALL_BYTES;
use crate::file::{File, Files, END_OF_MAP};
use crate::format::{FileKind, FileOffset, InodeNo, MapItem, Remote, BLOCK, SUB_BLOCK};
use crate::inode::walk::Walk;
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};

/// After this many passes in a row that have found nothing, the remover gives up.
const MOST_IDLE_PASSES: u32 = 3;

/// How far the remover has got.
#[derive(Default)]
pub(crate) struct Remover {
    walk: Walk,
    /// The file that is being brought back, and where it goes on.
    position: Option<(InodeNo, FileOffset)>,
    /// The passes that have begun since anything was last brought back.
    idle_passes: u32,
}

/// What a step of the remover has done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removing {
    /// It has looked at a file.
    Searched,
    /// It has brought back an extent.
    Recalled,
    /// It has passed the last file, and starts again.
    Restarted,
}

/// The first extent of `file` from `from` on that takes room on the data device.
fn first_remote<P: Platform>(file: &File<'_, P>, from: FileOffset) -> Result<Option<Remote>> {
    if file.inode.kind() != FileKind::Regular {
        return Ok(None);
    }
    file.map()?
        .find(from..END_OF_MAP, P::relax, |item| match item {
            MapItem::Remote(remote) if !remote.is_lost() && !remote.is_shared() => {
                remote.cut(from).1
            }
            _ => None,
        })
}

/// Gives `None` in place of the error for a file that has been deleted.
fn unless_deleted<T>(outcome: Result<Option<T>>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFound) => Ok(None),
        outcome => outcome,
    }
}

impl Remover {
    /// Brings back the next extent, or goes on to the next file.
    #[inline(never)]
    pub(crate) fn step<P: Platform>(&mut self, files: &Files<P>) -> Result<Removing> {
        let Some((number, from)) = self.position else {
            return self.next_file(files);
        };
        let first = apart(|| files.with_shared(number, |file| first_remote(file, from)));
        let Some(remote) = unless_deleted(first)? else {
            self.position = None;
            return Ok(Removing::Searched);
        };
        let reached = unless_deleted(Self::bring_back(files, number, remote))?;
        (self.position, self.idle_passes) = (reached.map(|offset| (number, offset)), 0);
        Ok(Removing::Recalled)
    }

    #[inline(never)]
    fn next_file<P: Platform>(&mut self, files: &Files<P>) -> Result<Removing> {
        if let Some(number) = files.inodes.next_number(&mut self.walk)? {
            self.position = Some((number, FileOffset(0)));
            return Ok(Removing::Searched);
        }
        (self.walk, self.idle_passes) = (Walk::default(), self.idle_passes + 1);
        match self.idle_passes > MOST_IDLE_PASSES {
            true => Err(Error::Busy),
            false => Ok(Removing::Restarted),
        }
    }

    /// Brings back the start of `found`, or what file `number` has there by now. Returns where to
    /// go on.
    #[inline(never)]
    fn bring_back<P: Platform>(
        files: &Files<P>,
        number: InodeNo,
        found: Remote,
    ) -> Result<Option<FileOffset>> {
        let part = found.offset..found.end().min(found.offset.plus(RECALL_BYTES));
        if found.is_moved() {
            match files.prefetch(number, part.clone()) {
                // The number has gone to another kind of file.
                Err(Error::IsDirectory | Error::Invalid(_)) => return Ok(None),
                outcome => outcome?,
            }
        }
        files.change(number, |file| match first_remote(file, part.start)? {
            Some(remote) if !remote.is_moved() => file.preallocate_instead(remote).map(Some),
            Some(remote) if remote.offset < part.end => file.bring_back(part),
            later => Ok(later.map(|remote| remote.offset)),
        })
    }
}

/// The bytes that the contents of the data device will save by having their tails packed when they
/// come back. It reads every inode.
#[inline(never)]
pub(crate) fn saved_by_packing<P: Platform>(files: &Files<P>) -> Result<u64> {
    let saving = |file: &File<'_, P>| {
        let (end, inode) = (file.end(), &file.inode);
        if end == end.block_start() || inode.preallocated {
            return Ok(None);
        }
        let tail = first_remote(file, end.block_start())?.filter(|it| it.offset < end);
        let stored = tail.and_then(|it| it.part(0, 1)).map_or(0, Remote::stored);
        Ok(Some(stored.saturating_sub(
            (end.0 % BLOCK).next_multiple_of(SUB_BLOCK),
        )))
    };
    let (mut walk, mut saved) = (Walk::default(), 0);
    while let Some(number) = files.inodes.next_number(&mut walk)? {
        saved += unless_deleted(files.with_shared(number, saving))?.unwrap_or(0);
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
    }
    Ok(saved)
}
