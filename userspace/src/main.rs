// SPDX-License-Identifier: GPL-2.0

//! One program for all the tools. When it is run as `mkfs.grainfs`, `fsck.grainfs` or
//! `mount.grainfs`, it acts as that command.

fn main() -> std::process::ExitCode {
    grainfs_tools::commands::main()
}
