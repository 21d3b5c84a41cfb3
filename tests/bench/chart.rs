// SPDX-License-Identifier: GPL-2.0

//! Charts, as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use std::path::Path;

/// Told apart with any kind of colour vision.
const COLOURS: [RGBColor; 8] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(0, 0, 0),
    RGBColor(130, 130, 130),
];
const FONT: (&str, u32) = ("sans-serif", 15);
const PLOT_WIDTH: u32 = 720;

/// A line, or one bar of each group.
pub struct Series {
    pub name: String,
    pub values: Vec<f64>,
}

/// What stands around the series.
pub struct Frame<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    /// One for each value of a series.
    pub labels: Vec<String>,
}

/// Whether values are joined.
#[derive(Clone, Copy)]
pub enum Kind {
    Lines,
    Bars,
}

fn legend(area: &DrawingArea<SVGBackend<'_>, Shift>, all: &[Series]) -> anyhow::Result<()> {
    for ((series, colour), y) in all.iter().zip(COLOURS).zip((50..).step_by(22)) {
        area.draw(&Rectangle::new([(0, y), (12, y + 12)], colour.filled()))?;
        area.draw(&Text::new(series.name.clone(), (18, y), FONT))?;
    }
    Ok(())
}

pub fn draw(path: &Path, kind: Kind, frame: &Frame<'_>, all: &[Series]) -> anyhow::Result<()> {
    let root = SVGBackend::new(path, (PLOT_WIDTH + 170, 400)).into_drawing_area();
    root.fill(&WHITE)?;
    let (plot, side) = root.split_horizontally(PLOT_WIDTH);
    let top = all
        .iter()
        .flat_map(|series| &series.values)
        .fold(0.0, |top: f64, &value| top.max(value));
    let mut chart = ChartBuilder::on(&plot)
        .caption(frame.title, ("sans-serif", 19))
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size(62)
        .build_cartesian_2d(-0.5..frame.labels.len() as f64 - 0.5, 0.0..top * 1.03)?;
    let label = |x: &f64| {
        frame
            .labels
            .get(*x as usize)
            .filter(|_| x.fract() == 0.0)
            .cloned()
            .unwrap_or_default()
    };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(frame.labels.len())
        .x_label_formatter(&label)
        .y_label_formatter(&|y| format!("{y:.0}"))
        .label_style(("sans-serif", 13))
        .axis_desc_style(FONT)
        .x_desc(frame.x)
        .y_desc(frame.y)
        .draw()?;
    let width = 0.8 / all.len() as f64;
    // The first series is the subject, and goes on top.
    for (index, (series, colour)) in all.iter().zip(COLOURS).enumerate().rev() {
        let points = series
            .values
            .iter()
            .enumerate()
            .map(|(x, &y)| (x as f64, y));
        let bar = |(x, y): (f64, f64)| {
            let left = x - 0.4 + index as f64 * width;
            Rectangle::new([(left, 0.0), (left + width * 0.9, y)], colour.filled())
        };
        match kind {
            Kind::Lines => chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?,
            Kind::Bars => chart.draw_series(points.map(bar))?,
        };
    }
    legend(&side, all)?;
    Ok(root.present()?)
}
