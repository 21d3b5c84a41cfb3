// SPDX-License-Identifier: GPL-2.0

//! `grainfs affected`.

use super::open::{examine, DataOption};
use super::target::explain;
use super::walk::walk;
use crate::host::ImageFilesystem;
use crate::mount::Mount;
use crate::paths::entries;
use crate::text::{escaped, insert_bytes};
use anyhow::{bail, Context};
use grainfs_engine::format::Features;
use grainfs_engine::ioctl::{Description, Scrub};
use grainfs_engine::space_map::{Cursor, Piece, Purpose};
use grainfs_engine::{FileKind, InodeNo};
use rustix::io::Errno;
use serde_json::{json, Value};
use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// List the files that have contents on the data device, or have lost some
#[derive(clap::Parser)]
#[command(
    after_help = "These are the files to restore from a backup if the data device is gone. \
        That device is not\n\
        needed, and is not read. Each name of a file is listed. The paths of a mounted filesystem\n\
        start with TARGET, and those of any other with /. It fails only if a file cannot be \
        examined.\n\n\
        Examples:\n  grainfs affected /mnt\n  \
        grainfs affected -0 /dev/pmem0 | rsync -a --from0 --files-from=- /backup/ /mnt/"
)]
pub struct Affected {
    /// Print one JSON object, which says why each file is listed
    #[arg(long)]
    json: bool,
    /// End each path with NUL, and escape nothing in it
    #[arg(short = '0', long, conflicts_with = "json")]
    null: bool,
    /// A mount point or a directory below one, a block device or an image file
    pub target: PathBuf,
}

/// Why a file is listed.
#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Reason {
    /// Some of its contents are on the data device.
    DataDevice,
    /// None of its contents are there, and some cannot be read.
    Lost,
}

/// A regular file, of a mounted filesystem or of an image.
enum Candidate<'a> {
    Mounted(&'a Mount),
    InImage(&'a ImageFilesystem, InodeNo),
}

impl Candidate<'_> {
    fn has_moved_contents(&self) -> anyhow::Result<bool> {
        let mut found = false;
        let mut visit = |piece: Piece| {
            found |= matches!(piece.purpose(), Some(Purpose::Moved | Purpose::SharedMoved))
        };
        match *self {
            Self::Mounted(file) => file.space_map(false, &mut visit).map_err(explain)?,
            Self::InImage(filesystem, file) => {
                let mut report = |piece| {
                    visit(piece);
                    Ok(())
                };
                let mut cursor = Cursor::default();
                while filesystem.file_space_map(file, &mut cursor, &mut report)? {}
            }
        }
        Ok(found)
    }

    /// Lost contents take no space, so the space map lacks them, and only a scrub finds them.
    fn has_lost_contents(&self) -> anyhow::Result<bool> {
        let mut scrub = Scrub::default();
        while scrub.finished == 0 && scrub.damaged == 0 {
            match *self {
                Self::Mounted(file) => _ = grainfs::scrub(file, &mut scrub)?,
                Self::InImage(filesystem, file) => filesystem.scrub(file, &mut scrub, false)?,
            }
        }
        Ok(scrub.damaged > 0)
    }

    /// Why the file is affected, if it is. `description` is that of its filesystem.
    fn reason(&self, description: &Description) -> anyhow::Result<Option<Reason>> {
        let [.., incompat] = description.features;
        if self.has_moved_contents()? {
            return Ok(Some(Reason::DataDevice));
        }
        let is_lost = incompat & Features::LOST_CONTENTS != 0 && self.has_lost_contents()?;
        Ok(is_lost.then_some(Reason::Lost))
    }
}

/// Takes the path of each affected file, and why it is affected.
type Report<'a> = &'a mut dyn FnMut(&[u8], Reason);

/// Reports the affected files below the directory `top`. Returns a message for each failure.
fn search_mount(top: &Path, report: Report<'_>) -> anyhow::Result<Vec<String>> {
    let mount = Mount::open(top)?;
    let description = mount.describe().map_err(explain)?;
    // A mount that cannot give space maps is refused once, and not for each of its files.
    if let Err(error @ Errno::NOTTY) = mount.space_map(false, &mut drop) {
        bail!(explain(error));
    }
    walk(top, true, |entry, file| {
        if entry.file_type().is_file() {
            if let Some(reason) = Candidate::Mounted(file).reason(&description)? {
                report(entry.path().as_os_str().as_bytes(), reason);
            }
        }
        Ok(())
    })
}

/// Reports the affected files of `filesystem`. Returns a message for each failure.
fn search_image(filesystem: &ImageFilesystem, report: Report<'_>) -> anyhow::Result<Vec<String>> {
    let description = filesystem.describe()?;
    let (mut left, mut problems) = (vec![(b"/".to_vec(), InodeNo::ROOT)], Vec::new());
    let mut directories = HashSet::new();
    while let Some((path, file)) = left.pop() {
        let mut examine_one = || {
            match filesystem.attributes(file)?.kind {
                FileKind::Directory if !directories.insert(file) => {
                    bail!("the directory has another name too; run fsck.grainfs -y")
                }
                FileKind::Directory => {
                    let start = path.strip_suffix(b"/").unwrap_or(&path);
                    let below = entries(filesystem, file)?.into_iter().rev();
                    left.extend(below.map(|(name, file)| ([start, b"/", &name].concat(), file)));
                }
                FileKind::Regular => {
                    if let Some(reason) =
                        Candidate::InImage(filesystem, file).reason(&description)?
                    {
                        report(&path, reason);
                    }
                }
                _ => {}
            }
            Ok(())
        };
        if let Err(error) = examine_one().with_context(|| escaped(&path)) {
            problems.push(format!("{error:#}"));
        }
    }
    Ok(problems)
}

impl Affected {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (mut out, mut written) = (BufWriter::new(io::stdout()), Ok(()));
        let mut files: Vec<Value> = Vec::new();
        let mut report = |path: &[u8], reason| {
            if self.json {
                let mut object = json!({ "reason": reason });
                insert_bytes(&mut object, "path", path);
                files.push(object);
            } else if written.is_ok() {
                written = match self.null {
                    true => out.write_all(&[path, b"\0"].concat()),
                    false => writeln!(out, "{}", escaped(path)),
                };
            }
        };
        let problems = match self.target.is_dir() {
            true => search_mount(&self.target, &mut report)?,
            false => search_image(&examine(&self.target, &DataOption::default())?, &mut report)?,
        };
        written.and_then(|()| out.flush())?;
        if self.json {
            super::print_json(&json!({ "files": files, "problems": problems }))?;
        }
        problems.iter().for_each(|problem| eprintln!("{problem}"));
        if !problems.is_empty() {
            bail!(
                "files that could not be examined, and may be affected too: {}",
                problems.len()
            );
        }
        Ok(ExitCode::SUCCESS)
    }
}
