// SPDX-License-Identifier: GPL-2.0

//! One program for all the tools. Under the names `mkfs.grainfs`, `fsck.grainfs` and
//! `mount.grainfs` it is those.

fn main() -> std::process::ExitCode {
    grainfs_tools::commands::main()
}
