//! Encodes the loop over the items, in the System V convention.

use std::mem::offset_of;

use iced_x86::Code::{self, *};
use iced_x86::Register::{
    self, AL, EAX, R8, R9, R9D, R10, R10D, R11, RAX, RBP, RBX, RCX, RDI, RDX, RIP, RSI, XMM0, YMM0,
};
use iced_x86::{Encoder, IcedError, Instruction as X86, MemoryOperand};

use super::LANES;
use super::registers::{Home, Registers, Spill};
use super::select::{Instruction, Operation, Value};
use crate::kernel::compiled::Spilled;
use crate::kernel::compiled::listing::{At, Callback, Listing};
use crate::lanes::{Item, WIDTH};

// The entry's parameters, in order. The item, mask and score move on with the loop.
const ADDRESSES: Register = RDI;
const ITEM: Register = RSI;
const COUNT: Register = RDX;
const MASK: Register = RCX;
const SCORE: Register = R8;
const GIVEN_FRAME: Register = R9;

const FRAME: Register = RBX;
/// How many lanes the earlier items have.
const LANES_DONE: Register = RBP;
/// Each with its lower 32 bits.
const START: (Register, Register) = (R9, R9D);
const OUTER: (Register, Register) = (R10, R10D);
/// A callee may change these. With the return address and the two that it may not, they keep the stack aligned.
const CALLER_SAVED: [Register; 7] = [ADDRESSES, ITEM, COUNT, MASK, SCORE, START.0, OUTER.0];

const VECTOR_BYTES: usize = size_of::<Spilled>();

type Emitted<T = ()> = Result<T, IcedError>;

struct Emitter<'a> {
    listing: &'a Listing,
    encoder: Encoder,
    /// Bytes so far.
    length: usize,
    registers: Registers,
}

/// The code, which must be aligned to a vector, and how many vectors of working memory it needs.
pub(super) fn function(listing: &Listing, instructions: &[Instruction]) -> Emitted<(Vec<u8>, usize)> {
    let registers = Registers::new(instructions);
    let mut e = Emitter { listing, encoder: Encoder::new(64), length: 0, registers };
    e.pool(instructions)?;
    e.put(X86::with1(Push_r64, FRAME))?;
    e.put(X86::with1(Push_r64, LANES_DONE))?;
    e.put(X86::with2(Mov_r64_rm64, FRAME, GIVEN_FRAME))?;
    e.put(X86::with2(Xor_r64_rm64, LANES_DONE, LANES_DONE))?;

    let top = e.length;
    e.put(X86::with2(Mov_r32_rm32, OUTER.1, after(ITEM, offset_of!(Item, outer))))?;
    e.put(X86::with2(Mov_r32_rm32, START.1, after(ITEM, offset_of!(Item, start))))?;
    for (result, instruction) in instructions.iter().enumerate() {
        e.instruction(result, instruction)?;
        e.registers.release(&instruction.operands);
    }
    let scores = listing.scores.len() * size_of::<[f64; WIDTH]>();
    for (register, step) in
        [(ITEM, size_of::<Item>()), (MASK, size_of::<u16>()), (SCORE, scores), (LANES_DONE, WIDTH)]
    {
        e.put(X86::with2(Add_rm64_imm32, register, step as i32))?;
    }
    e.put(X86::with3(Imul_r64_rm64_imm32, RAX, COUNT, WIDTH as i32))?;
    e.put(X86::with2(Cmp_r64_rm64, LANES_DONE, RAX))?;
    e.put(X86::with_branch(Jb_rel32_64, top as u64))?;

    e.put(X86::with1(Pop_r64, LANES_DONE))?;
    e.put(X86::with1(Pop_r64, FRAME))?;
    e.put(Ok(X86::with(VEX_Vzeroupper)))?;
    e.put(Ok(X86::with(Retnq)))?;
    Ok((e.encoder.take_buffer(), e.registers.slots))
}

fn after(base: Register, bytes: usize) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, bytes as i64)
}

fn indexed(base: Register, index: Register, scale: usize, bytes: usize) -> MemoryOperand {
    MemoryOperand::with_base_index_scale_displ_size(base, index, scale as u32, bytes as i64, 1)
}

fn address(home: Home) -> MemoryOperand {
    match home {
        Home::Pool(offset) => after(RIP, offset),
        Home::Slot(slot) => after(FRAME, slot * VECTOR_BYTES),
    }
}

fn vector(register: usize) -> Register {
    YMM0 + register as u32
}

fn lower_half(vector: Register) -> Register {
    XMM0 + (vector as u32 - YMM0 as u32)
}

impl Emitter<'_> {
    fn put(&mut self, instruction: Emitted<X86>) -> Emitted {
        self.length += self.encoder.encode(&instruction?, self.length as u64)?;
        Ok(())
    }

    /// The constants come first, where their places are known, and the code jumps over them.
    fn pool(&mut self, instructions: &[Instruction]) -> Emitted {
        let mut lanes = Vec::new();
        for (value, instruction) in instructions.iter().enumerate() {
            if let Operation::Constant(lane) = instruction.operation {
                lanes.push(lane);
                self.registers.homes[value] = Some(Home::Pool(lanes.len() * VECTOR_BYTES));
            }
        }
        let end = (lanes.len() + 1) * VECTOR_BYTES;
        self.put(X86::with_branch(Jmp_rel32_64, end as u64))?;
        let constants = lanes.iter().flat_map(|lane| lane.to_le_bytes().repeat(LANES));
        std::iter::repeat_n(0, VECTOR_BYTES - self.length)
            .chain(constants)
            .for_each(|byte| self.encoder.write_u8(byte));
        self.length = end;
        Ok(())
    }

    fn spill(&mut self, Spill { register, slot }: Spill) -> Emitted {
        self.put(X86::with2(VEX_Vmovupd_ymmm256_ymm, address(Home::Slot(slot)), vector(register)))
    }

    fn claim(&mut self, value: Value) -> Emitted<Register> {
        let (register, spill) = self.registers.claim(value);
        spill.map_or(Ok(()), |spill| self.spill(spill))?;
        Ok(vector(register))
    }

    /// Where `value` is, if it is in no register.
    fn in_memory(&self, value: Value) -> Option<MemoryOperand> {
        self.registers.homes[value].filter(|_| self.registers.holding(value).is_none()).map(address)
    }

    fn in_register(&mut self, value: Value) -> Emitted<Register> {
        let Some(home) = self.in_memory(value) else {
            return Ok(vector(self.registers.holding(value).expect("a value that is still needed is kept")));
        };
        let register = self.claim(value)?;
        self.put(X86::with2(VEX_Vmovupd_ymm_ymmm256, register, home))?;
        Ok(register)
    }

    fn instruction(&mut self, result: Value, Instruction { operation, operands }: &Instruction) -> Emitted {
        let from_memory = match (operation, &operands[..]) {
            (Operation::Compute(..), &[_, second]) => self.in_memory(second),
            _ => None,
        };
        let mut sources = [Register::None; 3];
        for (source, &value) in
            sources.iter_mut().zip(&operands[..operands.len() - usize::from(from_memory.is_some())])
        {
            *source = self.in_register(value)?;
        }
        self.registers.pass(operands);
        let [a, b, c] = sources;
        match *operation {
            Operation::Constant(_) => Ok(()),
            Operation::Load { code, source, bytes, at, lane } => {
                let out = self.claim(result)?;
                self.put(X86::with2(Mov_r64_rm64, RAX, after(ADDRESSES, source * size_of::<usize>())))?;
                let place = match at {
                    At::First => after(RAX, 0),
                    At::Outer => indexed(RAX, OUTER.0, bytes, 0),
                    At::Start => indexed(RAX, START.0, bytes, lane * bytes),
                    At::Item => indexed(RAX, LANES_DONE, bytes, lane * bytes),
                };
                self.put(X86::with2(code, out, place))
            }
            Operation::Compute(code, immediate) => {
                let out = self.claim(result)?;
                self.put(match (operands.len(), from_memory, immediate.map(u32::from)) {
                    (1, _, Some(immediate)) => X86::with3(code, out, a, immediate),
                    (1, ..) => X86::with2(code, out, a),
                    (2, Some(b), Some(immediate)) => X86::with4(code, out, a, b, immediate),
                    (2, Some(b), _) => X86::with3(code, out, a, b),
                    (2, _, Some(immediate)) => X86::with4(code, out, a, b, immediate),
                    (2, ..) => X86::with3(code, out, a, b),
                    _ => X86::with4(code, out, a, b, c),
                })
            }
            Operation::Shift(code) => {
                self.claim(result).and_then(|out| self.put(X86::with3(code, out, a, 32u32)))
            }
            Operation::Widen(code) => {
                self.claim(result).and_then(|out| self.put(X86::with2(code, out, lower_half(a))))
            }
            Operation::Narrow => {
                let out = self.claim(result)?;
                self.put(X86::with2(VEX_Vcvtpd2ps_xmm_ymmm256, lower_half(out), a))
            }
            Operation::Call(callback) => {
                self.call_back(&self.listing.callbacks[callback], &sources[..operands.len()], result)
            }
            Operation::Score { column, lane } => self.put(X86::with2(
                VEX_Vmovupd_ymmm256_ymm,
                after(SCORE, (column * WIDTH + lane) * size_of::<f64>()),
                a,
            )),
            Operation::Mask { output, byte } => {
                self.put(X86::with2(VEX_Vmovmskps_r32_ymm, EAX, a))?;
                self.put(X86::with3(Imul_r64_rm64_imm32, R11, COUNT, output as i32))?;
                self.put(X86::with2(Mov_rm8_r8, indexed(MASK, R11, size_of::<u16>(), byte), AL))
            }
        }
    }

    fn call_back(&mut self, callback: &Callback, operands: &[Register], result: Value) -> Emitted {
        for (slot, &operand) in operands.iter().enumerate() {
            self.put(X86::with2(VEX_Vmovupd_ymmm256_ymm, address(Home::Slot(slot)), operand))?;
        }
        self.registers.vacate_all().into_iter().try_for_each(|spill| self.spill(spill))?;
        self.put(Ok(X86::with(VEX_Vzeroupper)))?;
        self.each(Push_r64, CALLER_SAVED.into_iter())?;
        self.put(X86::with2(Mov_r64_imm64, RDI, std::ptr::from_ref(callback) as u64))?;
        self.put(X86::with2(Mov_r64_rm64, RSI, FRAME))?;
        self.put(X86::with2(Mov_r64_imm64, RAX, Callback::run::<LANES> as *const () as u64))?;
        self.put(X86::with1(Call_rm64, RAX))?;
        self.each(Pop_r64, CALLER_SAVED.into_iter().rev())?;
        let out = self.claim(result)?;
        self.put(X86::with2(VEX_Vmovupd_ymm_ymmm256, out, address(Home::Slot(Callback::FRAME - 1))))
    }

    fn each(&mut self, code: Code, mut registers: impl Iterator<Item = Register>) -> Emitted {
        registers.try_for_each(|register| self.put(X86::with1(code, register)))
    }
}
