// SPDX-License-Identifier: GPL-2.0

//! What the tests and the benchmarks share.
//!
//! - [`model`] says what a filesystem must do for each operation, and generates operations.
//! - [`simulated`] has the simulators: persistent memory, a disk and a chip that can lose power.
//! - [`engine`] runs operations on the engine, over those simulators.
//! - [`vm`] boots VMs, and runs operations on a mounted filesystem through system calls.
//! - [`workloads`] fill, age and wear a filesystem.
//! - [`images`] makes and damages whole filesystems.
//! - [`crash`] is the crash explorer, and [`fuzz`] has the fuzzers' targets.
//! - [`measure`] serves the benchmarks and the tests of costs.
//! - [`shell`] runs the tests' scripts.

#![deny(unsafe_code)]

pub mod crash;
pub mod engine;
pub mod fuzz;
pub mod images;
pub mod measure;
pub mod model;
pub mod shell;
pub mod simulated;
// Two programs, one on the host and one in the guest, need this part of the space benchmark.
#[path = "../bench/space/results.rs"]
pub mod space_results;
pub mod vm;
pub mod workloads;
