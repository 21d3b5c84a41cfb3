// SPDX-License-Identifier: GPL-2.0

//! The public calls. Each checks its arguments, and runs the steps of its operation in the layers
//! below. A step that can lack space goes through the retry loop of [`room`].
//!
//! Permissions are the caller's business. Calls are safe from any number of threads, and each
//! change is durable when its call returns, unless [`Filesystem::set_durability`] says otherwise.

pub(crate) mod attributes;
pub(crate) mod contents;
pub(crate) mod data_device;
mod description;
pub(crate) mod dictionaries;
pub(crate) mod fallocate;
pub(crate) mod healing;
mod health;
pub(crate) mod mappings;
pub(crate) mod mount;
pub(crate) mod names;
pub(crate) mod orphans;
mod quotas;
mod reconfigure;
pub(crate) mod room;
pub(crate) mod scheduler;
mod sharing;
pub(crate) mod snapshot;
pub(crate) mod space;
pub(crate) mod xattrs;

use crate::dir::Directories;
use crate::file::Files;
use crate::maintenance::mover::Mover;
use crate::maintenance::reclaimer::{Reclaimer, Trigger};
use crate::maintenance::remover::Remover;
use crate::platform::Platform;
use crate::{Error, Result};
use orphans::Inherited;

/// An open grainfs filesystem.
pub struct Filesystem<P: Platform> {
    directories: Directories<P>,
    reclaimer: P::Mutex<Reclaimer>,
    trigger: Trigger,
    /// Holds one element if there is a data device, and none otherwise.
    mover: P::Vector<Mover<P>>,
    remover: P::Mutex<Remover>,
    inherited: Inherited<P>,
    health: P::Mutex<health::Seen>,
}

impl<P: Platform> Filesystem<P> {
    fn files(&self) -> &Files<P> {
        &self.directories.files
    }

    /// Runs `step`, which returns whether there is more to do, until it is done or the thread is
    /// being killed.
    fn repeat(mut step: impl FnMut() -> Result<bool>) -> Result {
        while step()? {
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
        Ok(())
    }
}
