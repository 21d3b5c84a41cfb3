// SPDX-License-Identifier: GPL-2.0

//! The work that keeps a filesystem well, and that no call asks for by name.
//!
//! | Type | Its work |
//! |---|---|
//! | [`reclaimer::Reclaimer`] | Turns free sub-blocks and inode slots into whole blocks |
//! | [`mover::Mover`] | Sends cold contents to the data device |
//! | [`promoter`] | Brings back contents that have been read twice |
//! | [`cleaner::Cleaner`] | Empties segments of a chip, so that they can be erased |
//! | [`collector`] | Frees the shared contents that no file refers to any more |
//! | [`healer::Healer`] | Makes damaged copies right again, and scrubs |
//!
//! Each works in bounded steps, and locks one file at a time, or a file and its holder. Its caller
//! holds no lock of the engine.

pub(crate) mod cleaner;
pub(crate) mod collector;
pub(crate) mod healer;
pub(crate) mod mover;
pub(crate) mod promoter;
pub(crate) mod reclaimer;
pub(crate) mod remover;
pub(crate) mod space_map;
