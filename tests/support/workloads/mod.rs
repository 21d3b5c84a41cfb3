// SPDX-License-Identifier: GPL-2.0

//! Loads that several tests and benchmarks run, on the engine or on a mounted filesystem.

pub mod ageing;
pub mod bank;
pub mod calls;
pub mod ear;
pub mod fill;
pub mod flash;
pub mod kills;
pub mod wear;
