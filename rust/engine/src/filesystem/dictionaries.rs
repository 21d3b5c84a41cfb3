// SPDX-License-Identifier: GPL-2.0

//! Storing a compression dictionary, and giving it to files. Training one is left to the tools.

use super::Filesystem;
use crate::file::{Change, Edit};
use crate::format::{
    Audience, Compression, DictionaryLayout, Inode, InodeNo, Owner, Settings, Timestamp, BLOCK,
    CHUNK, SUB_BLOCK,
};
use crate::inode::Attributes;
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};

/// What is known of a dictionary, but for its bytes, which no call gives out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryInfo {
    /// The number of its inode.
    pub number: InodeNo,
    /// Who may compress with it.
    pub audience: Audience,
    /// The files and directories that use it.
    pub users: u64,
    /// Its size.
    pub bytes: u64,
    /// The space that its two copies take.
    pub allocated: u64,
}

impl<P: Platform> Filesystem<P> {
    /// Stores `bytes` as a new dictionary, and does [`Self::use_dictionary`] with it for `file`. It
    /// counts against the owner of `file`, who is all its [`Audience`] unless it `is_public`.
    /// Returns the number of its inode.
    pub fn add_dictionary(
        &self,
        file: InodeNo,
        bytes: &[u8],
        is_public: bool,
        now: Timestamp,
    ) -> Result<InodeNo> {
        self.files().check_writable()?;
        let layout = DictionaryLayout::new(bytes.len());
        let layout = layout.ok_or(Error::Invalid("a dictionary has from 256 bytes to 512 KiB"))?;
        if !DictionaryLayout::SETTINGS
            .policy
            .is_possible(self.superblock().features)
        {
            return Err(Error::Unsupported);
        }
        let owner: Owner = apart(|| self.files().with_shared(file, |it| Ok(it.inode.owner())))?;
        let audience = match is_public {
            true => Audience::Everyone,
            false => Audience::User(owner.uid),
        };
        self.files().check_dictionary(bytes)?;
        self.list_inherited_orphans()?;
        let create = || self.directories.create_dictionary(owner, audience, now);
        let dictionary = self.retry_with_space(1, create)?;
        let outcome = (self.fill_dictionary(dictionary, layout, bytes))
            .and_then(|()| self.adopt_dictionary(file, (dictionary, true), now));
        if outcome.is_err() {
            // It is deleted only if it has no user. What stays behind is an orphan for the next
            // mount.
            _ = apart(|| self.delete(dictionary));
        }
        outcome.map(|()| dictionary)
    }

    #[inline(never)]
    fn fill_dictionary(&self, file: InodeNo, layout: DictionaryLayout, bytes: &[u8]) -> Result {
        for copy in layout.copies() {
            for (index, piece) in bytes.chunks(CHUNK as usize).enumerate() {
                let change = Change::Write(copy.start.plus(index as u64 * CHUNK), piece);
                self.edit(&[Edit { file, change }], &|_| ())?;
                P::relax();
            }
        }
        Ok(())
    }

    /// Gives the regular file or directory `file` the policy `compress=zstd` if it has another,
    /// with the change time `now`, and makes it a user of `dictionary`. The contents of a file are
    /// compressed anew, and must not be mapped meanwhile. A directory hands the dictionary on to
    /// new files. Whatever fails, the file stays readable.
    pub fn use_dictionary(
        &self,
        file: InodeNo,
        dictionary: InodeNo,
        now: Timestamp,
    ) -> Result<Attributes> {
        self.list_inherited_orphans()?;
        let audience = apart(|| self.dictionary_info(dictionary))?.audience;
        if !audience.includes(apart(|| self.attributes(file).map(|it| it.uid))?) {
            return Err(Error::NotInAudience);
        }
        self.adopt_dictionary(file, (dictionary, false), now)?;
        apart(|| self.attributes(file))
    }

    /// Does [`Self::use_dictionary`] with a dictionary that has users, or that the caller
    /// `has_made`.
    #[inline(never)]
    fn adopt_dictionary(
        &self,
        file: InodeNo,
        (dictionary, has_made): (InodeNo, bool),
        now: Timestamp,
    ) -> Result {
        let present = self.settings(file)?;
        let settings = present.with_compression(Compression::Zstd);
        if settings != present {
            let touch = |inode: &mut Inode| inode.changed = now;
            self.change(file, 1, |file| file.store_policy(settings, &touch))?;
        }
        self.replace_dictionary(file, Some(dictionary), has_made)?;
        self.recode(file, false)
    }

    /// Makes `file` stop using its dictionary, if the `settings` that it is about to get have no
    /// use for one. If that fails, it stays a user until it is given such settings again, or is
    /// deleted.
    #[inline(always)]
    pub(super) fn drop_dictionary_for(&self, file: InodeNo, settings: Settings) {
        let is_due = settings.policy.compress != Compression::Zstd
            && settings.is_consistent()
            && self.dictionary_of(file).is_ok_and(|it| it.is_some());
        if is_due && self.list_inherited_orphans().is_ok() {
            _ = self.replace_dictionary(file, None, false);
        }
    }

    #[inline(always)]
    fn replace_dictionary(&self, file: InodeNo, new: Option<InodeNo>, has_made: bool) -> Result {
        let replace = || self.files().replace_dictionary(file, new, has_made);
        let unused = self.retry_with_space(CHUNK / BLOCK, replace)?;
        unused.map_or(Ok(()), |old| apart(|| self.delete(old)))
    }

    /// The dictionary that `file` uses, or hands on to new files.
    #[inline(never)]
    pub fn dictionary_of(&self, file: InodeNo) -> Result<Option<InodeNo>> {
        self.files()
            .with_shared(file, |it| Ok(it.inode.dictionary()))
    }

    /// Describes the dictionary `number`.
    #[inline(never)]
    pub fn dictionary_info(&self, number: InodeNo) -> Result<DictionaryInfo> {
        self.files().with_shared(number, |file| {
            let layout = DictionaryLayout::of_file(file.inode.size);
            Ok(DictionaryInfo {
                number,
                audience: Audience::of(&file.inode),
                users: file.inode.users().ok_or(Error::NotFound)?,
                bytes: layout.map_or(0, |it| it.bytes() as u64),
                allocated: file.inode.sub_blocks * SUB_BLOCK,
            })
        })
    }
}
