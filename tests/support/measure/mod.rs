// SPDX-License-Identifier: GPL-2.0

//! What measurements need: real memory as a medium, the filesystems to compare grainfs with, and
//! the form of the results.

pub mod native;
pub mod peers;
pub mod speed;
