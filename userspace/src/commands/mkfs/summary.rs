// SPDX-License-Identifier: GPL-2.0

//! What mkfs prints about the filesystem that it has made.

use super::Mkfs;
use crate::commands::info::Facts;
use crate::commands::print_json;
use crate::host::ImageFilesystem;
use crate::size::human;
use crate::text::{shell_word, shown};
use grainfs_engine::format::{ChipGeometry, SegmentNo};
use std::io::Write;
use std::path::Path;
use uuid::Uuid;

/// The commands that write `image` to a chip of `geometry` with the `bad` erase blocks.
///
/// nandwrite moves all that follows a bad block along, and grainfs addresses the chip directly. So
/// each run of good blocks has a command of its own. Pages that the image leaves erased must stay
/// so, or they could not be programmed later.
fn nandwrite_commands(image: &Path, geometry: ChipGeometry, bad: &[u32]) -> Vec<String> {
    let command = |range: String| {
        format!(
            "nandwrite --skip-all-ffs {range}/dev/mtd0 {}",
            shell_word(image.as_os_str())
        )
    };
    if bad.is_empty() {
        return vec![command(String::new())];
    }
    let good = Vec::from_iter((0..geometry.shape().segments).filter(|it| !bad.contains(it)));
    let of_run = |run: &[u32]| {
        let (start, len) = (
            geometry.address(SegmentNo(run[0])),
            run.len() as u64 * geometry.segment(),
        );
        command(format!(
            "--start {start} --input-skip {start} --input-size {len} "
        ))
    };
    good.chunk_by(|one, next| one + 1 == *next)
        .map(of_run)
        .collect()
}

impl Mkfs {
    pub(super) fn summarize(
        &self,
        filesystem: &ImageFilesystem,
        warnings: &[String],
    ) -> anyhow::Result<()> {
        let chip = self
            .datadev
            .as_ref()
            .zip(self.chip.geometry(self.datadev_size)?);
        let commands =
            chip.map(|(image, geometry)| nandwrite_commands(image, geometry, &self.bad_blocks));
        if self.json {
            let mut object = serde_json::to_value(Facts::of_image(filesystem)?)?;
            object["device"] = self.device.to_string_lossy().into();
            object["warnings"] = warnings.into();
            object["nandwrite"] = commands.into();
            return print_json(&object).map(drop);
        }
        if self.quiet {
            return Ok(());
        }
        let (mut out, space) = (std::io::stdout().lock(), filesystem.space()?);
        let (total, available) = (human(space.total), human(space.available));
        let (device, uuid) = (
            shown(&self.device),
            Uuid::from_bytes(filesystem.superblock().uuid),
        );
        writeln!(
            out,
            "{device}: grainfs of {total}, {available} available, UUID {uuid}"
        )?;
        if let Some((path, space)) = self.datadev.as_ref().zip(filesystem.data_space()) {
            let (total, free) = (human(space.total), human(space.free));
            writeln!(
                out,
                "{}: data device of {total}, {free} available",
                shown(path)
            )?;
        }
        if let Some(commands) = commands {
            writeln!(
                out,
                "To write it to the chip:\n  flash_erase /dev/mtd0 0 0\n  {}",
                commands.join("\n  ")
            )?;
        }
        Ok(())
    }
}
