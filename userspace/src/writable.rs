// SPDX-License-Identifier: GPL-2.0

//! An existing filesystem that a tool has opened to change its files.
//!
//! The tool takes the module's part: it runs the background work, and closes the filesystem so that
//! the next mount has nothing left to do.

use crate::data_image::DataImage;
use crate::host::ImageFilesystem;
use crate::image::Image;
use grainfs_engine::store::data::DataStore;
use grainfs_engine::{Error, InodeNo, Maintainer, Mappings, Result, Unmap};

/// The tools' part in the background work of a filesystem.
struct Background<'a>(&'a ImageFilesystem);

/// A tool never maps the medium, so there is nothing to unmap.
impl Mappings for Background<'_> {
    fn with_unmapped(&self, _: InodeNo, _: Unmap, change: &dyn Fn() -> Result) -> Result {
        change()
    }
}

impl Maintainer for Background<'_> {
    fn note_healed(&self, file: InodeNo) {
        warn(format_args!(
            "inode {file} was damaged, and has been healed"
        ));
    }

    fn note_failure(&self, error: Error) {
        warn(error);
    }

    fn pack(&self, file: InodeNo, generation: u32) {
        if self
            .0
            .attributes(file)
            .is_ok_and(|it| it.generation == generation)
        {
            // A tail that stays where it is costs only space, and the next mount tries again.
            _ = self.0.pack_tail(file);
        }
    }
}

/// Prints a warning. A closed output does not stop the caller, which may have changes to save.
pub fn warn(what: impl std::fmt::Display) {
    use std::io::Write;
    _ = writeln!(std::io::stderr(), "grainfs: warning: {what}");
}

/// Does one bounded step of the background work. Returns whether there may be more.
pub fn maintain(filesystem: &ImageFilesystem) -> bool {
    filesystem.maintain(&Background(filesystem))
}

/// The files that hold `filesystem`: that of its data device, if it has one, and then its own.
pub fn images(filesystem: &ImageFilesystem) -> impl Iterator<Item = &Image> {
    let data = data_device(filesystem).map(|data| &data.image);
    data.into_iter()
        .chain([filesystem.store().device().medium()])
}

fn data_device(filesystem: &ImageFilesystem) -> Option<&DataImage> {
    filesystem.store().data().and_then(DataStore::device)
}

/// Waits until all that has been written to the devices of `filesystem` is on stable storage.
pub fn sync_devices(filesystem: &ImageFilesystem) -> std::io::Result<()> {
    data_device(filesystem).map_or(Ok(()), DataImage::sync)?;
    filesystem.store().device().medium().file().sync_all()
}

/// Makes all changes durable, and leaves the journal empty.
pub fn close(filesystem: &ImageFilesystem) -> anyhow::Result<()> {
    // The changes are saved even if the data device has failed.
    let rested = filesystem.rest_mover();
    filesystem.checkpoint()?;
    sync_devices(filesystem)?;
    Ok(rested?)
}

/// Adds the system's cause to an `error` that came from a device of `filesystem`.
pub fn explain(filesystem: &ImageFilesystem, error: anyhow::Error) -> anyhow::Error {
    let of_data = data_device(filesystem).and_then(|data| data.image.take_failure());
    match (of_data, filesystem.store().device().medium().take_failure()) {
        (Some(cause), _) => error.context(format!("cannot write to the data device: {cause}")),
        (_, Some(cause)) => error.context(cause.to_string()),
        _ => error,
    }
}
