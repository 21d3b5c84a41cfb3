// SPDX-License-Identifier: GPL-2.0

//! `grainfs cat`.

use super::{ImageArguments, Problems};
use crate::commands::print_json;
use crate::host::ImageFilesystem;
use crate::paths::{resolve, LastLink};
use crate::size::human;
use crate::text::{escaped, insert_bytes};
use anyhow::{bail, ensure, Context};
use grainfs_engine::{Attributes, Error, FileKind, FileOffset};
use serde_json::json;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// The most bytes that are read at once.
const PIECE: u64 = 1 << 20;
/// The largest file that is put into JSON, which is built in memory.
const MOST_IN_JSON: u64 = 64 << 20;

/// Print files of an image, without mounting it
#[derive(clap::Parser)]
#[command(after_help = "Symlinks are followed, within the image.\n\n\
        Examples:\n  grainfs cat root.img /etc/os-release\n  grainfs cat --datadev nand.img mram.img /boot/Image > Image")]
pub struct Cat {
    #[command(flatten)]
    rescue: super::DegradedOption,
    #[command(flatten)]
    pub image: ImageArguments,
    /// Regular files in the image
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Cat {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let filesystem = self.image.read()?;
        let (mut files, mut problems) = (Vec::new(), Problems::default());
        for path in self.paths.iter().map(|path| path.as_os_str().as_bytes()) {
            let Some((_, file)) = problems.note(resolve(&filesystem, path, LastLink::Follow))
            else {
                continue;
            };
            let mut contents = Vec::new();
            let outcome = match self.image.json {
                true => self.copy(&filesystem, &file, &mut contents),
                false => self.copy(&filesystem, &file, &mut std::io::stdout().lock()),
            };
            let outcome = match outcome {
                // The output has failed, so no other file can be printed either.
                Err(error) if error.is::<std::io::Error>() => return Err(error),
                outcome => outcome.with_context(|| escaped(path)),
            };
            if problems.note(outcome).is_some() && self.image.json {
                let mut object = json!({ "size": file.size });
                insert_bytes(&mut object, "path", path);
                insert_bytes(&mut object, "contents", &contents);
                files.push(object);
            }
        }
        if self.image.json {
            print_json(&json!({ "files": files, "problems": problems }))?;
        }
        problems.finish()
    }

    fn copy(
        &self,
        filesystem: &ImageFilesystem,
        file: &Attributes,
        out: &mut dyn Write,
    ) -> anyhow::Result<()> {
        match file.kind {
            FileKind::Regular => {}
            FileKind::Directory => bail!(Error::IsDirectory),
            _ => bail!("it is not a regular file"),
        }
        ensure!(
            !self.image.json || file.size <= MOST_IN_JSON,
            "it is larger than {}; leave out --json",
            human(MOST_IN_JSON)
        );
        let (mut piece, mut offset) = (vec![0; file.size.min(PIECE) as usize], 0);
        while offset < file.size {
            let read = filesystem
                .read(
                    file.number,
                    FileOffset(offset),
                    piece.len(),
                    &mut &mut piece[..],
                )
                .and_then(|read| if read == 0 { Err(Error::Io) } else { Ok(read) })
                .map_err(|error| self.explain(filesystem, error))
                .with_context(|| format!("cannot read byte {offset}"))?;
            out.write_all(&piece[..read])?;
            offset += read as u64;
        }
        Ok(out.flush()?)
    }

    /// Says so if `error` has come because the data device was not named.
    fn explain(&self, filesystem: &ImageFilesystem, error: Error) -> anyhow::Error {
        match (
            error,
            self.rescue
                .require(&self.image.data, filesystem.superblock()),
        ) {
            (Error::DataIo, Err(missing)) => missing,
            _ => error.into(),
        }
    }
}
