//! A kernel's conditions as straight-line code, the form that both back ends start from.

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_planner::internal::{
    Arena, ExprId, Field, Lean, MOST_NUMBERS, Node, Op, Part, PlaneAsk, Side, Type,
};

use crate::column::Packed;
use crate::error::{IndexError, Result};
use crate::geometry::plane::Outlines;
use crate::geometry::sequence::Sequences;
use crate::geometry::space::Relations;
use crate::geometry::{Answerer, Operand, Place};
use crate::lanes::Item;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Input {
    pub field: Field,
    pub part: Part,
    pub ty: Type,
}

pub(crate) enum Instruction {
    Constant(u64),
    /// Reads the input with this index.
    Load(usize),
    /// Applies an operator to earlier steps.
    Call(Op, Vec<usize>),
    /// Puts a question about two shapes or sequences to Rust.
    Ask(Asking),
    /// Stands for a solid, which has no lanes. A question reads its numbers where they are.
    Nothing,
}

pub(crate) struct Asking {
    pub answerer: Arc<dyn Answerer>,
    pub shapes: [Asked; 2],
}

/// Where a question finds a shape's numbers.
pub(crate) enum Asked {
    /// In the input with this index.
    Stored(usize),
    /// In the lanes of these steps.
    Computed(Vec<usize>),
}

pub(crate) struct Step {
    pub instruction: Instruction,
    pub ty: Type,
    /// Whether it differs between lanes. A uniform step is computed once for each item.
    pub varying: bool,
}

pub(crate) struct Tape {
    pub inputs: Vec<Input>,
    pub steps: Vec<Step>,
    /// The step that gives each condition.
    pub outputs: Vec<usize>,
    /// The steps whose `f64` values are returned too.
    pub scores: Vec<usize>,
    /// What a constant stands for as the outline in a question.
    pub outlines: Outlines,
    /// And as a handle.
    pub sequences: Vec<Arc<Sequences>>,
}

impl Tape {
    pub fn new(
        arena: &Arena,
        conditions: &[ExprId],
        scores: &[ExprId],
        relations: &Relations,
    ) -> Result<Self> {
        let outlines = arena.outlines().iter().map(|outline| Arc::clone(outline).downcast().ok());
        let outlines = outlines
            .collect::<Option<_>>()
            .ok_or_else(|| IndexError::Mismatch("a constant is no outline".to_owned()))?;
        let sequences = arena.sequences().iter().map(|sequence| Arc::clone(sequence).downcast().ok());
        let sequences = sequences
            .collect::<Option<_>>()
            .ok_or_else(|| IndexError::Mismatch("a constant is no sequence".to_owned()))?;
        let (inputs, steps, outputs) = Default::default();
        let mut tape = Self { inputs, steps, outputs, scores: Vec::new(), outlines, sequences };
        let [mut step_of, mut input_of]: [HashMap<ExprId, usize>; 2] = Default::default();
        for id in arena.reachable(&[conditions, scores].concat()) {
            let (ty, steps) =
                (arena.ty(id), |ids: &[ExprId]| Vec::from_iter(ids.iter().map(|id| step_of[id])));
            let (instruction, varying) = match arena.node(id) {
                Node::Literal(value) => (Instruction::Constant(value.lane()), false),
                &Node::Input { field, part, .. } => {
                    input_of.insert(id, tape.inputs.len());
                    tape.inputs.push(Input { field, part, ty });
                    (Instruction::Load(tape.inputs.len() - 1), field.side == Side::Inner)
                }
                Node::Call(Op::Solid(_), numbers) => {
                    (Instruction::Nothing, numbers.iter().any(|id| tape.steps[step_of[id]].varying))
                }
                &Node::Call(Op::SpaceAsk(mut ask), ref operands) => {
                    let mut operands = [operands[0], operands[1]];
                    // Volumes are tested 16 at a time only in second place.
                    if ask.lean != Lean::Exact
                        && ask.question.is_symmetric()
                        && tape.steps[step_of[&operands[0]]].varying
                    {
                        operands.reverse();
                        ask.forms.reverse();
                    }
                    let missing = || IndexError::NoRelation { name: ask.question.name(), forms: ask.forms };
                    let shapes = operands.map(|solid| match input_of.get(&solid) {
                        Some(&input) => {
                            tape.steps[step_of[&solid]].instruction = Instruction::Nothing;
                            Asked::Stored(input)
                        }
                        None => Asked::Computed(steps(arena.operands(solid))),
                    });
                    let answerer = relations.answerer(ask).ok_or_else(missing)?;
                    (Instruction::Ask(Asking { answerer, shapes }), true)
                }
                &Node::Call(Op::PlaneAsk(ask), ref numbers) => {
                    let (first, second) = numbers.split_at(if ask == PlaneAsk::Place { 1 } else { 3 });
                    let shapes = [first, second].map(|numbers| Asked::Computed(steps(numbers)));
                    (Instruction::Ask(Asking { answerer: Arc::new(ask), shapes }), true)
                }
                &Node::Call(Op::SequenceAsk(ask), ref operands) => {
                    let shapes =
                        [&operands[..1], &operands[1..]].map(|numbers| Asked::Computed(steps(numbers)));
                    (Instruction::Ask(Asking { answerer: Arc::new(ask), shapes }), true)
                }
                Node::Call(op, operands) => {
                    let operands = steps(operands);
                    let varying = operands.iter().any(|&step| tape.steps[step].varying);
                    (Instruction::Call(op.clone(), operands), varying)
                }
                _ => return Err(IndexError::Mismatch(format!("{} is not derived", arena.display(id)))),
            };
            step_of.insert(id, tape.steps.len());
            tape.steps.push(Step { instruction, ty, varying });
        }
        [tape.outputs, tape.scores] =
            [conditions, scores].map(|ids| ids.iter().map(|id| step_of[id]).collect());
        Ok(tape)
    }

    /// Sets the live lanes of all `items` in `out`. `lanes_of` gives those of an earlier step.
    #[inline(never)]
    pub fn ask<'a>(
        &'a self,
        asking: &Asking,
        inputs: &'a [Packed],
        items: &[Item],
        lanes_of: impl Fn(usize) -> &'a [u64],
        out: &mut [u64],
    ) {
        let mut columns: [[&[u64]; MOST_NUMBERS]; 2] = [[&[]; MOST_NUMBERS]; 2];
        let mut operands = asking.shapes.iter().zip(&mut columns).map(|(shape, columns)| match shape {
            &Asked::Stored(input) => {
                let (numbers, side) = (&inputs[input].solids, self.inputs[input].field.side);
                columns.iter_mut().zip(&numbers[..]).for_each(|(column, held)| *column = held.typed_data());
                let place = [Place::Outer, Place::Inner, Place::Given][side as usize];
                Operand { columns: &columns[..numbers.len()], place, outlines: &[], sequences: None }
            }
            Asked::Computed(steps) => {
                columns.iter_mut().zip(steps).for_each(|(column, &step)| *column = lanes_of(step));
                let varying = steps.iter().any(|&step| self.steps[step].varying);
                let outlines = match self.steps[steps[0]].instruction {
                    Instruction::Load(input) => inputs[input].outlines.as_deref().unwrap_or_default(),
                    _ => &self.outlines,
                };
                let sequences = match self.steps[steps[0]].instruction {
                    Instruction::Load(input) => inputs[input].sequences.as_deref(),
                    Instruction::Constant(handle) => self.sequences.get(handle as usize).map(Arc::as_ref),
                    _ => None,
                };
                let place = Place::Computed { varying };
                Operand { columns: &columns[..steps.len()], place, outlines, sequences }
            }
        });
        if let Some((a, b)) = operands.next().zip(operands.next()) {
            asking.answerer.batch([&a, &b], items, out.as_chunks_mut().0);
        }
    }

    /// The type that [`Op::evaluate`] takes for these operands.
    pub fn operand_type(&self, operands: &[usize]) -> Type {
        self.steps[operands[operands.len() - 1]].ty
    }
}
