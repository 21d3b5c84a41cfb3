// SPDX-License-Identifier: GPL-2.0

//! Images of whole filesystems: how the tests make them, damage them and keep them.

pub mod checksums;
pub mod damage;
pub mod dense;
pub mod golden;
pub mod sharing;
pub mod specimen;
