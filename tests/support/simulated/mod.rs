// SPDX-License-Identifier: GPL-2.0

//! Persistent memory in DRAM, which sees every store, flush and fence.
//!
//! While it records, it keeps what is durable apart from what is in flight.

mod bytes;
mod chip;
mod disk;
mod moment;
pub mod platform;
pub mod sites;

pub use bytes::Bytes;
pub use chip::{Nand, Weakness};
pub use disk::DataDevice;
pub use moment::{Effort, Memory, Moment};

use crate::simulated::platform::cpu;
use grainfs_engine::platform::Medium;
use grainfs_engine::{Error, Result};
use parking_lot::{Mutex, MutexGuard};
use std::ops::Range;
use std::sync::Arc;

struct Recording {
    now: Moment,
    fences: Vec<Moment>,
}

/// What has been asked of a medium.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u64,
    pub bytes_read: u64,
    pub bytes_stored: u64,
    pub fences: u64,
}

struct State {
    bytes: Bytes,
    memory: Memory,
    /// How many more fences succeed, if not all do.
    good_fences: Option<u64>,
    recording: Option<Recording>,
    reads: Option<Vec<(u64, usize)>>,
    traffic: Traffic,
    poisoned: Range<u64>,
    unwritable: Range<u64>,
    after_disk_read: Option<Box<dyn FnOnce() + Send>>,
}

/// A simulated medium. Its clones are the same medium.
#[derive(Clone)]
pub struct Simulated {
    state: Arc<Mutex<State>>,
    before_access: Option<fn()>,
}

impl Simulated {
    /// A medium of `size` bytes, none of which is zero, so that stale bytes show.
    pub fn new(size: u64) -> Self {
        Self::holding(Bytes::filled(size, 0xa5))
    }

    pub fn holding(bytes: Bytes) -> Self {
        let state = State {
            bytes,
            memory: Memory::CacheLines,
            good_fences: None,
            recording: None,
            reads: None,
            traffic: Traffic::default(),
            poisoned: 0..0,
            unwritable: 0..0,
            after_disk_read: None,
        };
        Self {
            state: Arc::new(Mutex::new(state)),
            before_access: None,
        }
    }

    /// The medium after only the kernel has crashed at `moment`: every store is visible, and those
    /// in flight still are. It records.
    pub fn restarted(moment: &Moment) -> Self {
        let this = Self::holding(moment.visible()).of_kind(moment.memory());
        this.state.lock().recording = Some(Recording {
            now: moment.without_flushes(),
            fences: Vec::new(),
        });
        this
    }

    /// Returns this medium, which is now of the kind `memory`.
    pub fn of_kind(self, memory: Memory) -> Self {
        self.state.lock().memory = memory;
        self
    }

    /// Lets `count` more fences succeed, and makes the others fail.
    pub fn fail_fences_after(&self, count: u64) {
        self.state.lock().good_fences = Some(count);
    }

    /// Returns this medium, which now calls `hook` before each access.
    pub fn with_hook(self, hook: fn()) -> Self {
        Self {
            before_access: Some(hook),
            ..self
        }
    }

    pub fn bytes(&self) -> Bytes {
        self.state.lock().bytes.clone()
    }

    /// Makes every access to `range`, and to nothing else, fail.
    pub fn poison(&self, range: Range<u64>) {
        self.state.lock().poisoned = range;
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.state.lock().traffic)
    }

    /// The address and the size of each read that `action` makes.
    pub fn reads_of(&self, action: impl FnOnce()) -> Vec<(u64, usize)> {
        self.state.lock().reads = Some(Vec::new());
        action();
        self.state.lock().reads.take().unwrap_or_default()
    }

    /// Starts recording, with all that was stored so far durable.
    pub fn record(&self) {
        let mut state = self.state.lock();
        state.recording = Some(Recording {
            now: Moment::new(state.bytes.clone(), state.memory),
            fences: Vec::new(),
        });
    }

    /// The moments just before each fence since the last call, and the present one.
    pub fn take_moments(&self) -> (Vec<Moment>, Moment) {
        let mut state = self.state.lock();
        let recording = state.recording.as_mut().expect("the medium is recording");
        (std::mem::take(&mut recording.fences), recording.now.clone())
    }

    fn access(&self, address: u64, len: usize) -> Result<MutexGuard<'_, State>> {
        self.before_access.inspect(|hook| hook());
        let state = self.state.lock();
        let end = address
            .checked_add(len as u64)
            .filter(|&end| end <= state.bytes.size())
            .ok_or(Error::Io)?;
        let poisoned = address.max(state.poisoned.start) < end.min(state.poisoned.end);
        (!poisoned).then_some(state).ok_or(Error::Io)
    }
}

impl Medium for Simulated {
    fn size(&self) -> u64 {
        self.state.lock().bytes.size()
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn is_sound(&self, address: u64, len: usize) -> bool {
        let Range { start, end } = self.state.lock().poisoned;
        address.max(start) >= (address + len as u64).min(end)
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        let mut state = self.access(address, buffer.len())?;
        state.traffic.reads += 1;
        state.traffic.bytes_read += buffer.len() as u64;
        if let Some(reads) = state.reads.as_mut().filter(|_| !buffer.is_empty()) {
            reads.push((address, buffer.len()));
        }
        state.bytes.read(address, buffer);
        Ok(())
    }

    fn store(&self, address: u64, bytes: &[u8]) -> Result {
        let mut state = self.access(address, bytes.len())?;
        state.traffic.bytes_stored += bytes.len() as u64;
        state.bytes.write(address, bytes);
        if let Some(recording) = &mut state.recording {
            recording.now.store(address, bytes);
        }
        Ok(())
    }

    #[track_caller]
    fn flush(&self, address: u64, len: usize) -> Result {
        if let Some(recording) = &mut self.access(address, len)?.recording {
            if sites::is_issued() {
                recording.now.flush(address, len, cpu());
            }
        }
        Ok(())
    }

    #[track_caller]
    fn hand_over(&self) -> Result {
        if let Some(recording) = &mut self.access(0, 0)?.recording {
            if sites::is_issued() {
                recording.now.hand_over(cpu());
            }
        }
        Ok(())
    }

    fn has_costly_fences(&self) -> bool {
        self.state.lock().memory == Memory::HostFile
    }

    #[track_caller]
    fn fence(&self) -> Result {
        let mut state = self.access(0, 0)?;
        state.traffic.fences += 1;
        if let Some(good) = &mut state.good_fences {
            *good = good.checked_sub(1).ok_or(Error::Io)?;
        }
        if let Some(recording) = &mut state.recording {
            recording.fences.push(recording.now.clone());
            if sites::is_issued() {
                recording.now.fence(cpu());
            }
        }
        Ok(())
    }
}
