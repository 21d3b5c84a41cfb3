// SPDX-License-Identifier: GPL-2.0

//! A model of the journal's protocol, which Stateright checks exhaustively.
//!
//! One grain holds metadata, is freed, gets the contents of a file, and is overwritten in place.
//! Each of those calls runs on either of two CPUs, and each CPU also commits a change of its own.
//! Any commit can carry a checkpoint. The power can fail between any two steps, and each cache
//! line then keeps any prefix of the stores that no fence has made durable.
//!
//! The model shares no code with the engine, whose own steps the crash explorer judges. It adds
//! what the explorer lacks: a cut while two commits are under way.

#![forbid(unsafe_code)]

mod machine;
mod memory;
mod recovery;

use machine::{Event, Machine};
use memory::Memory;
use recovery::Promises;
use stateright::{Model, Property};

/// A rule of the protocol that can be left out, to show that the model needs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A record's sequence number is above that of every record with a patch of the same word.
    ClocksOrderTheLanes,
    /// The CPU that makes a checkpoint flushes the patches of all lanes itself.
    OneCpuFlushesAllLanes,
    /// A record that comes after a checkpoint has a sequence number above its horizon.
    CheckpointsRaiseTheFloor,
    /// Recovery drops a record that is in doubt and lacks its contents.
    ContentsAreChecked,
    /// Replay keeps the patches of earlier records out of new contents.
    NewContentsRevokePatches,
    /// An overwrite first makes the confirmation of a record with a checksum of its bytes durable.
    OverwritesConfirmFirst,
}

/// The protocol, with all its rules or `without` one.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub without: Option<Rule>,
}

impl Rules {
    fn has(self, rule: Rule) -> bool {
        self.without != Some(rule)
    }
}

/// A state of the model.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum State {
    Running(Machine),
    /// The power has failed. Many running states lead to the same one of these.
    Cut(Memory, Promises),
}

/// The name of the property that the protocol must have.
pub const IS_SOUND: &str = "every image recovers to a consistent state with all that has returned";

impl Model for Rules {
    type State = State;
    /// No event stands for a power cut.
    type Action = Option<Event>;

    fn init_states(&self) -> Vec<State> {
        vec![State::Running(Machine::default())]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Option<Event>>) {
        if let State::Running(machine) = state {
            actions.extend(machine.events().into_iter().map(Some).chain([None]));
        }
    }

    fn next_state(&self, state: &State, action: Option<Event>) -> Option<State> {
        let State::Running(machine) = state else {
            return None;
        };
        let Some(event) = action else {
            return Some(State::Cut(
                machine.memory.without_flushes(),
                machine.promises,
            ));
        };
        let mut machine = machine.clone();
        machine.handle(event, *self);
        Some(State::Running(machine))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(IS_SOUND, |&rules, state| match state {
                State::Running(_) => true,
                State::Cut(memory, promises) => {
                    let mut images = memory.images().into_iter();
                    images.all(|image| recovery::is_sound(image, *promises, rules))
                }
            }),
            Property::always("no two CPUs wait for each other", |_, state| match state {
                State::Running(machine) => machine.is_finished() || !machine.events().is_empty(),
                State::Cut(..) => true,
            }),
            Property::sometimes(
                "all calls return, and some records are retired",
                |_, state| matches!(state, State::Running(machine) if machine.is_finished() && machine.horizon > 0),
            ),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use stateright::{Checker, HasDiscoveries};

    #[test]
    fn the_protocol_is_sound_in_every_interleaving() {
        let checker = Rules { without: None }.checker().spawn_dfs().join();
        println!("{} states", checker.unique_state_count());
        checker.assert_properties();
    }

    #[test]
    fn each_rule_is_needed() {
        for rule in [
            Rule::ClocksOrderTheLanes,
            Rule::OneCpuFlushesAllLanes,
            Rule::CheckpointsRaiseTheFloor,
            Rule::ContentsAreChecked,
            Rule::NewContentsRevokePatches,
            Rule::OverwritesConfirmFirst,
        ] {
            let checker = Rules {
                without: Some(rule),
            }
            .checker();
            let checker = checker
                .finish_when(HasDiscoveries::AnyFailures)
                .spawn_dfs()
                .join();
            assert!(checker.discovery(IS_SOUND).is_some(), "{rule:?}");
        }
    }
}
