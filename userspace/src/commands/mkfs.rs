// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs`.

use super::mkfs_options::{CustomaryOptions, UuidChoice};
use super::policy::PolicyOption;
use crate::data_image::DataImage;
use crate::host::ImageFilesystem;
use crate::host_file::{identity, Identity};
use crate::image::Image;
use crate::populate::{populate, Archive, Clock};
use crate::signature;
use crate::size::{self, human};
use crate::text::shown;
use anyhow::{bail, Context};
use grainfs_engine::format::{
    ChipGeometry, ChipShape, DataGeometry, DiskGeometry, Label, Superblock, MAX_BYTES, MIN_BYTES,
};
use grainfs_engine::platform::{Chip, Medium};
use grainfs_engine::store::data::DataStore;
use grainfs_engine::{Durability, Error, Filesystem, FormatOptions, InodeNo};
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use uuid::Uuid;

/// Make a grainfs filesystem
#[derive(clap::Parser)]
#[command(
    args_override_self = true,
    after_help = "With -U, and SOURCE_DATE_EPOCH in the environment, the same files give the same image. No\n\
        file is then newer than that time, and blocks of zeros become holes.\n\n\
        Examples:\n  mkfs.grainfs /dev/pmem0\n  mkfs.grainfs -L sources -d linux/ linux.img 1600M\n  \
        mkfs.grainfs -d rootfs.tar.xz root.img 512M\n  \
        mkfs.grainfs --datadev /dev/vdb /dev/pmem0\n  mkfs.grainfs --datadev /dev/mtd0 /dev/pmem0"
)]
pub struct Mkfs {
    /// Overwrite an existing filesystem or partition table
    #[arg(short, long, visible_short_alias = 'F')]
    force: bool,
    /// Print nothing but errors and warnings
    #[arg(short, long)]
    quiet: bool,
    /// The label, of up to 64 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// The UUID, or how to choose one: random, time or clear
    #[arg(short = 'U', long, default_value = "random", value_parser = UuidChoice::parse)]
    uuid: UuidChoice,
    /// Fill the filesystem from this directory or tar archive; - is the standard input. Repeat it
    /// for each volume of a multi-volume archive
    #[arg(short, long = "rootdir", short_alias = 'r', aliases = ["root-directory", "directory"], value_name = "SOURCE")]
    directory: Vec<PathBuf>,
    #[command(flatten)]
    _customary: CustomaryOptions,
    #[command(flatten)]
    policy: PolicyOption,
    /// Put this block device, NAND chip or image file behind DEVICE, for the contents of cold files
    #[arg(long, value_name = "DEV")]
    datadev: Option<PathBuf>,
    /// Use this much of it. An image file is made if there is none [default: all of DEV]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires = "datadev")]
    datadev_size: Option<u64>,
    /// The blocks of 4 KiB in an extent of a disk, which is also the largest write
    #[arg(long, value_name = "N", default_value_t = DiskGeometry::EXTENT_BLOCKS, requires = "datadev")]
    extent_blocks: u32,
    /// The size in blocks from which a segment of an extent is split [default: 32, or half an
    /// extent]
    #[arg(long, value_name = "N", requires = "datadev")]
    threshold: Option<u32>,
    /// A block device, or an image file, which is made if SIZE is given
    pub device: PathBuf,
    /// The size, such as 64M, 64MiB or 1.5G [default: all of DEVICE]
    #[arg(value_parser = size::parse)]
    size: Option<u64>,
}

/// What the filesystem is filled from.
enum Source<'a> {
    Nothing,
    Directory(&'a Path),
    Archive(Archive),
}

fn check_size(bytes: u64) -> anyhow::Result<u64> {
    match bytes {
        _ if bytes < MIN_BYTES => {
            bail!(
                "{} is too small: grainfs needs at least {}",
                human(bytes),
                human(MIN_BYTES)
            )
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
        let clock = Clock::from_environment()?;
        let source = self.open_source()?;
        self.geometry(self.datadev_size.unwrap_or(DiskGeometry::MIN_BYTES))?;
        let mut created = Vec::new();
        let made = self.make(label, clock, source, &mut created);
        if made.is_err() {
            created
                .iter()
                .for_each(|path| _ = std::fs::remove_file(path));
        }
        let filesystem = made?;
        if !self.quiet {
            let space = filesystem.space()?;
            let (total, available) = (human(space.total), human(space.available));
            let (device, uuid) = (
                shown(&self.device),
                Uuid::from_bytes(filesystem.superblock().uuid),
            );
            writeln!(
                std::io::stdout(),
                "{device}: grainfs of {total}, {available} available, UUID {uuid}"
            )?;
            if let Some((path, space)) = self.datadev.as_ref().zip(filesystem.data_space()) {
                let (total, free) = (human(space.total), human(space.free));
                writeln!(
                    std::io::stdout(),
                    "{}: data device of {total}, {free} available",
                    shown(path)
                )?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    fn open_source(&self) -> anyhow::Result<Source<'_>> {
        let unreadable = |path| format!("cannot read {}", shown(path));
        let is_directory = |path: &PathBuf| path.is_dir() && path != Path::new("-");
        match &self.directory[..] {
            [] => Ok(Source::Nothing),
            [path] if is_directory(path) => {
                std::fs::read_dir(path).with_context(|| unreadable(path))?;
                Ok(Source::Directory(path))
            }
            paths if paths.iter().any(is_directory) => {
                bail!("give one directory; -d is repeated only for the volumes of an archive")
            }
            paths @ [first, later @ ..] => {
                for path in paths {
                    self.check_is_not_the_image(path)
                        .with_context(|| unreadable(path))?;
                }
                let mut archive = Archive::open(first).with_context(|| unreadable(first))?;
                for path in later {
                    archive
                        .open_next_volume(path)
                        .with_context(|| unreadable(path))?;
                }
                Ok(Source::Archive(archive))
            }
        }
    }

    fn check_is_not_the_image(&self, path: &Path) -> anyhow::Result<()> {
        let of = |path: &Path| rustix::fs::stat(path).ok().map(|stat| identity(&stat));
        let this = of(if path == Path::new("-") {
            Path::new("/dev/stdin")
        } else {
            path
        });
        if this.is_some()
            && self
                .datadev
                .iter()
                .chain([&self.device])
                .any(|it| of(it) == this)
        {
            bail!("it is the image that is being made");
        }
        Ok(())
    }

    fn geometry(&self, bytes: u64) -> anyhow::Result<DiskGeometry> {
        let threshold = self
            .threshold
            .unwrap_or(DiskGeometry::THRESHOLD.min(self.extent_blocks / 2));
        Ok(DiskGeometry::new(bytes, self.extent_blocks, threshold)?)
    }

    /// Opens `path` for a filesystem of `size`, or of the whole device. Without `-f`, it refuses a
    /// device that already holds something. Nothing is written, but an empty image file can be
    /// created, and is then added to `created`.
    fn claim(
        &self,
        path: &Path,
        size: Option<u64>,
        created: &mut Vec<PathBuf>,
    ) -> anyhow::Result<(Image, u64)> {
        if !path.try_exists().context("cannot open it")? {
            if path
                .parent()
                .is_some_and(|parent| parent.as_os_str() == "/dev")
            {
                bail!("no such device");
            }
            if size.is_none() {
                let size = if path == self.device {
                    "a SIZE"
                } else {
                    "--datadev-size"
                };
                bail!("it does not exist; give {size} to make an image file");
            }
            File::create_new(path).context("cannot create it")?;
            created.push(path.to_owned());
        }
        let image = Image::for_writing(path)?;
        let bytes = image.room_for(size)?;
        if !self.force && image.size() > 0 {
            signature::find(&image)?.map_or(Ok(()), |found| refuse_holding(&found))?;
        }
        Ok((image, bytes))
    }

    /// Opens `path` as the data device behind `first`. If the device is a usable disk, its old
    /// signatures are erased.
    fn claim_data(
        &self,
        path: &Path,
        first: &Image,
        clock: Clock,
        created: &mut Vec<PathBuf>,
    ) -> anyhow::Result<(DataImage, DataGeometry)> {
        if rustix::fs::stat(path).is_ok_and(|stat| Ok(identity(&stat)) == identity_of(first)) {
            bail!("the data device must be another device");
        }
        if let Some(chip) = DataImage::open_chip(path, true)? {
            return self
                .chip_geometry(&chip)
                .map(|geometry| (chip, DataGeometry::Chip(geometry)));
        }
        let (mut image, bytes) = self.claim(path, self.datadev_size, created)?;
        let geometry = self.geometry(bytes)?;
        clear(&mut image, geometry.bytes(), clock)
            .map(|()| (image.into(), DataGeometry::Disk(geometry)))
    }

    fn chip_geometry(&self, chip: &DataImage) -> anyhow::Result<ChipGeometry> {
        if self.threshold.is_some() || self.extent_blocks != DiskGeometry::EXTENT_BLOCKS {
            bail!("it is a chip, and --extent-blocks and --threshold are for a disk");
        }
        let (shape, size) = (chip.shape(), chip.image.size());
        let bytes = self.datadev_size.unwrap_or(size);
        if bytes > size {
            bail!(
                "it is too small for {}: it has {}",
                human(bytes),
                human(size)
            );
        }
        let segments = (bytes / u64::from(shape.segment.max(1)))
            .try_into()
            .unwrap_or(u32::MAX);
        let geometry = ChipGeometry::new(ChipShape { segments, ..shape })?;
        let found = (!self.force)
            .then(|| signature::find_on_chip(chip))
            .flatten();
        found.map_or(Ok(()), refuse_holding).map(|()| geometry)
    }

    fn make(
        &self,
        label: Label,
        clock: Clock,
        source: Source<'_>,
        created: &mut Vec<PathBuf>,
    ) -> anyhow::Result<ImageFilesystem> {
        let (mut image, bytes) = self.claim(&self.device, self.size, created)?;
        check_size(bytes)?;
        // Neither device is touched unless both can be used.
        let claim = |path| {
            self.claim_data(path, &image, clock, created)
                .with_context(|| shown(path))
        };
        let data = self.datadev.as_deref().map(claim).transpose()?;
        if let Some((_, geometry)) = &data {
            Superblock::new(bytes, [0; 16], [0; 2], clock.now())?.with_data(*geometry)?;
        }
        clear(&mut image, bytes, clock)?;

        let uuid = self.uuid.choose();
        // A reproducible image can hold no secret, so its name hashes are seeded with the UUID.
        let seed = if clock != Clock::Real && self.uuid.is_fixed() {
            uuid
        } else {
            Uuid::new_v4()
        };
        let (uuid, name_seed) = (uuid.into_bytes(), seed.as_u64_pair().into());
        let options = FormatOptions {
            bytes,
            uuid,
            name_seed,
            label,
            now: clock.now(),
        };
        let filesystem =
            Filesystem::format_pair(image, data, &options).context("cannot write to it")?;
        self.fill(&filesystem, clock, source).map_err(|error| {
            let disk = filesystem.store().data().and_then(DataStore::device);
            match disk.and_then(|disk| disk.image.take_failure()) {
                Some(cause) => error.context(format!("cannot write to the data device: {cause}")),
                None => explain(error, filesystem.store().device().medium()),
            }
        })?;
        Ok(filesystem)
    }

    fn fill(
        &self,
        filesystem: &ImageFilesystem,
        clock: Clock,
        source: Source<'_>,
    ) -> anyhow::Result<()> {
        let data = filesystem.store().data().and_then(DataStore::device);
        let image = filesystem.store().device().medium();
        // Each structure is then written once for many files, and not once for each.
        filesystem.set_durability(Durability::Deferred)?;
        filesystem.set_policy(InodeNo::ROOT, self.policy.get(), None)?;
        let warnings = match source {
            Source::Nothing => Vec::new(),
            Source::Directory(directory) => {
                let images = data.map(|data| &data.image).into_iter().chain([image]);
                let images = images.map(identity_of).collect::<Result<Vec<_>, _>>()?;
                populate(filesystem, directory, &images, clock)?
            }
            Source::Archive(archive) => archive.unpack(filesystem, clock)?,
        };
        for warning in warnings {
            writeln!(std::io::stderr(), "mkfs.grainfs: warning: {warning}")?;
        }
        filesystem.rest_mover()?;
        filesystem.checkpoint()?;
        data.map_or(Ok(()), DataImage::sync)?;
        image.file().sync_all()?;
        filesystem.publish()?;
        Ok(image.file().sync_all()?)
    }
}

fn refuse_holding(found: &str) -> anyhow::Result<()> {
    bail!("it already holds a filesystem or other data ({found}); use -f to overwrite it")
}

fn identity_of(image: &Image) -> rustix::io::Result<Identity> {
    rustix::fs::fstat(image.file()).map(|stat| identity(&stat))
}

/// Makes `image` at least `bytes` long, and erases the signatures of what it held. With a fixed
/// clock, all `bytes` are zeroed, so that the image is reproducible.
fn clear(image: &mut Image, bytes: u64, clock: Clock) -> anyhow::Result<()> {
    image.grow(bytes).context("cannot make it that large")?;
    let erased = if clock == Clock::Real {
        Ok(())
    } else {
        image.zero(0..bytes)
    };
    erased
        .and_then(|()| signature::erase(image))
        .map_err(|error| explain(error.into(), image))
}

/// Adds the cause or the remedy to an error of the engine.
fn explain(error: anyhow::Error, image: &Image) -> anyhow::Error {
    match (error.downcast_ref(), image.take_failure()) {
        (Some(Error::NoSpace), _) => error.context("the files need a larger filesystem"),
        (_, Some(cause)) => error.context(cause.to_string()),
        _ => error,
    }
}
