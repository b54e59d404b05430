//! Reductions of a set: as the planner writes them, and as a packed tree can compute them.

use std::fmt;

use crate::expr::{ExprId, Field, Side};
use crate::ops::{Arena, Node, Op};
use crate::summary::Fold;
use crate::value::{Type, Value};

/// A commutative, associative fold. All of them skip NULL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Monoid {
    Count,
    Sum,
    /// In more bits than its values have.
    WideSum,
    Min,
    Max,
    Any,
    All,
    /// One with this name, which the host folds.
    Foreign(&'static str),
}

impl Monoid {
    /// Whether a value that comes twice counts as once.
    pub fn is_idempotent(self) -> bool {
        !matches!(self, Monoid::Count | Monoid::Sum | Monoid::WideSum | Monoid::Foreign(_))
    }
}

impl fmt::Display for Monoid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Monoid::Foreign(name) => f.write_str(name),
            Monoid::WideSum => f.write_str("sum"),
            _ => f.write_str(&format!("{self:?}").to_lowercase()),
        }
    }
}

/// A monoid over one value of each element. The count of a literal is the number of elements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reducer {
    pub monoid: Monoid,
    pub value: ExprId,
}

impl Reducer {
    pub fn display(self, arena: &Arena) -> String {
        format!("{}({})", self.monoid, arena.display(self.value))
    }
}

/// A reducer that the driver can accumulate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    /// The number of matches.
    Rows,
    /// Whether there is a match, as 1 or 0.
    Witness,
    /// A fold of one of the inner tree's columns.
    Of(Fold, usize),
}

impl Fold {
    /// This fold of `field`, as the planner writes it.
    pub(crate) fn reducer(self, arena: &mut Arena, field: ExprId) -> Reducer {
        let ty = arena.ty(field);
        let (monoid, wide) = match self {
            Fold::Count => (Monoid::Count, ty),
            Fold::Sum => (Monoid::Sum, if ty.is_signed() { Type::I64 } else { Type::U64 }),
            Fold::WideSum => (Monoid::WideSum, ty),
            Fold::FloatSum => (Monoid::Sum, Type::F64),
            Fold::Min => (Monoid::Min, ty),
            Fold::Max => (Monoid::Max, ty),
            Fold::Foreign(name, _) => (Monoid::Foreign(name), ty),
        };
        let value = if wide == ty { field } else { arena.call(Op::Cast(wide), &[field]).unwrap_or(field) };
        Reducer { monoid, value }
    }
}

impl Measure {
    /// `None` if `arena` lacks its field.
    pub(crate) fn reducer(self, arena: &mut Arena) -> Option<Reducer> {
        Some(match self {
            Measure::Rows => {
                Reducer { monoid: Monoid::Count, value: arena.literal(Value::int(Type::I64, 1)) }
            }
            Measure::Witness => Reducer { monoid: Monoid::Any, value: arena.literal(Value::bool(true)) },
            Measure::Of(fold, column) => {
                fold.reducer(arena, arena.field_id(Field { side: Side::Inner, column })?)
            }
        })
    }

    /// The measure that computes `reducer`, if there is one.
    pub fn of(arena: &Arena, reducer: Reducer) -> Option<Measure> {
        let (operand, wide) = match (arena.node(reducer.value), reducer.monoid) {
            (Node::Literal(_), Monoid::Count) | (_, Monoid::Foreign(_)) => return Some(Measure::Rows),
            (Node::Literal(_), Monoid::Any | Monoid::All) => return Some(Measure::Witness),
            (Node::Call(Op::Cast(wide), operands), Monoid::Sum) => (operands[0], *wide),
            _ => (reducer.value, arena.ty(reducer.value)),
        };
        let &Node::Field(field, ty) = arena.node(operand) else { return None };
        let fold = match (reducer.monoid, wide) {
            (Monoid::Count, _) => Fold::Count,
            (Monoid::Min, _) => Fold::Min,
            (Monoid::Max, _) => Fold::Max,
            (Monoid::WideSum, Type::I64) => Fold::WideSum,
            (Monoid::Sum, Type::F64) => Fold::FloatSum,
            (Monoid::Sum, Type::I64) if ty.is_integer() && ty != Type::U64 => Fold::Sum,
            (Monoid::Sum, Type::U64) if ty.is_unsigned() => Fold::Sum,
            _ => return None,
        };
        (field.side == Side::Inner).then_some(Measure::Of(fold, field.column))
    }

    /// How its states combine.
    pub fn fold(self) -> Fold {
        match self {
            Measure::Rows => Fold::Count,
            Measure::Witness => Fold::Max,
            Measure::Of(fold, _) => fold,
        }
    }
}
