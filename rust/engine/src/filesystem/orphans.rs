// SPDX-License-Identifier: GPL-2.0

//! Finishing the deletions and other long changes that a crash left, beside other work.
//!
//! On the medium, a file that was open at the crash looks like one that is open now. So the orphans
//! are listed once, when they are first wanted or just before a file can lose its last link, and
//! only those are finished here. Mounting does not wait for either.
//!
//! Work that a caller cannot do when it is due, as on a frozen filesystem, joins the same list.

use super::Filesystem;
use crate::format::InodeNo;
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::stack::apart;
use crate::{Error, Result};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

#[derive(Clone, Copy)]
enum Unfinished {
    Deletion(InodeNo),
    Change(InodeNo),
}

/// What [`Filesystem::recover_orphan`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovered {
    /// No orphan was left.
    Nothing,
    /// One orphan has been finished.
    Orphan,
    /// An orphan still needs [`Filesystem::pack_tail`], at a time when it is not mapped.
    Unpacked {
        /// The file's inode number.
        file: InodeNo,
        /// The generation of the file's inode.
        generation: u32,
    },
}

/// The orphans from before the filesystem was opened.
pub(crate) struct Inherited<P: Platform> {
    listed: AtomicBool,
    left: P::Mutex<P::Vector<Unfinished>>,
}

impl<P: Platform> Inherited<P> {
    pub(crate) fn new() -> Result<Self> {
        let left = Mutex::new(Vector::with_capacity(0)?, LockClass::InheritedOrphans)?;
        Ok(Self {
            listed: AtomicBool::new(false),
            left,
        })
    }

    /// How many orphans are known to wait.
    pub(super) fn waiting(&self) -> u64 {
        self.left.lock().len() as u64
    }
}

impl<P: Platform> Filesystem<P> {
    /// The files that have no link, an unfinished change, or a tail that waits to be packed. A
    /// dictionary is among them only if it has no user.
    pub fn orphans(&self) -> Result<P::Vector<InodeNo>> {
        self.listed_orphans(false)
    }

    /// The dictionaries that have users.
    pub fn dictionaries(&self) -> Result<P::Vector<InodeNo>> {
        self.listed_orphans(true)
    }

    /// The inodes in the sets of orphans that are dictionaries in use, or else the others.
    fn listed_orphans(&self, dictionaries: bool) -> Result<P::Vector<InodeNo>> {
        let mut found = P::Vector::with_capacity(0)?;
        for &number in self.files().inodes.orphans()?.iter() {
            let users = apart(|| self.files().with_shared(number, |it| Ok(it.inode.users())));
            if matches!(users, Ok(Some(1..))) == dictionaries {
                found.push(number)?;
            }
        }
        Ok(found)
    }

    /// Leaves [`Self::delete`] of `file`, which has no link and no user, to
    /// [`Self::recover_orphan`]. It writes nothing.
    pub fn postpone_deletion(&self, file: InodeNo) -> Result {
        self.postpone(Unfinished::Deletion(file))
    }

    /// Has [`Self::recover_orphan`] ask for [`Self::pack_tail`] of `file`, if it still needs that
    /// by then. It writes nothing.
    pub fn postpone_packing(&self, file: InodeNo) -> Result {
        self.postpone(Unfinished::Change(file))
    }

    fn postpone(&self, work: Unfinished) -> Result {
        self.list_inherited_orphans()?;
        self.inherited.left.lock().push(work)
    }

    /// Finishes one orphan from before the filesystem was opened, or one that was postponed. After
    /// those come the holders that are due.
    ///
    /// If it fails, that orphan is left to the next mount, and another call goes on with the rest.
    pub fn recover_orphan(&self) -> Result<Recovered> {
        self.list_inherited_orphans()?;
        let next = self.inherited.left.lock().pop();
        let outcome = match next {
            Some(Unfinished::Deletion(file)) => self.delete(file).map(|()| Recovered::Orphan),
            Some(Unfinished::Change(file)) => self
                .retry_with_space(1, || self.files().settle(file))
                .map(|inode| {
                    if inode.unpacked || inode.recoding {
                        Recovered::Unpacked {
                            file,
                            generation: inode.generation,
                        }
                    } else {
                        Recovered::Orphan
                    }
                }),
            None => self.collector_step().map(|step| match step {
                Some(_) => Recovered::Orphan,
                None => Recovered::Nothing,
            }),
        };
        match outcome {
            // A file that had a name can have been deleted since.
            Err(Error::NotFound) => Ok(Recovered::Orphan),
            outcome => outcome,
        }
    }

    /// Must be called, with no lock held, before a file is left without a link.
    pub(crate) fn list_inherited_orphans(&self) -> Result {
        if self.inherited.listed.load(Acquire) {
            return Ok(());
        }
        let mut left = self.inherited.left.lock();
        if self.inherited.listed.load(Acquire) {
            return Ok(());
        }
        let listed = self.orphans().and_then(|orphans| {
            P::Vector::from_fn(orphans.len(), |index| {
                let file = *orphans.shard(index as u64)?;
                // An inode that cannot be read gives its error when it is recovered.
                let unlinked = self.attributes(file).is_ok_and(|file| file.links == 0);
                Ok(if unlinked {
                    Unfinished::Deletion(file)
                } else {
                    Unfinished::Change(file)
                })
            })
        });
        // A broken list is reported once, and does not stop every later deletion.
        self.inherited
            .listed
            .store(!matches!(listed, Err(Error::NoMemory)), Release);
        *left = listed?;
        Ok(())
    }
}
