//! Operators. Each file holds a family's types, evaluation and bound rules.

mod angle;
mod arith;
mod calendar;
mod cast;
mod choice;
mod compare;
mod doubt;
mod figure;
mod foreign;
mod library;
mod logic;
mod metric;
mod monotone;
mod null;
mod power;
mod primitive;
mod probe;
mod question;
mod relation;
mod remainder;
mod sign;
mod solid;
mod threshold;

use std::borrow::Cow;
use std::fmt;

pub use angle::{Angle, SINE_SERIES};
pub use arith::{Arith, Checked};
pub use calendar::Calendar;
pub use cast::TryCast;
pub use choice::Choice;
pub use compare::Compare;
pub use doubt::{Doubt, EXACT_INTEGERS};
pub use figure::{Figure, LARGEST_COORDINATE, SHAPE_FIELDS};
pub use foreign::{Foreign, IntervalFunction};
pub use library::{Library, LibraryBound};
pub use logic::Logic;
pub use metric::{Metric, WithinDistance};
pub use monotone::Monotone;
pub use primitive::Primitive;
pub use probe::{Probe, UNSURE, without_probes};
pub use question::{Ask, Lean, Question};
pub use relation::{Before, Relation};
pub use sign::Sign;
pub(crate) use solid::Body;
pub use solid::{SOLID_FIELD, Solid};

use crate::analysis::Bounds;
use crate::expr::{Range, Term, Type, Value};
use crate::vectors::with_widest_vectors;

/// Of the operators that are evaluated, only [`Foreign`] and [`Probe`] have more than three.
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
                    Op::IsNull => &null::IsNull,
                    Op::Power => &power::Power,
                    Op::Remainder => &remainder::Remainder,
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
    Logic Compare Arith Checked Sign Monotone Library LibraryBound Angle Calendar Choice Doubt TryCast Foreign
    Figure Relation Before Metric WithinDistance Probe Solid Question Ask Primitive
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

    pub fn result_type(&self, operands: &[Type]) -> Option<Type> {
        self.operator().result_type(operands)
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

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.operator().notation() {
            Notation::Function(name) => f.write_str(&name),
            Notation::Name(name) => f.write_str(&name),
            Notation::Prefix(symbol) | Notation::Infix(symbol, _) => f.write_str(symbol),
        }
    }
}

pub(crate) trait Operator {
    fn notation(&self) -> Notation;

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

pub(crate) enum Notation {
    Function(Cow<'static, str>),
    /// Stands for the whole call.
    Name(String),
    Prefix(&'static str),
    Infix(&'static str, Precedence),
}

impl Notation {
    /// A function that is named after its variant.
    fn of(op: &impl fmt::Debug) -> Self {
        Notation::Function(format!("{op:?}").to_lowercase().into())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Precedence {
    Or,
    And,
    Compare,
    Sum,
    Product,
    Prefix,
    Atom,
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
        with_widest_vectors(
            #[inline(always)]
            move || {
                for ((out, &a), &b) in self.out.iter_mut().zip(self.operands[0]).zip(self.operands[1]) {
                    *out = f(a, b);
                }
            },
        );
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
