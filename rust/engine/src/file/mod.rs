// SPDX-License-Identifier: GPL-2.0

//! The contents and the extended attributes of files. Nothing here knows a name.
//!
//! A [`File`] is an inode that is locked and loaded, and a [`Reader`] is the cheaper view of one
//! that readers use. Each function does what one hold of the lock allows, and gives
//! [`Error::NoSpace`] if that lacks space. Making room and trying again is left to
//! [`crate::Filesystem`].

mod alignment;
pub(crate) mod allocate;
pub(crate) mod back_references;
pub(crate) mod block_set;
mod chunk_cache;
pub(crate) mod chunk_map;
pub(crate) mod dictionary;
pub(crate) mod dictionary_cache;
mod extra_fields;
pub(crate) mod fault;
pub(crate) mod holder;
pub(crate) mod inline;
mod last_chunk;
pub(crate) mod loans;
pub(crate) mod loose;
pub(crate) mod map;
pub(crate) mod map_editor;
mod packing;
mod project;
pub(crate) mod read;
pub(crate) mod recall;
pub(crate) mod recode;
pub(crate) mod reshape;
pub(crate) mod share;
mod small_stripe;
pub(crate) mod symlink;
pub(crate) mod tail;
pub(crate) mod tier;
pub(crate) mod truncate;
pub(crate) mod workspace;
pub(crate) mod write;
pub(crate) mod xattrs;

pub(crate) use allocate::reserve_body;
pub(crate) use map::{FileMap, Mapping, END_OF_MAP};
pub(crate) use read::Reader;
pub(crate) use tail::{no_pieces, one_piece, Pieces, Tail};
pub(crate) use tier::heat_table::HeatEntry;
pub(crate) use tier::Urgency;
pub(crate) use workspace::Workspace;
pub(crate) use write::change::{Change, Edit};
pub(crate) use write::could_pack;
pub(crate) use write::encode::{Encoder, Encoding};
pub(crate) use write::plan::{MapChange, Plan};

use crate::format::{Body, FileOffset, Grain, Inode, InodeNo, LaneNo, View, Volume};
use crate::inode::locks::Exclusive;
use crate::inode::stat_cache::Stat;
use crate::inode::{Attributes, Inodes, LoadedInode};
use crate::journal::{Device, Journal};
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::store::data::{DataStore, NO_DATA_DEVICE};
use crate::store::{Reservation, Store, Transaction};
use crate::Result;
use alignment::Guesses;
use back_references::BackReferences;
use chunk_cache::ChunkCache;
use core::ops::{Deref, DerefMut, Range};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use dictionary_cache::Dictionaries;
use loans::Borrowers;
use loose::LooseChunks;
use map::wrong_kind;
use map_editor::MapEditor;
use tier::Tier;
use workspace::Workspaces;

/// What the files of one filesystem share.
pub(crate) struct Files<P: Platform> {
    pub(crate) inodes: Inodes<P>,
    pub(crate) workspaces: Workspaces<P>,
    pub(crate) dictionaries: Dictionaries<P>,
    chunk_cache: ChunkCache<P>,
    back_references: BackReferences<P>,
    pub(crate) borrowers: Borrowers<P>,
    pub(crate) loose: LooseChunks<P>,
    guesses: Guesses,
    /// Whether a block of any file has been handed out for a mapping since the mount.
    has_mappings: AtomicBool,
    /// Holds one element if there is a data device, and none otherwise.
    tier: P::Vector<Tier<P>>,
    /// Whether there has been a data device since the mount. A mapping can then show a copy of a
    /// block that has come back from there.
    has_had_tier: bool,
}

impl<P: Platform> Files<P> {
    /// Builds on `inodes`, which is large, and so stays where it is until nothing else can fail.
    #[inline(never)]
    pub(crate) fn new(inodes: Result<Inodes<P>>) -> Result<Self> {
        let superblock = &inodes.as_ref().map_err(|&error| error)?.volume().superblock;
        let tier = Vector::optional(superblock.data(), |_| Tier::new(superblock))?;
        let has_had_tier = superblock.data().is_some();
        let workspaces = Workspaces::new(superblock)?;
        let dictionaries = Dictionaries::new()?;
        let chunk_cache = ChunkCache::new(superblock)?;
        let back_references = BackReferences::new(superblock)?;
        let (borrowers, loose) = (Borrowers::new()?, LooseChunks::new()?);
        inodes.map(|inodes| Self {
            tier,
            has_had_tier,
            workspaces,
            dictionaries,
            chunk_cache,
            back_references,
            borrowers,
            loose,
            guesses: Guesses::default(),
            has_mappings: false.into(),
            inodes,
        })
    }

    pub(crate) fn store(&self) -> &Store<P> {
        &self.inodes.store
    }

    pub(crate) fn device(&self) -> &Device<P> {
        self.store().device()
    }

    pub(crate) fn journal(&self) -> &Journal<P, impl Send> {
        self.store().journal()
    }

    /// Notes that a block of a file, whose lock the caller holds, is about to be mapped.
    #[inline(always)]
    pub(crate) fn note_mapping(&self) {
        if !self.has_mappings.load(Relaxed) {
            self.has_mappings.store(true, Relaxed);
        }
    }

    /// Whether a mapping may show `grain` of a file whose lock the caller holds. `is_mapped` is
    /// what is known of that file.
    #[inline(always)]
    pub(crate) fn may_be_mapped(&self, grain: Grain, is_mapped: Option<bool>) -> bool {
        matches!(grain, Grain::Blocks(_))
            && is_mapped.unwrap_or_else(|| self.has_mappings.load(Relaxed))
    }

    pub(crate) fn volume(&self) -> &Volume {
        self.device().volume()
    }

    pub(crate) fn check_writable(&self) -> Result {
        self.store().journal().check_writable()
    }

    #[inline(always)]
    pub(crate) fn tier(&self) -> Option<&Tier<P>> {
        self.tier.first()
    }

    /// Notes that a data device has been added or removed.
    pub(crate) fn set_tier(&mut self, tier: P::Vector<Tier<P>>) {
        (self.tier, self.has_had_tier) = (tier, true);
    }

    /// Whether preallocation reserves blocks of a data device.
    fn preallocates_remotely(&self) -> bool {
        self.store().data().is_some_and(|data| !data.is_leaving())
    }

    pub(crate) fn required_tier(&self) -> Result<&Tier<P>> {
        self.tier().ok_or(NO_DATA_DEVICE)
    }

    pub(crate) fn data(&self) -> Result<&DataStore<P>> {
        self.store().data().ok_or(NO_DATA_DEVICE)
    }

    /// Loads `number`, whose lock the caller holds.
    #[inline(always)]
    pub(crate) fn load(&self, number: InodeNo) -> Result<File<'_, P>> {
        Ok(self.file(self.inodes.load(number)?))
    }

    #[inline(always)]
    pub(crate) fn file(&self, loaded: LoadedInode) -> File<'_, P> {
        File {
            files: self,
            loaded,
        }
    }

    /// Locks and loads `number` for the time of `read`.
    pub(crate) fn with_shared<T>(
        &self,
        number: InodeNo,
        read: impl FnOnce(&File<'_, P>) -> Result<T>,
    ) -> Result<T> {
        let _lock = self.inodes.locks.shared(number)?;
        read(&self.load(number)?)
    }

    pub(crate) fn attributes(&self, number: InodeNo) -> Result<Attributes> {
        self.with_shared(number, |file| Ok((&file.inode).into()))
    }

    /// Runs `read` on the regular file `number`, with its lock shared.
    #[inline(always)]
    pub(crate) fn with_reader<T>(
        &self,
        number: InodeNo,
        read: impl FnOnce(&Reader<'_, P>) -> Result<T>,
    ) -> Result<T> {
        let _lock = self.inodes.locks.shared(number)?;
        read(&Reader::new(self, number)?)
    }

    /// Runs `change` on the file that [`Self::lock`] would give, if the filesystem is writable.
    #[inline(always)]
    pub(crate) fn change<T>(
        &self,
        number: InodeNo,
        change: impl FnOnce(&mut File<'_, P>) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        loop {
            let lock = self.inodes.locks.exclusive([number])?;
            // The file stays where it is loaded to, because each move would take stack for a copy.
            match &mut apart(|| self.load(number)) {
                Ok(file) if file.inode.is_settled() => return change(file),
                Ok(_) => self.settle_some(number)?,
                Err(error) => return Err(*error),
            }
            drop(lock);
            P::relax();
        }
    }

    /// Locks and loads `number` once it is *settled*: any truncation or reshaping is finished.
    #[inline(always)]
    pub(crate) fn lock(&self, number: InodeNo) -> Result<(Exclusive<'_, P, 1>, File<'_, P>)> {
        loop {
            let lock = self.inodes.locks.exclusive([number])?;
            let file = self.load(number)?;
            if file.inode.is_settled() {
                return Ok((lock, file));
            }
            self.settle_some(number)?;
            drop(lock);
            P::relax();
        }
    }

    /// Only takes the lock of [`Self::lock`], for a caller that is deep in the stack and loads the
    /// inode in another frame.
    #[inline(always)]
    pub(crate) fn lock_when_settled(&self, number: InodeNo) -> Result<Exclusive<'_, P, 1>> {
        loop {
            let lock = self.inodes.locks.exclusive([number])?;
            if apart(|| self.load(number).map(|it| it.inode.is_settled()))? {
                return Ok(lock);
            }
            self.settle_some(number)?;
            drop(lock);
            P::relax();
        }
    }

    /// Does the next transaction of the unfinished change of `number`, whose lock the caller holds.
    /// It loads the inode again, so that the caller's copy can stay in registers.
    #[inline(never)]
    pub(crate) fn settle_some(&self, number: InodeNo) -> Result {
        let file = &mut self.load(number)?;
        let reshape = apart(|| file.unfinished_reshape())?;
        let mut transaction = file.begin()?.for_freeing();
        match reshape {
            Some(reshape) => file.reshape_some(&mut transaction, reshape)?,
            None => file.trim(&mut transaction, false)?,
        }
        file.commit(transaction)
    }

    /// Finishes any truncation or reshaping of `number`, and returns its inode.
    #[inline(never)]
    pub(crate) fn settle(&self, number: InodeNo) -> Result<Inode> {
        self.lock(number).map(|(_, file)| file.inode)
    }
}

/// How the contents of a regular file are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Byte for byte, so that they can be overwritten in place and mapped.
    Plain,
    /// With checksums, in chunks that can be compressed and can have parity.
    Chunked,
}

/// An inode of any kind that is loaded, and whose lock its user holds.
pub(crate) struct File<'a, P: Platform> {
    pub(crate) files: &'a Files<P>,
    loaded: LoadedInode,
}

impl<P: Platform> Deref for File<'_, P> {
    type Target = LoadedInode;

    fn deref(&self) -> &LoadedInode {
        &self.loaded
    }
}

impl<P: Platform> DerefMut for File<'_, P> {
    fn deref_mut(&mut self) -> &mut LoadedInode {
        &mut self.loaded
    }
}

impl<'a, P: Platform> File<'a, P> {
    pub(crate) fn store(&self) -> &'a Store<P> {
        self.files.store()
    }

    pub(crate) fn device(&self) -> &'a Device<P> {
        self.files.device()
    }

    pub(crate) fn journal(&self) -> &'a Journal<P, impl Send> {
        self.files.journal()
    }

    pub(crate) fn layout(&self) -> Layout {
        match self.inode.is_chunked() {
            true => Layout::Chunked,
            false => Layout::Plain,
        }
    }

    /// The size of the file as its map knows it, which is without an inline end.
    pub(crate) fn size(&self) -> FileOffset {
        FileOffset(self.inode.size_in_map())
    }

    /// The size of the file as its users know it.
    pub(crate) fn full_size(&self) -> FileOffset {
        FileOffset(self.inode.size)
    }

    /// Whether the last bytes of the file are inline.
    #[inline(always)]
    pub(crate) fn has_inline_end(&self) -> bool {
        self.inode.inline.file_end_len() != 0
    }

    /// Where the stored contents can end: the size, rounded up to a chunk for a file in chunks.
    pub(crate) fn end(&self) -> FileOffset {
        self.inode.stored_end()
    }

    /// The map of a regular file, as it has been committed.
    pub(crate) fn map(&self) -> Result<FileMap<'_, Device<P>>> {
        self.map_in(self.device())
    }

    /// The map of a regular file, as `view` shows its nodes.
    pub(crate) fn map_in<'v, V: View>(&'v self, view: &'v V) -> Result<FileMap<'v, V>> {
        match &self.inode.body {
            Body::Regular(root) => Ok(FileMap::new(view, root, self.inode.number)),
            other => Err(wrong_kind(other)),
        }
    }

    pub(crate) fn edit_map<T>(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        change: impl FnOnce(&mut MapEditor<'_, 'a, P>) -> Result<T>,
    ) -> Result<T> {
        let back_references = &self.files.back_references;
        self.with_account(|inode, account| match &mut inode.body {
            Body::Regular(root) => change(&mut MapEditor {
                transaction,
                account,
                root,
                back_references,
            }),
            other => Err(wrong_kind(other)),
        })
    }

    /// Starts a transaction in the inode's own lane, which changing its orphan state requires.
    pub(crate) fn begin(&self) -> Result<Transaction<'a, P>> {
        self.begin_in(self.files.inodes.lane_of(self.inode.number))
    }

    #[inline(always)]
    fn begin_in(&self, lane: LaneNo) -> Result<Transaction<'a, P>> {
        match self.inode.is_holder() {
            true => {
                (self.files.inodes.locks).begin_for_holder(self.inode.number, self.store(), lane)
            }
            false => self.store().begin(lane),
        }
    }

    /// Starts a transaction in this CPU's lane, or in the inode's own if the changes so far alter
    /// whether it is an orphan. Later changes in the transaction must not alter that.
    pub(crate) fn begin_on_any_lane(&self) -> Result<Transaction<'a, P>> {
        match self.listed == self.inode.is_orphan() {
            true => self.begin_in(self.files.inodes.local_lane()),
            false => self.begin(),
        }
    }

    /// Frees the inode's replica, and makes `room` the new one if it is given.
    pub(crate) fn replace_replica(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        room: Option<Reservation<'a, P>>,
    ) -> Result {
        self.files.inodes.forget_replica(self.inode.number);
        self.set_replica(transaction, room)
    }

    /// Stages the inode, and announces any change of what `stat` shows.
    #[inline(always)]
    pub(crate) fn save(&mut self, transaction: &mut Transaction<'_, P>) -> Result {
        self.stage(transaction)?;
        let (number, stat) = (self.inode.number, Stat::of(&self.inode));
        if self.shown != stat && self.shown != Stat::OF_NEW_INODE {
            self.shown = stat;
            self.files.inodes.locks.notice(number)?.post(number);
        }
        Ok(())
    }

    /// Saves the inode, and commits.
    pub(crate) fn commit(&mut self, mut transaction: Transaction<'_, P>) -> Result {
        let shown = self.shown;
        self.save(&mut transaction)?;
        // A caller may restore the inode after an error, and go on with it.
        transaction.commit().inspect_err(|_| self.shown = shown)?;
        let (locks, number) = (&self.files.inodes.locks, self.inode.number);
        locks.notice(number)?.complete(number, self.shown);
        Ok(())
    }

    /// Tells the mover that `range` has just been written. `size` is the size before the write.
    #[inline(always)]
    pub(crate) fn note_write(&self, range: Range<FileOffset>, size: FileOffset) {
        if let Some(tier) = self.files.tier() {
            tier.heat_table
                .note_write(self.inode.number, range, size, self.inode.policy.placement);
        }
    }

    /// Tells the mover that contents have come to lie in `range` without a write.
    pub(crate) fn note_arrival(&self, range: Range<FileOffset>) {
        if let Some(tier) = self.files.tier() {
            tier.heat_table
                .note_arrival(self.inode.number, range, self.inode.policy.placement);
        }
    }
}
