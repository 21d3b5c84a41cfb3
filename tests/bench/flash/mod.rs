// SPDX-License-Identifier: GPL-2.0

//! The benchmark of a chip. Each part rewrites its table.

use crate::jobs;
use crate::page::{row, thousands, Page};
use anyhow::Result;
use clap::ValueEnum;
use grainfs_engine::store::data::log::{Cleaning, LogOptions};
use grainfs_tests::engine::{large_pages, Engine};
use grainfs_tests::vm::{top, Bench};
use grainfs_tests::workloads::flash::{wear_out, Load, Measured, Work, MEMORY};

/// The segments of the simulated chip for the options. The loads fill half of it and more.
const CROWDED: u32 = 256;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    /// The loads, beside UBIFS and JFFS2
    Loads,
    /// Mounts against fullness
    Mounts,
    /// What packing, streams and the cleaner's choice save, on a simulated chip
    Choices,
    /// Wear levelling, on a simulated chip
    Wear,
}

#[derive(clap::Args)]
pub struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// Boot no VM for what has a result
    #[arg(long)]
    resume: bool,
    /// How many VMs run at a time
    #[arg(long, default_value = "2")]
    jobs: std::num::NonZeroUsize,
}

fn name(load: Load) -> String {
    load.to_possible_value()
        .map_or(String::new(), |value| value.get_name().to_owned())
}

fn counts(work: Work) -> [String; 3] {
    [work.reads, work.programs, work.erases].map(|count| thousands(count as f64))
}

impl Options {
    /// Runs the workload with `argument` in a VM of its own.
    fn boot(&self, machine: &str, argument: &str) -> Result<Vec<Measured>> {
        let saved = top().join(format!("target/bench-flash-{argument}.json"));
        if !(self.resume && saved.exists()) {
            eprintln!(
                "==> Measuring on nandsim: {}",
                if argument.is_empty() {
                    "mounts"
                } else {
                    argument
                }
            );
            let machine = format!("--pmem {MEMORY} --nand --cpus 1 --timeout 14400 {machine}");
            std::fs::write(
                &saved,
                Bench::default().guest(&machine, &format!("grainfs-workload flash {argument}")),
            )?;
        }
        Ok(serde_json::from_slice(&std::fs::read(saved)?)?)
    }

    fn loads(&self) -> Result<Vec<Vec<String>>> {
        let loads = Load::value_variants();
        let done = jobs::each(self.jobs, loads, |&load| self.boot("", &name(load)))?;
        let heading = [
            "Reads",
            "Programs",
            "Erases",
            "Amplification",
            "Device seconds",
            "Over grainfs",
        ];
        let mut rows = vec![row("Load", heading)];
        for (&load, all) in loads.iter().zip(done) {
            for Measured {
                subject,
                work,
                amount,
            } in &all
            {
                let (seconds, ours) = (work.seconds(), all[0].work.seconds());
                let amplification = (work.programs * 2048) as f64 / *amount as f64;
                let figures = [amplification, seconds, seconds / ours].map(|it| format!("{it:.2}"));
                rows.push(row(
                    format!("{}: {subject}", name(load)),
                    counts(*work).into_iter().chain(figures),
                ));
            }
        }
        Ok(rows)
    }

    fn mounts(&self) -> Result<Vec<Vec<String>>> {
        let line = |Measured {
                        subject,
                        work,
                        amount,
                    }| {
            row(
                subject,
                [
                    thousands(amount as f64),
                    thousands(work.reads as f64),
                    format!("{:.2}", work.seconds() * 1e3),
                ],
            )
        };
        let heading = row("Mount", ["Instructions", "Reads", "Device milliseconds"]);
        Ok([heading]
            .into_iter()
            .chain(self.boot("--icount", "")?.into_iter().map(line))
            .collect())
    }

    pub fn run(&self) -> Result<()> {
        for part in if self.parts.is_empty() {
            Part::value_variants()
        } else {
            &self.parts
        } {
            let rows = match part {
                Part::Loads => self.loads()?,
                Part::Mounts => self.mounts()?,
                Part::Choices => choices(),
                Part::Wear => wear(),
            };
            let mut page = Page::open(top().join("Documentation/flash.md"))?;
            page.table(&format!("{part:?}").to_lowercase(), rows)?;
            page.save()?;
        }
        Ok(())
    }
}

fn choices() -> Vec<Vec<String>> {
    let usual = LogOptions::default();
    let variants = [
        (
            "Cost-benefit",
            LogOptions {
                cleaning: Cleaning::CostBenefit,
                ..usual
            },
        ),
        (
            "Greedy",
            LogOptions {
                cleaning: Cleaning::Greedy,
                ..usual
            },
        ),
        (
            "One stream",
            LogOptions {
                separates: false,
                ..usual
            },
        ),
        (
            "No packing",
            LogOptions {
                packs: false,
                ..usual
            },
        ),
    ];
    let seconds = |load: Load, options| {
        let mut engine = Engine::flash(MEMORY as u64, large_pages(CROWDED));
        engine.fs.set_log_options(options).unwrap();
        load.run(&mut engine);
        engine.drain().unwrap();
        format!("{:.2}", Work::of(&engine).seconds())
    };
    let loads = [
        Load::Phone,
        Load::Recorder,
        Load::WriteHeavy,
        Load::ReadHeavy,
        Load::Fax,
        Load::LargeFile,
    ];
    let line = |load| {
        row(
            name(load),
            variants.map(|(_, options)| seconds(load, options)),
        )
    };
    [row("Load", variants.map(|(name, _)| name))]
        .into_iter()
        .chain(loads.map(line))
        .collect()
}

fn wear() -> Vec<Vec<String>> {
    let info = wear_out(large_pages(256), 200);
    let mean = info.erases as f64 / f64::from(info.good());
    let ratios = [
        f64::from(info.most_erases) / mean,
        info.programmed as f64 / info.sent as f64,
    ];
    let counts = [info.least_erases.into(), mean, info.most_erases.into()].map(thousands);
    vec![
        row(
            "Passes",
            [
                "Fewest erases",
                "Mean",
                "Most",
                "Most over mean",
                "Amplification",
            ],
        ),
        row(
            200,
            counts
                .into_iter()
                .chain(ratios.map(|it| format!("{it:.2}"))),
        ),
    ]
}
