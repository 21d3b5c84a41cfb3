// SPDX-License-Identifier: GPL-2.0

//! What the speed benchmark's guest tells its host.

use serde::{Deserialize, Serialize};

/// The cost of one workload on one subject.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cost {
    pub workload: String,
    /// A filesystem, or a state of one.
    pub subject: String,
    /// The nanoseconds of an operation, in each round.
    pub rounds: Vec<f64>,
}

/// Costs, in the order in which they were first measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Costs(pub Vec<Cost>);

impl Cost {
    pub fn median(&self) -> f64 {
        let mut rounds = self.rounds.clone();
        rounds.sort_by(f64::total_cmp);
        (rounds[rounds.len() / 2] + rounds[(rounds.len() - 1) / 2]) / 2.0
    }

    /// How many times as high as `other` it is.
    pub fn over(&self, other: &Self) -> Ratio {
        let each = || self.rounds.iter().zip(&other.rounds).map(|(ours, theirs)| ours / theirs);
        let (low, high) = (each().fold(f64::MAX, f64::min), each().fold(0.0, f64::max));
        Ratio { median: self.median() / other.median(), low, high }
    }
}

/// The ratio of two medians, and its extremes in single rounds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Ratio {
    pub median: f64,
    pub low: f64,
    pub high: f64,
}

impl std::fmt::Display for Ratio {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2} ({:.2} to {:.2})", self.median, self.low, self.high)
    }
}

impl Costs {
    pub fn add(&mut self, workload: &str, subject: &str, nanoseconds: f64) {
        match self.0.iter_mut().find(|it| it.workload == workload && it.subject == subject) {
            Some(cost) => cost.rounds.push(nanoseconds),
            None => self.0.push(Cost {
                workload: workload.to_owned(),
                subject: subject.to_owned(),
                rounds: vec![nanoseconds],
            }),
        }
    }

    pub fn get(&self, workload: &str, subject: &str) -> anyhow::Result<&Cost> {
        let found = self.0.iter().find(|it| it.workload == workload && it.subject == subject);
        found.ok_or_else(|| anyhow::anyhow!("{workload} was not measured on {subject}"))
    }

    pub fn subjects(&self) -> Vec<&str> {
        let mut subjects: Vec<&str> = self.0.iter().map(|it| it.subject.as_str()).collect();
        let mut seen = std::collections::BTreeSet::new();
        subjects.retain(|subject| seen.insert(*subject));
        subjects
    }

    /// The workloads that were measured on `subject`.
    pub fn workloads<'a>(&'a self, subject: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |it| it.subject == subject).map(|it| it.workload.as_str())
    }
}
