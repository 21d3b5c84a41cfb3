// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that records what a guest with one CPU does to its `/dev/pmem0`, instruction by
//! instruction. Its argument is `trace=FILE`, which gets one line for each event:
//!
//! | Line | Event |
//! |---|---|
//! | `store ADDRESS LENGTH VALUE`, `uncached ADDRESS LENGTH VALUE` | A cached or uncached store |
//! | `flush ADDRESS`, `fence` | A cache line flush, or a store fence |
//! | `mark` | The system call `getsid(INT_MAX)` |
//!
//! Numbers are hexadecimal, and addresses count from the start of the device.

#![deny(unsafe_op_in_unsafe_fn, clippy::undocumented_unsafe_blocks)]

mod api;
mod decode;

use api::*;
use decode::{decode, Instruction, Operand};
use std::ffi::{c_char, c_int, c_uint, CStr};
use std::fmt::Arguments;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::ptr;
use std::sync::Mutex;

/// Where `qemu/run` puts the first device. Only other devices lie above.
const DEVICE: u64 = 4 << 30;
/// Where a kernel without KASLR maps physical memory. It flushes only through that mapping.
const DIRECT_MAP: u64 = 0xffff_8880_0000_0000;
const PAGE: u64 = 4096;
const GETSID: u64 = 124;

static TRACE: Mutex<Option<BufWriter<File>>> = Mutex::new(None);

#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = 4;

fn record(event: Arguments<'_>) {
    if let Some(trace) = TRACE.lock().unwrap().as_mut() {
        writeln!(trace, "{event}").expect("the trace can be written");
    }
}

/// # Safety
///
/// Only QEMU may call this, with `count` C strings.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _: Opaque,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: the caller guarantees that `arguments` has `count` C strings.
    let argument = (count == 1).then(|| unsafe { CStr::from_ptr(*arguments) }.to_string_lossy());
    let Some(Ok(file)) = argument
        .as_deref()
        .and_then(|text| text.strip_prefix("trace="))
        .map(File::create)
    else {
        return -1;
    };
    *TRACE.lock().unwrap() = Some(BufWriter::new(file));
    // SAFETY: `id` is this plugin's, and the callbacks have the types that QEMU expects.
    unsafe {
        qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
        qemu_plugin_register_atexit_cb(id, on_exit, ptr::null_mut());
    }
    0
}

extern "C" fn on_exit(_: u64, _: Opaque) {
    TRACE.lock().unwrap().take();
}

/// # Safety
///
/// Only QEMU may call this, for a block that it is translating.
unsafe extern "C" fn on_translation(_: u64, block: Opaque) {
    // SAFETY: the block and its instructions are valid during the call. An operand is never freed.
    unsafe {
        for index in 0..qemu_plugin_tb_n_insns(block) {
            let (instruction, mut bytes, none) = (
                qemu_plugin_tb_get_insn(block, index),
                [0; 16],
                ptr::null_mut(),
            );
            let len = qemu_plugin_insn_data(instruction, bytes.as_mut_ptr(), bytes.len());
            let before = |callback, flags, data| {
                qemu_plugin_register_vcpu_insn_exec_cb(instruction, callback, flags, data)
            };
            let on_stores = |callback| {
                qemu_plugin_register_vcpu_mem_cb(instruction, callback, NO_REGISTERS, STORES, none)
            };
            match decode(&bytes[..len]) {
                Instruction::Flush(operand) => before(
                    on_flush,
                    READS_REGISTERS,
                    Box::into_raw(Box::new(operand)).cast(),
                ),
                Instruction::Fence => before(on_fence, NO_REGISTERS, none),
                Instruction::SystemCall => before(on_system_call, READS_REGISTERS, none),
                Instruction::UncachedStore => on_stores(on_store::<true>),
                Instruction::Other => on_stores(on_store::<false>),
            }
        }
    }
}

/// # Safety
///
/// The caller must be a callback that may read registers.
unsafe fn register(name: &str) -> u64 {
    // SAFETY: both arrays are ours until they are freed, and a general register has eight bytes.
    unsafe {
        let (all, value) = (qemu_plugin_get_registers(), g_byte_array_new());
        let registers = std::slice::from_raw_parts((*all).data, (*all).len as usize);
        let found = registers
            .iter()
            .find(|register| CStr::from_ptr(register.name).to_bytes() == name.as_bytes());
        assert_eq!(
            qemu_plugin_read_register(found.expect("the guest is x86-64").handle, value),
            8
        );
        let number = (*value).data.cast::<u64>().read_unaligned();
        g_byte_array_free(value, 1);
        g_array_free(all, 1);
        number
    }
}

/// # Safety
///
/// Only QEMU may call this, as [`on_translation`] has asked.
unsafe extern "C" fn on_flush(_: c_uint, operand: Opaque) {
    // SAFETY: `operand` points to the `Operand` that `on_translation` has boxed, and this callback
    // may read registers.
    let address = unsafe { (*operand.cast::<Operand>()).address(|name| register(name)) };
    if let Some(address) = address
        .checked_sub(DIRECT_MAP + DEVICE)
        .filter(|&address| address < 1 << 40)
    {
        record(format_args!("flush {address:x}"));
    }
}

extern "C" fn on_fence(_: c_uint, _: Opaque) {
    record(format_args!("fence"));
}

/// # Safety
///
/// Only QEMU may call this, as [`on_translation`] has asked.
unsafe extern "C" fn on_system_call(_: c_uint, _: Opaque) {
    // SAFETY: the callback may read registers.
    if unsafe { register("rax") == GETSID && register("rdi") == i32::MAX as u64 } {
        record(format_args!("mark"));
    }
}

/// # Safety
///
/// Only QEMU may call this, for a store that the guest has just made.
unsafe extern "C" fn on_store<const UNCACHED: bool>(
    _: c_uint,
    access: u32,
    address: u64,
    _: Opaque,
) {
    // SAFETY: the access is the current one, so its pages are in the TLB.
    let on_device = |address| unsafe {
        let hardware = qemu_plugin_get_hwaddr(access, address);
        qemu_plugin_hwaddr_phys_addr(hardware)
            .checked_sub(DEVICE)
            .filter(|_| !qemu_plugin_hwaddr_is_io(hardware))
    };
    let Some(first) = on_device(address) else {
        return;
    };
    let mut bytes = [0; 16];
    // SAFETY: the access is the current one. Its value has as many initialized bytes as the access
    // is wide, which is at most 16.
    let len = unsafe {
        let (len, value) = (
            1 << qemu_plugin_mem_size_shift(access),
            qemu_plugin_mem_get_value(access),
        );
        bytes
            .as_mut_ptr()
            .copy_from_nonoverlapping(value.words.as_ptr().cast(), len);
        len as u64
    };
    let (kind, value, in_page) = (
        if UNCACHED { "uncached" } else { "store" },
        u128::from_le_bytes(bytes),
        len.min(PAGE - address % PAGE),
    );
    record(format_args!("{kind} {first:x} {in_page:x} {value:x}"));
    if let Some(second) = (in_page < len)
        .then(|| on_device(address + in_page))
        .flatten()
    {
        record(format_args!(
            "{kind} {second:x} {:x} {:x}",
            len - in_page,
            value >> (8 * in_page)
        ));
    }
}
