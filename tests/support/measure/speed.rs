// SPDX-License-Identifier: GPL-2.0

//! What the speed benchmark's guest tells its host, and how costs are compared.

use crate::measure::peers::{Peer, RIVALS};
use serde::{Deserialize, Serialize};

/// Ends the name of a workload whose cost is the number of its host flushes, in place of a time.
pub const HOST_FLUSHES: &str = ": host flushes";

/// Ends the name of a workload whose cost is that of its slowest call, in place of the mean.
pub const WORST_CALL: &str = ": worst call";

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
        let each = || {
            self.rounds
                .iter()
                .zip(&other.rounds)
                .map(|(ours, theirs)| ours / theirs)
        };
        let (low, high) = (each().fold(f64::MAX, f64::min), each().fold(0.0, f64::max));
        Ratio {
            median: self.median() / other.median(),
            low,
            high,
        }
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
        write!(f, "{:.2}", self.median)?;
        if self.low < self.high {
            write!(f, " ({:.2} to {:.2})", self.low, self.high)?;
        }
        Ok(())
    }
}

/// Puts the range of leads from `least` to `most` into words, such as "2.8 to 5.6 times fewer".
pub fn verdict(least: f64, most: f64) -> String {
    let words = |lead: f64| {
        let (factor, way) = if lead < 1.0 {
            (1.0 / lead, "more")
        } else {
            (lead, "fewer")
        };
        Some((format!("{factor:.1}"), way)).filter(|(factor, _)| factor != "1.0")
    };
    let phrase = |lead: f64| match words(lead) {
        Some((factor, way)) => format!("{factor} times {way}"),
        None => "as many".to_owned(),
    };
    match (words(least), words(most)) {
        (low, high) if low == high => phrase(least),
        (Some((low, "fewer")), _) => format!("{low} to {}", phrase(most)),
        (_, Some((high, "more"))) => format!("{high} to {}", phrase(least)),
        _ => format!("from {} to {}", phrase(least), phrase(most)),
    }
}

impl FromIterator<Self> for Costs {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().flat_map(|part| part.0).collect())
    }
}

impl Costs {
    pub fn add(&mut self, workload: &str, subject: &str, nanoseconds: f64) {
        match self
            .0
            .iter_mut()
            .find(|it| it.workload == workload && it.subject == subject)
        {
            Some(cost) => cost.rounds.push(nanoseconds),
            None => self.0.push(Cost {
                workload: workload.to_owned(),
                subject: subject.to_owned(),
                rounds: vec![nanoseconds],
            }),
        }
    }

    /// Takes the costs of `newer` in place of those of the same workload and subject.
    pub fn replace(&mut self, newer: Self) {
        for new in newer.0 {
            let is_same = |it: &&mut Cost| it.workload == new.workload && it.subject == new.subject;
            match self.0.iter_mut().find(is_same) {
                Some(old) => *old = new,
                None => self.0.push(new),
            }
        }
    }

    pub fn get(&self, workload: &str, subject: &str) -> anyhow::Result<&Cost> {
        let found = self
            .0
            .iter()
            .find(|it| it.workload == workload && it.subject == subject);
        found.ok_or_else(|| anyhow::anyhow!("{workload} was not measured on {subject}"))
    }

    /// Finds the one of `rivals` that does `workload` at the least cost. Fails unless all of them
    /// were measured.
    pub fn best_of(&self, rivals: &[Peer], workload: &str) -> anyhow::Result<&Cost> {
        let costs = rivals.iter().map(|rival| self.get(workload, rival.name));
        let costs = costs.collect::<anyhow::Result<Vec<_>>>()?;
        let best = costs
            .into_iter()
            .min_by(|a, b| a.median().total_cmp(&b.median()));
        best.ok_or_else(|| anyhow::anyhow!("{workload} has no rival"))
    }

    /// Divides the best rival's cost by that of `subject`. Above 1, the subject is ahead.
    pub fn lead(&self, workload: &str, subject: &str) -> anyhow::Result<Ratio> {
        Ok(self
            .best_of(&RIVALS, workload)?
            .over(self.get(workload, subject)?))
    }

    pub fn subjects(&self) -> Vec<&str> {
        let mut subjects: Vec<&str> = self.0.iter().map(|it| it.subject.as_str()).collect();
        let mut seen = std::collections::BTreeSet::new();
        subjects.retain(|subject| seen.insert(*subject));
        subjects
    }

    /// The workloads that were measured on `subject`.
    pub fn workloads<'a>(&'a self, subject: &'a str) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .filter(move |it| it.subject == subject)
            .map(|it| it.workload.as_str())
    }
}
