// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs`.

use crate::image::{Image, ImageFilesystem};
use crate::populate::{identity, populate};
use crate::size::{self, human};
use crate::text::shown;
use crate::{host, signature};
use anyhow::{bail, Context};
use grainfs_engine::format::{Label, MAX_BYTES, MIN_BYTES};
use grainfs_engine::platform::Medium;
use grainfs_engine::{Error, Filesystem, FormatOptions};
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use uuid::Uuid;

/// Make a grainfs filesystem
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  mkfs.grainfs /dev/pmem0\n  mkfs.grainfs -L sources -d linux/ linux.img 1600M"
)]
pub struct Mkfs {
    /// Overwrite an existing filesystem or partition table
    #[arg(short)]
    force: bool,
    /// Print nothing but errors
    #[arg(short)]
    quiet: bool,
    /// The label, of up to 64 bytes
    #[arg(short = 'L')]
    label: Option<OsString>,
    /// The UUID [default: a random one]
    #[arg(short = 'U')]
    uuid: Option<Uuid>,
    /// Fill the filesystem from this directory
    #[arg(short, value_name = "DIR")]
    directory: Option<PathBuf>,
    /// A block device, or an image file, which is made if SIZE is given
    pub device: PathBuf,
    /// The size, such as 64M, 64MiB or 1.5G [default: all of DEVICE]
    #[arg(value_parser = size::parse)]
    size: Option<u64>,
}

fn check_size(bytes: u64) -> anyhow::Result<u64> {
    match bytes {
        _ if bytes < MIN_BYTES => {
            bail!("{} is too small: grainfs needs at least {}", human(bytes), human(MIN_BYTES))
        }
        _ if bytes > MAX_BYTES => bail!("{} is too large: give a SIZE below 16 TiB", human(bytes)),
        _ => Ok(bytes),
    }
}

impl Mkfs {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        // All that can be wrong with the arguments is found before the device is touched.
        let label = Label::new(self.label.as_deref().unwrap_or_default().as_bytes())?;
        self.size.map(check_size).transpose()?;
        if let Some(directory) = &self.directory {
            std::fs::read_dir(directory)
                .with_context(|| format!("cannot read {}", shown(directory)))?;
        }
        let created = self.create_image()?;
        let made = self.make(label);
        if made.is_err() && created {
            let _ = std::fs::remove_file(&self.device);
        }
        let filesystem = made?;
        if !self.quiet {
            let space = filesystem.space()?;
            let (total, available) = (human(space.total), human(space.available));
            let (device, uuid) =
                (shown(&self.device), Uuid::from_bytes(filesystem.superblock().uuid));
            writeln!(
                std::io::stdout(),
                "{device}: grainfs of {total}, {available} available, UUID {uuid}"
            )?;
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Makes the image file if there is none, and returns whether it did.
    fn create_image(&self) -> anyhow::Result<bool> {
        if self.device.try_exists().context("cannot open it")? {
            return Ok(false);
        }
        if self.device.parent().is_some_and(|parent| parent.as_os_str() == "/dev") {
            bail!("no such device");
        }
        if self.size.is_none() {
            bail!("it does not exist; give a SIZE to make an image file");
        }
        File::create_new(&self.device).context("cannot create it")?;
        Ok(true)
    }

    fn make(&self, label: Label) -> anyhow::Result<ImageFilesystem> {
        let mut image = Image::for_writing(&self.device)?;
        let bytes = check_size(self.size.unwrap_or(image.size()))?;
        if bytes > image.size() && !image.file().metadata()?.is_file() {
            bail!("it is too small for {}: it has {}", human(bytes), human(image.size()));
        }
        if !self.force && image.size() > 0 {
            if let Some(found) = signature::find(&image)? {
                bail!(
                    "it already holds a filesystem or other data ({found}); use -f to overwrite it"
                );
            }
        }
        image.grow(bytes).context("cannot make it that large")?;
        signature::erase(&image).map_err(|error| explain(error.into(), &image))?;

        let uuid = self.uuid.unwrap_or_else(Uuid::new_v4).into_bytes();
        let options = FormatOptions {
            bytes,
            uuid,
            name_seed: Uuid::new_v4().as_u64_pair().into(),
            label,
            now: host::now(),
        };
        let filesystem = Filesystem::format(image, &options).context("cannot write to it")?;
        self.fill(&filesystem)
            .map_err(|error| explain(error, filesystem.store().device().medium()))?;
        Ok(filesystem)
    }

    fn fill(&self, filesystem: &ImageFilesystem) -> anyhow::Result<()> {
        let file = filesystem.store().device().medium().file();
        if let Some(directory) = &self.directory {
            populate(filesystem, directory, Some(identity(&rustix::fs::fstat(file)?)))?;
        }
        file.sync_all()?;
        filesystem.publish()?;
        Ok(file.sync_all()?)
    }
}

/// Adds the cause or the remedy to an error of the engine.
fn explain(error: anyhow::Error, image: &Image) -> anyhow::Error {
    match (error.downcast_ref(), image.take_failure()) {
        (Some(Error::NoSpace), _) => error.context("the files need a larger filesystem"),
        (_, Some(cause)) => error.context(cause.to_string()),
        _ => error,
    }
}
