// SPDX-License-Identifier: GPL-2.0

//! `grainfs usage`.

use super::target::Target;
use crate::layout::Layout;
use crate::size::human;
use crate::usage::{self, grain_key, Sharing, Use};
use crate::wear::Wear;
use grainfs_engine::space_map::{GrainSize, Purpose};
use serde_json::{json, Map, Value};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Show where the bytes of a filesystem have gone
#[derive(clap::Parser)]
#[command(after_help = "Examples:\n  grainfs usage /mnt\n  grainfs usage --json linux.img")]
pub struct Usage {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: super::DataOption,
    /// A mount point, a block device or an image file
    pub target: PathBuf,
}

/// The bytes of each use, in all and by grain.
fn to_json(usage: &usage::Usage) -> Map<String, Value> {
    let row = |purpose: Use| {
        let sizes = GrainSize::ALL.map(|size| (grain_key(size), usage.get(purpose, size)));
        sizes
            .into_iter()
            .chain([("bytes", usage.of(purpose))])
            .collect::<Value>()
    };
    Use::ALL
        .into_iter()
        .map(|(purpose, key)| (key.to_owned(), row(purpose)))
        .collect()
}

/// The bytes of each use of a data device of `total` bytes.
fn data_uses(total: u64, layout: &Layout) -> [(&'static str, u64); 4] {
    let Layout {
        data,
        slack,
        promised,
        ..
    } = *layout;
    let free = total.saturating_sub(data + slack + promised);
    [
        ("data", data),
        ("slack", slack),
        ("preallocated", promised),
        ("free", free),
    ]
}

fn heading(key: &str) -> String {
    key[..1].to_uppercase() + &key[1..].replace('_', " ")
}

impl Usage {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let target = Target::open(&self.target, &self.data)?;
        let (mut usage, device) = (usage::Usage::default(), target.size()?);
        let (mut layout, mut inline_files, mut inline_bytes) = (Layout::default(), 0u64, 0);
        let mut sharing = Sharing::default();
        target.space_map(None, |piece| {
            sharing.add(&piece);
            usage.add(&piece);
            layout.add(&piece);
            if piece.purpose() == Some(Purpose::Inline) {
                (inline_files, inline_bytes) = (inline_files + 1, inline_bytes + piece.offset);
            }
        })?;
        let unaccounted = device as i64 - usage.total() as i64;
        let (data_size, wear) = (target.data_size()?, target.chip()?.map(Wear::from));
        if self.json {
            let data_device = data_size.map(|total| {
                let uses = data_uses(total, &layout).into_iter().collect::<Value>();
                json!({ "total_bytes": total, "uses": uses, "layout_score": layout.score(), "chip": wear })
            });
            return super::print_json(&json!({
                "total_bytes": device,
                "unaccounted_bytes": unaccounted,
                "metadata_bytes": usage.metadata(),
                "inline": { "files": inline_files, "bytes": inline_bytes },
                "sharing": {
                    "references": sharing.references,
                    "referenced_bytes": sharing.referenced_bytes,
                    "holders": sharing.holders,
                    "stored_bytes": sharing.stored_bytes,
                    "saved_bytes": sharing.saved_bytes(),
                },
                "uses": to_json(&usage),
                "data_device": data_device,
            }));
        }

        let mut out = std::io::stdout().lock();
        writeln!(
            out,
            "{:18}{:>12}{:>12}{:>14}{:>16}{:>8}",
            "", "Sub-blocks", "Blocks", "Large blocks", "Bytes", "Share"
        )?;
        let mut row = |name: &str, sizes: [u64; 3]| {
            let bytes: u64 = sizes.iter().sum();
            let [small, middle, large] = sizes.map(|bytes| {
                if bytes == 0 {
                    "-".to_owned()
                } else {
                    human(bytes)
                }
            });
            let share = 100.0 * bytes as f64 / device as f64;
            writeln!(
                out,
                "{name:18}{small:>12}{middle:>12}{large:>14}{bytes:>16}{share:>7.2}%"
            )
        };
        for (purpose, key) in Use::ALL
            .into_iter()
            .filter(|&(it, _)| it != Use::Other || usage.of(it) > 0)
        {
            row(
                &heading(key),
                GrainSize::ALL.map(|size| usage.get(purpose, size)),
            )?;
        }
        row(
            "Total",
            GrainSize::ALL.map(|size| Use::ALL.iter().map(|&(it, _)| usage.get(it, size)).sum()),
        )?;
        if inline_files > 0 {
            let bytes = human(inline_bytes);
            writeln!(
                out,
                "The inodes of {inline_files} files hold {bytes} of their contents."
            )?;
        }
        if sharing.holders > 0 {
            let [referenced, stored, saved] = [
                sharing.referenced_bytes,
                sharing.stored_bytes,
                sharing.saved_bytes(),
            ]
            .map(human);
            writeln!(
                out,
                "Sharing saves {saved}: files count {referenced} for contents that take {stored}."
            )?;
        }
        if unaccounted != 0 {
            writeln!(
                out,
                "The device has {device} bytes: it has changed meanwhile, or it is damaged."
            )?;
        }
        if let Some(total) = data_size {
            writeln!(out, "\nOn the data device")?;
            for (key, bytes) in data_uses(total, &layout) {
                let share = 100.0 * bytes as f64 / total as f64;
                writeln!(
                    out,
                    "{:42}{:>14}{bytes:>16}{share:>7.2}%",
                    heading(key),
                    human(bytes)
                )?;
            }
            let score = layout
                .score()
                .map_or("-".to_owned(), |score| format!("{score:.3}"));
            writeln!(out, "{:42}{score:>14}", "Layout score")?;
            for (name, value) in wear.iter().flat_map(Wear::rows) {
                writeln!(out, "{name:18}{value}")?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
