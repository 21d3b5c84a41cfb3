// SPDX-License-Identifier: GPL-2.0

//! Making a file of any kind.

use super::entries::{directory_of, replace};
use super::heritage::Heritage;
use super::{Changed, Directories};
use crate::file::dictionary::Held;
use crate::file::inline::Fit;
use crate::file::write::batch_allocator::BatchAllocator;
use crate::file::{File, Plan};
use crate::format::{
    Audience, Body, DictionaryLayout, DictionaryRole, Directory, FileKind, FileOffset, Inode,
    InodeNo, Name, Owner, Root, Settings, Target, Timestamp, XattrName, CHUNK, PERMISSION_BITS,
};
use crate::inode::Attributes;
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::store::quota::OpenAccount;
use crate::store::Transaction;
use crate::{Counter, Error, Result};
use core::num::NonZeroU64;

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

    /// Completes `file`, which was just made from this description and has its [`Heritage`]: sets
    /// its symlink target and its extended attributes.
    pub(crate) fn complete<'a, P: Platform>(
        &self,
        transaction: &mut Transaction<'a, P>,
        file: &mut File<'a, P>,
    ) -> Result {
        if let NewContent::Symlink(text) = self.content {
            file.set_target(transaction, text)?;
        }
        self.xattrs
            .iter()
            .try_for_each(|&(name, value)| file.put_xattr(transaction, name, Some(value)).map(drop))
    }

    pub(super) fn kind(&self) -> FileKind {
        match self.content {
            NewContent::Regular => FileKind::Regular,
            NewContent::Directory => FileKind::Directory,
            NewContent::Symlink(_) => FileKind::Symlink,
            NewContent::Special { kind, .. } => kind,
        }
    }

    /// The new file's inode, with one link. A symlink is an empty file until it gets its target.
    pub fn inode(
        &self,
        number: InodeNo,
        generation: u32,
        parent: InodeNo,
        now: Timestamp,
    ) -> Inode {
        let body = match self.content {
            NewContent::Regular | NewContent::Symlink(_) => Body::Regular(Root::EMPTY),
            NewContent::Directory => Body::Directory(Directory::empty(parent)),
            NewContent::Special { kind, device } => Body::Special { kind, device },
        };
        Inode {
            permissions: self.permissions & PERMISSION_BITS,
            uid: self.uid,
            gid: self.gid,
            ..Inode::new(number, generation, body, now)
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
        let (_locks, mut parent) = files.lock_with_dictionary(directory)?;
        let mut held = Held::new(files, parent.inode.dictionary())?;
        // The lookup that has found the name free can have left its leaf at hand.
        parent.version = NonZeroU64::new(inodes.locks.version(directory)?.count);
        let _account = new.open_account(&parent)?;
        let (heritage, mut plan) = (self.heritage(&parent.inode, &held, new), None);
        if !contents.is_empty() {
            let plan = plan.insert(Plan::new(files.store())?);
            heritage.fill(files, plan, new, contents)?;
        }
        let _exclusion = held.exclude_readers();
        let make = |number, generation| new.inode(number, generation, directory, now);
        let (mut transaction, loaded) = inodes.create(inodes.local_lane(), make)?;
        let mut file = files.file(loaded);
        heritage.apply(&mut file.inode);
        new.complete(&mut transaction, &mut file)?;
        held.count(&mut transaction, heritage.dictionary, 1)?;
        replace(&mut transaction, &mut parent, name, None, Some(&file), now)?;
        if let Some(plan) = &mut plan {
            transaction.widen();
            file.inode.size = contents.len() as u64;
            plan.apply(&mut transaction, &mut file, false)?;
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
        let files = &self.files;
        let create = |parent: &File<'_, P>| {
            directory_of(&parent.inode)?;
            let mut held = Held::new(files, parent.inode.dictionary())?;
            let heritage = self.heritage(&parent.inode, &held, new);
            let _account = new.open_account(parent)?;
            let _exclusion = held.exclude_readers();
            let (mut transaction, mut file) = self.begin_unnamed(directory, new, now)?;
            heritage.apply(&mut file.inode);
            new.complete(&mut transaction, &mut file)?;
            held.count(&mut transaction, heritage.dictionary, 1)?;
            file.commit(transaction)?;
            Ok((&file.inode).into())
        };
        // Without a dictionary to count, many such files can be made at once.
        let shared = files.with_shared(directory, |parent| {
            (parent.inode.dictionary().is_none())
                .then(|| create(parent))
                .transpose()
        })?;
        let exclusive = || {
            let (_locks, parent) = files.lock_with_dictionary(directory)?;
            create(&parent)
        };
        shared.map_or_else(|| apart(exclusive), Ok)
    }

    /// Starts a transaction that makes `new` without a link.
    #[inline(always)]
    fn begin_unnamed(
        &self,
        directory: InodeNo,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result<(Transaction<'_, P>, File<'_, P>)> {
        let make = |number, generation| Inode {
            links: 0,
            ..new.inode(number, generation, directory, now)
        };
        let inodes = &self.files.inodes;
        let (transaction, loaded) = inodes.create(inodes.local_lane(), make)?;
        Ok((transaction, self.files.file(loaded)))
    }

    /// Makes the empty inode of a dictionary for `audience`, which counts against `owner`.
    #[inline(never)]
    pub(crate) fn create_dictionary(
        &self,
        owner: Owner,
        audience: Audience,
        now: Timestamp,
    ) -> Result<InodeNo> {
        let new = NewFile {
            content: NewContent::Regular,
            permissions: audience.permissions(),
            uid: owner.uid,
            gid: owner.gid,
            xattrs: &[],
        };
        let _account = self.files.store().open_account(owner)?;
        let (transaction, mut file) = self.begin_unnamed(InodeNo::ROOT, &new, now)?;
        let (inode, Settings { policy, level }) = (&mut file.inode, DictionaryLayout::SETTINGS);
        (inode.policy, inode.level, inode.project) = (policy, level, owner.project);
        inode.role = DictionaryRole::Dictionary { users: 0 };
        file.commit(transaction)?;
        // A dictionary that has been deleted can have had the same number.
        self.files.dictionaries.forget_loaded();
        Ok(file.inode.number)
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
        let (_locks, mut parent) = files.lock_with_dictionary(directory)?;
        let mut held = Held::new(files, parent.inode.dictionary())?;
        let mut accounts = P::Vector::with_capacity(0)?;
        for member in members {
            (member.new.open_account(&parent)?).map_or(Ok(()), |it| accounts.push(it))?;
        }
        let mut batch_allocator = BatchAllocator::new(files.store())?;
        let mut plans = P::Vector::from_fn(members.len(), |_| Plan::new(files.store()))?;
        let heritage = |new: &NewFile<'_>| self.heritage(&parent.inode, &held, new);
        self.fill_group(members, &heritage, &mut plans, batch_allocator.as_mut())?;

        let _exclusion = held.exclude_readers();
        let mut transaction = files.store().begin(inodes.local_lane())?;
        transaction.widen();
        let mut made = P::Vector::with_capacity(members.len())?;
        for Member { new, contents, .. } in members {
            let make = |number, generation| new.inode(number, generation, directory, now);
            let mut file = files.file(inodes.create_in(&mut transaction, make)?);
            self.heritage(&parent.inode, &held, new)
                .apply(&mut file.inode);
            new.complete(&mut transaction, &mut file)?;
            held.count(&mut transaction, file.inode.dictionary(), 1)?;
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

    /// Stores the contents of all `members`, and records them in their `plans`. Small plain files
    /// go side by side, if there is a `batch_allocator`.
    #[inline(never)]
    fn fill_group<'a>(
        &'a self,
        members: &[Member<'_>],
        heritage: &dyn Fn(&NewFile<'_>) -> Heritage,
        plans: &mut [Plan<'a, P>],
        mut batch_allocator: Option<&mut BatchAllocator<'a, P>>,
    ) -> Result {
        let mut batched = [None; MAX_GROUP];
        for ((member, plan), batched) in members.iter().zip(&mut *plans).zip(&mut batched) {
            let (heritage, contents) = (heritage(&member.new), member.contents);
            let size = FileOffset(contents.len() as u64);
            let fit = apart(|| Fit::anew(&heritage.template(&member.new), size));
            let len = fit.map_or(contents.len(), |fit| fit.start.0 as usize);
            // The batch can divide a file between two runs, and its root must have room for both.
            let may_batch =
                !heritage.settings.policy.wants_chunks() && fit.is_none_or(|it| it.most_runs > 1);
            if may_batch && batch_allocator.as_mut().is_some_and(|it| it.expect(len)) {
                *batched = Some(plan.cut_inline_end(fit, FileOffset(0), contents));
            } else if !contents.is_empty() {
                heritage.fill(&self.files, plan, &member.new, contents)?;
            }
        }
        let Some(batch_allocator) = batch_allocator else {
            return Ok(());
        };
        (plans.iter_mut().zip(batched)).try_for_each(|(plan, contents)| {
            batch_allocator.fill(self.files.store(), plan, contents.unwrap_or_default())
        })
    }
}
