// SPDX-License-Identifier: GPL-2.0

//! What a filesystem reports of itself, and the assertions that it is sound.

use super::Engine;
use crate::model::snapshot::{Snapshot, State};
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::format::{BlockNo, Inode, InodeSlot, BLOCK, PER_BLOCK};
use grainfs_engine::ioctl::{ChipInfo, Scrub};
use grainfs_engine::platform::Platform;
use grainfs_engine::space_map::{Cursor, Piece, Purpose};
use grainfs_engine::InodeNo;

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    /// Fails unless fsck finds nothing, and the space map accounts for every byte.
    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(grainfs_tools::check::check(&self.fs).problems, [""; 0]);
        let bytes: u64 = self
            .pieces(None)
            .iter()
            .map(|piece| u64::from(piece.bytes))
            .sum();
        let remote = self
            .fs
            .data_space()
            .map_or(0, |space| space.used + space.promised);
        assert_eq!(
            bytes,
            self.fs.superblock().bytes() + remote,
            "the space map does not add up"
        );
    }

    /// Fails unless each file with parity in `snapshot` has all of that, undamaged.
    #[track_caller]
    pub fn assert_protected(&self, snapshot: &Snapshot) {
        let has_parity = |state: &State| {
            state
                .xattrs
                .values()
                .any(|it| it.starts_with(b"protect=parity"))
        };
        for (path, _) in snapshot
            .0
            .iter()
            .filter(|(_, (state, _))| has_parity(state))
        {
            let Ok(file) = self.resolve(path) else {
                continue;
            };
            let Scrub {
                damaged,
                healed,
                weak,
                ..
            } = self.scrub(file);
            // On a full device, it can still be waiting for its new policy.
            let is_waiting = weak > 0 && self.fs.orphans().unwrap().contains(&file);
            assert!(
                damaged == 0 && (healed + weak == 0 || is_waiting),
                "{path}: {healed}, {weak}"
            );
        }
    }

    /// Where the inode of `file` is.
    pub fn slot(&self, file: InodeNo) -> InodeSlot {
        let (device, blocks) = (self.fs.store().device(), self.pieces(None));
        let blocks = blocks
            .iter()
            .filter(|it| it.purpose() == Some(Purpose::Inodes));
        let mut slots = blocks.flat_map(|block| {
            let block = BlockNo((block.address / BLOCK) as u32);
            (0..PER_BLOCK).map(move |position| InodeSlot(block.sub_block(position)))
        });
        let found = slots.find(|&slot| Inode::load(device, slot, file).is_ok());
        found.expect("no slot has the inode")
    }

    /// The inode of `file`, as the medium has it.
    pub fn inode(&self, file: InodeNo) -> Inode {
        Inode::load(self.fs.store().device(), self.slot(file), file).unwrap()
    }

    /// The state of the filesystem's chip.
    pub fn wear(&self) -> ChipInfo {
        self.fs.chip_info().unwrap().unwrap()
    }

    /// All that the space map reports of `file`, or of the device.
    pub fn pieces(&self, file: Option<InodeNo>) -> Vec<Piece> {
        let (mut cursor, mut pieces) = (Cursor::default(), Vec::new());
        let mut add = |piece| {
            pieces.push(piece);
            Ok(())
        };
        let mut step = || match file {
            Some(file) => self.fs.file_space_map(file, &mut cursor, &mut add),
            None => self.fs.space_map(&mut cursor, &mut add),
        };
        while step().unwrap() {}
        pieces
    }

    pub fn free(&self) -> u64 {
        self.fs.space().unwrap().free
    }
}
