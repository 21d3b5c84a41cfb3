// SPDX-License-Identifier: GPL-2.0

//! The module, through system calls. `runner` starts this in a VM, one test at a time.

mod attributes;
mod batches;
mod block_counts;
mod buffers;
mod commit_interval;
mod copies;
mod data_device;
mod device_changes;
mod dictionaries;
mod directories;
mod errors;
mod extents;
mod files;
mod flash;
mod freezing;
mod full_device;
mod inline_bytes;
mod interfaces;
mod machine;
mod mappings;
mod model;
mod mounting;
mod notifications;
mod options;
mod policies;
mod quotas;
mod reclamation;
mod room;
mod sharing;
mod system;
mod times;
mod transactions;
mod waiting;
mod xattrs;
