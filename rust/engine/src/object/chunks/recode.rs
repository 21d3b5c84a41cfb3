// SPDX-License-Identifier: GPL-2.0

//! Changing how the chunks of a file are stored, and not what they hold: for a new policy, for a mapping
//! that stores, and after that mapping has gone.

use crate::format::{Body, FileOffset, Form, Inode, InodeNo, Policy, Seal, Timestamp};
use crate::format::{BLOCK, CHUNK};
use crate::object::plan::{Encoding, Plan};
use crate::object::{Object, Objects};
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Counter, Error, Result};

impl<P: Platform> Objects<P> {
    /// Gives `number` a `policy`, and stores its contents as that asks. The policy stands even if the latter
    /// fails, and [`Self::pack_tail`] then tries again.
    pub(crate) fn set_policy(
        &self,
        number: InodeNo,
        policy: Policy,
        now: Option<Timestamp>,
    ) -> Result {
        let touch = |inode: &mut Inode| inode.changed = now.unwrap_or(inode.changed);
        if !self.with_space(1, || self.store_policy(number, policy, &touch))? {
            self.convert_nodes(number)?;
        }
        self.recode(number)
    }

    /// Gives `number` a `policy`, and lets `touch` change its other attributes, in one transaction. Returns
    /// whether its contents must now be stored anew.
    #[inline(never)]
    pub(crate) fn store_policy(
        &self,
        number: InodeNo,
        policy: Policy,
        touch: &dyn Fn(&mut Inode),
    ) -> Result<bool> {
        self.store.journal().check_writable()?;
        let (_lock, mut object) = self.lock_settled(number)?;
        let (old, kind) = (object.inode.policy, object.inode.kind());
        if policy.inherited(kind) != policy
            || !policy.is_possible(self.volume().superblock.features)
        {
            return Err(Error::Unsupported);
        }
        let inode = &mut object.inode;
        let differs = (old.wants_chunks(), old.compress, old.wants_parity())
            != (policy.wants_chunks(), policy.compress, policy.wants_parity());
        inode.recoding |= differs && matches!(inode.body, Body::Regular(root) if !root.is_empty());
        // What is preallocated past the end is of no use to chunks.
        inode.trimming = inode.recoding;
        inode.policy = policy;
        touch(inode);
        inode.preallocated &= !inode.is_chunked();
        self.commit(self.begin(&object)?, &mut object)?;
        if let Some(tier) = self.tier() {
            tier.residents.place(number, policy.placement);
        }
        Ok(object.inode.recoding)
    }

    /// Stores each chunk of `number` as its policy asks. None may be mapped meanwhile.
    #[inline(never)]
    pub(in crate::object) fn recode(&self, number: InodeNo) -> Result {
        let (mut from, mut damage) = (FileOffset(0), None);
        let (policy, is_recoding) =
            apart(|| self.settle(number).map(|it| (it.policy, it.recoding)))?;
        if is_recoding {
            self.convert_nodes(number)?;
        }
        loop {
            let step = || self.recode_next(number, policy, &mut from, &mut damage);
            if !self.with_space(CHUNK / BLOCK, step)? {
                return damage.map_or(Ok(()), Err);
            }
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
    }

    /// Does that for the first chunk from `from` on, and advances that. Returns whether to go on.
    fn recode_next(
        &self,
        number: InodeNo,
        policy: Policy,
        from: &mut FileOffset,
        damage: &mut Option<Error>,
    ) -> Result<bool> {
        let (_lock, mut object) = self.lock_settled(number)?;
        let inode = &object.inode;
        // Whoever has changed the policy again sees to the rest.
        if inode.policy != policy || !inode.is_chunked() || !(inode.recoding || inode.unpacked) {
            return Ok(false);
        }
        let map = object.map(self.store.device())?;
        let Some(start) = map.chunk_from(*from)?.filter(|&start| start < object.end()) else {
            // A damaged chunk stays sealed, so that it goes on giving an error. A plain one with lost
            // blocks stays plain, so that its other blocks can still be read.
            object.inode.recoding &=
                damage.is_some_and(|it| it == Error::ContentsLost || !policy.wants_chunks());
            object.inode.unpacked = false;
            return self.commit(self.begin(&object)?, &mut object).map(|()| false);
        };
        let is_due = match map.seal(start)?.map(|seal| seal.form) {
            Some(Form::Open) => true,
            _ if !inode.recoding => false,
            Some(Form::Closed(method)) => {
                !policy.wants_chunks()
                    || method != policy.compress
                    || map.is_redundant(start)? != policy.wants_parity()
            }
            // One that is plain already can have a byte past the end that a block does not cover.
            None => policy.wants_chunks() || start.plus(CHUNK) >= object.end(),
        };
        if is_due {
            match self.restore_chunk(&mut object, start, Encoding::of(policy)) {
                Err(error @ (Error::BadChunk(..) | Error::Io | Error::DataIo))
                    if object.map(self.store.device())?.seal(start)?.is_some_and(is_closed) =>
                {
                    damage.get_or_insert(error);
                }
                Err(Error::ContentsLost) => *damage = Some(Error::ContentsLost),
                outcome => outcome?,
            }
        }
        *from = start.plus(CHUNK);
        Ok(true)
    }

    /// Stores the chunk at `start` of `object` anew.
    #[inline(never)]
    pub(in crate::object) fn restore_chunk(
        &self,
        object: &mut Object,
        start: FileOffset,
        encoding: Encoding,
    ) -> Result {
        let (layout, mut plan) = (self.layout(object.inode.number)?, Plan::new(&self.store)?);
        let end = layout.size().min(start.plus(CHUNK));
        let mut bench = self.benches.take_empty()?;
        let old = self.load_chunk(&layout, start, &mut bench)?;
        // What is stored plainly can stay, but for a tail, which may be better packed.
        let stays = old.is_none_or(|seal| seal.form == Form::Open) && encoding != Encoding::Open;
        let changed = if stays { end.block_start() } else { start }..end;
        plan.put_chunk(&mut bench, start..end, changed, encoding)?;
        drop(bench);
        let mut transaction = self.begin(object)?;
        plan.apply(&mut transaction, object)?;
        self.commit(transaction, object)?;
        self.note_arrival(object, start);
        Ok(())
    }

    /// Makes sure that the chunk of `offset` is open.
    #[inline(never)]
    pub(in crate::object) fn open_chunk(&self, object: &mut Object, offset: FileOffset) -> Result {
        let seal = object.map(self.store.device())?.seal(offset.chunk_start())?;
        if seal.is_none_or(is_closed) {
            object.inode.unpacked = true;
            self.restore_chunk(object, offset.chunk_start(), Encoding::Open)?;
            self.store.device().counters().add([(Counter::ChunksOpened, 1)]);
        }
        Ok(())
    }
}

fn is_closed(seal: Seal) -> bool {
    seal.form != Form::Open
}
