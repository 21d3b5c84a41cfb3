// SPDX-License-Identifier: GPL-2.0

//! Two CPUs that commit, in steps that interleave in every way that their locks allow.

use crate::memory::{Change, Cpu, Head, Line, Memory, Value, CPUS};
use crate::recovery::Promises;
use crate::{Rule, Rules};
use std::collections::{BTreeSet, VecDeque};

/// The transactions on the grain, in their order. An overwrite in place follows them.
const SHARED: [Change; 3] = [Change::Use, Change::Free, Change::Reuse];
/// How many private transactions each lane makes.
const PRIVATE: u8 = 1;
/// The clock of the grain and its owner. Each lane's private word has the clock of its number.
const SHARED_CLOCK: usize = CPUS.len();

/// What a CPU does without another coming between.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Step {
    /// Stores to the grain directly, and flushes it.
    Write(Value),
    /// Takes the committer's lock, and chooses the checkpoint's horizon.
    BeginCheckpoint,
    RaiseFloor,
    /// Flushes the patches of a lane, once its ring is unlocked.
    Visit(Cpu),
    /// Locks the CPU's ring, and reads the horizon and the floor.
    LockRing,
    /// Takes a sequence number, and stores and flushes the record.
    Append(Change),
    Fence,
    /// Confirms the head, stores the patches in place, and unlocks the ring.
    Apply(Change),
    CompleteCheckpoint,
    /// Flushes the confirmation of each record that has a checksum of the grain.
    FlushConfirmations,
    /// Returns from a call, which is one on the grain if the flag is set.
    Return(bool),
}

/// What can happen next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// An idle CPU begins the next call on the grain, or its next private one.
    Begin {
        cpu: Cpu,
        is_shared: bool,
        with_checkpoint: bool,
    },
    /// A CPU takes its next step.
    Step(Cpu),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Lane {
    /// The steps that are left of its CPU's call.
    steps: VecDeque<Step>,
    /// The horizon and the floor that were read, while the ring is locked.
    locked: Option<(u8, u8)>,
    records: u8,
    newest: Option<Head>,
    /// The place and the sequence number of the last record that has passed its fence, if that has
    /// a checksum of the grain.
    checked: Option<(u8, u8)>,
    /// The lines that the next checkpoint must flush.
    dirty: BTreeSet<Line>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Machine {
    pub memory: Memory,
    pub promises: Promises,
    lanes: [Lane; CPUS.len()],
    clocks: [u8; CPUS.len() + 1],
    floor: u8,
    pub horizon: u8,
    /// The horizon of the checkpoint that is under way.
    checkpoint: Option<u8>,
    is_grain_locked: bool,
}

impl Machine {
    /// Whether every call has returned.
    pub fn is_finished(&self) -> bool {
        usize::from(self.promises.shared) > SHARED.len() && self.promises.private == [PRIVATE; 2]
    }

    pub fn events(&self) -> Vec<Event> {
        let mut events = Vec::new();
        for cpu in CPUS {
            match self.lanes[cpu].steps.front() {
                Some(Step::BeginCheckpoint) if self.checkpoint.is_some() => {}
                Some(&Step::Visit(lane)) if self.lanes[lane].locked.is_some() => {}
                Some(_) => events.push(Event::Step(cpu)),
                None => events.extend(self.beginnings(cpu)),
            }
        }
        events
    }

    fn beginnings(&self, cpu: Cpu) -> impl Iterator<Item = Event> {
        let shared = usize::from(self.promises.shared);
        let has_private = self.promises.private[cpu] < PRIVATE;
        let choices = [
            (true, false, !self.is_grain_locked && shared <= SHARED.len()),
            (true, true, !self.is_grain_locked && shared < SHARED.len()),
            (false, false, has_private),
            (false, true, has_private),
        ];
        let possible = choices.into_iter().filter(|&(.., is_possible)| is_possible);
        possible.map(move |(is_shared, with_checkpoint, _)| Event::Begin {
            cpu,
            is_shared,
            with_checkpoint,
        })
    }

    pub fn handle(&mut self, event: Event, rules: Rules) {
        match event {
            Event::Begin {
                cpu,
                is_shared,
                with_checkpoint,
            } => {
                let change = match is_shared {
                    true => SHARED.get(usize::from(self.promises.shared)).copied(),
                    false => Some(Change::Count(cpu, self.promises.private[cpu] + 1)),
                };
                let mut steps = match change {
                    Some(change) => commit(change, with_checkpoint),
                    None => overwrite(),
                };
                steps.push(Step::Return(is_shared));
                self.lanes[cpu].steps = steps.into();
                self.is_grain_locked |= is_shared;
            }
            Event::Step(cpu) => {
                let step = self.lanes[cpu].steps.pop_front();
                self.take(cpu, step.expect("the CPU is in a call"), rules);
            }
        }
    }

    fn take(&mut self, cpu: Cpu, step: Step, rules: Rules) {
        match step {
            Step::Write(value) => self.memory.store_and_flush(cpu, Line::Grain, value),
            Step::BeginCheckpoint => self.checkpoint = self.clocks.into_iter().max(),
            Step::RaiseFloor if rules.has(Rule::CheckpointsRaiseTheFloor) => {
                self.floor = self.checkpoint.unwrap_or_default();
            }
            Step::Visit(lane) => {
                let flusher = match rules.has(Rule::OneCpuFlushesAllLanes) {
                    true => cpu,
                    false => lane,
                };
                for line in std::mem::take(&mut self.lanes[lane].dirty) {
                    self.memory.flush(flusher, line);
                }
            }
            Step::LockRing => self.lanes[cpu].locked = Some((self.horizon, self.floor)),
            Step::Append(change) => self.append(cpu, change, rules),
            Step::Fence => self.memory.fence(cpu),
            Step::Apply(change) => self.apply(cpu, change),
            Step::CompleteCheckpoint => self.horizon = self.checkpoint.take().unwrap_or_default(),
            Step::FlushConfirmations if rules.has(Rule::OverwritesConfirmFirst) => {
                for (lane, its) in CPUS.into_iter().zip(&self.lanes) {
                    if let Some((place, _)) =
                        its.checked.filter(|&(_, sequence)| sequence > self.horizon)
                    {
                        self.memory.flush(cpu, Line::Head(lane, place));
                    }
                }
            }
            Step::RaiseFloor | Step::FlushConfirmations => {}
            Step::Return(true) => {
                self.promises.shared += 1;
                self.is_grain_locked = false;
            }
            Step::Return(false) => self.promises.private[cpu] += 1,
        }
    }

    fn append(&mut self, cpu: Cpu, change: Change, rules: Rules) {
        let lane = &mut self.lanes[cpu];
        let (horizon, floor) = lane.locked.expect("the ring is locked");
        let clock = match change {
            Change::Count(..) => cpu,
            _ if !rules.has(Rule::ClocksOrderTheLanes) => cpu,
            _ => SHARED_CLOCK,
        };
        let previous = lane.newest.map_or(0, |head| head.sequence);
        self.clocks[clock] = self.clocks[clock].max(previous).max(floor) + 1;
        let head = Head {
            sequence: self.clocks[clock],
            horizon,
            is_confirmed: false,
        };
        self.memory
            .store_and_flush(cpu, Line::Log(cpu, lane.records), Value::Log(change));
        self.memory
            .store_and_flush(cpu, Line::Head(cpu, lane.records), Value::Head(head));
        (lane.records, lane.newest) = (lane.records + 1, Some(head));
    }

    fn apply(&mut self, cpu: Cpu, change: Change) {
        let lane = &mut self.lanes[cpu];
        let head = lane.newest.expect("the record has been appended");
        let confirmed = Head {
            is_confirmed: true,
            ..head
        };
        let confirmation = (Line::Head(cpu, lane.records - 1), Value::Head(confirmed));
        lane.dirty.retain(|line| !matches!(line, Line::Head(..)));
        for (line, value) in change.patches().into_iter().chain([confirmation]) {
            self.memory.store(line, value);
            lane.dirty.insert(line);
        }
        lane.checked = (change == Change::Reuse).then_some((lane.records - 1, head.sequence));
        lane.locked = None;
    }
}

/// The steps of a commit. A checkpoint shares its fence.
fn commit(change: Change, with_checkpoint: bool) -> Vec<Step> {
    let mut steps = Vec::new();
    if change == Change::Reuse {
        steps.push(Step::Write(Value::Contents));
    }
    if with_checkpoint {
        steps.extend([Step::BeginCheckpoint, Step::RaiseFloor]);
        steps.extend(CPUS.map(Step::Visit));
    }
    steps.extend([
        Step::LockRing,
        Step::Append(change),
        Step::Fence,
        Step::Apply(change),
    ]);
    if with_checkpoint {
        steps.push(Step::CompleteCheckpoint);
    }
    steps
}

/// The steps of an overwrite in place.
fn overwrite() -> Vec<Step> {
    let write = Step::Write(Value::OverwrittenContents);
    vec![Step::FlushConfirmations, Step::Fence, write, Step::Fence]
}
