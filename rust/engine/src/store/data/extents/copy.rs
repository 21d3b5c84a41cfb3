// SPDX-License-Identifier: GPL-2.0

//! Copying the used blocks of a disk to its replacement.

use super::ExtentStore;
use crate::format::{DataBlockNo, DataBlocks, DataTable, InodeNo, Row, GROUP_BLOCKS};
use crate::platform::{Access, DataDevice, Mutex, Platform};
use crate::store::data::new_device::on_replacement;
use crate::store::data::replacement::{Replacement, BUFFER_BLOCKS};
use crate::store::data::NO_DATA_DEVICE;
use crate::store::tree::Tree;
use crate::Result;

impl<P: Platform> ExtentStore<'_, P> {
    /// Calls `search` with the tree of the allocation table, which stays locked meanwhile.
    fn find_row(
        &self,
        search: impl FnOnce(Tree<'_, DataTable>) -> Result<Option<Row>>,
    ) -> Result<Option<Row>> {
        let _table = self.data.staged_counters.lock();
        let root = DataTable::load_root::<DataTable>(self.device)?;
        search(Tree::new(&root, InodeNo::DATA_TABLE))
    }

    #[inline(never)]
    fn first_row_from(&self, from: u32) -> Result<Option<Row>> {
        let decode = |item: &[u8]| Row::decode(item, self.geometry);
        self.find_row(|tree| tree.ceiling(self.device, from.into(), decode))
    }

    /// The first row from `from` on that has a used block.
    pub(in crate::store::data) fn next_used_row(&self, from: u32) -> Result<Option<u32>> {
        Ok(self.first_row_from(from)?.map(|row| row.index))
    }

    /// The number of rows up to the last one that has a used block.
    #[inline(never)]
    pub(in crate::store::data) fn rows_in_use(&self) -> Result<u32> {
        let decode = |item: &[u8]| Row::decode(item, self.geometry);
        let last = self.find_row(|tree| tree.below(self.device, u64::MAX, decode))?;
        Ok(last.map_or(0, |row| row.index + 1))
    }

    /// Copies the used blocks of the row at `index` to the `replacement`, and returns their bytes.
    #[inline(never)]
    pub(in crate::store::data) fn copy_row(
        &self,
        replacement: &mut Replacement<P>,
        index: u32,
    ) -> Result<u64> {
        let Access::Disk(target) = replacement.new.device.access() else {
            return Err(NO_DATA_DEVICE);
        };
        let Some(row) = self.first_row_from(index)?.filter(|row| row.index == index) else {
            return Ok(0);
        };
        let (disk, mut start, mut copied) = (self.disk()?, row.bitmap.next(0, true), 0);
        while start < GROUP_BLOCKS {
            let end = row.bitmap.next(start, false).min(start + BUFFER_BLOCKS);
            let blocks = DataBlocks {
                first: DataBlockNo::of_row(index).plus(start),
                count: end - start,
            };
            let bytes = replacement.buffer.blocks(0, blocks.count)?;
            disk.read(blocks.first, bytes)?;
            on_replacement(target.write(blocks.first.address(), bytes))?;
            (start, copied) = (row.bitmap.next(end, true), copied + blocks.bytes());
        }
        Ok(copied)
    }
}
