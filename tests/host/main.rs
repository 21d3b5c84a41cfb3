// SPDX-License-Identifier: GPL-2.0

//! The engine and the tools' library, on the host.

mod corruption;
mod directories;
mod extraction;
mod fallocate;
mod files;
mod mappings;
mod model;
mod mounting;
mod power_cuts;
mod reclamation;
mod space;
mod threads;
mod xattrs;
