// SPDX-License-Identifier: GPL-2.0

//! Workloads, the list of all of them, and the short text that names one.

use super::chips::CHIPS;
use super::dense::{DENSE, DENSE_STEPS};
use super::pairs::PAIRS;
use super::policies::{EDITS, WITH_POLICIES};
use super::sharing::{SHARING, SHARING_STEPS};
use super::starts::{start, Start, STARTS};
use super::steps::{Step, CLEAN, MOVES, STEPS, TRIM};
use super::Setting;
use crate::simulated::Effort;
use anyhow::Context;
use grainfs_engine::Counter;
use grainfs_tools::host::crc32c;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::str::FromStr;

/// The workloads of three steps.
const TRIPLES: usize = 120_000;
/// A prime, so that its multiples visit each possible triple once.
const STRIDE: usize = 1_000_003;

/// A start, and the steps that follow it. Only the last is cut: the others are the last of shorter
/// cases.
#[derive(Clone)]
pub struct Case {
    start: &'static Start,
    setting: Setting,
    steps: Vec<&'static Step>,
}

/// What some cases came to.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CrashCounters {
    /// The workloads, by their number of steps, from one.
    pub workloads: [u64; 3],
    /// The workloads whose last step was refused, mostly for lack of space.
    pub refused: u64,
    pub states: u64,
    /// The crash states that are from a move between the devices.
    pub states_of_moves: u64,
    /// The crash states that are from a step which has programmed or erased a chip with faults.
    pub states_of_flash: u64,
}

/// A case that went wrong.
pub struct Failure {
    pub case: Case,
    pub cause: String,
}

impl Case {
    fn new(start: &'static Start, steps: Vec<&'static Step>) -> Self {
        Self {
            start,
            setting: Setting::default(),
            steps,
        }
    }

    /// This workload, which has `number` in its list, in `setting`.
    pub fn under(self, setting: Setting, number: usize) -> Self {
        Self {
            setting: setting.for_workload(number),
            ..self
        }
    }

    /// Every workload of one and of two steps from every start, and a spread of those of three.
    pub fn all() -> impl Iterator<Item = Self> {
        let numbered = |start, len: u32, number: usize| {
            let step = |place| &STEPS[number / STEPS.len().pow(place) % STEPS.len()];
            Self::new(start, (0..len).map(step).collect())
        };
        let short = (1..=2).flat_map(move |len| {
            STARTS.iter().flat_map(move |start| {
                (0..STEPS.len().pow(len)).map(move |number| numbered(start, len, number))
            })
        });
        let light: Vec<&Start> = STARTS.iter().filter(|start| start.light).collect();
        short.chain((0..TRIPLES).map(move |index| {
            numbered(
                light[index % light.len()],
                3,
                index * STRIDE % STEPS.len().pow(3),
            )
        }))
    }

    /// The workloads with a disk.
    pub fn with_disk() -> impl Iterator<Item = Self> {
        Self::with_data_device(&PAIRS, TRIM)
    }

    /// Those with a chip.
    pub fn with_chip() -> impl Iterator<Item = Self> {
        Self::with_data_device(&CHIPS, CLEAN)
    }

    /// Those with policies and transactions: each of one step, and each of two. Without a policy,
    /// they end in one of [`EDITS`].
    pub fn with_policies() -> impl Iterator<Item = Self> {
        let any = || EDITS.iter().chain(STEPS);
        let two = any().flat_map(move |first| any().map(move |second| vec![first, second]));
        any().map(|step| vec![step]).chain(two).flat_map(|steps| {
            let is_edit = EDITS.iter().any(|edit| edit.0 == steps[steps.len() - 1].0);
            let starts = WITH_POLICIES.iter().skip(if is_edit { 0 } else { 2 });
            starts.map(move |start| Self::new(start, steps.clone()))
        })
    }

    /// The workloads with inline bytes and dictionaries.
    pub fn dense() -> impl Iterator<Item = Self> {
        Self::with_feature(&DENSE, DENSE_STEPS)
    }

    /// The workloads with shared contents.
    pub fn sharing() -> impl Iterator<Item = Self> {
        Self::with_feature(&SHARING, SHARING_STEPS)
    }

    /// Each workload of one step, and each of two with one of the feature's `own` steps.
    fn with_feature(starts: &'static [Start], own: &'static [Step]) -> impl Iterator<Item = Self> {
        let others = || EDITS.iter().chain(STEPS);
        let any = move || own.iter().chain(others());
        let two = own.iter().flat_map(move |special| {
            let before = others().map(move |step| vec![step, special]);
            before.chain(any().map(move |step| vec![special, step]))
        });
        let all = any().map(|step| vec![step]).chain(two);
        all.flat_map(|steps| {
            starts
                .iter()
                .map(move |start| Self::new(start, steps.clone()))
        })
    }

    /// Every workload of one step, every one of two with a step of [`MOVES`] or the device's `own`,
    /// and any two steps followed by a move.
    fn with_data_device(
        starts: &'static [Start],
        own: &'static Step,
    ) -> impl Iterator<Item = Self> {
        let special = move || MOVES.iter().chain([own]);
        let any = move || STEPS.iter().chain(special());
        let one = any().map(|step| vec![step]);
        let two = special().flat_map(move |moving| {
            let before = STEPS.iter().map(move |step| vec![step, moving]);
            before.chain(any().map(move |step| vec![moving, step]))
        });
        let pairs = any().enumerate().flat_map(move |(index, first)| {
            any()
                .enumerate()
                .map(move |(other, second)| (index + other, first, second))
        });
        let moves: Vec<&Step> = special()
            .filter(|(name, _)| name.starts_with("move-"))
            .collect();
        let three =
            pairs.map(move |(sum, first, second)| vec![first, second, moves[sum % moves.len()]]);
        let all = one.chain(two).chain(three);
        all.flat_map(|steps| {
            starts
                .iter()
                .map(move |start| Self::new(start, steps.clone()))
        })
    }

    /// Whether its last step is a move.
    fn ends_in_move(&self) -> bool {
        self.steps
            .last()
            .is_some_and(|(name, _)| name.starts_with("move-") && *name != "move-directory")
    }

    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    /// Runs it, with a second cut in one recovery out of `second_cut_odds`.
    pub fn try_run(&self, second_cut_odds: Option<u32>) -> Result<CrashCounters, Failure> {
        let run = || {
            let seed = crc32c(0, self.to_string().as_bytes());
            let (mut rig, mut counters) = (
                self.start
                    .saved
                    .mount_in(self.setting, seed.into(), Effort::Thorough),
                CrashCounters::default(),
            );
            rig.judge.second_cut_odds = second_cut_odds.unwrap_or(rig.judge.second_cut_odds);
            rig.engine.medium.record();
            for (index, (_, plan)) in self.steps.iter().enumerate() {
                let operation = plan(&mut rig);
                if index + 1 < self.steps.len() {
                    _ = rig.prepare(&operation);
                    if self.setting.is_synced {
                        rig.sync();
                    }
                    continue;
                }
                let before = flash_work(&rig);
                counters.refused = rig.explore(&operation).is_err().into();
                counters.states_of_flash = if flash_work(&rig) > before {
                    rig.judge.states
                } else {
                    0
                };
            }
            counters.workloads[self.steps.len().min(3) - 1] = 1;
            let states = rig.judge.states;
            CrashCounters {
                states,
                states_of_moves: if self.ends_in_move() { states } else { 0 },
                ..counters
            }
        };
        catch_unwind(AssertUnwindSafe(run)).map_err(|panic| {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            Failure {
                case: self.clone(),
                cause: text.unwrap_or("a panic").to_owned(),
            }
        })
    }

    /// Runs it. If it fails, the failure is that of the fewest of its steps that still do.
    pub fn run(&self) -> Result<CrashCounters, Failure> {
        self.try_run(None).map_err(|failure| {
            let shorter = (0..self.steps.len() - 1).find_map(|dropped| {
                let mut case = self.clone();
                case.steps.remove(dropped);
                case.run().err()
            });
            shorter.unwrap_or(failure)
        })
    }
}

/// The programs and erases of the chip of `rig`, if it has one.
fn flash_work(rig: &super::Rig) -> u64 {
    let (fs, counters) = (&rig.engine.fs, [Counter::DataWrites, Counter::DataErases]);
    fs.superblock()
        .chip()
        .map_or(0, |_| counters.map(|it| fs.counter(it)).iter().sum())
}

impl std::iter::Sum for CrashCounters {
    fn sum<I: Iterator<Item = Self>>(counters: I) -> Self {
        counters.fold(Self::default(), |sum, more| Self {
            workloads: std::array::from_fn(|len| sum.workloads[len] + more.workloads[len]),
            refused: sum.refused + more.refused,
            states: sum.states + more.states,
            states_of_moves: sum.states_of_moves + more.states_of_moves,
            states_of_flash: sum.states_of_flash + more.states_of_flash,
        })
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.start.name, self.setting)?;
        self.steps
            .iter()
            .try_for_each(|(name, _)| write!(f, ",{name}"))
    }
}

impl FromStr for Case {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (first, steps) = text
            .split_once(',')
            .context("a case is START[+SETTING]...,STEP[,STEP]...")?;
        let (first, setting) = first.split_once('+').unwrap_or((first, ""));
        let step = |name| {
            STEPS
                .iter()
                .chain(MOVES)
                .chain(EDITS)
                .chain(DENSE_STEPS)
                .chain(SHARING_STEPS)
                .chain([TRIM, CLEAN])
                .find(|(its, _)| *its == name)
                .with_context(|| format!("no step {name:?}"))
        };
        Ok(Self {
            start: start(first).with_context(|| format!("no start {first:?}"))?,
            setting: setting.parse()?,
            steps: steps.split(',').map(step).collect::<anyhow::Result<_>>()?,
        })
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}\nTo replay it: make test-crash ARGS='--replay {}'",
            self.cause, self.case
        )
    }
}
