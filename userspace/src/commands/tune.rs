// SPDX-License-Identifier: GPL-2.0

//! `grainfs tune`.

use super::mount_point::MountPoint;
use super::open::{claim_unchanged, examine, make_writable, Access, DataOption};
use super::rows::print_rows;
use super::target::explain;
use super::uuid_choice::UuidChoice;
use crate::host::ImageFilesystem;
use crate::size::{self, human};
use crate::text::{escaped, insert_bytes, shown};
use crate::writable;
use anyhow::{anyhow, ensure, Context};
use grainfs_engine::format::{Label, BLOCK};
use grainfs_engine::ioctl::{Description, Status};
use grainfs_engine::Error;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use uuid::Uuid;

/// Change a filesystem's label, UUID or reserve for root, or turn quotas on or off
#[derive(clap::Parser)]
#[command(
    args_override_self = true,
    after_help = "It prints all four settings, also if none is changed. The UUID and the \
        quotas can be changed\n\
        only while the filesystem is not mounted. A data device need not be named.\n\n\
        Examples:\n  grainfs tune --label mail --reserve 5% /mnt\n  \
        grainfs tune --uuid random --quotas on /dev/pmem0"
)]
pub struct Tune {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// The new label, of up to 64 bytes. An empty one removes it
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// The new UUID, or random, time or clear
    #[arg(short = 'U', long, value_parser = UuidChoice::parse)]
    uuid: Option<UuidChoice>,
    /// Keep this much of the persistent memory for root, such as 64M or 5%, and at most half
    #[arg(long, value_name = "SIZE|PERCENT", value_parser = Reserve::parse)]
    reserve: Option<Reserve>,
    /// Count the usage of users, groups and projects, or stop that and forget their limits
    #[arg(long)]
    quotas: Option<Switch>,
    #[command(flatten)]
    data: DataOption,
    /// A mount point, a block device or an image file
    pub target: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Switch {
    On,
    Off,
}

/// What `--reserve` asks for.
#[derive(Clone, Copy)]
enum Reserve {
    Bytes(u64),
    Percent(f64),
}

impl Reserve {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let reserve = match text.trim().strip_suffix('%') {
            Some(number) => {
                let percent = number.trim().parse().ok();
                percent
                    .filter(|it| (0.0..=100.0).contains(it))
                    .map(Self::Percent)
            }
            None => size::parse(text).ok().map(Self::Bytes),
        };
        reserve.ok_or("give a size such as 64M, or a percentage such as 5%")
    }

    /// The bytes to reserve of a persistent memory of `total` bytes.
    fn bytes(self, total: u64) -> anyhow::Result<u64> {
        let most = total / BLOCK / 2 * BLOCK;
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => ((total / BLOCK) as f64 * percent / 100.0) as u64 * BLOCK,
        };
        ensure!(
            bytes <= most,
            "at most half of the persistent memory can be reserved for root; give up to {} or 50%",
            human(most)
        );
        Ok(bytes)
    }
}

/// Starts to count usage. If that fails, a filesystem that had no quotas is left without them.
fn enable_quotas(filesystem: &mut ImageFilesystem) -> anyhow::Result<()> {
    let had_table = filesystem.superblock().features.has_quotas();
    let Err(error) = filesystem.enable_quotas() else {
        return Ok(());
    };
    if !had_table {
        filesystem.disable_quotas()?;
    }
    Err(match error {
        Error::NoSpace => anyhow!("it has no room for the quota table; delete files, or grow it"),
        _ => anyhow!("cannot count the usage: {error}; run fsck.grainfs -y"),
    })
}

impl Tune {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let label = self
            .label
            .as_ref()
            .map(|text| Label::new(text.as_bytes()))
            .transpose()?;
        let (description, status) = if self.target.is_dir() {
            let point = MountPoint::open(&self.target)?;
            self.tune_mounted(&point, label)?;
            (point.mount.describe().map_err(explain)?, point.status()?)
        } else {
            let filesystem = self.tune_unmounted(label)?;
            (filesystem.describe()?, filesystem.status()?)
        };
        self.report(&description, &status)
    }

    fn changes_nothing(&self) -> bool {
        self.label.is_none()
            && self.uuid.is_none()
            && self.reserve.is_none()
            && self.quotas.is_none()
    }

    fn reserve_bytes(&self, total: u64) -> anyhow::Result<Option<u64>> {
        self.reserve.map(|reserve| reserve.bytes(total)).transpose()
    }

    fn tune_mounted(&self, point: &MountPoint, label: Option<Label>) -> anyhow::Result<()> {
        self.data.refuse_for_mount()?;
        ensure!(
            self.uuid.is_none() && self.quotas.is_none(),
            "--uuid and --quotas need a filesystem that is not mounted; unmount it, and name {}",
            shown(&point.entry.source)
        );
        if self.changes_nothing() {
            return Ok(());
        }
        point.check_changeable()?;
        let mount = &point.mount;
        if let Some(bytes) = self.reserve_bytes(mount.describe().map_err(explain)?.total)? {
            mount
                .set_root_reserve(bytes)
                .map_err(explain)
                .context("cannot set the reserve")?;
        }
        if let Some(label) = label {
            mount
                .set_label(&label)
                .map_err(explain)
                .context("cannot set the label")?;
        }
        Ok(())
    }

    /// Makes the changes, and returns the filesystem with all of them on stable storage.
    fn tune_unmounted(&self, label: Option<Label>) -> anyhow::Result<ImageFilesystem> {
        if self.changes_nothing() {
            return examine(&self.target, &self.data);
        }
        let mut filesystem = claim_unchanged(&self.target, &self.data, Access::WriteOrdered)?;
        let reserve = self.reserve_bytes(filesystem.superblock().bytes())?;
        make_writable(&filesystem, &self.data)?;
        let changed = self.change(&mut filesystem, label, reserve);
        let closed = filesystem.checkpoint().map_err(Into::into);
        changed
            .and(closed)
            .map_err(|error| writable::explain(&filesystem, error))?;
        writable::sync_devices(&filesystem)?;
        Ok(filesystem)
    }

    fn change(
        &self,
        filesystem: &mut ImageFilesystem,
        label: Option<Label>,
        reserve: Option<u64>,
    ) -> anyhow::Result<()> {
        // Only the quotas can fail for want of space, so they come before anything else changes.
        match self.quotas {
            Some(Switch::On) => enable_quotas(filesystem)?,
            Some(Switch::Off) => filesystem.disable_quotas()?,
            None => {}
        }
        if let Some(bytes) = reserve {
            filesystem.set_root_reserve(bytes)?;
        }
        if let Some(uuid) = self.uuid {
            filesystem.set_uuid(uuid.choose().into_bytes())?;
        }
        if let Some(label) = label {
            filesystem.set_label(&label)?;
        }
        Ok(())
    }

    fn report(&self, description: &Description, status: &Status) -> anyhow::Result<ExitCode> {
        let label = super::info::label_of(description);
        let uuid = Uuid::from_bytes(description.uuid).to_string();
        let has_quotas = status.flags & (Status::QUOTAS | Status::QUOTAS_UNCOUNTED) != 0;
        if self.json {
            let mut object = serde_json::json!({
                "uuid": uuid, "root_reserve_bytes": status.root_reserve, "quotas": has_quotas,
            });
            insert_bytes(&mut object, "label", label);
            return super::print_json(&object);
        }
        print_rows([
            ("Label", escaped(label)),
            ("UUID", uuid),
            ("Root reserve", human(status.root_reserve)),
            ("Quotas", if has_quotas { "on" } else { "off" }.to_owned()),
        ])
    }
}
