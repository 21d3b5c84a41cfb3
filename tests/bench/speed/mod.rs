// SPDX-License-Identifier: GPL-2.0

//! The parts of the speed benchmark. Each leaves its rounds as JSON, and rewrites its table.
//! The calls and the programs together also give the README its table.

mod engine;
mod headline;
mod peers;
mod scale;
mod virtio;
mod wear;

use crate::page::Page;
use anyhow::{Context, Result};
use clap::ValueEnum;
use grainfs_tests::measure::peers::{Peer, FOR_QUOTAS, FOR_SPEED};
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::vm::top;
use std::num::NonZeroUsize;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// System calls and faults, in instructions
    Calls,
    /// Applications, in instructions
    Programs,
    /// A database, a log and single blocks under each policy, in instructions
    Policies,
    /// Changes with and without quotas, in instructions
    Quotas,
    /// Applications, in emulated wall time; needs an idle machine
    Wall,
    /// Host flushes and emulated wall time on virtio-pmem; needs an idle machine
    Virtio,
    /// The engine on this machine; needs two idle cores
    Engine,
    /// Calls on larger and on aged filesystems
    Scale,
    /// Calls beside ten times the attributes, extents, chunks and mapped files
    Cliffs,
    /// The cost and the memory of a mount
    Mounts,
    /// The writes that each cache line takes
    Wear,
}

impl Part {
    /// Names the file that keeps the part's last results.
    fn file(self) -> PathBuf {
        top()
            .join("target")
            .join(format!("bench-{self:?}.json").to_lowercase())
    }

    fn saved(self) -> Result<Costs> {
        let json = std::fs::read(self.file());
        let missing = || format!("the part {self:?} has no results; run it whole first");
        Ok(serde_json::from_slice(&json.with_context(missing)?)?)
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// How often each filesystem runs each workload [default: 3 for wall and virtio, else 1]
    #[arg(long)]
    rounds: Option<NonZeroUsize>,
    /// How many VMs count instructions at a time
    #[arg(long, default_value = "2")]
    jobs: NonZeroUsize,
    /// For calls, programs and virtio, measure only this filesystem again, and keep the others'
    /// last results
    #[arg(long, value_name = "NAME", value_parser = Peer::named, conflicts_with = "redraw")]
    only: Option<Peer>,
    /// Measure nothing again that has a result
    #[arg(long)]
    redraw: bool,
}

impl Options {
    fn rounds(&self, default: usize) -> usize {
        self.rounds.map_or(default, NonZeroUsize::get)
    }

    /// Counts instructions. Those repeat within a few percent, so one round is enough.
    fn count(&self, part: Part, workloads: &str) -> Result<Costs> {
        let count = |peers| peers::count_instructions(workloads, peers, self.rounds(1), self.jobs);
        let Some(peer) = &self.only else {
            return count(&FOR_SPEED);
        };
        let mut costs = part.saved()?;
        costs.replace(count(std::slice::from_ref(peer))?);
        Ok(costs)
    }

    fn measure(&self, part: Part) -> Result<Costs> {
        match part {
            Part::Calls => self.count(part, peers::CALLS),
            Part::Programs => self.count(part, peers::PROGRAMS),
            Part::Policies => peers::count_policies(self.rounds(1)),
            Part::Quotas => {
                peers::count_instructions(peers::CHANGES, &FOR_QUOTAS, self.rounds(1), self.jobs)
            }
            Part::Wall => peers::time_programs(&FOR_SPEED, self.rounds(3)),
            Part::Virtio => {
                let last = part.saved().unwrap_or_default();
                virtio::measure(self.only, last, self.rounds(3))
            }
            Part::Engine => engine::measure(),
            Part::Scale => scale::measure_calls(self.jobs),
            Part::Cliffs => scale::measure_cliffs(),
            Part::Mounts => scale::measure_mounts(self.jobs),
            Part::Wear => wear::measure(),
        }
    }

    fn run_part(&self, part: Part) -> Result<()> {
        if !(self.redraw && part.file().exists()) {
            std::fs::write(
                part.file(),
                serde_json::to_vec_pretty(&self.measure(part)?)?,
            )?;
        }
        let costs = part.saved()?;
        let mut page = Page::open(top().join("Documentation/speed.md"))?;
        match part {
            Part::Calls => {
                peers::draw("calls", "Changes with fsync, and lookups", &costs, |it| {
                    it.ends_with("fsync") || ["stat", "readdir", "read 4 KiB"].contains(&it)
                })?;
                peers::table("calls", &costs, 1.0, &mut page)
            }
            Part::Programs => {
                peers::draw("programs", "Applications", &costs, |_| true)?;
                peers::table("programs", &costs, 1.0, &mut page)
            }
            Part::Policies => page.costs("policies", "Workload", &costs),
            Part::Quotas => page.costs("quotas", "Workload", &costs),
            Part::Wall => peers::table("wall", &costs, 1000.0, &mut page),
            Part::Virtio => virtio::report(&costs, &mut page),
            Part::Engine => engine::report(&costs, &mut page),
            Part::Scale => scale::report("scale", "Call", &costs, &mut page),
            Part::Cliffs => scale::report("cliffs", "Case", &costs, &mut page),
            Part::Mounts => page.costs("mounts", "Filesystem", &costs),
            Part::Wear => page.costs("wear", "Writes", &costs),
        }?;
        page.save()?;
        let counted = [Part::Calls, Part::Programs];
        if counted.contains(&part) && counted.iter().all(|part| part.file().exists()) {
            headline::write(
                &counted
                    .into_iter()
                    .map(Part::saved)
                    .collect::<Result<_>>()?,
            )?;
        }
        Ok(())
    }

    pub fn run(&self) -> Result<()> {
        let parts = if self.parts.is_empty() {
            Part::value_variants()
        } else {
            &self.parts
        };
        parts.iter().try_for_each(|&part| self.run_part(part))
    }
}
