// SPDX-License-Identifier: GPL-2.0

//! Unpacking a crafted tar archive.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    grainfs_tests::fuzz::tar(data);
});
