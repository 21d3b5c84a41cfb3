// SPDX-License-Identifier: GPL-2.0

//! Operations on the chip.

use crate::journal::Device;
use crate::platform::{Chip, Health, Platform};
use crate::store::data::checked;
use crate::{Counter, Result};

/// The chip, whose operations are counted with the work of `device`.
pub(super) struct Counted<'a, P: Platform> {
    pub(super) chip: &'a dyn Chip,
    pub(super) device: &'a Device<P>,
}

impl<P: Platform> Counted<'_, P> {
    pub(super) fn read(&self, address: u64, page: &mut [u8]) -> Result<Health> {
        let bytes = page.len() as u64;
        self.device
            .counters()
            .add([(Counter::DataReads, 1), (Counter::DataBytesRead, bytes)]);
        checked(self.device, self.chip.read(address, page))
    }

    pub(super) fn program(&self, address: u64, page: &[u8]) -> Result<Health> {
        let bytes = page.len() as u64;
        self.device
            .counters()
            .add([(Counter::DataWrites, 1), (Counter::DataBytesWritten, bytes)]);
        self.changed(self.chip.program(address, page))
    }

    pub(super) fn erase(&self, address: u64) -> Result<Health> {
        self.device.counters().add([(Counter::DataErases, 1)]);
        self.changed(self.chip.erase(address))
    }

    pub(super) fn is_bad(&self, address: u64) -> Result<bool> {
        checked(self.device, self.chip.is_bad(address))
    }

    pub(super) fn mark_bad(&self, address: u64) -> Result {
        checked(self.device, self.chip.mark_bad(address))
    }

    fn changed(&self, outcome: Result<Health>) -> Result<Health> {
        let failed = outcome == Ok(Health::Failing);
        self.device
            .counters()
            .add([(Counter::DataErrors, failed.into())]);
        checked(self.device, outcome)
    }
}
