//! The reductions that a packed tree can store, and that the driver can accumulate.

use bonsai_planner::internal::{Arena, ExprId, Monoid, Node, Op, Reducer, Side, Type, Value};

use crate::column::Native;

/// A reduction of one column. Its state is one `u64`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fold {
    /// Of the values that are not NULL.
    Count,
    /// Of integers, wrapping at 64 bits.
    Sum,
    /// Of the values as `f64`.
    FloatSum,
    Min,
    Max,
}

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
    /// Every fold that applies to a column of `ty`.
    pub fn all_for(ty: Type) -> Vec<Fold> {
        let all = [Fold::Count, Fold::Sum, Fold::FloatSum, Fold::Min, Fold::Max];
        all.into_iter().filter(|&fold| fold != Fold::Sum || ty.is_integer()).collect()
    }

    /// This fold of `field`, as the planner writes it.
    pub fn reducer(self, arena: &mut Arena, field: ExprId) -> Reducer {
        let ty = arena.ty(field);
        let (monoid, wide) = match self {
            Fold::Count => (Monoid::Count, ty),
            Fold::Sum => (Monoid::Sum, if ty.is_signed() { Type::I64 } else { Type::U64 }),
            Fold::FloatSum => (Monoid::Sum, Type::F64),
            Fold::Min => (Monoid::Min, ty),
            Fold::Max => (Monoid::Max, ty),
        };
        let value = if wide == ty { field } else { arena.call(Op::Cast(wide), &[field]).unwrap_or(field) };
        Reducer { monoid, value }
    }

    #[inline]
    pub(crate) fn identity(self) -> u64 {
        if self == Fold::Min { u64::MAX } else { 0 }
    }

    /// The state for one value that is not NULL.
    #[inline]
    pub(crate) fn lift<T: Native>(self, value: T) -> u64 {
        match self {
            Fold::Count => 1,
            Fold::Sum => value.lane(),
            Fold::FloatSum => value.to_float().to_bits(),
            Fold::Min | Fold::Max => value.ordinal(),
        }
    }

    #[inline]
    pub(crate) fn combine(self, a: u64, b: u64) -> u64 {
        match self {
            Fold::Count | Fold::Sum => a.wrapping_add(b),
            Fold::FloatSum => (f64::from_bits(a) + f64::from_bits(b)).to_bits(),
            Fold::Min => a.min(b),
            Fold::Max => a.max(b),
        }
    }

    /// `state` combined with itself, `times` in all.
    #[inline]
    pub(crate) fn repeat(self, state: u64, times: u32) -> u64 {
        match self {
            Fold::Count | Fold::Sum => state.wrapping_mul(times.into()),
            Fold::FloatSum => (f64::from_bits(state) * f64::from(times)).to_bits(),
            Fold::Min | Fold::Max => state,
        }
    }
}

impl Measure {
    /// The reducer for [`Measure::Rows`].
    pub fn count_rows(arena: &mut Arena) -> Reducer {
        Reducer { monoid: Monoid::Count, value: arena.literal(Value::int(Type::I64, 1)) }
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
            (Monoid::Sum, Type::F64) => Fold::FloatSum,
            (Monoid::Sum, Type::I64) if ty.is_integer() && ty != Type::U64 => Fold::Sum,
            (Monoid::Sum, Type::U64) if ty.is_unsigned() => Fold::Sum,
            _ => return None,
        };
        (field.side == Side::Inner).then_some(Measure::Of(fold, field.column))
    }

    /// How its states combine.
    pub(crate) fn fold(self) -> Fold {
        match self {
            Measure::Rows => Fold::Count,
            Measure::Witness => Fold::Max,
            Measure::Of(fold, _) => fold,
        }
    }
}
