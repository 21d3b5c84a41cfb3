// SPDX-License-Identifier: GPL-2.0

//! The host's half of the space benchmark: one VM for each filesystem, and the paper's models.

mod compressed;
mod shared;

use crate::chart::{self, Frame, Kind, Series};
use crate::page::{row, Page};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::measure::peers;
use grainfs_tests::model::paper::{self, PAGE};
use grainfs_tests::space_results::{Measured, Stored, Traffic, DEVIATIONS, FILES, LOG_SIZE, MEANS};
use grainfs_tests::space_results::{MODIFICATIONS, SIZES, TRAFFIC_FILES};
use grainfs_tests::vm::{top, Bench};
use grainfs_tests::workloads::fill::{modifications, packet_sizes, spread_sizes};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::path::PathBuf;

type Model = fn(u64) -> u64;

const MODELS: [(&str, Model); 2] = [
    ("ext3 (computed)", paper::ext3),
    ("UFS (computed)", paper::ufs),
];

#[derive(Serialize, Deserialize)]
struct Results {
    linux_sizes: Vec<u64>,
    /// In the order of `peers::ALL`.
    peers: Vec<Measured>,
}

fn measure() -> anyhow::Result<Results> {
    let bench = Bench::default();
    let (_, linux_sizes) = bench.linux_archive();
    // The slowest go first.
    let waiting = Mutex::new(vec![0, 2, 1, 3, 5, 4]);
    let peers = Mutex::new(vec![Measured::default(); peers::ALL.len()]);
    let work = |worker: usize| -> anyhow::Result<()> {
        // A VM locks its disks.
        bench.host(&format!("cp linux.tar linux{worker}.tar"));
        let options = format!("--pmem 3G --disk linux{worker}.tar --cpus 1 --timeout 7200");
        for index in std::iter::from_fn(|| waiting.lock().pop()) {
            eprintln!("==> Measuring {}", peers::ALL[index].name);
            let output = bench.guest(
                &options,
                &format!("grainfs-workload space '{}'", peers::ALL[index].name),
            );
            let measured: Measured = serde_json::from_str(&output)?;
            anyhow::ensure!(
                measured.linux.bytes == linux_sizes.iter().sum::<u64>(),
                "a file of the tree is missing"
            );
            peers.lock()[index] = measured;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let workers = [0, 1].map(|worker| scope.spawn(move || work(worker)));
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().map_err(|_| anyhow::anyhow!("a VM failed"))?)
    })?;
    let mut peers = peers.into_inner();
    peers[0].traffic.read = pages_read();
    Ok(Results { linux_sizes, peers })
}

/// The distinct pages that the engine reads to look up and read the files of the workload for
/// traffic.
fn pages_read() -> u64 {
    let engine = Engine::new(16 * MIB);
    let files = || {
        packet_sizes()
            .take(TRAFFIC_FILES)
            .enumerate()
            .map(|(index, len)| (format!("f{index:07}"), len))
    };
    for (name, len) in files() {
        engine
            .write(engine.create(&name, &REGULAR).unwrap(), 0, &vec![1; len])
            .unwrap();
    }
    let engine = Engine::mount(engine.medium);
    let reads = engine.medium.reads_of(|| {
        files().for_each(|(name, len)| {
            assert_eq!(
                engine
                    .read(engine.resolve(&name).unwrap(), 0, 4096)
                    .unwrap()
                    .len(),
                len
            )
        });
    });
    let pages = reads
        .into_iter()
        .flat_map(|(address, len)| address / PAGE..(address + len as u64).div_ceil(PAGE));
    pages.collect::<BTreeSet<u64>>().len() as u64
}

fn modelled(sizes: &[u64], model: impl Fn(u64) -> u64) -> Stored {
    let taken = sizes.iter().map(|&size| model(size)).sum();
    Stored {
        bytes: sizes.iter().sum(),
        taken,
        data_only: taken,
    }
}

fn first(sizes: impl Iterator<Item = usize>, count: usize) -> Vec<u64> {
    sizes.take(count).map(|size| size as u64).collect()
}

fn percents(values: &[f64]) -> impl Iterator<Item = String> + '_ {
    values.iter().map(|value| format!("{value:.1}"))
}

struct Report {
    results: Results,
    page: Page,
    charts: PathBuf,
}

impl Report {
    /// For each filesystem and model, the utilization of some sets of files.
    fn utilizations(
        &self,
        sets: &[Vec<u64>],
        pick: impl Fn(&Measured) -> Vec<Stored>,
    ) -> Vec<Series> {
        let series = |name: &str, stored: Vec<Stored>| Series {
            name: name.to_owned(),
            values: stored.into_iter().map(Stored::utilization).collect(),
        };
        let measured = peers::ALL
            .iter()
            .zip(&self.results.peers)
            .map(|(peer, measured)| series(peer.name, pick(measured)));
        let computed = MODELS.map(|(name, model)| {
            series(
                name,
                sets.iter().map(|sizes| modelled(sizes, model)).collect(),
            )
        });
        measured.chain(computed).collect()
    }

    /// A table with a column for each series.
    fn columns(
        &mut self,
        name: &str,
        corner: &str,
        labels: &[String],
        all: &[Series],
    ) -> anyhow::Result<()> {
        let rows = labels.iter().enumerate().map(|(index, label)| {
            row(
                label,
                percents(
                    &all.iter()
                        .map(|series| series.values[index])
                        .collect::<Vec<f64>>(),
                ),
            )
        });
        self.page.table(
            name,
            [row(corner, all.iter().map(|series| &series.name))]
                .into_iter()
                .chain(rows),
        )
    }

    fn workloads(&mut self) -> anyhow::Result<()> {
        let mut labels = vec!["Linux tree".to_owned(), "Packets".to_owned()];
        let mut sets = vec![
            self.results.linux_sizes.clone(),
            first(packet_sizes(), 2 * FILES),
        ];
        for (mean, parts) in MEANS
            .into_iter()
            .flat_map(|mean| DEVIATIONS.map(|parts| (mean, parts)))
        {
            labels.push(format!("{mean} B ± 1/{parts}"));
            sets.push(first(spread_sizes(mean, parts), FILES));
        }
        let mut all = self.utilizations(&sets, |it| {
            [it.linux, it.packets]
                .into_iter()
                .chain(it.normal.clone())
                .collect()
        });
        self.columns("workloads", "Files", &labels, &all)?;

        let shown = [0, 1, 3, 7, 11];
        all.truncate(peers::ALL.len());
        all.iter_mut()
            .for_each(|series| series.values = shown.map(|index| series.values[index]).to_vec());
        let labels = shown.map(|index| labels[index].clone()).to_vec();
        let frame = Frame {
            title: "File bytes as a share of the space taken",
            x: "Files",
            y: "Percent",
            labels,
        };
        chart::draw(&self.charts.join("workloads.svg"), Kind::Bars, &frame, &all)
    }

    fn packets(&mut self) -> anyhow::Result<()> {
        let ours = self.results.peers[0].packets;
        let saved =
            |ours: u64, theirs: u64| format!("{:.1}%", 100.0 - 100.0 * ours as f64 / theirs as f64);
        let per_file = |bytes: u64| (bytes / (2 * FILES as u64)).to_string();
        let rows = peers::ALL
            .iter()
            .zip(&self.results.peers)
            .take(3)
            .map(|(peer, measured)| {
                let Stored {
                    taken, data_only, ..
                } = measured.packets;
                row(
                    peer.name,
                    [
                        per_file(taken),
                        saved(ours.taken, taken),
                        per_file(data_only),
                        saved(ours.data_only, data_only),
                    ],
                )
            });
        let heading = row(
            "",
            [
                "Bytes a file",
                "grainfs saves",
                "Data only",
                "grainfs saves",
            ],
        );
        self.page
            .table("packets", [heading].into_iter().chain(rows))
    }

    fn sizes(&mut self) -> anyhow::Result<()> {
        let all = self.utilizations(&SIZES.map(|size| vec![size as u64]), |it| {
            it.by_size.clone()
        });
        let labels = SIZES
            .map(|size| {
                if size < 10_000 {
                    size.to_string()
                } else {
                    format!("{}k", size / 1000)
                }
            })
            .to_vec();
        self.columns("sizes", "Bytes", &labels, &all)?;
        let frame = Frame {
            title: "Utilization against file size",
            x: "Bytes in a file",
            y: "Percent",
            labels,
        };
        chart::draw(&self.charts.join("sizes.svg"), Kind::Lines, &frame, &all)
    }

    fn traffic(&mut self) -> anyhow::Result<()> {
        let sizes = first(packet_sizes(), TRAFFIC_FILES);
        let computed = [("ext3 (computed)", 4096), ("UFS (computed)", 512)].map(
            |(name, unit): (&str, u64)| {
                let whole = sizes
                    .iter()
                    .map(|size| size.next_multiple_of(unit) / PAGE)
                    .sum();
                let mut sizes = sizes.clone();
                let touched =
                    modifications(TRAFFIC_FILES)
                        .take(MODIFICATIONS[0])
                        .map(|(index, len)| {
                            let old = sizes[index];
                            sizes[index] += len as u64;
                            (sizes[index].next_multiple_of(unit) - old / unit * unit) / PAGE
                        });
                (
                    name,
                    Traffic {
                        create: whole,
                        read: whole,
                        append: touched.sum(),
                    },
                )
            },
        );
        let measured = peers::ALL
            .iter()
            .zip(&self.results.peers)
            .map(|(peer, it)| (peer.name, it.traffic));
        let cells = |pages: u64, count: usize, cost: fn(u64) -> (f64, f64)| {
            let ((seconds, joules), each) = (cost(pages), |total: f64| total / count as f64);
            [
                format!("{:.0}", each((pages * PAGE) as f64)),
                format!("{:.1}", each(seconds * 1e6)),
                format!("{:.1}", each(joules * 1e6)),
            ]
        };
        let rows = measured.chain(computed).map(
            |(
                name,
                Traffic {
                    create,
                    read,
                    append,
                },
            )| {
                let all = [
                    cells(create, TRAFFIC_FILES, paper::write_cost),
                    cells(append, MODIFICATIONS[0], paper::write_cost),
                    cells(read, TRAFFIC_FILES, paper::read_cost),
                ];
                row(name, all.concat())
            },
        );
        let heading = row(
            "",
            [
                "Create: bytes",
                "µs",
                "µJ",
                "Append: bytes",
                "µs",
                "µJ",
                "Read: bytes",
                "µs",
                "µJ",
            ],
        );
        self.page
            .table("traffic", [heading].into_iter().chain(rows))
    }

    fn movement(&mut self) -> anyhow::Result<()> {
        let ufs = MODIFICATIONS.map(|count| {
            let mut sizes = first(packet_sizes(), TRAFFIC_FILES);
            let moves = modifications(TRAFFIC_FILES)
                .take(count)
                .map(|(index, len)| {
                    sizes[index] += len as u64;
                    paper::ufs_moved(sizes[index] - len as u64, sizes[index])
                });
            moves.sum::<u64>()
        });
        let series = |name: &str, bytes: &[u64]| Series {
            name: name.to_owned(),
            values: bytes.iter().map(|&bytes| bytes as f64 / 1024.0).collect(),
        };
        let all = [
            series("grainfs", &self.results.peers[0].moved),
            series("UFS (computed)", &ufs),
        ];
        self.columns(
            "movement",
            "Appends",
            &MODIFICATIONS.map(|count| count.to_string()),
            &all,
        )
    }

    fn growth(&mut self) -> anyhow::Result<()> {
        let rows = self.results.peers[0].growth.iter().map(|it| {
            let converted = it.logs * paper::converted(LOG_SIZE);
            let name = match it.logs {
                1 => format!("One log, {} B at a time", it.longest),
                logs => format!("{logs} logs, {} to {} B at a time", it.shortest, it.longest),
            };
            let share = |whole: u64| 100.0 * it.copied as f64 / whole as f64;
            let (of_size, saved) = (
                format!("{:.2}%", share(it.logs * LOG_SIZE)),
                format!("{:.1}%", 100.0 - share(converted)),
            );
            row(
                name,
                [
                    it.copied.to_string(),
                    it.most_in_one_write.to_string(),
                    of_size,
                    converted.to_string(),
                    saved,
                ],
            )
        });
        let heading = row(
            "",
            [
                "Copied",
                "Most in one write",
                "Share of the size",
                "Whole-form conversion (computed)",
                "Saved",
            ],
        );
        self.page.table("growth", [heading].into_iter().chain(rows))
    }

    fn alternatives(&mut self) -> anyhow::Result<()> {
        let sets = [
            first(packet_sizes(), 2 * FILES),
            first(spread_sizes(10_000, 5), FILES),
            first(spread_sizes(1 << 20, 5), FILES),
            self.results.linux_sizes.clone(),
        ];
        let labels = ["Packets", "About 10 kB", "About 1 MiB", "Linux tree"].map(str::to_owned);
        let series = [32, 64, 128, 256, 512, 1024].map(|sub_block| Series {
            name: format!("{sub_block} B"),
            values: sets
                .iter()
                .map(|sizes| modelled(sizes, |size| paper::advanced(size, sub_block)).utilization())
                .collect(),
        });
        self.columns("sub-blocks", "Files", &labels, &series)?;

        let forms: [(&str, Model); 5] = [
            ("None (ext3)", paper::ext3),
            ("The first", |size| paper::basic(size, 1)),
            ("The first two", |size| paper::basic(size, 2)),
            ("The first three", |size| paper::basic(size, 3)),
            ("Advanced", |size| paper::advanced(size, 128)),
        ];
        let rows = forms.map(|(name, model)| {
            let stored = modelled(&self.results.linux_sizes, model);
            row(
                name,
                [
                    format!("{:.1}%", stored.utilization()),
                    format!("{:.1}", paper::write_cost(stored.taken / PAGE).0),
                ],
            )
        });
        self.page.table(
            "forms",
            [row("Forms", ["Utilization", "Seconds to write"])]
                .into_iter()
                .chain(rows),
        )
    }
}

/// A part of the benchmark.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Part {
    /// Files without a policy, beside the writable peers and the paper's models
    Plain,
    /// Real trees under zstd, beside EROFS, SquashFS and Btrfs
    Compressed,
    /// Clones and deduplication of the Linux tree, beside XFS and Btrfs with duperemove
    Shared,
    /// The instructions and the space that a snapshot takes
    Snapshots,
}

fn open_page() -> anyhow::Result<Page> {
    Page::open(top().join("Documentation/space.md"))
}

pub fn run(parts: &[Part], redraw: bool) -> anyhow::Result<()> {
    let is_chosen = |part| parts.is_empty() || parts.contains(&part);
    if is_chosen(Part::Plain) {
        run_plain(redraw)?;
    }
    if is_chosen(Part::Compressed) && !redraw {
        let tables = compressed::measure()?;
        let mut page = open_page()?;
        (tables.into_iter()).try_for_each(|(name, rows)| page.table(name, rows))?;
        page.save()?;
    }
    for (part, name, measure) in [
        (Part::Shared, "shared", shared::measure_trees as fn() -> _),
        (Part::Snapshots, "snapshots", shared::measure_snapshots),
    ] {
        if is_chosen(part) && !redraw {
            let (rows, mut page) = (measure()?, open_page()?);
            page.table(name, rows)?;
            page.save()?;
        }
    }
    Ok(())
}

fn run_plain(redraw: bool) -> anyhow::Result<()> {
    let saved = top().join("target/bench-space.json");
    if !redraw {
        std::fs::write(&saved, serde_json::to_vec(&measure()?)?)?;
    }
    let results = serde_json::from_slice(&std::fs::read(&saved)?)?;
    let (page, charts) = (open_page()?, top().join("Documentation/charts"));
    std::fs::create_dir_all(&charts)?;
    let mut report = Report {
        results,
        page,
        charts,
    };
    let parts = [
        Report::workloads,
        Report::packets,
        Report::sizes,
        Report::traffic,
        Report::movement,
        Report::growth,
        Report::alternatives,
    ];
    parts.into_iter().try_for_each(|part| part(&mut report))?;
    report.page.save()
}
