// SPDX-License-Identifier: GPL-2.0

//! Recognizing the x86-64 instructions that matter to persistence.

#![forbid(unsafe_code)]

const REGISTERS: [&str; 16] = [
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15",
];

/// The address of an operand in memory.
pub struct Operand {
    base: Option<usize>,
    /// The index register, and the number of bits by which its value is shifted left.
    index: Option<(usize, u8)>,
    displacement: i64,
}

pub enum Instruction {
    /// `movnti`.
    UncachedStore,
    /// `clwb`, `clflushopt` or `clflush`.
    Flush(Operand),
    /// `sfence`.
    Fence,
    SystemCall,
    Other,
}

impl Operand {
    /// Decodes a ModR/M byte and the bytes after it. Returns `None` if the operand is a register,
    /// or is relative to the instruction pointer.
    fn decode(rex: u8, modrm: u8, rest: &[u8]) -> Option<Self> {
        let (mode, extended) = (modrm >> 6, |number: u8, bit: u8| {
            usize::from(number & 7 | (rex >> bit & 1) << 3)
        });
        let (base, index, rest) = match (mode, modrm & 7, rest) {
            (3, ..) | (0, 5, _) => return None,
            (_, 4, [sib, rest @ ..]) => {
                let index =
                    Some((extended(sib >> 3, 1), sib >> 6)).filter(|&(index, _)| index != 4);
                (
                    (mode != 0 || sib & 7 != 5).then(|| extended(*sib, 0)),
                    index,
                    rest,
                )
            }
            _ => (Some(extended(modrm, 0)), None, rest),
        };
        let displacement = match *rest {
            [byte] => i8::from_le_bytes([byte]).into(),
            [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
            _ => 0,
        };
        Some(Self {
            base,
            index,
            displacement,
        })
    }

    pub fn address(&self, read: impl Fn(&str) -> u64) -> u64 {
        let base = self.base.map_or(0, |base| read(REGISTERS[base]));
        let index = self
            .index
            .map_or(0, |(index, shift)| read(REGISTERS[index]) << shift);
        base.wrapping_add(index)
            .wrapping_add_signed(self.displacement)
    }
}

pub fn decode(bytes: &[u8]) -> Instruction {
    let prefixes = bytes
        .iter()
        .take_while(|byte| matches!(byte, 0x66 | 0x3e))
        .count();
    let (rex, rest) = match &bytes[prefixes..] {
        [rex @ 0x40..=0x4f, rest @ ..] => (*rex, rest),
        rest => (0, rest),
    };
    match *rest {
        [0x0f, 0xc3, ..] => Instruction::UncachedStore,
        [0x0f, 0x05] => Instruction::SystemCall,
        [0x0f, 0xae, 0xf8] => Instruction::Fence,
        [0x0f, 0xae, modrm, ref rest @ ..]
            if modrm >> 3 & 7 == 7 || (modrm >> 3 & 7 == 6 && bytes[0] == 0x66) =>
        {
            Operand::decode(rex, modrm, rest).map_or(Instruction::Other, Instruction::Flush)
        }
        _ => Instruction::Other,
    }
}
