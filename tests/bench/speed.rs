// SPDX-License-Identifier: GPL-2.0

//! The parts of the speed benchmark. Each leaves its rounds as JSON, and rewrites its table.

use crate::page::Page;
use crate::{engine, peers, scale, wear};
use anyhow::Result;
use clap::ValueEnum;
use grainfs_tests::speed::Costs;
use grainfs_tests::vm::top;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    /// System calls and faults, in instructions
    Calls,
    /// Applications, in instructions
    Programs,
    /// Applications, in emulated wall time
    Wall,
    /// The engine on this machine
    Engine,
    /// Calls on larger and on aged filesystems
    Scale,
    /// The cost and the memory of a mount
    Mounts,
    /// The writes that each cache line takes
    Wear,
}

#[derive(clap::Args)]
pub struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// How often each filesystem runs each workload
    #[arg(long, default_value = "3")]
    rounds: std::num::NonZeroUsize,
    /// Measure nothing again that has a result
    #[arg(long)]
    redraw: bool,
}

impl Options {
    fn costs(&self, part: Part, measure: impl FnOnce() -> Result<Costs>) -> Result<Costs> {
        let saved = top().join(format!("target/bench-{part:?}.json").to_lowercase());
        if !(self.redraw && saved.exists()) {
            std::fs::write(&saved, serde_json::to_vec_pretty(&measure()?)?)?;
        }
        Ok(serde_json::from_slice(&std::fs::read(saved)?)?)
    }

    fn run_part(&self, part: Part) -> Result<()> {
        let rounds = self.rounds.get();
        let costs = self.costs(part, || match part {
            Part::Calls => peers::measure_calls(rounds),
            Part::Programs => peers::measure_programs(rounds),
            Part::Wall => peers::measure_wall_time(rounds),
            Part::Engine => engine::measure(),
            Part::Scale => scale::measure_calls(),
            Part::Mounts => scale::measure_mounts(),
            Part::Wear => wear::measure(),
        })?;
        let mut page = Page::open(top().join("Documentation/speed.md"))?;
        match part {
            Part::Calls => {
                peers::draw("calls", "Calls with fsync, in instructions", &costs, |it| {
                    it.ends_with("fsync")
                })?;
                peers::table("calls", &costs, 1.0, &mut page)
            }
            Part::Programs => {
                peers::draw("programs", "Applications, in instructions", &costs, |_| true)?;
                peers::table("programs", &costs, 1.0, &mut page)
            }
            Part::Wall => peers::table("wall", &costs, 1000.0, &mut page),
            Part::Engine => engine::report(&costs, &mut page),
            Part::Scale => scale::report_calls(&costs, &mut page),
            Part::Mounts => page.costs("mounts", "Filesystem", &costs),
            Part::Wear => page.costs("wear", "Writes", &costs),
        }?;
        page.save()
    }

    pub fn run(&self) -> Result<()> {
        let parts = if self.parts.is_empty() { Part::value_variants() } else { &self.parts };
        parts.iter().try_for_each(|&part| self.run_part(part))
    }
}
