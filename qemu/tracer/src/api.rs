// SPDX-License-Identifier: GPL-2.0

//! The part of QEMU's plugin interface, version 4, that the tracer uses. QEMU and its GLib define
//! these.

use std::ffi::{c_char, c_int, c_uint, c_void};

pub type Opaque = *mut c_void;
pub type OnTranslation = unsafe extern "C" fn(id: u64, block: Opaque);
pub type OnExecution = unsafe extern "C" fn(cpu: c_uint, data: Opaque);
pub type OnAccess = unsafe extern "C" fn(cpu: c_uint, access: u32, address: u64, data: Opaque);
pub type OnExit = unsafe extern "C" fn(id: u64, data: Opaque);

pub const NO_REGISTERS: c_int = 0;
pub const READS_REGISTERS: c_int = 1;
pub const STORES: c_int = 2;

/// A `GArray` or a `GByteArray`.
#[repr(C)]
pub struct Array<T> {
    pub data: *mut T,
    pub len: c_uint,
}

#[repr(C)]
pub struct Register {
    pub handle: Opaque,
    pub name: *const c_char,
    feature: *const c_char,
}

#[repr(C)]
pub struct Value {
    kind: c_int,
    /// Only as many bytes as the access has are initialized.
    pub words: std::mem::MaybeUninit<[u64; 2]>,
}

extern "C" {
    pub fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: OnTranslation);
    pub fn qemu_plugin_register_atexit_cb(id: u64, callback: OnExit, data: Opaque);
    pub fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    pub fn qemu_plugin_insn_data(instruction: Opaque, to: *mut u8, len: usize) -> usize;
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Opaque,
        callback: OnExecution,
        flags: c_int,
        data: Opaque,
    );
    pub fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Opaque,
        callback: OnAccess,
        flags: c_int,
        kinds: c_int,
        data: Opaque,
    );
    pub fn qemu_plugin_get_hwaddr(access: u32, address: u64) -> Opaque;
    pub fn qemu_plugin_hwaddr_is_io(hardware: Opaque) -> bool;
    pub fn qemu_plugin_hwaddr_phys_addr(hardware: Opaque) -> u64;
    pub fn qemu_plugin_mem_size_shift(access: u32) -> c_uint;
    pub fn qemu_plugin_mem_get_value(access: u32) -> Value;
    pub fn qemu_plugin_get_registers() -> *mut Array<Register>;
    pub fn qemu_plugin_read_register(handle: Opaque, to: *mut Array<u8>) -> c_int;
    pub fn g_array_free(array: *mut Array<Register>, with_data: c_int) -> *mut c_char;
    pub fn g_byte_array_new() -> *mut Array<u8>;
    pub fn g_byte_array_free(array: *mut Array<u8>, with_data: c_int) -> *mut u8;
}
