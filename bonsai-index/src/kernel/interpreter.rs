//! The vectorised interpreter: the reference back end, which runs any tape on any machine.

use std::sync::Arc;

use bonsai_planner::internal::{MOST_OPERANDS, Side, with_widest_vectors};

use super::tape::{Instruction, Step};
use super::{Backend, Scratch, Tape};
use crate::column::{Native, Packed, with_native};
use crate::lanes::{Item, WIDTH, lanes_where};

/// Few enough items that the registers stay in cache.
const ITEMS: usize = 16;
const LANES: usize = ITEMS * WIDTH;
/// A register has a value for each lane, then one for each item, which uniform steps use.
const REGISTER: usize = LANES + ITEMS;

pub(super) struct Interpreter {
    pub tape: Arc<Tape>,
}

impl Backend for Interpreter {
    fn run(&self, inputs: &[Packed], items: &[Item], masks: &mut [u16], scratch: &mut Scratch) {
        with_widest_vectors!(self.interpret(inputs, items, masks, scratch));
    }
}

impl Interpreter {
    #[inline(always)]
    fn interpret(&self, inputs: &[Packed], items: &[Item], masks: &mut [u16], scratch: &mut Scratch) {
        let Scratch { registers, scores, .. } = scratch;
        scores.resize(items.len() * self.tape.scores.len(), [0.0; WIDTH]);
        registers.resize(registers.len().max(self.tape.steps.len() * REGISTER), 0);
        for (number, chunk) in items.chunks(ITEMS).enumerate() {
            for (index, step) in self.tape.steps.iter().enumerate() {
                // The first chunk is the longest, and constants stay in their registers.
                if number == 0 || !matches!(step.instruction, Instruction::Constant(_)) {
                    let (earlier, rest) = registers.split_at_mut(index * REGISTER);
                    self.execute(step, inputs, chunk, earlier, &mut rest[..REGISTER]);
                }
            }
            let lanes_of =
                |step: usize| registers[step * REGISTER..][..chunk.len() * WIDTH].as_chunks::<WIDTH>().0;
            for (column, &step) in self.tape.scores.iter().enumerate() {
                for (item, &lanes) in (number * ITEMS..).zip(lanes_of(step)) {
                    let scores = &mut scores[item * self.tape.scores.len() + column];
                    (0..WIDTH).for_each(|lane| scores[lane] = f64::from_bits(lanes[lane]));
                }
            }
            for (output, &step) in self.tape.outputs.iter().enumerate() {
                for (mask, lanes) in
                    masks[output * items.len() + number * ITEMS..].iter_mut().zip(lanes_of(step))
                {
                    *mask = lanes_where(|lane| lanes[lane] != 0) as u16;
                }
            }
        }
    }

    #[inline(always)]
    fn execute(&self, step: &Step, inputs: &[Packed], items: &[Item], earlier: &[u64], register: &mut [u64]) {
        let used = if step.varying { 0..items.len() * WIDTH } else { LANES..LANES + items.len() };
        let out = &mut register[used.clone()];
        match &step.instruction {
            Instruction::Constant(lane) => out.fill(*lane),
            Instruction::Nothing => return,
            Instruction::Ask(asking) => {
                self.tape.ask(asking, inputs, items, |step| &earlier[step * REGISTER..][..LANES], out);
            }
            Instruction::Load(input) if self.tape.inputs[*input].field.side == Side::Given => {
                with_native!(step.ty, T => out.fill(inputs[*input].slice::<T>()[0].lane()));
            }
            Instruction::Load(input) => {
                with_native!(step.ty, T => load(inputs[*input].slice::<T>(), items, step.varying, out));
            }
            Instruction::Call(op, steps) => {
                let mut operands: [&[u64]; MOST_OPERANDS] = [&[]; MOST_OPERANDS];
                for (operand, step) in operands.iter_mut().zip(steps) {
                    *operand = &earlier[step * REGISTER..][used.clone()];
                }
                op.evaluate(self.tape.operand_type(steps), &operands[..steps.len()], out);
            }
        }
        if !step.varying {
            let (lanes, uniform) = register.split_at_mut(LANES);
            let (lanes, _) = lanes.as_chunks_mut::<WIDTH>();
            lanes.iter_mut().zip(&uniform[..items.len()]).for_each(|(lanes, &value)| lanes.fill(value));
        }
    }
}

#[inline(always)]
fn load<T: Native>(values: &[T], items: &[Item], varying: bool, out: &mut [u64]) {
    if !varying {
        return out.iter_mut().zip(items).for_each(|(lane, item)| *lane = values[item.outer as usize].lane());
    }
    for (lanes, item) in out.as_chunks_mut::<WIDTH>().0.iter_mut().zip(items) {
        let values = &values[item.start as usize..][..WIDTH];
        lanes.iter_mut().zip(values).for_each(|(lane, value)| *lane = value.lane());
    }
}
