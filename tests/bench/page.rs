// SPDX-License-Identifier: GPL-2.0

//! A page of the manual whose tables are written by a benchmark.

use anyhow::Context;
use grainfs_tests::measure::speed::Costs;
use std::path::PathBuf;

/// A Markdown page. A table stands after the line `<!-- NAME -->` and a blank one.
pub struct Page {
    path: PathBuf,
    text: String,
}

impl Page {
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self {
            text: std::fs::read_to_string(&path)?,
            path,
        })
    }

    /// Replaces the table `name`, and prints it. The first of the `rows` is its heading.
    pub fn table(
        &mut self,
        name: &str,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> anyhow::Result<()> {
        let mut table = String::new();
        for (index, row) in rows.into_iter().enumerate() {
            table += &format!("| {} |\n", row.join(" | "));
            if index == 0 {
                table += &format!("|---|{}\n", "--:|".repeat(row.len() - 1));
            }
        }
        println!("{name}\n{table}");
        let mark = format!("<!-- {name} -->\n\n");
        let start = self
            .text
            .find(&mark)
            .with_context(|| format!("the page has no table {name}"))?
            + mark.len();
        let old = self.text[start..]
            .split_inclusive('\n')
            .take_while(|line| line.starts_with('|'));
        let end = start + old.map(str::len).sum::<usize>();
        // Without a blank line, the text after it would be another row.
        if self.text[end..].starts_with(|first| first != '\n') {
            table.push('\n');
        }
        self.text.replace_range(start..end, &table);
        Ok(())
    }

    /// A table with a row for each workload, and a column for each subject.
    pub fn costs(&mut self, name: &str, corner: &str, costs: &Costs) -> anyhow::Result<()> {
        let subjects = costs.subjects();
        let mut rows = vec![row(corner, &subjects)];
        for workload in costs.workloads(subjects.first().context("nothing was measured")?) {
            let cell = |subject: &&str| Ok(thousands(costs.get(workload, subject)?.median()));
            rows.push(row(
                workload,
                subjects
                    .iter()
                    .map(cell)
                    .collect::<anyhow::Result<Vec<_>>>()?,
            ));
        }
        self.table(name, rows)
    }

    pub fn save(self) -> anyhow::Result<()> {
        Ok(std::fs::write(self.path, self.text)?)
    }
}

/// A row of a table.
pub fn row(name: impl ToString, cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    [name.to_string()]
        .into_iter()
        .chain(cells.into_iter().map(|cell| cell.to_string()))
        .collect()
}

/// `value`, rounded, with its digits in threes.
pub fn thousands(value: f64) -> String {
    match value.round() as i64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", thousands((large / 1000) as f64), large % 1000),
    }
}
