// SPDX-License-Identifier: GPL-2.0

//! `grainfs map`.

use super::target::Target;
use crate::mount::Mount;
use crate::picture::{self, SVG_COLUMNS, TEXT_COLUMNS};
use crate::text::shown;
use crate::usage::{grain_key, is_local, is_reference, Cells, Use};
use anyhow::Context;
use grainfs_engine::format::DiskGeometry;
use grainfs_engine::space_map::{GrainSize, Piece, Purpose};
use grainfs_engine::{Error, Refusal};
use serde_json::{json, Value};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const TEXT_ROWS: usize = 16;
const SVG_ROWS: usize = 64;

/// Draw a picture of a filesystem, or list the grains of one file
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  grainfs map /mnt --svg map.svg\n  grainfs map /mnt/notes.txt\n  grainfs map linux.img --file kernel/fork.c"
)]
pub struct Map {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: super::DataOption,
    /// Also draw the picture into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Show only this file of the filesystem
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// A mount point, a block device, an image file, or a file on a mounted grainfs
    pub target: PathBuf,
}

impl Map {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (target, file) = self.open()?;
        let cells = |most: usize| target.size().map(|bytes| Cells::new(bytes, most as u64));
        let (mut coarse, mut fine) = (
            cells(TEXT_COLUMNS * TEXT_ROWS)?,
            cells(SVG_COLUMNS * SVG_ROWS)?,
        );
        let chip = target
            .chip()?
            .map(|it| u64::from(it.segments) * u64::from(it.segment_bytes));
        let disk = target
            .data_size()?
            .map(|bytes| DiskGeometry::FIRST.address() + bytes);
        let mut remote = chip
            .or(disk)
            .map(|bytes| Cells::new(bytes, (TEXT_COLUMNS * TEXT_ROWS) as u64));
        let (mut grains, mut shared, mut inline_bytes) = (Vec::new(), Vec::new(), 0);
        target.space_map(file, |piece| {
            coarse.add(piece);
            fine.add(piece);
            remote.iter_mut().for_each(|cells| cells.add_moved(piece));
            grains.extend(file.filter(|_| piece.bytes > 0).map(|_| piece));
            shared.extend(file.filter(|_| is_reference(&piece)).map(|_| piece));
            if piece.purpose() == Some(Purpose::Inline) {
                inline_bytes = piece.offset;
            }
        })?;
        if let Some(path) = &self.svg {
            let title = shown(self.file.as_ref().unwrap_or(&self.target));
            svg::save(path, &picture::svg(&fine, &title))
                .with_context(|| format!("cannot write {}", shown(path)))?;
        }
        match (file, self.json) {
            (Some(_), true) => super::print_json(&json!({
                "grains": grains.iter().map(grain_json).collect::<Value>(),
                "shared": shared.iter().map(reference_json).collect::<Value>(),
                "inline_bytes": inline_bytes,
            })),
            (Some(_), false) => print_grains(&grains, &shared, inline_bytes),
            (None, true) => {
                let mut all = cells_json(&coarse);
                all["data_device"] = remote.as_ref().map(cells_json).into();
                super::print_json(&all)
            }
            (None, false) => {
                let mut out = std::io::stdout().lock();
                write!(out, "{}", picture::text(&coarse))?;
                if let Some(cells) = &remote {
                    write!(out, "\nThe data device:\n{}", picture::fill(cells))?;
                }
                Ok(ExitCode::SUCCESS)
            }
        }
    }

    /// Opens the filesystem, and returns it with the path of the file to show, if one was asked
    /// for.
    fn open(&self) -> anyhow::Result<(Target, Option<&Path>)> {
        match Target::open(&self.target, &self.data) {
            Err(error)
                if self.file.is_none()
                    && error.downcast_ref() == Some(&Error::Refused(Refusal::NotGrainfs)) =>
            {
                let file = Mount::open(&self.target).map_err(|_| error)?;
                let directory = self.target.parent().unwrap_or(&self.target).to_owned();
                Ok((
                    Target::Mounted(file, directory),
                    self.target.file_name().map(Path::new),
                ))
            }
            target => Ok((target?, self.file.as_deref())),
        }
    }
}

fn cells_json(cells: &Cells) -> Value {
    let cell = |usage: &crate::usage::Usage| {
        let uses = Use::ALL
            .into_iter()
            .map(|(purpose, key)| (key, usage.of(purpose)));
        uses.filter(|&(_, bytes)| bytes > 0).collect::<Value>()
    };
    json!({ "cell_bytes": cells.cell_bytes, "cells": cells.cells.iter().map(cell).collect::<Value>() })
}

fn offset(piece: &Piece) -> Option<u64> {
    let is_contents = matches!(piece.purpose(), Some(Purpose::Data | Purpose::Preallocated));
    (is_contents || !is_local(piece)).then_some(piece.offset)
}

/// Returns the JSON key for the purpose of `piece`.
fn use_key(piece: &Piece) -> &'static str {
    match piece.purpose() {
        Some(Purpose::Moved) => "moved",
        Some(Purpose::Reserved) => "promised",
        _ => Use::of(piece)[0].0.key(),
    }
}

fn grain_json(piece: &Piece) -> Value {
    json!({
        "use": use_key(piece),
        "grain": piece.size().map(grain_key),
        "offset": offset(piece),
        "address": piece.address,
        "bytes": piece.bytes,
        "used_bytes": piece.used,
    })
}

fn reference_json(piece: &Piece) -> Value {
    json!({ "offset": piece.offset, "bytes": piece.used, "holder": piece.address })
}

fn print_grains(grains: &[Piece], shared: &[Piece], inline_bytes: u64) -> anyhow::Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    writeln!(
        out,
        "{:>14}{:>16}{:>10}{:>10}  {:14}Use",
        "Offset", "Address", "Bytes", "Used", "Grain"
    )?;
    for piece in grains {
        let grain = match piece.size() {
            Some(GrainSize::SubBlock) => "sub-blocks",
            Some(GrainSize::LargeBlock) => "large block",
            _ => "block",
        };
        let offset = offset(piece).map_or("-".to_owned(), |offset| offset.to_string());
        let (
            Piece {
                address,
                bytes,
                used,
                ..
            },
            purpose,
        ) = (piece, use_key(piece).replace('_', " "));
        writeln!(
            out,
            "{offset:>14}{address:>16}{bytes:>10}{used:>10}  {grain:14}{purpose}"
        )?;
    }
    for Piece {
        offset,
        used,
        address,
        ..
    } in shared
    {
        writeln!(
            out,
            "{offset:>14}{:>16}{used:>10}{:>10}  {:14}shared, in inode {address}",
            "-", "-", "-"
        )?;
    }
    if inline_bytes > 0 {
        writeln!(out, "The inode holds the last {inline_bytes} bytes.")?;
    }
    Ok(ExitCode::SUCCESS)
}
