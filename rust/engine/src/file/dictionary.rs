// SPDX-License-Identifier: GPL-2.0

//! Making a dictionary, and counting its users.
//!
//! Only the first chunk of a file is compressed with its dictionary, because later ones gain
//! little. So one transaction can move a file from one dictionary to another.
//!
//! A dictionary has no link, and is an orphan for all its life, like a file that is deleted and
//! still open. Its count of users keeps it from being freed, and changes in the transaction that
//! makes or ends a user. After a crash, recovery so frees one that was being written or had just
//! lost its last user.

use super::dictionary_cache::is_loss;
use super::{Encoding, File, Files, Plan, Workspace};
use crate::format::{Audience, Body, DictionaryRole, FileOffset, Inode, InodeNo, CHUNK};
use crate::inode::locks::Exclusive;
use crate::platform::{Codec, Guard, Platform, Vector};
use crate::stack::apart;
use crate::store::Transaction;
use crate::{Error, Result};

/// The dictionaries whose users a call may count. The caller holds their locks.
///
/// They are on the heap, so that calls without a dictionary need no more stack for it.
pub(crate) struct Held<'a, P: Platform>(Option<P::Vector<File<'a, P>>>);

impl<'a, P: Platform> Held<'a, P> {
    pub(crate) const NONE: Self = Self(None);

    /// Loads the `dictionary`, if one is given.
    #[inline(always)]
    pub(crate) fn new(files: &'a Files<P>, dictionary: Option<InodeNo>) -> Result<Self> {
        let mut held = Self::NONE;
        dictionary.map_or(Ok(()), |number| held.add(files, number))?;
        Ok(held)
    }

    /// Loads dictionary `number` too. One that is lost is left out, so that its users can still be
    /// deleted.
    #[inline(never)]
    fn add(&mut self, files: &'a Files<P>, number: InodeNo) -> Result {
        match files.load(number) {
            Ok(file) if file.inode.users().is_some() => match &mut self.0 {
                Some(all) => all.push(file),
                none => none.insert(Vector::with_capacity(1)?).push(file),
            },
            Err(error) if !is_loss(error) => Err(error),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    fn all(&self) -> &[File<'a, P>] {
        self.0.as_deref().unwrap_or_default()
    }

    fn get(&self, number: InodeNo) -> Option<&Inode> {
        self.all()
            .iter()
            .map(|it| &it.inode)
            .find(|it| it.number == number)
    }

    /// Whether a file of the user `uid` may become a user of dictionary `number`.
    pub(crate) fn admits(&self, number: InodeNo, uid: u32) -> bool {
        self.get(number)
            .is_some_and(|it| Audience::of(it).includes(uid))
    }

    /// Must be held from before a transaction begins that does [`Self::count`], until it ends.
    #[inline(always)]
    pub(crate) fn exclude_readers(&self) -> Option<Guard<'a, P, ()>> {
        (self.all().first()).map(|it| it.files.dictionaries.exclude_readers())
    }

    /// Adds `change` to the users of the `dictionary`, if one is given and it is not lost.
    #[inline(always)]
    pub(crate) fn count(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        dictionary: Option<InodeNo>,
        change: i64,
    ) -> Result {
        dictionary.map_or(Ok(()), |number| self.add_users(transaction, number, change))
    }

    #[inline(never)]
    fn add_users(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        number: InodeNo,
        change: i64,
    ) -> Result {
        let mut all = self.0.as_deref_mut().unwrap_or_default().iter_mut();
        let Some(file) = all.find(|it| it.inode.number == number) else {
            return Ok(());
        };
        if let DictionaryRole::Dictionary { users } = &mut file.inode.role {
            *users = users.saturating_add_signed(change);
        }
        file.save(transaction)
    }

    /// A dictionary that has no user left, and is to be deleted once the caller holds no lock.
    #[inline(always)]
    pub(crate) fn unused(&self) -> Option<InodeNo> {
        let unused = self.all().iter().find(|it| it.inode.users() == Some(0));
        unused.map(|it| it.inode.number)
    }
}

impl<P: Platform> Files<P> {
    /// Locks and loads `number`, and also locks its dictionary if it uses one.
    #[inline(always)]
    pub(crate) fn lock_with_dictionary(
        &self,
        number: InodeNo,
    ) -> Result<(Exclusive<'_, P, 2>, File<'_, P>)> {
        let mut locked = number;
        loop {
            let locks = self.inodes.locks.exclusive([number, locked])?;
            let file = self.load(number)?;
            match file.inode.dictionary() {
                Some(dictionary) if dictionary != locked => locked = dictionary,
                _ => return Ok((locks, file)),
            }
        }
    }

    /// Fails unless the codec takes `bytes` as a dictionary.
    #[inline(never)]
    pub(crate) fn check_dictionary(&self, bytes: &[u8]) -> Result {
        let workspace = &mut *self.workspaces.take()?;
        match (workspace.codec).load_dictionary(workspace.dictionaries.evict(), bytes)? {
            true => Ok(()),
            false => Err(Error::Invalid("it is not a dictionary of Zstandard")),
        }
    }

    /// Makes `number` a user of the dictionary `new`, or of none, and stores its first chunk anew,
    /// in one transaction. `new` must have users already, unless the caller `has_made` it. Returns
    /// the old dictionary if that has no user left.
    #[inline(never)]
    pub(crate) fn replace_dictionary(
        &self,
        number: InodeNo,
        new: Option<InodeNo>,
        has_made: bool,
    ) -> Result<Option<InodeNo>> {
        self.check_writable()?;
        let mut locked = number;
        loop {
            let locks = (self.inodes.locks).exclusive([number, locked, new.unwrap_or(number)])?;
            let loaded = &mut apart(|| self.load(number));
            let file = loaded.as_mut().map_err(|error| *error)?;
            match file.inode.dictionary() {
                old if old == new => return Ok(None),
                Some(old) if old != locked => locked = old,
                _ if !file.inode.is_settled() => self.settle_some(number)?,
                old => {
                    let mut held = Held::new(self, old)?;
                    if let Some(new) = new {
                        held.add(self, new)?;
                        file.check_may_use(&held, new, has_made)?;
                    }
                    file.replace_dictionary(&mut held, new)?;
                    return Ok(held.unused());
                }
            }
            drop(locks);
            P::relax();
        }
    }
}

impl<'a, P: Platform> File<'a, P> {
    fn check_may_use(&self, held: &Held<'a, P>, dictionary: InodeNo, has_made: bool) -> Result {
        let can_have_one = matches!(self.inode.body, Body::Regular(_) | Body::Directory(_));
        if !can_have_one || self.inode.users().is_some() {
            return Err(Error::Unsupported);
        }
        match held.get(dictionary).and_then(Inode::users) {
            None => Err(Error::NotFound),
            Some(0) if !has_made => Err(Error::NotFound),
            Some(_) if held.admits(dictionary, self.inode.uid) => Ok(()),
            Some(_) => Err(Error::NotInAudience),
        }
    }

    #[inline(always)]
    fn replace_dictionary(&mut self, held: &mut Held<'a, P>, new: Option<InodeNo>) -> Result {
        let role = new.map_or(DictionaryRole::None, DictionaryRole::User);
        // Storing the only chunk anew decides again which bytes are inline.
        if self.inode.size >= CHUNK || !self.is_first_chunk_due(new)? {
            self.prepare_fields(&|inode| inode.role = role)?;
        }
        // The inline bytes can just have become a first chunk that needs the old dictionary.
        let is_due = self.is_first_chunk_due(new)?;
        let workspace = is_due.then(|| self.files.workspace_with([self.inode.dictionary(), new]));
        self.take_role(held, role, workspace.transpose()?)
    }

    /// Gives the file its new `role`. With a `workspace`, its first chunk is stored anew too.
    #[inline(never)]
    fn take_role(
        &mut self,
        held: &mut Held<'a, P>,
        role: DictionaryRole,
        workspace: Option<Guard<'a, P, Workspace<P>>>,
    ) -> Result {
        let (old, start) = (self.inode.dictionary(), FileOffset(0));
        self.inode.role = role;
        let mut plan = Plan::new(self.store())?;
        if let Some(mut workspace) = workspace {
            let chunk = (start, Encoding::of(self.inode.policy));
            self.plan_restoring(&mut plan, &mut workspace, chunk, old, true)?;
            self.note_arrival(start..start.plus(CHUNK));
        }
        self.commit_dictionary(&mut plan, held, old)
    }

    /// Whether the first chunk needs the present dictionary, or has bytes that `new` can compress.
    #[inline(never)]
    fn is_first_chunk_due(&self, new: Option<InodeNo>) -> Result<bool> {
        if !self.inode.is_chunked() {
            return Ok(false);
        }
        let (map, start) = (self.map()?, FileOffset(0));
        Ok(match new {
            Some(_) => map.chunk_from(start)? == Some(start),
            None => map.descriptor(start)?.is_some_and(|it| it.uses_dictionary),
        })
    }

    #[inline(never)]
    fn commit_dictionary(
        &mut self,
        plan: &mut Plan<'a, P>,
        held: &mut Held<'a, P>,
        old: Option<InodeNo>,
    ) -> Result {
        let _exclusion = held.exclude_readers();
        let mut transaction = self.begin()?;
        transaction.widen();
        if !plan.is_empty() {
            plan.apply(&mut transaction, self, false)?;
        }
        self.fit_root(&mut transaction)?;
        held.count(&mut transaction, old, -1)?;
        held.count(&mut transaction, self.inode.dictionary(), 1)?;
        self.commit(transaction)
    }
}
