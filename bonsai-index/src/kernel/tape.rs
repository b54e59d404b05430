//! A kernel's conditions as straight-line code, the form that both back ends start from.

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_planner::internal::{Arena, ExprId, Field, Lean, Node, Op, Part, Side, Type};

use super::asking::{Asking, SolidOperand};
use crate::error::IndexError;
use crate::shape::Outlines;
use crate::solid::Relations;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Input {
    pub field: Field,
    pub part: Part,
    pub ty: Type,
}

#[derive(Debug, Clone)]
pub(crate) enum Instruction {
    Constant(u64),
    /// Reads the input with this index.
    Load(usize),
    /// Applies an operator to earlier steps.
    Call(Op, Vec<usize>),
    /// Answers a question about two solids.
    Ask(Asking),
    /// Stands for a solid, which has no lanes. A question reads its numbers where they are.
    Nothing,
}

#[derive(Debug, Clone)]
pub(crate) struct Step {
    pub instruction: Instruction,
    pub ty: Type,
    /// Whether it differs between lanes. A uniform step is computed once for each item.
    pub varying: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Tape {
    pub inputs: Vec<Input>,
    pub steps: Vec<Step>,
    /// The step that gives each condition.
    pub outputs: Vec<usize>,
    /// The steps whose `f64` values are returned too.
    pub scores: Vec<usize>,
    /// What a constant stands for as the outline in a probe.
    pub outlines: Outlines,
}

impl Tape {
    pub fn new(
        arena: &Arena,
        conditions: &[ExprId],
        scores: &[ExprId],
        relations: &Relations,
    ) -> Result<Self, IndexError> {
        let outlines = arena.outlines().iter().map(|outline| Arc::clone(outline).downcast().ok());
        let outlines = outlines
            .collect::<Option<_>>()
            .ok_or_else(|| IndexError::Mismatch("a constant is no outline".to_owned()))?;
        let mut tape =
            Self { inputs: Vec::new(), steps: Vec::new(), outputs: Vec::new(), scores: Vec::new(), outlines };
        let [mut step_of, mut input_of]: [HashMap<ExprId, usize>; 2] = Default::default();
        for id in arena.reachable(&[conditions, scores].concat()) {
            let ty = arena.ty(id);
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
                &Node::Call(Op::Ask(mut ask), ref operands) => {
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
                    let solids = [0, 1].map(|at| match arena.node(operands[at]) {
                        Node::Input { .. } => {
                            tape.steps[step_of[&operands[at]]].instruction = Instruction::Nothing;
                            SolidOperand::Stored(input_of[&operands[at]])
                        }
                        _ => SolidOperand::Made(
                            arena.operands(operands[at]).iter().map(|id| step_of[id]).collect(),
                        ),
                    });
                    (
                        Instruction::Ask(Asking {
                            answerer: relations.answerer(ask).ok_or_else(missing)?,
                            solids,
                        }),
                        true,
                    )
                }
                Node::Call(op, operands) => {
                    let operands: Vec<usize> = operands.iter().map(|operand| step_of[operand]).collect();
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

    /// The type that [`Op::evaluate`] takes for these operands.
    pub fn operand_type(&self, operands: &[usize]) -> Type {
        self.steps[operands[operands.len() - 1]].ty
    }
}
