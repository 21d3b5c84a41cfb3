// SPDX-License-Identifier: GPL-2.0

//! Making several small files of one directory in one transaction, which they share the cost of.

use super::{directory, Attributes, Filesystem, NewContent, NewFile};
use crate::format::{InodeNo, Name, Timestamp};
use crate::platform::Platform;
use crate::{Error, Result};

/// The most files of a group. With more, finding things among what is staged costs more than is saved.
pub const MAX_GROUP: usize = 8;

/// A regular file of a group.
pub struct Member<'a> {
    /// Its name.
    pub name: Name<'a>,
    /// What it is to be.
    pub new: NewFile<'a>,
    /// Its contents, of at most a chunk.
    pub contents: &'a [u8],
}

impl<P: Platform> Filesystem<P> {
    /// Makes all `members` in `directory`, or none, and returns the directory's attributes. It reclaims no
    /// space, so after an error [`Self::create_filled`] can still make some.
    #[inline(never)]
    pub fn create_group(
        &self,
        directory: InodeNo,
        members: &[Member<'_>],
        now: Timestamp,
    ) -> Result<Attributes> {
        if members.len() > MAX_GROUP {
            return Err(Error::Invalid("too many files for a group"));
        }
        members.iter().try_for_each(|it| it.new.check_regular(it.contents))?;
        self.store().journal().check_writable()?;
        let _lock = self.objects.locks().exclusive([directory])?;
        let mut parent = self.objects.load(directory)?;
        let (mut plans, mut files) = ([const { None }; MAX_GROUP], [const { None }; MAX_GROUP]);
        let policy = self.policy_in(&parent, NewContent::Regular);
        let mut shelf = self.objects.shelf(policy)?;
        for (Member { contents, .. }, plan) in members.iter().zip(&mut plans) {
            if !contents.is_empty() && !shelf.as_mut().is_some_and(|it| it.expect(contents.len())) {
                *plan = Some(self.objects.plan_contents(policy, contents)?);
            }
        }

        let mut transaction = self.store().begin(self.objects.local_lane())?;
        for (Member { new, contents, .. }, file) in members.iter().zip(&mut files) {
            let make = |number, generation| new.inode(number, generation, directory, now);
            let file = file.insert(self.objects.create_in(&mut transaction, make)?);
            new.complete(&mut transaction, file, &parent, policy)?;
            file.inode.size = contents.len() as u64;
        }
        // One tree after the other, so that the leaf which is being edited stays at hand.
        for (member, file) in members.iter().zip(files.iter().flatten()) {
            directory::replace(&mut transaction, &mut parent, member.name, None, Some(file), now)?;
        }
        for ((member, plan), file) in members.iter().zip(&mut plans).zip(files.iter_mut().flatten())
        {
            match (plan, &mut shelf) {
                (Some(plan), _) => plan.apply(&mut transaction, file)?,
                (None, Some(shelf)) => shelf.put(&mut transaction, file, member.contents)?,
                (None, None) => {}
            }
            self.objects.save(&mut transaction, file)?;
        }
        self.objects.save(&mut transaction, &mut parent)?;
        transaction.commit()?;

        for file in files.iter().flatten() {
            self.objects.relate(file.inode.number, directory);
            if file.inode.size > 0 {
                self.objects.note_filled(file);
            }
        }
        Ok((&parent.inode).into())
    }
}
