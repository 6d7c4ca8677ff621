//! Programming errors, imitated by changing one instruction of a function.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};

const NOP: u8 = 0x90;

/// A kind of change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patch {
    /// Flips any bit.
    Bit,
    /// Deletes an early store to a local variable.
    Initialization,
    DeleteInstruction,
    DestinationRegister,
    SourceRegister,
    DeleteBranch,
    /// Flips a bit in how a memory operand is addressed.
    Pointer,
    /// Turns `<` into `<=`, and so on.
    OffByOne,
    /// Changes where an argument of a call comes from.
    Interface,
}

/// An instruction with its bytes.
struct Site<'a> {
    instruction: Instruction,
    bytes: &'a [u8],
    /// Where its ModR/M byte is, if it is a plain one that has one.
    operands_at: Option<usize>,
}

fn sites(function: &[u8]) -> Vec<Site<'_>> {
    let instructions = Decoder::new(64, function, DecoderOptions::NONE).into_iter();
    let site = |instruction: Instruction| {
        let bytes = &function[instruction.ip() as usize..][..instruction.len()];
        let opcode = usize::from(bytes[0] & 0xf0 == 0x40);
        // The arithmetic operations, test, xchg, mov and lea.
        let has_operands = matches!(bytes.get(opcode), Some(code) if (*code < 0x40 && code & 4 == 0)
            || (0x84..=0x8b).contains(code) || *code == 0x8d);
        Site { instruction, bytes, operands_at: has_operands.then_some(opcode + 1) }
    };
    let is_code = |it: &Instruction| !matches!(it.mnemonic(), Mnemonic::Nop | Mnemonic::Int3);
    instructions.take_while(|it| !it.is_invalid()).filter(is_code).map(site).collect()
}

impl Site<'_> {
    fn deleted(&self) -> Vec<u8> {
        vec![NOP; self.bytes.len()]
    }

    fn flipped(&self, at: usize, mask: u8) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        bytes[at] ^= mask;
        bytes
    }

    /// With another register as operand 0 or 1.
    fn with_other_register(&self, operand: u32, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        let at =
            self.operands_at.filter(|_| self.instruction.op_kind(operand) == OpKind::Register)?;
        let opcode = self.bytes[at - 1];
        let reg_is_first = opcode & 2 != 0 || opcode == 0x8d;
        Some(self.flipped(at, rng.u8(1..8) << if reg_is_first == (operand == 0) { 3 } else { 0 }))
    }

    fn has_pointer(&self) -> bool {
        let base = self.instruction.memory_base();
        ![Register::None, Register::RSP, Register::RBP, Register::RIP].contains(&base)
    }
}

impl Patch {
    /// The offset and the new bytes of a change to `function`, if that has a place for one.
    pub fn of(self, function: &[u8], rng: &mut fastrand::Rng) -> Option<(u64, Vec<u8>)> {
        let sites = sites(function);
        let change = |index| {
            Some((sites[index as usize].instruction.ip(), self.at(&sites, index as usize, rng)?))
        };
        let changes: Vec<_> = (0..sites.len() as u64).filter_map(change).collect();
        rng.choice(changes)
    }

    fn at(self, sites: &[Site], index: usize, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        let site @ Site { instruction, bytes, operands_at } = &sites[index];
        let is_move = instruction.mnemonic() == Mnemonic::Mov;
        match self {
            Self::Bit => Some(site.flipped(rng.usize(..bytes.len()), 1 << rng.u8(..8))),
            Self::Initialization => {
                let is_local = [Register::RSP, Register::RBP].contains(&instruction.memory_base());
                let is_store = is_move && instruction.op0_kind() == OpKind::Memory;
                (index < 24 && is_local && is_store).then(|| site.deleted())
            }
            Self::DeleteInstruction => Some(site.deleted()),
            Self::DestinationRegister => site.with_other_register(0, rng),
            Self::SourceRegister => site.with_other_register(1, rng),
            Self::DeleteBranch => (instruction.flow_control() == FlowControl::ConditionalBranch)
                .then(|| site.deleted()),
            Self::Pointer => operands_at.filter(|_| site.has_pointer()).map(|at| {
                let has_index_byte = bytes[at] & 7 == 4;
                site.flipped(at + usize::from(has_index_byte), 1 << rng.u8(..3))
            }),
            Self::OffByOne => {
                let at = usize::from(bytes[0] == 0x0f);
                let is_jump = instruction.is_jcc_short_or_near() && bytes[at] >= 0x70;
                match bytes.get(at).filter(|_| is_jump)? & 0x0f {
                    2 | 3 | 6 | 7 => Some(site.flipped(at, 4)),
                    12..=15 => Some(site.flipped(at, 2)),
                    _ => None,
                }
            }
            Self::Interface => {
                let arguments = [Register::RDI, Register::RSI, Register::RDX, Register::RCX];
                let is_argument =
                    is_move && arguments.contains(&instruction.op0_register().full_register());
                let mut next = sites[index..].iter().take(5);
                let is_before_call = next.any(|it| it.instruction.mnemonic() == Mnemonic::Call);
                site.with_other_register(1, rng).filter(|_| is_argument && is_before_call)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `mov [rbp-8], rax; cmp rax, rbx; jl +0; mov rdi, [rbx]; mov rsi, rax; call +0`
    const FUNCTION: &[u8] =
        b"\x48\x89\x45\xf8\x48\x39\xd8\x7c\x00\x48\x8b\x3b\x48\x89\xc6\xe8\0\0\0\0";

    #[test]
    fn each_finds_its_place() {
        let rng = &mut fastrand::Rng::with_seed(1);
        assert_eq!(Patch::Initialization.of(FUNCTION, rng), Some((0, vec![NOP; 4])));
        assert_eq!(Patch::DeleteBranch.of(FUNCTION, rng), Some((7, vec![NOP; 2])));
        assert_eq!(Patch::OffByOne.of(FUNCTION, rng), Some((7, vec![0x7e, 0])));
        assert_eq!(Patch::Pointer.of(FUNCTION, rng).unwrap().0, 9);
        let (at, bytes) = Patch::Interface.of(FUNCTION, rng).unwrap();
        let changed = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
        assert_eq!((at, changed.op0_register()), (12, Register::RSI));
        assert_ne!(changed.op1_register(), Register::RAX);
        assert_eq!(Patch::DeleteBranch.of(&FUNCTION[..7], rng), None);
    }
}
