// SPDX-License-Identifier: GPL-2.0

//! The kernel crate's bindings, with those that `bindgen_parameters` adds.
//!
//! A struct that the kernel crate leaves opaque is defined again here. The two Rust types stand for
//! one C type, so pointers to them may be cast.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub use kernel::bindings::*;

include!(env!("VFS_BINDINGS"));
