// SPDX-License-Identifier: GPL-2.0

//! Checking and repairing a crafted image.

#![no_main]

libfuzzer_sys::fuzz_target!(init: grainfs_tests::fuzz::prepare(), |data: &[u8]| {
    grainfs_tests::fuzz::fsck(data);
});
