// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs`.

mod customary;
mod devices;
mod size;
mod summary;

use super::chip_options::ChipOptions;
use super::policy::PolicyOption;
use super::uuid_choice::UuidChoice;
use crate::estimate::Load;
use crate::host::ImageFilesystem;
use crate::host_file::identity;
use crate::populate::{Clock, Owner, Source, Stamps};
use crate::text::shown;
use crate::{dax, writable};
use anyhow::{bail, ensure, Context};
use customary::CustomaryOptions;
use devices::clear;
use grainfs_engine::format::{DiskGeometry, Label, Superblock};
use grainfs_engine::{Changes, Durability, Error, Filesystem, FormatOptions, InodeNo};
use size::{check_size, Margin, SizeChoice};
use std::ffi::OsString;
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
        mkfs.grainfs --train --policy compress=zstd:9 -d docs/ docs.img auto\n  \
        mkfs.grainfs --dedupe -d layers/ layers.img auto\n  \
        mkfs.grainfs -d rootfs.tar.xz root.img 512M\n  \
        mkfs.grainfs -d rootfs/ --owner 0:0 --margin 10% root.img auto\n  \
        mkfs.grainfs -d rootfs/ --datadev nand.img --datadev-size 128M --page-size 2K --erase-block-size 128K mram.img 2M\n  \
        mkfs.grainfs --datadev /dev/vdb /dev/pmem0\n  mkfs.grainfs --datadev /dev/mtd0 /dev/pmem0"
)]
pub struct Mkfs {
    /// Overwrite an existing filesystem or partition table
    #[arg(short, long, visible_short_alias = 'F')]
    force: bool,
    /// Print nothing but errors and warnings
    #[arg(short, long)]
    quiet: bool,
    /// Print one JSON object, with what "grainfs info" shows and the warnings
    #[arg(long)]
    json: bool,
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
    /// Give the root and all files this owner, and not that of their source
    #[arg(long, value_name = "UID:GID", value_parser = Owner::parse)]
    owner: Option<Owner>,
    /// With a SIZE of auto, leave this much available: a size, or a share such as 10% [default: 0]
    #[arg(long, value_name = "SIZE|PERCENT", value_parser = Margin::parse)]
    margin: Option<Margin>,
    #[command(flatten)]
    _customary: CustomaryOptions,
    #[command(flatten)]
    policy: PolicyOption,
    /// Put this block device, NAND chip or image file behind DEVICE, for the contents of cold files
    #[arg(long, value_name = "DEV")]
    datadev: Option<PathBuf>,
    /// Use this much of it. An image file is made if there is none [default: all of DEV]
    #[arg(long, value_name = "SIZE", value_parser = crate::size::parse, requires = "datadev")]
    datadev_size: Option<u64>,
    #[command(flatten)]
    chip: ChipOptions,
    /// The numbers of that chip's bad erase blocks, which the image leaves unused
    #[arg(
        long,
        value_name = "N,...",
        value_delimiter = ',',
        requires = "page_size"
    )]
    bad_blocks: Vec<u32>,
    /// The blocks of 4 KiB in an extent of a disk, which is also the largest write
    #[arg(long, value_name = "N", default_value_t = DiskGeometry::EXTENT_BLOCKS, requires = "datadev", conflicts_with = "page_size")]
    extent_blocks: u32,
    /// The size in blocks from which a segment of an extent is split [default: 32, or half an
    /// extent]
    #[arg(
        long,
        value_name = "N",
        requires = "datadev",
        conflicts_with = "page_size"
    )]
    threshold: Option<u32>,
    /// A block device, or an image file, which is made if SIZE is given
    pub device: PathBuf,
    /// The size, such as 64M, 64MiB or 1.5G, or auto for the smallest that holds SOURCE [default:
    /// all of DEVICE]
    #[arg(value_parser = SizeChoice::parse)]
    size: Option<SizeChoice>,
}

impl Mkfs {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        // All that can be wrong with the arguments is found before the device is touched.
        let label = Label::new(self.label.as_deref().unwrap_or_default().as_bytes())?;
        self.check_geometry()?;
        let stamps = Stamps {
            clock: Clock::from_environment()?,
            owner: self.owner,
            dedupe: self.policy.dedupes(),
        };
        let (settings, source) = (self.policy.get()?, &self.open_source()?);
        let dictionary = self.policy.dictionary(source, stamps)?;
        let load = Load {
            source,
            settings,
            dictionary: dictionary.as_ref(),
            stamps,
        };
        let size = self.choose_size(load)?;
        let mut created = Vec::new();
        let made = self.make(label, size, load, &mut created);
        if made.is_err() {
            created
                .iter()
                .for_each(|path| _ = std::fs::remove_file(path));
        }
        let (filesystem, mut warnings) = made?;
        if stamps.dedupe && dictionary.is_some_and(|it| !it.is_public) {
            warnings.push("a private dictionary is applied last, which has ended the sharing; run \"grainfs dedupe\" on the mounted filesystem".to_owned());
        }
        if dax::is_missing(&self.device) {
            warnings.push(format!(
                "{} has no DAX, so the module cannot mount it; \"grainfs fuse\" can",
                shown(&self.device)
            ));
        }
        for warning in &warnings {
            writeln!(std::io::stderr(), "mkfs.grainfs: warning: {warning}")?;
        }
        self.summarize(&filesystem, &warnings)?;
        Ok(ExitCode::SUCCESS)
    }

    fn check_geometry(&self) -> anyhow::Result<()> {
        let Some(chip) = self.chip.geometry(self.datadev_size)? else {
            let bytes = self.datadev_size.unwrap_or(DiskGeometry::MIN_BYTES);
            return self.geometry(bytes).map(drop);
        };
        let blocks = chip.shape().segments;
        ensure!(
            self.bad_blocks.iter().all(|&bad| bad < blocks),
            "the chip's erase blocks have the numbers 0 to {}",
            blocks - 1
        );
        Ok(())
    }

    /// Returns the size of the filesystem, or `None` for all of the device.
    fn choose_size(&self, load: Load<'_>) -> anyhow::Result<Option<u64>> {
        match (self.size, self.margin) {
            (Some(SizeChoice::Auto), margin) => {
                let plan = |path| self.planned_geometry(path).with_context(|| shown(path));
                let data = self.datadev.as_deref().map(plan).transpose()?;
                size::automatic(load, data, margin.unwrap_or(Margin::Bytes(0))).map(Some)
            }
            (_, Some(_)) => bail!("--margin needs a SIZE of auto"),
            (Some(SizeChoice::Bytes(bytes)), None) => check_size(bytes).map(Some),
            (None, None) => Ok(None),
        }
    }

    fn open_source(&self) -> anyhow::Result<Source> {
        for path in self.directory.iter().filter(|path| !path.is_dir()) {
            self.check_is_not_the_image(path)
                .with_context(|| format!("cannot read {}", shown(path)))?;
        }
        let is_read_twice = self.size == Some(SizeChoice::Auto) || self.policy.trains();
        Source::open(&self.directory, is_read_twice)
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

    /// Returns the filesystem, and a line for each kind of thing that was left out of it. Each file
    /// that it creates is added to `created`.
    fn make(
        &self,
        label: Label,
        size: Option<u64>,
        load: Load<'_>,
        created: &mut Vec<PathBuf>,
    ) -> anyhow::Result<(ImageFilesystem, Vec<String>)> {
        let clock = load.stamps.clock;
        let (mut image, bytes) = self.claim(&self.device, size, created)?;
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
        if self.size == Some(SizeChoice::Auto) {
            image.shrink(bytes).context("cannot make it smaller")?;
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
        let warnings = fill(&filesystem, load).map_err(|error| match error.downcast_ref() {
            Some(Error::NoSpace) => error.context("the files need a larger filesystem"),
            _ => writable::explain(&filesystem, error),
        })?;
        Ok((filesystem, warnings))
    }
}

/// Copies `load` into the empty `filesystem`, and then publishes that. Returns a line for each kind
/// of thing that was left out.
fn fill(filesystem: &ImageFilesystem, load: Load<'_>) -> anyhow::Result<Vec<String>> {
    // Each structure is then written once for many files, and not once for each.
    filesystem.set_durability(Durability::Deferred)?;
    if let Some(Owner { uid, gid }) = load.stamps.owner {
        let changes = Changes {
            uid: Some(uid),
            gid: Some(gid),
            ..Changes::default()
        };
        filesystem.set_attributes(InodeNo::ROOT, &changes)?;
    }
    let images = writable::images(filesystem).map(|image| image.identity());
    let images = images.collect::<Result<Vec<_>, _>>()?;
    let warnings = load.store(filesystem, || {
        load.source.copy(filesystem, &images, load.stamps)
    })?;
    writable::close(filesystem)?;
    filesystem.publish()?;
    writable::sync_devices(filesystem)?;
    Ok(warnings)
}
