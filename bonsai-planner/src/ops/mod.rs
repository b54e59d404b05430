//! Operators. Each file holds a family's types, its evaluation and its bound rule.
//!
//! A *bound rule* says what a result can be over some rows, given what its operands can be. It is sound if every
//! row's true result is among what it allows; it may take its operands' bounds to be sound, and nothing more.
//! Rules are written as formulas of [`Term`]s, and give [`Bounds`]. They rely on `expr`, and know no query or tree.

mod arith;
mod bits;
mod bounds;
mod choice;
mod compare;
mod foreign;
mod logic;
mod number;
mod plane;
mod primitive;
mod proviso;
mod refinement;
mod sequence;
mod shape_bounds;
mod space;
mod term;
mod threshold;
mod unary;

use std::fmt;

pub use {
    arith::*, bits::*, choice::*, compare::*, foreign::*, logic::*, number::*, plane::*, primitive::*,
    proviso::*, refinement::*, sequence::*, space::*, unary::*,
};
pub(crate) use {bounds::*, shape_bounds::*, term::*};

use crate::expr::{ExprId, Field, Notation, Signature};
use crate::summary::Summary;
use crate::value::{Range, Type, Value};
use crate::with_widest_vectors;

pub type Arena = crate::expr::Arena<Op>;
pub type Node = crate::expr::Node<Op>;

/// Of the operators that are evaluated, only [`Foreign`] has more than three.
pub const MOST_OPERANDS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum End {
    Lo,
    Hi,
}

/// Each family is a type that implements [`Operator`].
macro_rules! operators {
    ($($family:ident)*) => {
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        pub enum Op {
            $($family($family),)*
            Cast(Type),
            IsNull,
            Power,
            Remainder,
        }

        impl Op {
            pub(crate) fn operator(&self) -> &dyn Operator {
                match self {
                    $(Op::$family(op) => op,)*
                    Op::Cast(target) => target,
                    Op::IsNull => &IsNull,
                    Op::Power => &Power,
                    Op::Remainder => &Remainder,
                }
            }
        }

        $(impl From<$family> for Op {
            fn from(op: $family) -> Self {
                Op::$family(op)
            }
        })*
    };
}

operators! {
    Logic Compare Bitwise Arith Checked Sign Monotone Library LibraryBound Angle Calendar Choice Proviso TryCast Foreign
    Planar Enclosed Relation Before BoxesMeet Metric WithinDistance PlaneAsk Solid Question SpaceAsk SequenceMetric SequenceAsk Refined
    Primitive
}

impl Op {
    /// Whether its bounds cost a few instructions and are as good as the value.
    pub fn is_cheap(&self) -> bool {
        match self {
            Op::Logic(_) | Op::Compare(_) | Op::Arith(_) | Op::Sign(_) | Op::Monotone(_) => true,
            Op::Cast(_) | Op::IsNull | Op::Power => true,
            Op::Checked(Checked(arith)) => *arith != Arith::Mul,
            _ => false,
        }
    }

    /// Computes a derived expression on each lane. `ty` is the type of the last operand.
    ///
    /// It never fails: where SQL would, the result is some value of the type. So is a comparison,
    /// minimum or maximum of NaN. Analysis guards all of those.
    pub fn evaluate(&self, ty: Type, operands: &[&[u64]], out: &mut [u64]) {
        self.operator().evaluate(ty, Lanes { operands, out });
    }

    /// [`Op::evaluate`] for one lane of well-typed operands.
    pub fn apply(&self, operands: &[Value]) -> Value {
        let types: Vec<Type> = operands.iter().map(|value| value.ty()).collect();
        let result = self.result_type(&types).expect("operands are well typed");
        let lanes: Vec<u64> = operands.iter().map(|value| value.lane()).collect();
        let mut out = [0];
        self.evaluate(types[types.len() - 1], &lanes.chunks(1).collect::<Vec<_>>(), &mut out);
        Value::from_lane(result, out[0])
    }
}

impl Signature for Op {
    fn notation(&self) -> Notation {
        self.operator().notation()
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        self.operator().result_type(operands)
    }
}

impl Arena {
    /// The summaries that rules read beside intervals, boxes and volumes, each with the fields that it is read of.
    pub(crate) fn propagations(&self, roots: &[ExprId]) -> Vec<(&'static dyn Propagation, Vec<Field>)> {
        let mut readers: Vec<(&'static dyn Propagation, Vec<ExprId>)> = Vec::new();
        for id in self.reachable(roots) {
            let Node::Call(op, _) = self.node(id) else { continue };
            let Some(read) = op.operator().reads() else { continue };
            match readers.iter_mut().find(|(known, _)| known.summary() == read.summary()) {
                Some((_, ids)) => ids.push(id),
                None => readers.push((read, vec![id])),
            }
        }
        readers.into_iter().map(|(read, ids)| (read, self.fields(&ids))).collect()
    }

    /// Those of them that a tree should keep of `field`, if it is made for just these expressions.
    pub fn summaries_read(&self, roots: &[ExprId], field: Field) -> Vec<Summary> {
        let read = self.propagations(roots).into_iter().filter(|(_, fields)| fields.contains(&field));
        let applies =
            |summary: &Summary| self.field_id(field).is_some_and(|id| summary.applies_to(self.ty(id)));
        read.map(|(read, _)| read.summary()).filter(applies).collect()
    }

    /// Whether a query expression is of shapes or sequences, and so costs far more for each row than arithmetic.
    pub fn is_costly(&self, id: ExprId) -> bool {
        self.has_operator(&[id], |op| matches!(op, Op::Planar(_) | Op::Solid(_) | Op::SequenceMetric(_)))
    }

    /// The fields whose bits some expressions count. Rows are near each other if few of those differ.
    pub fn bit_sets(&self, roots: &[ExprId]) -> Vec<Field> {
        let counts = |id: &ExprId| matches!(self.node(*id), Node::Call(Op::Bitwise(Bitwise::Count), _));
        self.fields(&Vec::from_iter(self.reachable(roots).into_iter().filter(counts)))
    }

    /// Whether a query expression has only rules that are [cheap](Op::is_cheap), but for constant parts.
    pub fn is_cheap(&self, id: ExprId) -> bool {
        let mut varies = vec![false; self.entries.len()];
        self.reachable(&[id]).into_iter().all(|id| {
            let node = self.node(id);
            varies[id.index()] = matches!(node, Node::Field(..))
                || self.operands(id).iter().any(|operand| varies[operand.index()]);
            match node {
                // For integers, it keeps to the calendar, which few rows leave.
                Node::Call(Op::Proviso(Proviso::Provided), _) if self.ty(id).is_integer() => true,
                Node::Call(op, _) => op.is_cheap() || !varies[id.index()],
                node => !matches!(node, Node::Opaque { .. }),
            }
        })
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.operator().notation() {
            Notation::Function(name) | Notation::Name(name) => f.write_str(&name),
            Notation::Prefix(symbol) | Notation::Infix(symbol, _) => f.write_str(symbol),
        }
    }
}

pub(crate) trait Operator: fmt::Debug {
    fn notation(&self) -> Notation {
        Notation::of(self)
    }

    /// `None` if the operator does not apply to such operands.
    fn result_type(&self, operands: &[Type]) -> Option<Type>;

    /// An operator that no bound is made of needs none.
    fn evaluate(&self, _ty: Type, _lanes: Lanes<'_>) {
        unreachable!("bound rules use only operators that can be evaluated")
    }

    /// The bound rule: what the result can be, given what the operands can be. `repeated` says
    /// that the operands are one expression. `None` means anything.
    fn bound<'a>(&self, _operands: &[Bounds<'a>], _repeated: bool) -> Option<Bounds<'a>> {
        None
    }

    /// The summary that its rule reads of the fields beneath it, if intervals are not enough.
    fn reads(&self) -> Option<&'static dyn Propagation> {
        None
    }

    /// Where a formula that has this step stops describing its function. The function may then give
    /// anything, and not just what the formula's later steps can make.
    fn voids<'a>(&self, _operands: &[Bounds<'a>]) -> Option<Term<'a>> {
        None
    }

    /// A static range for the result, if it cannot be NaN.
    fn range(&self, _operands: &[Term<'_>]) -> Option<Range> {
        None
    }

    /// A cheaper term with the same value.
    fn simplify<'a>(&self, _operands: &[Term<'a>]) -> Option<Term<'a>> {
        None
    }
}

/// Carries a summary's words up an expression, beside its bounds.
pub(crate) trait Propagation {
    fn summary(&self) -> Summary;

    /// Narrows `result`, which the operator's own rule gave, by the words of those operands that have any. Gives the
    /// result's words, which must hold of all rows in which it is a number.
    fn step<'a>(
        &self,
        op: &Op,
        operands: &[(Bounds<'a>, Option<&[Term<'a>]>)],
        result: &mut Bounds<'a>,
    ) -> Option<Vec<Term<'a>>>;
}

/// The type of `count` numeric operands, if they share one.
fn same_number(operands: &[Type], count: usize) -> Option<Type> {
    let ty = *operands.first()?;
    (Type::NUMBERS.contains(&ty) && operands.len() == count && operands.iter().all(|&t| t == ty))
        .then_some(ty)
}

/// Operands and results, as loops that the compiler can vectorise.
pub(crate) struct Lanes<'a> {
    operands: &'a [&'a [u64]],
    out: &'a mut [u64],
}

impl Lanes<'_> {
    fn unary(self, f: impl Fn(u64) -> u64) {
        for (out, &a) in self.out.iter_mut().zip(self.operands[0]) {
            *out = f(a);
        }
    }

    fn binary(self, f: impl Fn(u64, u64) -> u64) {
        with_widest_vectors!({
            for ((out, &a), &b) in self.out.iter_mut().zip(self.operands[0]).zip(self.operands[1]) {
                *out = f(a, b);
            }
        });
    }

    fn unary_float(self, ty: Type, f: impl Fn(f64) -> f64) {
        match ty {
            Type::F32 => self.unary(|a| narrow(f(f64::from_bits(a)))),
            _ => self.unary(|a| f(f64::from_bits(a)).to_bits()),
        }
    }

    fn binary_float(self, ty: Type, f: impl Fn(f64, f64) -> f64) {
        match ty {
            Type::F32 => self.binary(|a, b| narrow(f(f64::from_bits(a), f64::from_bits(b)))),
            _ => self.binary(|a, b| f(f64::from_bits(a), f64::from_bits(b)).to_bits()),
        }
    }
}

/// `f64` has over twice the digits of `f32`, so for `+ - * /` and `sqrt`, rounding an `f64` result
/// again gives the `f32` result.
fn narrow(number: f64) -> u64 {
    f64::from(number as f32).to_bits()
}
