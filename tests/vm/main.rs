// SPDX-License-Identifier: GPL-2.0

//! What takes more than one boot, or both the host and the guest.

mod administration;
mod failures;
mod flushes;
mod fuse;
mod images;
mod launcher;
mod manual;
mod media_errors;
mod programs;
mod stack;
mod suites;
mod virtio_pmem;
