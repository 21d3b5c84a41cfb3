// SPDX-License-Identifier: GPL-2.0

//! The crash explorer.
//!
//! A [`Case`] is a start, a [`Setting`] and a few steps. Its last step is cut at every fence, and
//! after it has returned. If durability is deferred, a sync is part of that step. Each image that such a cut can leave goes to a [`Judge`]. Whatever is wrong is a
//! panic.

mod allowed;
mod case;
pub mod changes;
pub mod chips;
mod dense;
mod judge;
pub mod pairs;
mod policies;
mod rig;
mod setting;
mod sharing;
pub mod starts;
pub mod steps;

pub use allowed::Allowed;
pub use case::{Case, CrashCounters, Failure};
pub use judge::Judge;
pub use policies::EDITS;
pub use rig::{Rig, Saved};
pub use setting::Setting;
