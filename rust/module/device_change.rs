// SPDX-License-Identifier: GPL-2.0

//! Adding, replacing and removing the data device of a mounted filesystem.
//!
//! Each step runs with write access, in the turn of an administrator's change.

#![forbid(unsafe_code)]

use crate::administration::{administer, call_exclusively};
use crate::convert::number;
use crate::data_device::Device;
use crate::exclusive::{exclusively, try_exclusively};
use crate::platform::Kernel;
use crate::user::{copy_in, copy_out, copy_path};
use crate::wake::wake;
use crate::{call, errors, Engine, File, SuperBlock};
use core::sync::atomic::Ordering::Relaxed;
use engine::ioctl::DeviceRequest;
use engine::FormerDataDevice;
use vfs::prelude::*;
use vfs::DeviceId;

/// Handles [`engine::ioctl::CHANGE_DEVICE`].
#[inline(never)]
pub(crate) fn request(file: &File, argument: UserPtr) -> Result {
    // The user's memory is not touched during the turn, because a fault can wait for a freeze.
    let mut request: DeviceRequest = copy_in(argument)?;
    let path = match request.action {
        DeviceRequest::ADD | DeviceRequest::REPLACE => Some(copy_path(request.path)?),
        _ => None,
    };
    administer(file, |sb| {
        act(sb, &mut request, path.as_deref().unwrap_or_default())
    })?;
    copy_out(argument, &request)
}

/// Does what `request` asks for, with the device at `path`, and fills in its results.
fn act(sb: &SuperBlock, request: &mut DeviceRequest, path: &CStr) -> Result {
    let has_device = sb.data().engine().data_space().is_some();
    let is_unattended = &sb.data().administration.is_unattended;
    let outcome = match request.action {
        DeviceRequest::ADD if has_device => Err(EEXIST),
        DeviceRequest::ADD => add(sb, path),
        DeviceRequest::REPLACE | DeviceRequest::REMOVE if !has_device => Err(EOPNOTSUPP),
        DeviceRequest::REPLACE => begin_replacement(sb, path),
        DeviceRequest::REMOVE => call(sb, Engine::begin_removal),
        // The background work can have completed the change.
        DeviceRequest::STEP | DeviceRequest::DETACH | DeviceRequest::CANCEL
            if sb.data().engine().device_change().is_none() =>
        {
            Ok(())
        }
        DeviceRequest::STEP => step(sb, true),
        DeviceRequest::DETACH => Ok(()),
        DeviceRequest::CANCEL => call(sb, Engine::cancel_device_change).map(erase_labels),
        _ => return Err(EINVAL),
    };
    sb.release_unused_devices();
    outcome?;
    is_unattended.store(request.action == DeviceRequest::DETACH, Relaxed);
    sb.start_background();
    request.finished = sb.data().engine().device_change().is_none().into();
    request.left = call(sb, Engine::left_to_change)?;
    Ok(())
}

/// Does a step of a change that no program is driving. Returns whether there may be more.
#[inline(never)]
pub(crate) fn background_step(sb: &SuperBlock) -> bool {
    let administration = &sb.data().administration;
    if !administration.is_unattended.load(Relaxed) {
        return false;
    }
    let _turn = administration.turn.lock();
    let is_due = || {
        administration.is_unattended.load(Relaxed) && sb.data().engine().device_change().is_some()
    };
    let outcome = if is_due() { step(sb, false) } else { Ok(()) };
    sb.release_unused_devices();
    if let Err(error) = outcome {
        sb.log_always(format_args!(
            "the change of the data device has stopped: {error:?}; \"grainfs status\" says more"
        ));
    }
    let goes_on = outcome.is_ok() && is_due();
    administration.is_unattended.store(goes_on, Relaxed);
    goes_on
}

/// Opens the device at `path`, which must not be the data device already.
fn open(sb: &SuperBlock, path: &CStr) -> Result<Device> {
    let id = DeviceId::at(path);
    match sb.data().with_data_device(|device| Some(device.id()) == id) {
        Some(true) => Err(EBUSY),
        _ => Device::open(path, |path| sb.open_device(path)),
    }
}

/// Logs why the device at `path` has been refused.
fn refuse(sb: &SuperBlock, path: &CStr, error: engine::Error) -> Error {
    sb.log_error(format_args!("{}: {error}", path.to_bytes().escape_ascii()));
    errors::fail(sb, error)
}

#[inline(never)]
fn add(sb: &SuperBlock, path: &CStr) -> Result {
    let device = open(sb, path)?;
    let labelled = sb.data().engine().label_data_device(device);
    let mut new = Some(labelled.map_err(|error| refuse(sb, path, error))?);
    call_exclusively(sb, &mut |engine| {
        new.take().map_or(Ok(()), |new| engine.add_data_device(new))
    })?;
    note_mapped_files(sb).inspect_err(|_| {
        sb.log_always(format_args!(
            "the data device has been added, and is used from the next mount on"
        ));
    })?;
    let engine = sb.data().engine();
    engine
        .start_mover()
        .map_err(|error| errors::fail(sb, error))?;
    wake(sb, &engine);
    sb.log_notice(format_args!(
        "{} is now the data device",
        path.to_bytes().escape_ascii()
    ));
    Ok(())
}

/// Tells the engine of each file whose blocks may be mapped or pinned, so that they stay where they
/// are. The device has been added by now, so only the death of the task makes this give up.
fn note_mapped_files(sb: &SuperBlock) -> Result {
    loop {
        let noted =
            sb.for_each_mapped_inode(|inode| call(sb, |engine| engine.note_mapped(number(inode))));
        match noted {
            Ok(()) if !sb.is_evicting_mapped_inodes() => return Ok(()),
            Err(error) if error != ENOMEM => return Err(error),
            _ if vfs::library::fatal_signal_pending() => return Err(EINTR),
            _ => vfs::library::sleep(10),
        }
    }
}

#[inline(never)]
fn begin_replacement(sb: &SuperBlock, path: &CStr) -> Result {
    let id = DeviceId::at(path);
    let is_it = |device: &Device| Some(device.id()) == id;
    if sb.data().engine().store().is_copying_to(is_it) {
        return Ok(());
    }
    let device = open(sb, path)?;
    let begun = sb.data().engine().begin_replacement(device);
    begun.map_err(|error| refuse(sb, path, error))
}

/// Does a step of the change, and completes it if that was the last. Only a caller that `may_wait`
/// tries more than once to have the engine to itself: a freeze waits for the background work, and
/// a running call can be waiting for that freeze.
#[inline(never)]
fn step(sb: &SuperBlock, may_wait: bool) -> Result {
    if !call(sb, Engine::device_change_step)? {
        return Ok(());
    }
    let complete = &mut |engine: &mut Engine| engine.complete_device_change();
    let outcome = match may_wait {
        true => Some(exclusively(sb.data(), complete)?),
        false => try_exclusively(sb.data(), complete),
    };
    match outcome {
        None | Some(Err(engine::Error::Busy)) => {}
        Some(Err(error)) => return Err(errors::fail(sb, error)),
        Some(Ok(former)) => {
            erase_labels(former);
            sb.log_notice(format_args!("the change of the data device is complete"));
        }
    }
    Ok(())
}

fn erase_labels(former: Option<FormerDataDevice<Kernel>>) {
    // The device may be going because it has failed, and a mount refuses it in any case.
    _ = former.map(FormerDataDevice::erase_labels);
}
