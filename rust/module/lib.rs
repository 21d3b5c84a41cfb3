// SPDX-License-Identifier: GPL-2.0

//! grainfs: a filesystem for persistent memory that stores files in grains of 128 bytes and up.
//!
//! This crate only translates between the VFS and the engine.

mod administration;
mod codec;
mod convert;
mod data_device;
mod device_change;
mod durability;
mod errors;
mod exclusive;
mod files;
mod inode_data;
mod inodes;
mod ioctl;

mod background;
mod batches;
mod mapping;
mod mount;
mod options;
mod platform;
mod policy;
mod quotas;
mod room;
mod sharing;
mod tails;
mod transactions;
mod user;
mod wake;
mod xattrs;

use core::sync::atomic::AtomicBool;
use engine::Filesystem;
use vfs::prelude::*;
use vfs::{Gate, Pass};

module! {
    type: GrainModule,
    name: "grainfs",
    authors: ["The grainfs developers"],
    description: "A multi-grained filesystem for persistent memory",
    license: "GPL",
    alias: ["fs-grainfs"],
}

#[pin_data]
struct GrainModule {
    #[pin]
    registration: vfs::Registration<Grainfs>,
}

impl kernel::InPlaceModule for GrainModule {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self { registration <- vfs::Registration::new(module) })
    }
}

/// The state of one mounted filesystem.
struct Grainfs {
    /// The engine is boxed because it is too large to be passed on the stack.
    engine: Gate<KBox<Engine>>,
    attempts: exclusive::Attempts,
    administration: administration::Administration,
    no_recovery: bool,
    quotas: quotas::Setting,
    errors: errors::Setting,
    durability: durability::Setting,
    /// Whether the filesystem is mounted with `grpid`.
    inherits_groups: AtomicBool,

    lender: room::Lender,
}

type Engine = Filesystem<platform::Kernel>;
type SuperBlock = vfs::SuperBlock<Grainfs>;
type File = vfs::File<Grainfs>;
type Inode = vfs::Inode<Grainfs>;

impl Grainfs {
    /// Enters the engine. That waits while an administrator's change has it to itself. Entering it
    /// a second time is safe, but makes such a change try again, so common calls enter only once.
    #[inline(always)]
    fn engine(&self) -> Pass<'_, KBox<Engine>> {
        self.engine.enter()
    }
}

/// Calls the engine of `sb`, and reports an error that means damage.
fn call<T>(sb: &SuperBlock, action: impl FnOnce(&Engine) -> engine::Result<T>) -> Result<T> {
    let outcome = action(&sb.data().engine());
    outcome.map_err(|error| errors::fail(sb, error))
}
