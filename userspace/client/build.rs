// SPDX-License-Identifier: GPL-2.0

//! Gives the C library the name that programs record.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libgrainfs.so.0");
}
