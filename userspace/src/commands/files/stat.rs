// SPDX-License-Identifier: GPL-2.0

//! `grainfs stat`.

use super::description::{date, Description};
use super::ImageArguments;
use crate::commands::{policy, print_json};
use crate::file_flags;
use crate::paths::{resolve, xattrs, LastLink, Xattr};
use crate::text::{escaped, insert_bytes, shown};
use anyhow::Context;
use serde_json::json;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// Show the attributes of a file in an image, without mounting it
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  grainfs stat root.img /bin/sh\n  grainfs stat -L --json root.img /bin/sh"
)]
pub struct Stat {
    /// If PATH is a symlink, show the file that it leads to
    #[arg(short = 'L', long)]
    dereference: bool,
    // Only metadata is read, so the option changes nothing.
    #[command(flatten)]
    _rescue: super::DegradedOption,
    #[command(flatten)]
    pub image: ImageArguments,
    /// A file in the image
    path: PathBuf,
}

fn print_rows(found: &Description, xattrs: &[Xattr]) -> std::io::Result<()> {
    let file = &found.file;
    let dictionary = found.dictionary.map(|number| number.to_string());
    let mut rows = vec![
        ("Path", escaped(&found.path) + &found.arrow()),
        ("Type", found.kind().1.to_owned()),
        ("Inode", file.number.to_string()),
        (
            "Mode",
            format!("{:04o} ({})", file.permissions, found.mode()),
        ),
        ("Links", file.links.to_string()),
        ("Owner", format!("{}:{}", file.uid, file.gid)),
        ("Size", file.size.to_string()),
        ("Allocated", file.allocated.to_string()),
        ("Accessed", date(file.accessed)),
        ("Modified", date(file.modified)),
        ("Changed", date(file.changed)),
        ("Born", date(file.born)),
        ("Policy", policy::words(found.settings)),
        ("Dictionary", dictionary.unwrap_or_default()),
        ("Flags", file_flags::letters(file.flags)),
    ];
    rows.extend(
        found
            .device()
            .map(|(major, minor)| ("Device", format!("{major}, {minor}"))),
    );
    let xattr =
        |(name, value): &Xattr| ("Attribute", format!("{}={}", escaped(name), escaped(value)));
    rows.extend(xattrs.iter().map(xattr));
    let mut out = std::io::stdout().lock();
    for (heading, value) in rows.iter().filter(|(_, value)| !value.is_empty()) {
        writeln!(out, "{:10} {value}", format!("{heading}:"))?;
    }
    Ok(())
}

impl Stat {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (filesystem, path) = (self.image.read()?, self.path.as_os_str().as_bytes());
        let last = if self.dereference {
            LastLink::Follow
        } else {
            LastLink::Keep
        };
        let (_, file) = resolve(&filesystem, path, last)?;
        let found = Description::new(&filesystem, path, file).with_context(|| shown(&self.path))?;
        let xattrs = xattrs(&filesystem, file.number).with_context(|| shown(&self.path))?;
        if !self.image.json {
            print_rows(&found, &xattrs)?;
            return Ok(ExitCode::SUCCESS);
        }
        let describe = |(name, value): &Xattr| {
            let mut object = json!({});
            insert_bytes(&mut object, "name", name);
            insert_bytes(&mut object, "value", value);
            object
        };
        let mut object = found.json();
        object["xattrs"] = xattrs.iter().map(describe).collect();
        print_json(&object)
    }
}
