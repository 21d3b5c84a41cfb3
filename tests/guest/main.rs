// SPDX-License-Identifier: GPL-2.0

//! The module, through system calls. `runner` starts this in a VM, one test at a time.

mod attributes;
mod buffers;
mod directories;
mod files;
mod machine;
mod model;
mod mounting;
mod reclamation;
