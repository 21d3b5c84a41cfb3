// SPDX-License-Identifier: GPL-2.0

//! Making a file of any kind.

use super::{directory, Attributes, Changed, Filesystem};
use crate::format::{
    Body, Compression, Directory, FileKind, Flags, Inode, InodeNo, Name, Policy, Root, Target,
    Timestamp, XattrName, BLOCK, CHUNK, PERMISSION_BITS,
};
use crate::object::{Object, Transaction};
use crate::platform::Platform;
use crate::{Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// The kind of a new file, and what it starts with.
#[derive(Clone, Copy, Debug)]
pub enum NewContent<'a> {
    /// An empty regular file.
    Regular,
    /// An empty directory.
    Directory,
    /// A symlink with this target.
    Symlink(&'a [u8]),
    /// A pipe, a socket or a device node.
    Special {
        /// Which of those.
        kind: FileKind,
        /// As in [`super::Attributes::device`].
        device: u32,
    },
}

/// A file to be made.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// Its kind and contents.
    pub content: NewContent<'a>,
    /// The rest of its mode.
    pub permissions: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// The extended attributes that it starts with.
    pub xattrs: &'a [(XattrName<'a>, &'a [u8])],
}

impl NewFile<'_> {
    fn check(&self) -> Result {
        match self.content {
            NewContent::Symlink(text) => Target::check(text),
            NewContent::Special {
                kind: FileKind::Regular | FileKind::Directory | FileKind::Symlink,
                ..
            } => Err(Error::Invalid("not a special file")),
            _ => Ok(()),
        }
    }

    /// Fails unless it is a regular file that can start with `contents`.
    pub(super) fn check_regular(&self, contents: &[u8]) -> Result {
        if !matches!(self.content, NewContent::Regular) {
            return Err(Error::Invalid("not a regular file"));
        }
        (contents.len() as u64 <= CHUNK).then_some(()).ok_or(Error::FileTooBig)
    }

    /// Gives `file`, which was just made from this in `parent`, what needs grains, its flags and its `policy`.
    pub(super) fn complete<P: Platform>(
        &self,
        transaction: &mut Transaction<'_, P>,
        file: &mut Object,
        parent: &Object,
        policy: Policy,
    ) -> Result {
        if let NewContent::Symlink(text) = self.content {
            file.set_target(transaction, text)?;
        }
        file.inode.flags = parent.inode.flags.inherited(file.inode.kind());
        file.inode.policy = policy.inherited(file.inode.kind());
        self.xattrs
            .iter()
            .try_for_each(|&(name, value)| file.put_xattr(transaction, name, Some(value)).map(drop))
    }

    /// Its inode, with one link. A symlink is an empty file until it gets its target.
    pub fn inode(
        &self,
        number: InodeNo,
        generation: u32,
        parent: InodeNo,
        now: Timestamp,
    ) -> Inode {
        Inode {
            number,
            generation,
            permissions: self.permissions & PERMISSION_BITS,
            links: 1,
            uid: self.uid,
            gid: self.gid,
            size: 0,
            sub_blocks: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            trimming: false,
            reshaping: false,
            unpacked: false,
            preallocated: false,
            recoding: false,
            policy: Policy::default(),
            flags: Flags::default(),
            xattrs: Root::EMPTY,
            body: match self.content {
                NewContent::Regular | NewContent::Symlink(_) => Body::Regular(Root::EMPTY),
                NewContent::Directory => {
                    Body::Directory(Directory { entries: Root::EMPTY, parent, subdirectories: 0 })
                }
                NewContent::Special { kind, device } => Body::Special { kind, device },
            },
        }
    }
}

impl<P: Platform> Filesystem<P> {
    /// Sets the compression of new regular files whose directory names none. It is not stored, and lasts
    /// until the filesystem is closed.
    pub fn set_default_compression(&self, method: Compression) -> Result {
        let policy = Policy { compress: method, ..Policy::default() };
        if !policy.is_possible(self.superblock().features) {
            return Err(Error::Unsupported);
        }
        self.default_compression.store(method as u8, Relaxed);
        Ok(())
    }

    /// The compression of new regular files whose directory names none.
    pub fn default_compression(&self) -> Compression {
        let policy = Policy::from_numbers([0, self.default_compression.load(Relaxed), 0]);
        policy.unwrap_or_default().compress
    }

    /// The policy that `parent` hands on to a new file with `content`.
    #[inline(always)]
    pub(super) fn policy_in(&self, parent: &Object, content: NewContent<'_>) -> Policy {
        let policy = parent.inode.policy;
        match (content, policy.compress) {
            (NewContent::Regular, Compression::None) => {
                Policy { compress: self.default_compression(), ..policy }
            }
            _ => policy,
        }
    }

    /// Makes `new`, as `name` in `directory`.
    pub fn create(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result<Changed> {
        new.check()?;
        self.objects.with_space(1, || self.try_create(directory, name, new, &[], now))
    }

    /// Likewise, for a regular file that has its `contents` from the start. They are at most a chunk.
    pub fn create_filled(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        new: &NewFile<'_>,
        contents: &[u8],
        now: Timestamp,
    ) -> Result<Changed> {
        new.check_regular(contents)?;
        let blocks = contents.len() as u64 / BLOCK + 1;
        self.objects.with_space(blocks, || self.try_create(directory, name, new, contents, now))
    }

    #[inline(never)]
    fn try_create(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        new: &NewFile<'_>,
        contents: &[u8],
        now: Timestamp,
    ) -> Result<Changed> {
        let _lock = self.objects.locks().exclusive([directory])?;
        let mut parent = self.objects.load(directory)?;
        self.objects.expect_leaf(&mut parent)?;
        let policy = self.policy_in(&parent, new.content);
        let plan = (!contents.is_empty()).then(|| self.objects.plan_contents(policy, contents));
        let mut plan = plan.transpose()?;
        let make = |number, generation| new.inode(number, generation, directory, now);
        let (mut transaction, mut file) = self.objects.create(self.objects.local_lane(), make)?;
        new.complete(&mut transaction, &mut file, &parent, policy)?;
        directory::replace(&mut transaction, &mut parent, name, None, Some(&file), now)?;
        if let Some(plan) = &mut plan {
            plan.apply(&mut transaction, &mut file)?;
            file.inode.size = contents.len() as u64;
        }
        self.objects.save(&mut transaction, &mut parent)?;
        self.objects.commit_new(transaction, &mut file)?;
        self.objects.relate(file.inode.number, directory);
        if plan.is_some() {
            self.objects.note_filled(&file);
        }
        Ok(Changed::of(&parent, &file))
    }

    /// Makes the regular file `new` for `directory`, as an orphan until [`Self::link_unnamed`].
    pub fn create_unnamed(
        &self,
        directory: InodeNo,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result<Attributes> {
        new.check_regular(&[])?;
        self.list_inherited_orphans()?;
        let make = |number, generation| Inode {
            links: 0,
            ..new.inode(number, generation, directory, now)
        };
        self.objects.with_space(1, || {
            self.objects.with_shared(directory, |parent| {
                parent.directory()?;
                let (mut transaction, mut file) =
                    self.objects.create(self.objects.local_lane(), make)?;
                new.complete(
                    &mut transaction,
                    &mut file,
                    parent,
                    self.policy_in(parent, new.content),
                )?;
                self.objects.commit(transaction, &mut file)?;
                Ok((&file.inode).into())
            })
        })
    }
}
