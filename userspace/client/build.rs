// SPDX-License-Identifier: GPL-2.0

//! Sets the soname of the C library, which programs record when they link to it.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libgrainfs.so.0");
}
