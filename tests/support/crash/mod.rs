// SPDX-License-Identifier: GPL-2.0

//! The crash explorer.
//!
//! A [`Case`] is a start and a few steps. Its last step is cut at every fence, and after it has
//! returned. Each image that such a cut can leave goes to a [`Judge`]. Whatever is wrong is a
//! panic.

mod allowed;
mod case;
pub mod chips;
mod judge;
pub mod pairs;
mod policies;
mod rig;
pub mod starts;
pub mod steps;

pub use allowed::Allowed;
pub use case::{Case, CrashCounters, Failure};
pub use judge::Judge;
pub use policies::EDITS;
pub use rig::{Rig, Saved};
