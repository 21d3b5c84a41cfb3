// SPDX-License-Identifier: GPL-2.0

//! Serving an image through FUSE.
//!
//! The kernel's VFS does for this server what it does for the module: it resolves paths, checks
//! permissions, orders the calls on a file and keeps the page cache, which also serves `mmap`. What
//! it leaves to a FUSE server is here: groups and ACLs of new files, the flags of `chattr`, times,
//! and keeping a file without a name until the kernel forgets it.
//!
//! One thread answers the requests. A second one does the background work and the timed commits,
//! and a third waits for a signal. They take turns under one lock.

mod attributes;
mod contents;
mod convert;
mod ioctl;
mod mounting;
mod names;
mod options;
mod requests;
mod served;
mod xattrs;

pub use mounting::{check_installation, check_mount_point, unmount};
pub use options::MountOptions;

use crate::host::ImageFilesystem;
use crate::mount_table::{self, mounted_at, Mounted};
use crate::{claim, writable};
use anyhow::Context;
use fuser::{Config, MountOption, Session};
use parking_lot::{Condvar, Mutex, MutexGuard};
use served::Served;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

/// What the threads share.
struct Shared {
    /// The filesystem, until it is closed.
    served: Mutex<Option<Served>>,
    /// Signalled when background work is due, and when the filesystem is closed.
    wake: Condvar,
}

impl Shared {
    /// Does the background work and the timed commits, until the filesystem is closed.
    fn run_background(&self) {
        let mut guard = self.served.lock();
        let mut last_commit = Instant::now();
        while let Some(served) = guard.as_mut() {
            let interval = served.commit_interval();
            if interval.is_some_and(|interval| last_commit.elapsed() >= interval) {
                // A commit that fails stops the journal, so the next call reports it.
                _ = served.filesystem.sync_all();
                last_commit = Instant::now();
            }
            if writable::maintain(&served.filesystem) {
                MutexGuard::bump(&mut guard);
            } else if let Some(interval) = interval {
                self.wake.wait_until(&mut guard, last_commit + interval);
            } else {
                self.wake.wait(&mut guard);
            }
        }
    }

    /// Closes the filesystem and gives up its image, unless that has been done. Later requests
    /// fail.
    fn close(&self) -> anyhow::Result<()> {
        // The lock stays held, so that no other thread ends the process meanwhile.
        let mut guard = self.served.lock();
        self.wake.notify_all();
        guard.take().map_or(Ok(()), Served::close)
    }

    /// Takes the server's `own` mount at `directory` away, even if it is in use, and ends the
    /// process.
    fn stop(&self, directory: &Path, own: Option<Mounted>) -> ! {
        // Another filesystem can be there by now.
        let detached = match own.is_some() && mounted_at(directory) == own {
            true => {
                let synced = mounting::sync(directory).context("cannot sync it");
                mounting::detach(directory, true).and(synced)
            }
            false => Ok(()),
        };
        let outcome = self.close().and(detached);
        std::process::exit(
            outcome
                .map_err(|error| writable::warn(format!("{error:#}")))
                .is_err()
                .into(),
        )
    }
}

/// Mounts `filesystem`, which is on `image`, at `directory`. It calls `mounted` once that is done,
/// and returns after the unmount.
pub fn serve(
    filesystem: ImageFilesystem,
    image: &Path,
    directory: &Path,
    options: MountOptions,
    mounted: &dyn Fn() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut config = Config::default();
    config.acl = options.users;
    config.mount_options = vec![
        MountOption::FSName(mount_table::source_name(image)),
        MountOption::Subtype("grainfs".to_owned()),
    ];
    config.mount_options.extend(options.for_the_kernel());
    writable::images(&filesystem).for_each(|image| claim::mark_as_served(image.file()));
    let shared = Arc::new(Shared {
        served: Mutex::new(Some(Served::new(filesystem, options)?)),
        wake: Condvar::new(),
    });
    let run = || {
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
        let requests = requests::Requests(shared.clone());
        let session = Session::new(requests, directory, &config).context("cannot mount it")?;
        let (worker, stopper, directory) = (shared.clone(), shared.clone(), directory.to_owned());
        let own = mounted_at(&directory);
        std::thread::spawn(move || worker.run_background());
        std::thread::spawn(move || {
            signals
                .forever()
                .next()
                .map(|_| stopper.stop(&directory, own))
        });
        mounted()?;
        session.run().context("cannot serve it")
    };
    let outcome = run();
    shared.close().and(outcome)
}
