//! A tape as instructions that processors have. Every value is a vector of 64-bit lanes, and a truth is a lane of all ones.

use std::collections::HashMap;

use bonsai_planner::internal::{Op, Side, Type};

use crate::kernel::Tape;
use crate::kernel::tape::{Asked, Instruction};

/// The result of the line with this index.
pub(super) type Id = usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Unary {
    Sqrt,
    Floor,
    Ceil,
    Trunc,
    Nearest,
    /// Rounds to the nearest `f32`.
    Narrow,
    /// Shifts the upper 32 bits down.
    UpperHalf,
    CountOnes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    /// Like `Max`, it gives the second unless the first beats it.
    Min,
    Max,
    Less,
    LessOrEqual,
    Equal,
    /// True of NaN.
    NotEqual,
    IntAdd,
    IntSub,
    IntMul,
    SignedGreater,
    IntEqual,
    And,
    Or,
    Xor,
}

/// Where in a source an item's lanes are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum At {
    /// One value for all items.
    First,
    /// One value, at the item's outer row.
    Outer,
    /// From the item's start.
    Start,
    /// After those of the batch's earlier items.
    Item,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Line {
    Constant(u64),
    /// The sources are the tape's inputs, and then the answers to its questions.
    Load {
        source: usize,
        ty: Type,
        at: At,
    },
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    /// The second where the first is true, and otherwise the third.
    Select(Id, Id, Id),
    /// The [`Callback`] with this index.
    Call(usize, Vec<Id>),
}

/// An operator that has no instructions.
#[derive(Debug)]
pub(super) struct Callback {
    op: Op,
    ty: Type,
    operands: usize,
}

impl Callback {
    /// The vectors that it takes: room for its operands, and then for its result.
    pub const FRAME: usize = 4;

    pub extern "C" fn run<const LANES: usize>(&self, frame: &mut [[u64; LANES]; Self::FRAME]) {
        let [a, b, c, out] = frame;
        self.op.evaluate(self.ty, &[&a[..], &b[..], &c[..]][..self.operands], out);
    }
}

#[derive(Debug, Default)]
pub(super) struct Listing {
    pub lines: Vec<Line>,
    /// Whether each line differs between lanes. The others are computed once for an item.
    pub varying: Vec<bool>,
    pub outputs: Vec<Id>,
    pub scores: Vec<Id>,
    pub callbacks: Vec<Callback>,
    /// The tape's steps that ask about solids. They are answered for a whole batch, before the code runs.
    pub questions: Vec<usize>,
    ids: HashMap<Line, Id>,
}

impl Listing {
    /// `None` for a tape with steps that are slow to call for a few lanes at a time.
    pub fn new(tape: &Tape) -> Option<Self> {
        let mut listing = Self::default();
        let mut ids: Vec<Id> = Vec::new();
        for (index, step) in tape.steps.iter().enumerate() {
            ids.push(match &step.instruction {
                &Instruction::Constant(lane) => listing.bits(lane),
                Instruction::Nothing => listing.bits(0),
                &Instruction::Load(source) => {
                    let at = match tape.inputs[source].field.side {
                        Side::Outer => At::Outer,
                        Side::Inner => At::Start,
                        Side::Given => At::First,
                    };
                    listing.push(Line::Load { source, ty: step.ty, at })
                }
                Instruction::Ask(asking) => {
                    asking.shapes.iter().all(|shape| matches!(shape, Asked::Stored(_))).then_some(())?;
                    let source = tape.inputs.len() + listing.questions.len();
                    listing.questions.push(index);
                    listing.push(Line::Load { source, ty: Type::F64, at: At::Item })
                }
                Instruction::Call(Op::Foreign(_), _) => return None,
                Instruction::Call(op, steps) => {
                    let operands: Vec<Id> = steps.iter().map(|&step| ids[step]).collect();
                    let ty = tape.operand_type(steps);
                    listing.operator(op, ty, &operands).unwrap_or_else(|| {
                        listing.callbacks.push(Callback { op: op.clone(), ty, operands: operands.len() });
                        listing.push(Line::Call(listing.callbacks.len() - 1, operands))
                    })
                }
            });
        }
        [listing.outputs, listing.scores] =
            [&tape.outputs, &tape.scores].map(|steps| steps.iter().map(|&step| ids[step]).collect());
        Some(listing)
    }

    fn push(&mut self, line: Line) -> Id {
        let varying = match &line {
            Line::Constant(_) => false,
            Line::Load { at, .. } => matches!(at, At::Start | At::Item),
            &Line::Unary(_, a) => self.varying[a],
            &Line::Binary(_, a, b) => self.varying[a] || self.varying[b],
            &Line::Select(mask, a, b) => self.varying[mask] || self.varying[a] || self.varying[b],
            Line::Call(_, operands) => operands.iter().any(|&id| self.varying[id]),
        };
        *self.ids.entry(line).or_insert_with_key(|line| {
            self.lines.push(line.clone());
            self.varying.push(varying);
            self.lines.len() - 1
        })
    }

    pub fn bits(&mut self, lane: u64) -> Id {
        self.push(Line::Constant(lane))
    }

    pub fn float(&mut self, number: f64) -> Id {
        self.bits(number.to_bits())
    }

    pub fn unary(&mut self, op: Unary, a: Id) -> Id {
        self.push(Line::Unary(op, a))
    }

    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        self.push(Line::Binary(op, a, b))
    }

    /// `a` and a constant.
    pub fn with_bits(&mut self, op: Binary, a: Id, lane: u64) -> Id {
        let constant = self.bits(lane);
        self.binary(op, a, constant)
    }

    pub fn select(&mut self, mask: Id, a: Id, b: Id) -> Id {
        self.push(Line::Select(mask, a, b))
    }
}
