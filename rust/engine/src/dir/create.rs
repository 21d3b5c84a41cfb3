// SPDX-License-Identifier: GPL-2.0

//! Making a file of any kind.

use super::entries::{directory_of, replace};
use super::{Changed, Directories};
use crate::file::write::batch_allocator::BatchAllocator;
use crate::file::{Encoder, File, Plan};
use crate::format::{
    Body, Compression, Directory, FileKind, FileOffset, Flags, Inode, InodeNo, Name, Owner, Policy,
    Root, Target, Timestamp, XattrName, CHUNK, PERMISSION_BITS,
};
use crate::inode::Attributes;
use crate::platform::{Platform, Vector};
use crate::store::quota::OpenAccount;
use crate::store::Transaction;
use crate::{Counter, Error, Result};
use core::num::NonZeroU64;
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
        /// The kind of special file.
        kind: FileKind,
        /// The device number, encoded as in [`Attributes::device`].
        device: u32,
    },
}

/// A file to be made.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// The file's kind and contents.
    pub content: NewContent<'a>,
    /// The permission bits of the file's mode.
    pub permissions: u16,
    /// The user who owns the file.
    pub uid: u32,
    /// The group that owns the file.
    pub gid: u32,
    /// The extended attributes that the file starts with.
    pub xattrs: &'a [(XattrName<'a>, &'a [u8])],
}

impl NewFile<'_> {
    pub(crate) fn check(&self) -> Result {
        match self.content {
            NewContent::Symlink(text) => Target::check(text),
            NewContent::Special {
                kind: FileKind::Regular | FileKind::Directory | FileKind::Symlink,
                ..
            } => Err(Error::Invalid("not a special file")),
            _ => Ok(()),
        }
    }

    /// Fails unless this describes a regular file that can start with `contents`.
    pub(crate) fn check_regular(&self, contents: &[u8]) -> Result {
        if !matches!(self.content, NewContent::Regular) {
            return Err(Error::Invalid("not a regular file"));
        }
        (contents.len() as u64 <= CHUNK)
            .then_some(())
            .ok_or(Error::FileTooBig)
    }

    /// Opens the account that this file will count against in `parent`, if there are quotas.
    #[inline(always)]
    pub(crate) fn open_account<'a, P: Platform>(
        &self,
        parent: &File<'a, P>,
    ) -> Result<Option<OpenAccount<'a, P>>> {
        parent.store().open_account(Owner {
            uid: self.uid,
            gid: self.gid,
            project: parent.project_for_new_files(),
        })
    }

    /// Completes `file`, which was just made from this description in `parent`: sets its project,
    /// symlink target, inherited flags, `policy` and extended attributes.
    pub(crate) fn complete<'a, P: Platform>(
        &self,
        transaction: &mut Transaction<'a, P>,
        file: &mut File<'a, P>,
        parent: &File<'_, P>,
        policy: Policy,
    ) -> Result {
        if parent.inode.hands_on_project {
            file.inode.project = parent.inode.project;
            file.inode.hands_on_project = matches!(self.content, NewContent::Directory);
        }
        if let NewContent::Symlink(text) = self.content {
            file.set_target(transaction, text)?;
        }
        file.inode.flags = parent.inode.flags.inherited(file.inode.kind());
        file.inode.policy = policy.inherited(file.inode.kind());
        self.xattrs
            .iter()
            .try_for_each(|&(name, value)| file.put_xattr(transaction, name, Some(value)).map(drop))
    }

    /// The new file's inode, with one link. A symlink is an empty file until it gets its target.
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
            project: 0,
            hands_on_project: false,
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
                NewContent::Directory => Body::Directory(Directory {
                    entries: Root::EMPTY,
                    parent,
                    subdirectories: 0,
                }),
                NewContent::Special { kind, device } => Body::Special { kind, device },
            },
        }
    }
}

/// The most files that one transaction creates together. With more, searching the staged changes
/// costs more than sharing the commit saves.
pub const MAX_GROUP: usize = 8;

/// One of the regular files that [`crate::Filesystem::create_group`] creates together.
pub struct Member<'a> {
    /// The file's name.
    pub name: Name<'a>,
    /// The file's owner, mode and extended attributes.
    pub new: NewFile<'a>,
    /// The file's contents, of at most a chunk.
    pub contents: &'a [u8],
}

impl<P: Platform> Directories<P> {
    /// The compression of new regular files whose directory names none.
    pub(crate) fn default_compression(&self) -> Compression {
        let policy = Policy::from_numbers([0, self.default_compression.load(Relaxed), 0]);
        policy.unwrap_or_default().compress
    }

    /// The policy that `parent` hands on to a new file with `content`.
    #[inline(always)]
    pub(crate) fn policy_in(&self, parent: &File<'_, P>, content: NewContent<'_>) -> Policy {
        let policy = parent.inode.policy;
        match (content, policy.compress) {
            (NewContent::Regular, Compression::None) => Policy {
                compress: self.default_compression(),
                ..policy
            },
            _ => policy,
        }
    }

    /// Makes `new` with its `contents`, as `name` in `directory`.
    #[inline(never)]
    pub(crate) fn create(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        new: &NewFile<'_>,
        contents: &[u8],
        now: Timestamp,
    ) -> Result<Changed> {
        let (files, inodes) = (&self.files, &self.files.inodes);
        let _lock = inodes.locks.exclusive([directory])?;
        let mut parent = files.load(directory)?;
        // The lookup that has found the name free can have left its leaf at hand.
        parent.version = NonZeroU64::new(inodes.locks.version(directory)?.count);
        let _account = new.open_account(&parent)?;
        let (policy, mut plan) = (self.policy_in(&parent, new.content), None);
        if !contents.is_empty() {
            let plan = plan.insert(Plan::new(files.store())?);
            Encoder::fill_new_file(files, plan, policy, contents)?;
        }
        let make = |number, generation| new.inode(number, generation, directory, now);
        let (mut transaction, loaded) = inodes.create(inodes.local_lane(), make)?;
        let mut file = files.file(loaded);
        new.complete(&mut transaction, &mut file, &parent, policy)?;
        replace(&mut transaction, &mut parent, name, None, Some(&file), now)?;
        if let Some(plan) = &mut plan {
            transaction.widen();
            plan.apply(&mut transaction, &mut file, false)?;
            file.inode.size = contents.len() as u64;
        }
        parent.save(&mut transaction)?;
        inodes.commit_new(transaction, &mut file)?;
        self.note_created(&file, directory, contents);
        Ok(Changed::of(&parent, &file))
    }

    /// Counts the `contents` that `file` has been made with in `directory`, and tells the mover of
    /// them.
    #[inline(always)]
    fn note_created(&self, file: &File<'_, P>, directory: InodeNo, contents: &[u8]) {
        self.relate(file.inode.number, directory);
        if !contents.is_empty() {
            self.files
                .device()
                .counters()
                .add([(Counter::BytesRequested, file.inode.size)]);
            file.note_write(FileOffset(0)..FileOffset(file.inode.size), FileOffset(0));
        }
    }

    /// Makes the regular file `new` for `directory`, as an orphan.
    pub(crate) fn create_unnamed(
        &self,
        directory: InodeNo,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result<Attributes> {
        let make = |number, generation| Inode {
            links: 0,
            ..new.inode(number, generation, directory, now)
        };
        self.files.with_shared(directory, |parent| {
            directory_of(&parent.inode)?;
            let _account = new.open_account(parent)?;
            let (mut transaction, loaded) = self
                .files
                .inodes
                .create(self.files.inodes.local_lane(), make)?;
            let mut file = self.files.file(loaded);
            new.complete(
                &mut transaction,
                &mut file,
                parent,
                self.policy_in(parent, new.content),
            )?;
            file.commit(transaction)?;
            Ok((&file.inode).into())
        })
    }

    /// Makes all `members` in `directory` in one transaction, whose cost they share.
    #[inline(never)]
    pub(crate) fn create_group(
        &self,
        directory: InodeNo,
        members: &[Member<'_>],
        now: Timestamp,
    ) -> Result<Attributes> {
        let (files, inodes) = (&self.files, &self.files.inodes);
        let _lock = inodes.locks.exclusive([directory])?;
        let mut parent = files.load(directory)?;
        let policy = self.policy_in(&parent, NewContent::Regular);
        let mut accounts = P::Vector::with_capacity(0)?;
        for member in members {
            (member.new.open_account(&parent)?).map_or(Ok(()), |it| accounts.push(it))?;
        }
        let mut batch_allocator = BatchAllocator::new(files.store(), policy)?;
        let mut plans = P::Vector::from_fn(members.len(), |_| Plan::new(files.store()))?;
        for (Member { contents, .. }, plan) in members.iter().zip(plans.iter_mut()) {
            if !contents.is_empty()
                && !batch_allocator
                    .as_mut()
                    .is_some_and(|it| it.expect(contents.len()))
            {
                Encoder::fill_new_file(files, plan, policy, contents)?;
            }
        }
        for (member, plan) in members
            .iter()
            .zip(plans.iter_mut())
            .filter(|(_, plan)| plan.is_empty())
        {
            batch_allocator.as_mut().map_or(Ok(()), |batch_allocator| {
                batch_allocator.fill(files.store(), plan, member.contents)
            })?;
        }

        let mut transaction = files.store().begin(inodes.local_lane())?;
        transaction.widen();
        let mut made = P::Vector::with_capacity(members.len())?;
        for Member { new, contents, .. } in members {
            let make = |number, generation| new.inode(number, generation, directory, now);
            let mut file = files.file(inodes.create_in(&mut transaction, make)?);
            new.complete(&mut transaction, &mut file, &parent, policy)?;
            file.inode.size = contents.len() as u64;
            made.push(file)?;
        }
        // One tree after the other, so that the leaf which is being edited stays at hand.
        for (member, file) in members.iter().zip(made.iter()) {
            replace(
                &mut transaction,
                &mut parent,
                member.name,
                None,
                Some(file),
                now,
            )?;
        }
        for (plan, file) in plans.iter_mut().zip(made.iter_mut()) {
            plan.apply(&mut transaction, file, false)?;
            file.save(&mut transaction)?;
        }
        parent.commit(transaction)?;
        for (member, file) in members.iter().zip(made.iter()) {
            self.note_created(file, directory, member.contents);
        }
        Ok((&parent.inode).into())
    }
}
