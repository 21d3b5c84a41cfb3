// SPDX-License-Identifier: GPL-2.0

//! Loading dictionaries into the codec of a workspace.
//!
//! Each workspace has its own copies of the few that it has used last, so using one takes no
//! further lock. A dictionary is needed under the lock of the file that uses it, where its own
//! inode cannot be locked any more. So it is read under one lock for all dictionaries instead, and
//! whoever changes the inode or the grains of a dictionary takes that lock too.

use super::block_set::BlockSet;
use super::read::blocks::{is_damage, part_of};
use super::{Files, Reader, Workspace};
use crate::format::{Audience, DictionaryLayout, FileOffset, Inode, InodeNo};
use crate::platform::{Codec, Guard, LockClass, Mutex, Platform, DICTIONARY_SLOTS};
use crate::store::data::Buffer;
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

/// What the workspaces of one filesystem share about its dictionaries.
pub(crate) struct Dictionaries<P: Platform> {
    lock: P::Mutex<()>,
    /// Rises whenever a loaded dictionary may have stopped being what its inode number stands for.
    epoch: AtomicU64,
}

impl<P: Platform> Dictionaries<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            lock: Mutex::new((), LockClass::Dictionaries)?,
            epoch: AtomicU64::new(0),
        })
    }

    /// Keeps all dictionaries from being read, for a caller that holds the lock of one of them, and
    /// is about to change it.
    pub(crate) fn exclude_readers(&self) -> Guard<'_, P, ()> {
        self.lock.lock()
    }

    /// Does [`Self::exclude_readers`] if `inode` is a dictionary.
    #[inline(always)]
    pub(crate) fn exclude_readers_of(&self, inode: &Inode) -> Option<Guard<'_, P, ()>> {
        inode.users().map(|_| self.exclude_readers())
    }

    /// Makes each workspace load its dictionaries again when it next needs them.
    pub(crate) fn forget_loaded(&self) {
        self.epoch.fetch_add(1, Release);
    }
}

#[derive(Clone, Copy)]
struct Loaded {
    number: InodeNo,
    audience: Audience,
    /// When it was last asked for, by the clock of its workspace.
    used: u64,
}

/// Which dictionary each slot of a codec holds.
#[derive(Default)]
pub(crate) struct LoadedDictionaries {
    slots: [Option<Loaded>; DICTIONARY_SLOTS],
    epoch: u64,
    clock: u64,
}

impl LoadedDictionaries {
    /// The slot and the audience of dictionary `number`, if it is loaded.
    pub(crate) fn find(&self, number: InodeNo) -> Option<(usize, Audience)> {
        let mut slots = self.slots.iter().enumerate();
        slots.find_map(|(slot, it)| Some((slot, it.filter(|it| it.number == number)?.audience)))
    }

    /// Marks those of `wanted` that are loaded as just used. Returns whether that is all of them.
    fn touch(&mut self, wanted: [Option<InodeNo>; 2], epoch: u64) -> bool {
        if core::mem::replace(&mut self.epoch, epoch) != epoch {
            self.slots = Default::default();
        }
        self.clock += 1;
        for loaded in self.slots.iter_mut().flatten() {
            if wanted.contains(&Some(loaded.number)) {
                loaded.used = self.clock;
            }
        }
        wanted
            .into_iter()
            .flatten()
            .all(|it| self.find(it).is_some())
    }

    /// Forgets the dictionary that has not been used for longest, and returns its slot.
    pub(super) fn evict(&mut self) -> usize {
        let slots = self.slots.iter_mut().enumerate();
        let oldest = slots.min_by_key(|(_, it)| it.map(|it| it.used));
        oldest.map_or(0, |(slot, loaded)| {
            *loaded = None;
            slot
        })
    }

    fn insert(&mut self, slot: usize, number: InodeNo, audience: Audience) {
        if let Some(place) = self.slots.get_mut(slot) {
            let used = self.clock;
            *place = Some(Loaded {
                number,
                audience,
                used,
            });
        }
    }
}

impl<P: Platform> Workspace<P> {
    /// The slot of the dictionary that `file` may be compressed with, if that is loaded.
    pub(crate) fn slot_for(&self, file: &Inode) -> Option<usize> {
        let (slot, audience) = self.dictionaries.find(file.dictionary()?)?;
        audience.includes_writers_of(file).then_some(slot)
    }
}

impl<P: Platform> Files<P> {
    /// Locks this CPU's workspace, with the `wanted` dictionaries loaded. One that is lost is left
    /// out, so that only the chunks which need it give an error.
    #[inline(never)]
    pub(crate) fn workspace_with(
        &self,
        wanted: [Option<InodeNo>; 2],
    ) -> Result<Guard<'_, P, Workspace<P>>> {
        let epoch = || self.dictionaries.epoch.load(Acquire);
        let mut workspace = self.workspaces.take()?;
        if workspace.dictionaries.touch(wanted, epoch()) {
            return Ok(workspace);
        }
        drop(workspace);
        let _lock = self.dictionaries.lock.lock();
        let mut workspace = self.workspaces.take_empty()?;
        workspace.dictionaries.touch(wanted, epoch());
        for number in wanted.into_iter().flatten() {
            if workspace.dictionaries.find(number).is_none() {
                match self.load_dictionary(number, &mut workspace) {
                    Err(error) if is_loss(error) => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(workspace)
    }

    /// The view and the layout of dictionary `number`, and its audience.
    #[inline(never)]
    pub(crate) fn open_dictionary(
        &self,
        number: InodeNo,
    ) -> Result<(Reader<'_, P>, DictionaryLayout, Audience)> {
        let file = self.file(self.inodes.load_for_reading(number)?);
        let is_dictionary = file.inode.users().is_some() && file.inode.is_chunked();
        let layout = DictionaryLayout::of_file(file.inode.size).filter(|_| is_dictionary);
        let layout = layout.ok_or(Error::NotFound)?;
        Ok((Reader::of(&file)?, layout, Audience::of(&file.inode)))
    }

    #[inline(never)]
    fn load_dictionary(&self, number: InodeNo, workspace: &mut Workspace<P>) -> Result {
        let (reader, layout, audience) = self.open_dictionary(number)?;
        let mut bytes = Buffer::<P>::of_len(layout.bytes())?;
        for [first, second] in layout.chunks() {
            if !reader.load_whole(first.clone(), workspace)? {
                if !reader.load_whole(second, workspace)? {
                    return Err(Error::ContentsLost);
                }
                reader.note_damage(first.start);
            }
            let room = bytes.get_mut(first.start.0 as usize..first.end.0 as usize);
            let room = room.ok_or(Error::OutOfRange)?;
            room.copy_from_slice(part_of(&mut workspace.plain, first)?);
        }
        let bytes = bytes.get(..layout.bytes()).ok_or(Error::OutOfRange)?;
        let slot = workspace.dictionaries.evict();
        if workspace.codec.load_dictionary(slot, bytes)? {
            workspace.dictionaries.insert(slot, number, audience);
        }
        Ok(())
    }
}

/// Whether `error`, from reading a dictionary, says that it is damaged or gone.
pub(crate) fn is_loss(error: Error) -> bool {
    is_damage(error) || matches!(error, Error::NotFound | Error::Corrupt(_))
}

impl<P: Platform> Reader<'_, P> {
    /// Fills `workspace.plain` with `range`, which starts a chunk of a dictionary. Returns whether
    /// its bytes are right.
    #[inline(never)]
    pub(crate) fn load_whole(
        &self,
        range: Range<FileOffset>,
        workspace: &mut Workspace<P>,
    ) -> Result<bool> {
        let wanted = BlockSet::touching(range.start, range.clone());
        let loaded = workspace
            .chunk
            .load(&self.map(), range.start)
            .and_then(|()| match workspace.chunk.is_shared() {
                true => Err(self.map().invalid("a dictionary shares a chunk")),
                false => self.load_own(wanted, workspace),
            });
        match loaded {
            Err(error) if is_loss(error) => Ok(false),
            loaded => Ok(loaded?.among(wanted).blocks.is_empty()),
        }
    }
}
