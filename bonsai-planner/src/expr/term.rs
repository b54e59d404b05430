//! Builds derived expressions, simplifying as it goes, so that bound rules read like formulas.
//!
//! Each term has a static range, worked out from the root's bounds. A comparison that the ranges
//! decide becomes a constant, which is how needless guards fold away.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops;

use super::{Arena, Entry, ExprId, Field, Node, Part, Range, Type, Value};
use crate::ops::{Arith, Compare, Logic, Op, Primitive, Sign};

pub(crate) struct Terms {
    arena: RefCell<Arena>,
    /// Keeps De Morgan's laws linear on shared terms.
    negations: RefCell<HashMap<ExprId, ExprId>>,
    /// For the ends of some intervals, the ends of their absolute values.
    magnitudes: RefCell<HashMap<[ExprId; 2], [ExprId; 2]>>,
    guarded: bool,
}

impl Terms {
    pub(crate) fn new(arena: Arena, guarded: bool) -> Self {
        Self {
            arena: RefCell::new(arena),
            negations: RefCell::default(),
            magnitudes: RefCell::default(),
            guarded,
        }
    }

    pub(crate) fn into_arena(self) -> Arena {
        self.arena.into_inner()
    }

    pub(crate) fn len(&self) -> usize {
        self.arena.borrow().entries.len()
    }

    pub(crate) fn get(&self, id: ExprId) -> Term<'_> {
        Term { terms: self, id }
    }

    pub(crate) fn literal(&self, value: Value) -> Term<'_> {
        self.get(self.arena.borrow_mut().literal(value))
    }

    pub(crate) fn truth(&self, value: bool) -> Term<'_> {
        self.literal(Value::bool(value))
    }

    pub(crate) fn input(&self, field: Field, part: Part, range: Range) -> Term<'_> {
        let node = Node::Input { field, part, range };
        self.get(self.arena.borrow_mut().intern(node, range.lo.ty(), Some(range)))
    }

    /// Constant ends are skipped, since an unrelated interval may have the same.
    pub(crate) fn note_magnitude(&self, ends: [Term<'_>; 2], magnitude: [Term<'_>; 2]) {
        if ends.iter().all(|end| end.constant().is_none()) {
            self.magnitudes.borrow_mut().insert(ends.map(|end| end.id), magnitude.map(|end| end.id));
        }
    }

    pub(crate) fn known_magnitude(&self, ends: [Term<'_>; 2]) -> Option<(Term<'_>, Term<'_>)> {
        self.magnitudes.borrow().get(&ends.map(|end| end.id)).map(|ids| ids.map(|id| self.get(id)).into())
    }

    pub(crate) fn call<'a>(&'a self, op: Op, operands: &[Term<'a>]) -> Term<'a> {
        // No lane holds a solid, so a constant one stays a call.
        if !matches!(op, Op::Solid(_))
            && let Some(values) = operands.iter().map(|t| t.constant()).collect::<Option<Vec<_>>>()
        {
            return self.literal(op.apply(&values));
        }
        if let Some(simpler) = op.operator().simplify(operands) {
            return simpler;
        }
        let types: Vec<Type> = operands.iter().map(|t| t.ty()).collect();
        let ty = op.result_type(&types).expect("bound rules build well-typed terms");
        let range = op.operator().range(operands).or_else(|| ty.is_integer().then(|| ty.range()));
        let node = Node::Call(op, operands.iter().map(|t| t.id).collect());
        self.get(self.arena.borrow_mut().intern(node, ty, range))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Term<'a> {
    pub(crate) terms: &'a Terms,
    pub(crate) id: ExprId,
}

impl<'a> Term<'a> {
    fn read<T>(self, view: impl FnOnce(&Entry) -> T) -> T {
        view(&self.terms.arena.borrow().entries[self.id.index()])
    }

    pub(crate) fn node(self) -> Node {
        self.read(|entry| entry.node.clone())
    }

    pub(crate) fn ty(self) -> Type {
        self.read(|entry| entry.ty)
    }

    pub(crate) fn range(self) -> Option<Range> {
        self.read(|entry| entry.range)
    }

    pub(crate) fn depth(self) -> u32 {
        self.read(|entry| entry.depth)
    }

    pub(crate) fn constant(self) -> Option<Value> {
        self.terms.arena.borrow().as_literal(self.id)
    }

    pub(crate) fn is(self, truth: bool) -> bool {
        self.constant() == Some(Value::bool(truth))
    }

    pub(crate) fn as_call(self) -> Option<(Op, Vec<Term<'a>>)> {
        self.read(|entry| match &entry.node {
            Node::Call(op, ids) => Some((op.clone(), ids.iter().map(|&id| self.terms.get(id)).collect())),
            _ => None,
        })
    }

    pub(crate) fn never_negative(self) -> bool {
        self.range().is_some_and(|range| range.lo.as_float() >= 0.0)
    }

    pub(crate) fn never_positive(self) -> bool {
        self.range().is_some_and(|range| range.hi.as_float() <= 0.0)
    }

    /// Marks this condition as a test for NaN, overflow or failure, which an outline omits.
    pub(crate) fn guard(self) -> Self {
        if self.terms.guarded { self } else { self.terms.truth(false) }
    }

    pub(crate) fn unary(self, op: impl Into<Op>) -> Self {
        self.terms.call(op.into(), &[self])
    }

    pub(crate) fn binary(self, op: impl Into<Op>, other: Self) -> Self {
        self.terms.call(op.into(), &[self, other])
    }

    /// A constant of this term's type.
    pub(crate) fn whole(self, number: i8) -> Self {
        self.terms.literal(Value::whole(self.ty(), number))
    }

    /// A constant of this term's float type.
    pub(crate) fn float(self, number: f64) -> Self {
        self.terms.literal(Value::float(self.ty(), number))
    }

    /// The least value of this term's type.
    pub(crate) fn bottom(self) -> Self {
        self.terms.literal(self.ty().range().lo)
    }

    /// The greatest value of this term's type.
    pub(crate) fn top(self) -> Self {
        self.terms.literal(self.ty().range().hi)
    }

    pub(crate) fn lt(self, other: Self) -> Self {
        self.binary(Compare::Lt, other)
    }

    pub(crate) fn le(self, other: Self) -> Self {
        self.binary(Compare::Le, other)
    }

    pub(crate) fn equals(self, other: Self) -> Self {
        self.binary(Compare::Eq, other)
    }

    pub(crate) fn min(self, other: Self) -> Self {
        self.binary(Primitive::Min, other)
    }

    pub(crate) fn max(self, other: Self) -> Self {
        self.binary(Primitive::Max, other)
    }

    pub(crate) fn select(self, then: Self, otherwise: Self) -> Self {
        self.terms.call(Primitive::Select.into(), &[self, then, otherwise])
    }
}

macro_rules! infix {
    ($($name:ident $method:ident $op:expr;)*) => {$(
        impl ops::$name for Term<'_> {
            type Output = Self;
            fn $method(self, other: Self) -> Self {
                self.binary($op, other)
            }
        }
    )*};
}

infix! {
    Add add Arith::Add;
    Sub sub Arith::Sub;
    Mul mul Arith::Mul;
    BitAnd bitand Logic::And;
    BitOr bitor Logic::Or;
}

impl ops::Neg for Term<'_> {
    type Output = Self;
    fn neg(self) -> Self {
        self.unary(Sign::Neg)
    }
}

impl ops::Not for Term<'_> {
    type Output = Self;
    fn not(self) -> Self {
        if let Some(&known) = self.terms.negations.borrow().get(&self.id) {
            return self.terms.get(known);
        }
        let negation = self.unary(Logic::Not);
        self.terms.negations.borrow_mut().extend([(self.id, negation.id), (negation.id, self.id)]);
        negation
    }
}
