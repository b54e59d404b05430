//! Keeps values in the 16 vector registers. When none is free, the value whose next use is furthest off gives up its own.

use super::select::{Instruction, Value};
use crate::kernel::compiled::listing::Callback;

const REGISTERS: usize = 16;

/// Where a value is kept outside the registers.
#[derive(Clone, Copy)]
pub(super) enum Home {
    /// The offset of a constant in the code.
    Pool(usize),
    /// A vector of working memory.
    Slot(usize),
}

/// A register that must be stored before it is used again.
pub(super) struct Spill {
    pub register: usize,
    pub slot: usize,
}

pub(super) struct Registers {
    holders: [Option<Value>; REGISTERS],
    pub homes: Vec<Option<Home>>,
    /// The instructions that are yet to read each value, last first.
    uses: Vec<Vec<usize>>,
    free_slots: Vec<usize>,
    /// How many have been needed so far. The first few are for callbacks.
    pub slots: usize,
}

impl Registers {
    pub fn new(instructions: &[Instruction]) -> Self {
        let mut uses = vec![Vec::new(); instructions.len()];
        for (index, instruction) in instructions.iter().enumerate().rev() {
            instruction.operands.iter().for_each(|&value| uses[value].push(index));
        }
        let homes = vec![None; instructions.len()];
        Self { holders: [None; REGISTERS], homes, uses, free_slots: Vec::new(), slots: Callback::FRAME }
    }

    pub fn holding(&self, value: Value) -> Option<usize> {
        self.holders.iter().position(|&holder| holder == Some(value))
    }

    /// Finds a register for `value`. The current instruction's operands are next used soonest, and so keep theirs.
    pub fn claim(&mut self, value: Value) -> (usize, Option<Spill>) {
        let next_use = |register: &usize| {
            self.holders[*register].and_then(|holder| self.uses[holder].last().copied()).unwrap_or(usize::MAX)
        };
        let register = (0..REGISTERS).max_by_key(next_use).unwrap_or_default();
        let spill = self.vacate(register);
        self.holders[register] = Some(value);
        (register, spill)
    }

    /// A call keeps no vector register.
    pub fn vacate_all(&mut self) -> Vec<Spill> {
        (0..REGISTERS).filter_map(|register| self.vacate(register)).collect()
    }

    fn vacate(&mut self, register: usize) -> Option<Spill> {
        let holder = self.holders[register].take()?;
        if self.homes[holder].is_some() || self.uses[holder].is_empty() {
            return None;
        }
        let slot = self.free_slots.pop().unwrap_or(self.slots);
        self.slots = self.slots.max(slot + 1);
        self.homes[holder] = Some(Home::Slot(slot));
        Some(Spill { register, slot })
    }

    /// Notes that the current instruction has read its operands. Their registers may then take its result.
    pub fn pass(&mut self, operands: &[Value]) {
        operands.iter().for_each(|&value| _ = self.uses[value].pop());
    }

    /// Frees the slots of the operands that nothing more will read. Call it once the instruction is encoded.
    pub fn release(&mut self, operands: &[Value]) {
        for &value in operands.iter().filter(|&&value| self.uses[value].is_empty()) {
            if let Some(Home::Slot(slot)) = self.homes[value].take() {
                self.free_slots.push(slot);
            }
        }
    }
}
