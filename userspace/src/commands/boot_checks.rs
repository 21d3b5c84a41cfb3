// SPDX-License-Identifier: GPL-2.0

//! `grainfs boot-checks`.

use crate::systemd::{check_service, tagged_devices};
use crate::text::shown;
use anyhow::Context;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::ExitCode;

/// Tell systemd's checks at boot which labels and UUIDs are grainfs's
#[derive(clap::Parser)]
#[command(
    after_help = "systemd runs this, as a generator. It gives fsck(8) only a device, and that takes the type from \
    /etc/fstab only if blkid knows the label or the UUID. So those checks get a table that has the devices' links.\n\n\
    Example:\n  grainfs boot-checks /run/systemd/generator"
)]
pub struct BootChecks {
    /// The table of filesystems
    #[arg(long, value_name = "FILE", default_value = "/etc/fstab")]
    pub fstab: PathBuf,
    /// The folder for the units' additions
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl BootChecks {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let fstab = match fs::read(&self.fstab) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            outcome => outcome.context("cannot read it")?,
        };
        let links: Vec<_> = tagged_devices(&fstab).collect();
        if !links.is_empty() {
            self.write(&links)
                .with_context(|| format!("cannot write to {}", shown(&self.directory)))?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn write(&self, links: &[String]) -> anyhow::Result<()> {
        let table = std::path::absolute(&self.directory)?.join("grainfs.fstab");
        let line = |link: &String| link.replace('\\', r"\134") + " none grainfs defaults 0 2\n";
        fs::write(&table, links.iter().map(line).collect::<String>())?;
        let is_plain = |text: &&str| !text.contains(['"', '\\', '%', '\n']);
        let table = table
            .to_str()
            .filter(is_plain)
            .context("no unit can hold its name")?;
        for link in links {
            let folder = self.directory.join(check_service(link) + ".d");
            fs::create_dir_all(&folder)?;
            let settings = format!("[Service]\nEnvironment=\"FSTAB_FILE={table}\"\n");
            fs::write(folder.join("grainfs.conf"), settings)?;
        }
        Ok(())
    }
}
