// SPDX-License-Identifier: GPL-2.0

//! Drawing a device's [`Cells`], as text and as SVG.

use crate::size::human;
use crate::usage::{Cells, Usage, Use};
use grainfs_engine::space_map::GrainSize;
use std::fmt::Write;
use svg::node::element::{Rectangle, Text, Title};
use svg::{Document, Node};

/// The cells in a row of text.
pub const TEXT_COLUMNS: usize = 64;
/// The cells in a row of a drawing.
pub const SVG_COLUMNS: usize = 128;
const CELL_PIXELS: usize = 7;

/// A kind of contents that a picture tells apart.
struct Shade {
    name: &'static str,
    letter: char,
    colour: &'static str,
    bytes: fn(&Usage) -> u64,
}

fn data(usage: &Usage, size: GrainSize) -> u64 {
    [Use::Data, Use::Slack, Use::Preallocated]
        .map(|purpose| usage.get(purpose, size))
        .iter()
        .sum()
}

const SHADES: [Shade; 7] = [
    Shade {
        name: "sub-blocks",
        letter: 's',
        colour: "#e69f00",
        bytes: |usage| data(usage, GrainSize::SubBlock),
    },
    Shade {
        name: "blocks",
        letter: 'b',
        colour: "#56b4e9",
        bytes: |usage| data(usage, GrainSize::Block),
    },
    Shade {
        name: "large blocks",
        letter: 'L',
        colour: "#0072b2",
        bytes: |usage| data(usage, GrainSize::LargeBlock),
    },
    Shade {
        name: "inodes",
        letter: 'i',
        colour: "#009e73",
        bytes: |usage| usage.of(Use::Inodes),
    },
    Shade {
        name: "directories, maps, xattrs, parity",
        letter: 'd',
        colour: "#cc79a7",
        bytes: |usage| {
            [
                Use::Directories,
                Use::FileMaps,
                Use::Xattrs,
                Use::Parity,
                Use::Dictionaries,
                Use::Other,
            ]
            .map(|it| usage.of(it))
            .iter()
            .sum()
        },
    },
    Shade {
        name: "tables and journal",
        letter: 't',
        colour: "#555555",
        bytes: |usage| usage.of(Use::Tables) + usage.of(Use::Journal),
    },
    Shade {
        name: "free",
        letter: '.',
        colour: "#eeeeee",
        bytes: |usage| usage.of(Use::Free) + usage.of(Use::FreeInodeSlots),
    },
];

/// The `letter` of each cell, in rows that start with their address.
fn rows(cells: &Cells, letter: impl Fn(&Usage) -> char) -> String {
    let mut text = String::new();
    for (row, cells_of_row) in cells.cells.chunks(TEXT_COLUMNS).enumerate() {
        let address = human((row * TEXT_COLUMNS) as u64 * cells.cell_bytes);
        let _ = writeln!(
            text,
            "{address:>10}  {}",
            cells_of_row.iter().map(&letter).collect::<String>()
        );
    }
    text
}

/// Draws each cell as a letter for how full it is, and adds a legend.
pub fn fill(cells: &Cells) -> String {
    let letter = |cell: &Usage| match cell.total() {
        0 => '.',
        taken if 2 * taken < cells.cell_bytes => ':',
        _ => '#',
    };
    let legend = "  # at least half full  : under half full  . free";
    format!(
        "{}\nEach character is {}:\n{legend}\n",
        rows(cells, letter),
        human(cells.cell_bytes)
    )
}

/// Draws each cell as a letter for what it holds most of, in rows that start with their address,
/// and adds a legend.
pub fn text(cells: &Cells) -> String {
    let (free, used) = (&SHADES[SHADES.len() - 1], &SHADES[..SHADES.len() - 1]);
    let letter = |cell: &Usage| match cell.total() - (free.bytes)(cell) {
        0 => free.letter,
        taken if 2 * taken < cell.total() => ':',
        _ => used
            .iter()
            .max_by_key(|shade| (shade.bytes)(cell))
            .map_or('?', |shade| shade.letter),
    };
    let mut text = rows(cells, letter);
    let _ = writeln!(text, "\nEach character is {}:", human(cells.cell_bytes));
    for shades in SHADES.chunks(4) {
        let line: String = shades
            .iter()
            .map(|shade| format!("  {} {}", shade.letter, shade.name))
            .collect();
        let _ = write!(
            text,
            "{line}{}",
            if shades.len() == 4 {
                "\n"
            } else {
                "  : under half full\n"
            }
        );
    }
    text
}

fn rectangle(x: usize, y: f64, width: usize, height: f64, colour: &str) -> Rectangle {
    let round = |value: f64| (value * 100.0).round() / 100.0;
    Rectangle::new()
        .set("x", x)
        .set("y", round(y))
        .set("width", width)
        .set("height", round(height))
        .set("fill", colour)
}

/// Draws each cell as a stack of its contents, under `title`, which must be one line of printable
/// text.
pub fn svg(cells: &Cells, title: &str) -> Document {
    const MARGIN: usize = 10;
    const TOP: usize = 34;
    let legend = TOP + cells.cells.len().div_ceil(SVG_COLUMNS) * CELL_PIXELS + 12;
    let (width, height) = (SVG_COLUMNS * CELL_PIXELS + 2 * MARGIN, legend + 24);
    let heading = format!("{title}: {} to a cell", human(cells.cell_bytes));
    let mut document = Document::new()
        .set("viewBox", (0, 0, width, height))
        .set("font-family", "sans-serif")
        .set("font-size", 12)
        .add(Title::new(title))
        .add(rectangle(0, 0.0, width, height as f64, "white"))
        .add(
            Text::new(heading)
                .set("x", MARGIN)
                .set("y", 22)
                .set("font-size", 15),
        );
    for (index, cell) in cells.cells.iter().enumerate() {
        let x = MARGIN + index % SVG_COLUMNS * CELL_PIXELS;
        let mut y = (TOP + index / SVG_COLUMNS * CELL_PIXELS) as f64;
        for shade in SHADES.iter().rev().filter(|shade| (shade.bytes)(cell) > 0) {
            let part = (CELL_PIXELS - 1) as f64 * (shade.bytes)(cell) as f64 / cell.total() as f64;
            document.append(rectangle(x, y, CELL_PIXELS - 1, part, shade.colour));
            y += part;
        }
    }
    let mut x = MARGIN;
    for shade in &SHADES {
        document.append(rectangle(x, legend as f64, 12, 12.0, shade.colour));
        document.append(Text::new(shade.name).set("x", x + 16).set("y", legend + 10));
        x += 36 + 7 * shade.name.len();
    }
    document
}
