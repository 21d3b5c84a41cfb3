// SPDX-License-Identifier: GPL-2.0

//! A device that is to become the data device, and whose failures harm no file.

use crate::format::DataGeometry;
use crate::platform::Platform;
use crate::{Error, Mismatch, Refusal, Result};

/// A device that has been labelled to become the data device.
pub struct NewDataDevice<P: Platform> {
    pub(super) device: P::DataDevice,
    pub(super) geometry: DataGeometry,
    pub(super) serial: u32,
}

/// The error for a failure of the new device.
pub(crate) const REPLACEMENT_FAILED: Error = Error::Refused(Refusal::DataDevice(Mismatch::Failing));

/// Turns a failure of the new device into [`REPLACEMENT_FAILED`].
pub(super) fn on_replacement<T>(outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| match error {
        Error::NoMemory | Error::Interrupted => error,
        _ => REPLACEMENT_FAILED,
    })
}
