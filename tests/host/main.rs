// SPDX-License-Identifier: GPL-2.0

//! The engine and the tools' library, on the host.

mod archives;
mod building;
mod corruption;
mod costs;
mod directories;
mod extents;
mod extraction;
mod fallocate;
mod files;
mod flash;
mod flash_faults;
mod golden;
mod groups;
mod growth;
mod installation;
mod journal;
mod loans;
mod lost_contents;
mod mappings;
mod memory;
mod model;
mod mounting;
mod mover;
mod omissions;
mod parity;
mod policies;
mod power_cuts;
mod protection;
mod races;
mod reclamation;
mod repair;
mod room;
mod scheduler;
mod scrub;
mod shell;
mod sources;
mod space;
mod speed;
mod stat_cache;
mod threads;
mod tiering;
mod transactions;
mod xattrs;
