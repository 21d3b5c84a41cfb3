// SPDX-License-Identifier: GPL-2.0

//! The conditions under which a workload runs.

use crate::simulated::Memory;
use anyhow::Context;
use grainfs_engine::Durability;
use std::fmt;
use std::str::FromStr;

/// The kind of memory, the mode of the journal, and how far the journal's rings have come.
///
/// Its text is any of `+pages`, `+commit`, `+synced`, `+quotas` and `+RECORDS`, in that order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Setting {
    pub memory: Memory,
    pub durability: Durability,
    /// Whether a sync follows each step, and not only the last.
    pub is_synced: bool,
    /// Whether usage is counted, so that the check of each image compares it with a recount.
    pub has_quotas: bool,
    /// How many records each lane gets before the first step.
    pub records: u32,
}

impl Setting {
    /// Each kind of memory in each mode, with the default first.
    pub const ALL: [Self; 4] = [
        Self::of(Memory::CacheLines, Durability::OnReturn),
        Self::of(Memory::HostFile, Durability::OnReturn),
        Self::of(Memory::CacheLines, Durability::Deferred),
        Self::of(Memory::HostFile, Durability::Deferred),
    ];

    const fn of(memory: Memory, durability: Durability) -> Self {
        Self {
            memory,
            durability,
            is_synced: false,
            has_quotas: false,
            records: 0,
        }
    }

    /// The setting for the workload with `number`. Two in five start so late in the rings that a
    /// checkpoint, or the end of a ring, falls among their few steps. With `commit=`, one in three
    /// commits each step by itself. Three in seven have quotas.
    pub fn for_workload(self, number: usize) -> Self {
        let records = match number % 5 {
            0 => 44 + number / 5 % 4,
            1 => 59 + number / 5 % 7,
            _ => 0,
        };
        Self {
            is_synced: self.durability == Durability::Deferred && number % 3 == 2,
            has_quotas: self.has_quotas || number % 7 < 3,
            records: records as u32,
            ..self
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.memory == Memory::HostFile {
            f.write_str("+pages")?;
        }
        if self.durability == Durability::Deferred {
            f.write_str("+commit")?;
        }
        if self.is_synced {
            f.write_str("+synced")?;
        }
        if self.has_quotas {
            f.write_str("+quotas")?;
        }
        match self.records {
            0 => Ok(()),
            records => write!(f, "+{records}"),
        }
    }
}

impl FromStr for Setting {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut this = Self::default();
        for word in text.split('+').filter(|word| !word.is_empty()) {
            match word {
                "pages" => this.memory = Memory::HostFile,
                "commit" => this.durability = Durability::Deferred,
                "quotas" => this.has_quotas = true,
                "synced" => this.is_synced = true,
                _ => {
                    this.records = word
                        .parse()
                        .with_context(|| format!("no setting {word:?}"))?
                }
            }
        }
        Ok(this)
    }
}
