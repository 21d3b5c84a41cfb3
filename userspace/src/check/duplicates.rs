// SPDX-License-Identifier: GPL-2.0

//! Finding a name that a directory has twice, without remembering all of its names.

use grainfs_engine::format::Volume;
use grainfs_engine::Name;

/// The latest names of a directory that is read in the order of its positions. Equal names hash to
/// equal positions, so a duplicate can only be among the entries of one position.
#[derive(Default)]
pub(crate) struct Duplicates {
    position: u64,
    /// The names at `position`, each followed by a slash, which no name can contain.
    names: Vec<u8>,
}

impl Duplicates {
    /// Takes the directory's next `name`, and returns whether it is new.
    pub(crate) fn admit(&mut self, name: Name<'_>, volume: &Volume) -> bool {
        let position = name.position(volume);
        if std::mem::replace(&mut self.position, position) != position {
            self.names.clear();
        }
        let mut earlier = self.names.split(|&byte| byte == b'/');
        if earlier.any(|other| other == name.as_bytes()) {
            return false;
        }
        self.names.extend_from_slice(name.as_bytes());
        self.names.push(b'/');
        true
    }
}
