// SPDX-License-Identifier: GPL-2.0

//! Little-endian integers of widths that `zerocopy` lacks.

use zerocopy_derive::*;

/// An unsigned integer of `N` bytes, at most 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(transparent)]
pub(super) struct Packed<const N: usize>([u8; N]);

impl<const N: usize> Packed<N> {
    pub(super) const ZERO: Self = Self([0; N]);

    pub(super) fn new(value: u64) -> Self {
        let mut bytes = [0; N];
        copy_prefix(&mut bytes, &value.to_le_bytes());
        Self(bytes)
    }

    pub(super) fn get(self) -> u64 {
        read_integer(&self.0, N)
    }
}

/// The integer in the first `width` of `bytes`. Missing bytes count as zero.
#[inline(always)]
pub(super) fn read_integer(bytes: &[u8], width: usize) -> u64 {
    let mut wide = [0; 8];
    // Where `width` is a constant, the first arm compiles to a copy of fixed size.
    match bytes.get(..width) {
        Some(whole) => copy_prefix(&mut wide, whole),
        None => {
            return bytes
                .iter()
                .rev()
                .fold(0, |value, &byte| value << 8 | u64::from(byte))
        }
    }
    u64::from_le_bytes(wide)
}

/// Copies as much of `from` as fits to the start of `to`.
#[inline(always)]
pub(super) fn copy_prefix(to: &mut [u8], from: &[u8]) {
    let len = to.len().min(from.len());
    to.split_at_mut(len).0.copy_from_slice(from.split_at(len).0);
}
