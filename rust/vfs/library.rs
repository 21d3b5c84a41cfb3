// SPDX-License-Identifier: GPL-2.0

//! Small services of the kernel that the kernel crate does not wrap.

use crate::bindings;

/// Continues the CRC-32C `state` over `bytes`, with no inversion before or after.
#[inline]
pub fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    // SAFETY: the pointer and the length are those of a slice.
    unsafe { bindings::crc32c(state, bytes.as_ptr().cast(), bytes.len()) }
}

/// SipHash-2-4 of `bytes` under `key`.
#[inline]
pub fn siphash(key: &[u64; 2], bytes: &[u8]) -> u64 {
    // SAFETY: the pointer and the length are those of a slice, and a `siphash_key_t` is two words.
    unsafe { bindings::helper_siphash(bytes.as_ptr().cast(), bytes.len(), key.as_ptr()) }
}

/// Lets other tasks run, if any is waiting.
#[inline]
pub fn cond_resched() {
    // SAFETY: `cond_resched` only requires that the caller may sleep, as taking a mutex does.
    unsafe { bindings::helper_cond_resched() }
}

/// Runs `action` such that memory reclaim for its allocations does not enter a filesystem.
pub fn without_fs_reclaim<T>(action: impl FnOnce() -> T) -> T {
    // SAFETY: `memalloc_nofs_save` only changes the flags of the current task.
    let flags = unsafe { bindings::helper_memalloc_nofs_save() };
    let result = action();
    // SAFETY: `flags` come from `memalloc_nofs_save` in the same task.
    unsafe { bindings::helper_memalloc_nofs_restore(flags) };
    result
}

/// Whether the current task is being killed.
pub fn fatal_signal_pending() -> bool {
    // SAFETY: the function only reads the state of the current task.
    unsafe { bindings::helper_fatal_signal_pending() }
}

/// Fails unless the current task has `CAP_SYS_ADMIN`.
pub fn require_admin() -> kernel::error::Result {
    // SAFETY: `capable` only reads the credentials of the current task.
    let capable = unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as i32) };
    capable.then_some(()).ok_or(kernel::error::code::EPERM)
}

/// Whether the current task has `CAP_SYS_RESOURCE`. A security module does not log a refusal.
pub fn may_exceed_resources() -> bool {
    // SAFETY: the function only reads the credentials of the current task, and the namespace is
    // static.
    unsafe {
        bindings::ns_capable_noaudit(
            &raw mut bindings::init_user_ns,
            bindings::CAP_SYS_RESOURCE as i32,
        )
    }
}

/// Whether the current task accesses files as root.
pub fn is_root() -> bool {
    // SAFETY: the function only reads the credentials of the current task.
    unsafe { bindings::helper_is_fsuid_root() }
}

/// The seconds since 1970.
pub fn real_seconds() -> i64 {
    // SAFETY: the function only reads the clock.
    unsafe { bindings::ktime_get_real_seconds() }
}

/// Sleeps for at least so many `milliseconds`.
pub fn sleep(milliseconds: u32) {
    // SAFETY: `msleep` only requires that the caller may sleep, as taking a mutex does.
    unsafe { bindings::msleep(milliseconds) }
}
