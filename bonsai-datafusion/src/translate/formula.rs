//! Builds query expressions, so that a function's definition reads like a formula.

use std::cell::RefCell;
use std::ops;

use bonsai_planner::internal::{
    Arena, Arith, Checked, Choice, Compare, ExprId, Logic, Node, Op, Proviso, Sign, TryCast, Type, Value,
};

/// Operands of the wrong types make it void, and so all that is built on it.
#[derive(Clone, Copy)]
pub(super) struct Formula<'a> {
    pub arena: &'a RefCell<Arena>,
    pub id: Option<ExprId>,
}

/// A formula, or a constant that takes the type of the other operand.
pub(super) trait Operand<'a> {
    fn beside(self, other: Formula<'a>) -> Formula<'a>;
}

impl<'a> Operand<'a> for Formula<'a> {
    fn beside(self, _: Formula<'a>) -> Formula<'a> {
        self
    }
}

impl<'a> Operand<'a> for i64 {
    fn beside(self, other: Formula<'a>) -> Formula<'a> {
        match other.ty() {
            Some(ty) if ty.is_integer() => other.literal(Value::int(ty, self.into())),
            _ => (self as f64).beside(other),
        }
    }
}

impl<'a> Operand<'a> for f64 {
    fn beside(self, other: Formula<'a>) -> Formula<'a> {
        other.literal(Value::float(other.ty().filter(|ty| ty.is_float()).unwrap_or(Type::F64), self))
    }
}

impl<'a> Formula<'a> {
    pub fn ty(self) -> Option<Type> {
        Some(self.arena.borrow().ty(self.id?))
    }

    pub fn as_literal(self) -> Option<Value> {
        self.arena.borrow().as_literal(self.id?)
    }

    pub fn as_call(self) -> Option<(Op, Vec<Self>)> {
        match self.arena.borrow().node(self.id?) {
            Node::Call(op, ids) => {
                Some((op.clone(), ids.iter().map(|&id| Self { id: Some(id), ..self }).collect()))
            }
            _ => None,
        }
    }

    pub fn has_opaque(self) -> bool {
        self.id.is_none_or(|id| self.arena.borrow().has_opaque(id))
    }

    pub fn literal(self, value: Value) -> Self {
        Self { id: Some(self.arena.borrow_mut().literal(value)), ..self }
    }

    /// A constant of this formula's type.
    pub fn constant(self, number: i64) -> Self {
        number.beside(self)
    }

    /// NULL, of this formula's type.
    pub fn null(self) -> Self {
        let ty = self.ty();
        Self { id: ty.map(|ty| self.arena.borrow_mut().null(ty)), ..self }
    }

    /// `op` of this and the `others`.
    pub fn call(self, op: impl Into<Op>, others: &[Self]) -> Self {
        let operands: Option<Vec<ExprId>> = [self].iter().chain(others).map(|operand| operand.id).collect();
        Self { id: operands.and_then(|ids| self.arena.borrow_mut().call(op.into(), &ids).ok()), ..self }
    }

    pub fn apply(self, op: impl Into<Op>) -> Self {
        self.call(op, &[])
    }

    pub fn with(self, op: impl Into<Op>, other: impl Operand<'a>) -> Self {
        self.call(op, &[other.beside(self)])
    }

    pub fn cast(self, ty: Type) -> Self {
        if self.ty() == Some(ty) { self } else { self.apply(Op::Cast(ty)) }
    }

    /// If it `gives_null`, what does not fit becomes NULL.
    pub fn cast_or_null(self, ty: Type, gives_null: bool) -> Self {
        if gives_null && ty.is_integer() { self.apply(TryCast(ty)) } else { self.cast(ty) }
    }

    /// As an `f64` whose bounds hold the number itself, also where it is too long for one.
    pub fn real(self) -> Self {
        let float = self.cast(Type::F64);
        if matches!(self.ty(), Some(Type::I64 | Type::U64)) {
            float.apply(Proviso::Approximate)
        } else {
            float
        }
    }

    pub fn lt(self, other: impl Operand<'a>) -> Self {
        self.with(Compare::Lt, other)
    }

    pub fn le(self, other: impl Operand<'a>) -> Self {
        self.with(Compare::Le, other)
    }

    pub fn equals(self, other: impl Operand<'a>) -> Self {
        self.with(Compare::Eq, other)
    }

    pub fn is_null(self) -> Self {
        self.apply(Op::IsNull)
    }

    /// Whether it is from `-limit` to `limit`.
    pub fn is_no_larger(self, limit: impl Operand<'a>) -> Self {
        let limit = limit.beside(self);
        limit.apply(Sign::Neg).le(self) & self.le(limit)
    }

    /// CASE, with this as the condition.
    pub fn choose(self, then: Self, otherwise: Self) -> Self {
        self.call(Choice::Case, &[then, otherwise])
    }

    pub fn is_not_zero(self) -> Self {
        self.with(Compare::Ne, 0)
    }

    /// This, where `condition` holds. Elsewhere the formula says nothing.
    pub fn provided(self, condition: Self) -> Self {
        condition.call(Proviso::Provided, &[self])
    }

    /// Some number within a `share` of this one's size and a `slack` more. This one must not be negative.
    pub fn give_or_take(self, share: f64, slack: impl Operand<'a> + Copy) -> Self {
        (self * (1.0 - share) - slack).with(Choice::Between, self * (1.0 + share) + slack)
    }

    /// This, with the knowledge that it lies from `from` to `to`.
    pub fn within(self, from: impl Operand<'a>, to: impl Operand<'a>) -> Self {
        self.with(Choice::Within, from.beside(self).with(Choice::Between, to))
    }

    /// Arithmetic in a formula never wraps.
    fn arithmetic(self, op: Arith, other: impl Operand<'a>) -> Self {
        let can_overflow = op != Arith::Div && self.ty().is_some_and(Type::is_integer);
        if can_overflow { self.with(Checked(op), other) } else { self.with(op, other) }
    }
}

/// Folds in pairs, which keeps a long list shallow.
pub(super) fn balanced<'a>(mut items: Vec<Formula<'a>>, op: impl Into<Op>) -> Option<Formula<'a>> {
    let op = op.into();
    while items.len() > 1 {
        let join =
            |pair: &[Formula<'a>]| pair.get(1).map_or(pair[0], |&second| pair[0].with(op.clone(), second));
        items = items.chunks(2).map(join).collect();
    }
    items.pop()
}

macro_rules! infix {
    ($($name:ident $method:ident $via:ident $op:expr;)*) => {$(
        impl<'a, T: Operand<'a>> ops::$name<T> for Formula<'a> {
            type Output = Self;
            fn $method(self, other: T) -> Self {
                self.$via($op, other)
            }
        }
    )*};
}

infix! {
    Add add arithmetic Arith::Add;
    Sub sub arithmetic Arith::Sub;
    Mul mul arithmetic Arith::Mul;
    Div div arithmetic Arith::Div;
    BitAnd bitand with Logic::And;
    BitOr bitor with Logic::Or;
}

impl ops::Not for Formula<'_> {
    type Output = Self;
    fn not(self) -> Self {
        self.apply(Logic::Not)
    }
}
