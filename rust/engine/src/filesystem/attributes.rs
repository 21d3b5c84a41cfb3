// SPDX-License-Identifier: GPL-2.0

//! Changing the attributes, the size and the policy of a file.

use super::Filesystem;
use crate::file::{Change, Edit, File, Layout};
use crate::format::{
    Compression, FileOffset, Inode, InodeNo, Level, Placement, Policy, Settings, Timestamp, BLOCK,
    CHUNK,
};
use crate::inode::stat_cache::{Stat, StatCache};
use crate::inode::{Attributes, Changes};
use crate::maintenance::healer::Care;
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};

impl<P: Platform> Filesystem<P> {
    /// The attributes of `file`.
    pub fn attributes(&self, file: InodeNo) -> Result<Attributes> {
        self.files().attributes(file)
    }

    /// Like [`Self::attributes`], and it also fills the file's `cache`.
    #[inline(never)]
    pub fn attributes_and_cache(&self, file: InodeNo, cache: &StatCache) -> Result<Attributes> {
        let notice = self.files().inodes.locks.notice(file)?;
        self.files().with_shared(file, |loaded| {
            notice.fill(file, cache, loaded.shown);
            Ok((&loaded.inode).into())
        })
    }

    /// The present block count and flags of `file`. While its `cache` is right, this takes no lock
    /// and does not read the medium.
    #[inline(always)]
    pub fn stat(&self, file: InodeNo, cache: &StatCache) -> Result<Stat> {
        let notice = self.files().inodes.locks.notice(file)?;
        if let Some(stat) = notice.validate(file, cache) {
            return Ok(stat);
        }
        apart(|| {
            self.files().with_shared(file, |loaded| {
                notice.fill(file, cache, loaded.shown);
                Ok(loaded.shown)
            })
        })
    }

    /// Updates the `cache` of `file` after a change, without reading the medium. [`Self::stat`] is
    /// right without this call, but it can then be slower, for other files too.
    #[inline(never)]
    pub fn update_cache(&self, file: InodeNo, cache: &StatCache) {
        let locks = &self.files().inodes.locks;
        let Some(notice) = locks.notice(file).ok().filter(|it| it.names(file)) else {
            return;
        };
        if let Ok(_lock) = locks.shared(file) {
            notice.collect(file, cache);
        }
    }

    /// Makes all of `changes` at once.
    ///
    /// After a truncation, an error can also come from freeing the space, when the changes stand.
    pub fn set_attributes(&self, file: InodeNo, changes: &Changes) -> Result<Attributes> {
        let touch = |inode: &mut Inode| changes.apply(inode);
        let _account = self.account_after(file, changes)?;
        // Growth can need a moved block back, to zero its end.
        let (old_size, updated) = self.change(file, 1, |file| {
            let old_size = file.inode.size;
            match (file.layout(), changes.size) {
                (Layout::Chunked, Some(_)) => Ok((old_size, None)),
                (_, size) => file
                    .update(size, touch)
                    .map(|()| (old_size, Some((&file.inode).into()))),
            }
        })?;
        match (updated, changes.size) {
            (None, size) => self.resize_chunks(file, old_size, size.unwrap_or(old_size), &touch),
            (Some(updated), Some(size)) if size <= old_size => {
                // The truncation has happened. An error in the rest comes again with the next
                // change.
                self.pack_tail(file).or(Ok(updated))
            }
            (Some(updated), _) => Ok(updated),
        }
    }

    /// Sets the access time of `file`, because it has been read. Where fences are costly, the time
    /// becomes durable only with a later change, or with [`Self::sync_all`].
    pub fn set_accessed(&self, file: InodeNo, accessed: Timestamp) -> Result {
        self.files().change(file, |file| {
            file.inode.accessed = accessed;
            let mut transaction = file.begin_on_any_lane()?;
            transaction.make_lazy();
            file.commit(transaction)
        })
    }

    /// Sets the `size` of a file in chunks, and lets `touch` change its attributes, atomically.
    /// Shrinking needs no space, because the last chunk is rewritten only after the commit.
    #[inline(never)]
    fn resize_chunks(
        &self,
        file: InodeNo,
        old_size: u64,
        size: u64,
        touch: &dyn Fn(&mut Inode),
    ) -> Result<Attributes> {
        let edited = self.edit(
            &[Edit {
                file,
                change: Change::Truncate(size),
            }],
            touch,
        )?;
        // The truncation stands from here on. If the rest fails, that costs only space.
        let clip = |file: &mut File<'_, P>| Ok((&file.clip_last_chunk(old_size)?).into());
        apart(|| self.files().change(file, clip))
            .or_else(|error| edited.first().map(|file| (&file.inode).into()).ok_or(error))
    }

    /// Makes `changes`, which cannot include a size, and sets the `method` of compression of a
    /// regular file or a directory, all at once. The contents wait for [`Self::pack_tail`], and
    /// must not be mapped meanwhile.
    pub fn set_compression(&self, file: InodeNo, method: Compression, changes: &Changes) -> Result {
        if changes.size.is_some() {
            return Err(Error::Invalid("a size cannot change with a policy"));
        }
        let _account = self.account_after(file, changes)?;
        let settings = self.settings(file)?.with_compression(method);
        self.drop_dictionary_for(file, settings);
        let touch = |inode: &mut Inode| changes.apply(inode);
        self.change(file, 1, |file| file.store_policy(settings, &touch))
            .map(drop)
    }

    /// The policy and the level of compression of `file`.
    #[inline(never)]
    pub fn settings(&self, file: InodeNo) -> Result<Settings> {
        (self.files()).with_shared(file, |file| Ok(Settings::of(&file.inode)))
    }

    /// Like [`Self::set_settings`]. The level stays as it is while the method of compression does.
    pub fn set_policy(
        &self,
        file: InodeNo,
        policy: Policy,
        now: Option<Timestamp>,
    ) -> Result<Attributes> {
        self.set_settings(file, self.settings(file)?.with_policy(policy), now)
    }

    /// Gives a regular file or a directory `settings`, and the change time `now`. The contents of a
    /// file are then stored as those ask, and must not be mapped meanwhile. If that fails, the
    /// settings stand. The hot placement brings moved contents back, if they fit.
    pub fn set_settings(
        &self,
        file: InodeNo,
        settings: Settings,
        now: Option<Timestamp>,
    ) -> Result<Attributes> {
        let has_new_level = self.settings(file)?.level != settings.level;
        let touch = |inode: &mut Inode| inode.changed = now.unwrap_or(inode.changed);
        let store = || {
            self.drop_dictionary_for(file, settings);
            self.change(file, 1, |file| file.store_policy(settings, &touch))
        };
        if !apart(store)? {
            self.repair_metadata(file, Care::Convert)?;
        }
        self.recode(file, has_new_level)?;
        if settings.policy.placement == Placement::Hot {
            apart(|| self.move_in_if_small(&self.attributes(file)?))?;
        }
        apart(|| self.attributes(file))
    }

    /// Stores each chunk of `file` as its policy asks, and all of them anew if it `has_new_level`.
    /// The file must not be mapped meanwhile.
    #[inline(never)]
    pub(crate) fn recode(&self, file: InodeNo, has_new_level: bool) -> Result {
        let (mut from, mut damage) = (FileOffset(0), None);
        let (policy, is_recoding) =
            apart(|| self.files().settle(file).map(|it| (it.policy, it.recoding)))?;
        if is_recoding {
            self.repair_metadata(file, Care::Convert)?;
        }
        Self::repeat(|| {
            self.change(file, CHUNK / BLOCK, |file| {
                file.recode_next((policy, has_new_level), &mut from, &mut damage)
            })
        })?;
        damage.map_or(Ok(()), Err)
    }

    /// Sets the compression of new regular files whose directory names none. It is not stored, and
    /// lasts until the filesystem is closed.
    pub fn set_default_compression(&self, method: Compression) -> Result {
        self.set_default_compression_at(method, Level::DEFAULT)
    }

    /// Like [`Self::set_default_compression`], with a `level` for Zstandard.
    pub fn set_default_compression_at(&self, method: Compression, level: Level) -> Result {
        let policy = Policy {
            compress: method,
            ..Policy::default()
        };
        if !policy.is_possible(self.superblock().features) {
            return Err(Error::Unsupported);
        }
        if !(Settings { policy, level }).is_consistent() {
            return Err(Error::Invalid("only zstd has levels"));
        }
        self.directories.set_default_compression(method, level);
        Ok(())
    }

    /// The compression of new regular files whose directory names none.
    pub fn default_compression(&self) -> Compression {
        self.directories.default_compression().policy.compress
    }

    /// The level of [`Self::default_compression`].
    pub fn default_level(&self) -> Level {
        self.directories.default_compression().level
    }
}
