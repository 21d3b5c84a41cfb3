// SPDX-License-Identifier: GPL-2.0

//! Healing the damage that readers have noted, and scrubbing.

use super::Filesystem;
use crate::file::{File, Reader};
use crate::format::{FileOffset, InodeNo, BLOCK, CHUNK};
use crate::ioctl::Scrub;
use crate::journal::DamageRecord;
use crate::maintenance::healer::chunks::{heal_chunk, is_weak};
use crate::maintenance::healer::dictionary::{self, DictionaryHealth};
use crate::maintenance::healer::scrub::{scrub_contents, scrub_data_device};
use crate::maintenance::healer::{Care, Healer};
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};

/// The chunks or leaves that one call of a scrub reads.
const SCRUB_STEPS: usize = 32;

impl<P: Platform> Filesystem<P> {
    /// Whether a call has read around damage, which waits for [`Self::heal_next`].
    #[inline(always)]
    pub fn wants_healing(&self) -> bool {
        self.store().device().damage().is_waiting()
    }

    /// Heals one damaged place that a call has read around, or gives it up. Returns its file, if it
    /// was still damaged.
    pub fn heal_next(&self) -> Result<Option<InodeNo>> {
        let damage = self.store().device().damage();
        let Some(record @ DamageRecord { file, chunk }) = damage.next() else {
            return Ok(None);
        };
        let outcome = match chunk {
            Some(start) => self.change(file, CHUNK / BLOCK, |file| heal_chunk(file, start)),
            None => self.repair_metadata(file, Care::Heal),
        };
        damage.dismiss(record);
        match outcome {
            // It has been deleted since, and its number can be that of a directory now.
            Err(Error::NotFound | Error::IsDirectory | Error::Invalid(_)) => Ok(None),
            healed => Ok(healed?.then_some(file)),
        }
    }

    /// Checks the inode and the tree nodes of `file`, and treats faults as `care` says. Returns
    /// whether it has found any.
    #[inline(never)]
    pub(crate) fn repair_metadata(&self, file: InodeNo, care: Care) -> Result<bool> {
        let (mut healer, mut needed) = (Healer::new(file), false);
        Self::repeat(|| {
            needed |= self.retry_with_space(2, || healer.step(self.files(), care))?;
            Ok(healer.is_in_metadata())
        })?;
        Ok(needed)
    }

    /// Checks the next parts of `file`, and adds what it finds to `scrub`. It writes only if
    /// `heals` is set.
    pub fn scrub(&self, file: InodeNo, scrub: &mut Scrub, heals: bool) -> Result {
        let heals = heals && self.files().check_writable().is_ok();
        if scrub.is_at_dictionary() {
            self.scrub_dictionary_of(file, scrub, heals)?;
        }
        for _ in 0..SCRUB_STEPS {
            let before = Healer {
                file,
                part: scrub.part,
                position: scrub.position,
            };
            let (is_weak, chunk) = if before.is_in_metadata() {
                let mut healer = before;
                let is_weak = healer.step(self.files(), Care::Look)?;
                (scrub.part, scrub.position) = (healer.part, healer.position);
                (is_weak, None)
            } else {
                scrub_contents(self.files(), file, scrub)?
            };
            if is_weak {
                let is_healed = heals && self.heal_found(before, chunk)?;
                scrub.weak = scrub.weak.saturating_add((!is_healed).into());
                scrub.healed |= u64::from(is_healed);
            }
            if let Some(start) = chunk.filter(|_| self.store().has_holders()) {
                self.scrub_holder_at((file, start), scrub, heals)?;
            }
            if scrub.finished != 0 {
                if file == InodeNo::ROOT {
                    scrub_data_device(self.files(), scrub)?;
                }
                scrub.healed |= u64::from(self.store().device().damage().take_healed(file));
                break;
            }
            P::relax();
        }
        Ok(())
    }

    /// Checks the metadata and the redundancy of the holder of the chunk at `start` of `file`, if
    /// that is shared.
    #[inline(never)]
    fn scrub_holder_at(
        &self,
        (file, start): (InodeNo, FileOffset),
        scrub: &mut Scrub,
        heals: bool,
    ) -> Result {
        let part = self.files().with_reader(file, |it| it.shared_part(start))?;
        let Some(holder) = part.map(|it| it.reference.holder.inode()) else {
            return Ok(());
        };
        let has_weak_chunk = |it: &File<'_, P>| {
            Ok(it.inode.policy.wants_parity() && is_weak(&Reader::of(it)?, FileOffset(0))?)
        };
        let is_weak = || {
            Ok(self.repair_metadata(holder, Care::Look)?
                || apart(|| self.files().with_shared(holder, has_weak_chunk))?)
        };
        let heal = || self.heal_all(holder, CHUNK);
        match Self::scrub_dependency(scrub, &is_weak, heals.then_some(&heal)) {
            // The file has been changed meanwhile, and the holder has gone.
            Err(Error::NotFound | Error::IsDirectory | Error::Invalid(_)) => {}
            outcome => outcome?,
        }
        scrub.healed |= u64::from(self.store().device().damage().take_healed(holder));
        Ok(())
    }

    /// Adds to `scrub` whether an inode that its file depends on `is_weak`, and lets `heal` try to
    /// cure that.
    fn scrub_dependency(
        scrub: &mut Scrub,
        is_weak: &dyn Fn() -> Result<bool>,
        heal: Option<&dyn Fn() -> Result<bool>>,
    ) -> Result {
        if is_weak()? {
            let is_healed = heal.map_or(Ok(false), |heal| heal())? && !is_weak()?;
            scrub.weak = scrub.weak.saturating_add((!is_healed).into());
            scrub.healed |= u64::from(is_healed);
        }
        Ok(())
    }

    /// What the medium has of the dictionary `number`.
    pub fn dictionary_health(&self, number: InodeNo) -> Result<DictionaryHealth> {
        dictionary::check(self.files(), number)
    }

    /// Checks both copies of the dictionary of `file`, if it has one, and its metadata. A lost one
    /// is dropped from memory too, so that the scrub of the file's first chunk finds that damaged.
    #[inline(never)]
    fn scrub_dictionary_of(&self, file: InodeNo, scrub: &mut Scrub, heals: bool) -> Result {
        let Some(number) = self.dictionary_of(file)? else {
            return Ok(());
        };
        let is_weak = || match self.dictionary_health(number)? {
            DictionaryHealth::Lost => {
                self.files().dictionaries.forget_loaded();
                Ok(false)
            }
            DictionaryHealth::Weak => Ok(true),
            DictionaryHealth::Sound => match self.repair_metadata(number, Care::Look) {
                // The file has been given another dictionary meanwhile.
                Err(Error::NotFound) => Ok(false),
                outcome => outcome,
            },
        };
        let heal = || self.heal_dictionary(number);
        Self::scrub_dependency(scrub, &is_weak, heals.then_some(&heal))
    }

    /// Heals what it can of the dictionary `number`. Returns false if there was no space, or if the
    /// medium has failed.
    #[inline(never)]
    pub fn heal_dictionary(&self, number: InodeNo) -> Result<bool> {
        let bytes = self.dictionary_info(number)?.bytes;
        self.heal_all(number, 2 * bytes.next_multiple_of(CHUNK))
    }

    /// Heals the metadata of `number`, and the chunks of its first `bytes`. Returns false if there
    /// was no space, or if the medium has failed.
    #[inline(never)]
    fn heal_all(&self, number: InodeNo, bytes: u64) -> Result<bool> {
        let mut chunks = (0..bytes).step_by(CHUNK as usize);
        let outcome = self.repair_metadata(number, Care::Heal).and_then(|_| {
            chunks.try_for_each(|start| {
                let heal = |file: &mut File<'_, P>| heal_chunk(file, FileOffset(start));
                self.change(number, CHUNK / BLOCK, heal).map(drop)
            })
        });
        match outcome {
            Err(Error::NoSpace | Error::Io) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Heals `chunk`, or else the metadata at `place`. Returns false if there was no space, or if a
    /// device has failed.
    #[inline(never)]
    fn heal_found(&self, place: Healer, chunk: Option<FileOffset>) -> Result<bool> {
        let mut healer = place;
        let outcome = match chunk {
            Some(start) => self
                .change(place.file, CHUNK / BLOCK, |file| heal_chunk(file, start))
                .map(drop),
            None => Self::repeat(|| {
                self.retry_with_space(2, || healer.step(self.files(), Care::Heal))?;
                Ok(healer == place)
            }),
        };
        match outcome {
            Err(Error::NoSpace | Error::Io | Error::DataIo) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }
}
