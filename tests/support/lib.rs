// SPDX-License-Identifier: GPL-2.0

//! What the tests share: a model of a filesystem, random operations on it, two ways to run those on
//! grainfs (the engine, and system calls), and a simulated medium that can lose power.

#![deny(unsafe_code)]

pub mod ageing;
pub mod bank;
pub mod calls;
pub mod checksums;
pub mod crash;
pub mod damage;
pub mod ear;
pub mod engine;
pub mod fill;
pub mod flash;
pub mod fuzz;
pub mod generate;
pub mod golden;
pub mod kills;
pub mod mapping;
pub mod model;
pub mod native;
pub mod operation;
pub mod paper;
pub mod peers;
pub mod pjdfstest;
pub mod platform;
pub mod shell;
pub mod simulated;
pub mod snapshot;
pub mod space;
pub mod specimen;
pub mod speed;
pub mod syscalls;
pub mod vm;
pub mod wear;
