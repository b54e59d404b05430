//! Builds derived expressions, simplifying as it goes, so that bound rules read like formulas.
//!
//! Each term has a static range, worked out from the root's bounds. A comparison that the ranges
//! decide becomes a constant, which is how needless guards fold away.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops;

use super::{Arena, Arith, Compare, Logic, Node, Op, Primitive, Sign};
use crate::expr::{Entry, ExprId, Field, Part, Signature};
use crate::value::{Range, Type, Value};

#[derive(Default)]
pub(crate) struct Terms {
    arena: RefCell<Arena>,
    /// Keeps De Morgan's laws linear on shared terms.
    negations: RefCell<HashMap<ExprId, ExprId>>,
    /// For the ends of some intervals, the ends of their absolute values.
    magnitudes: RefCell<HashMap<[ExprId; 2], [ExprId; 2]>>,
    guarded: bool,
}

impl Terms {
    pub fn new(arena: Arena, guarded: bool) -> Self {
        Self { arena: RefCell::new(arena), guarded, ..Self::default() }
    }

    pub fn into_arena(self) -> Arena {
        self.arena.into_inner()
    }

    pub fn len(&self) -> usize {
        self.arena.borrow().entries.len()
    }

    pub fn get(&self, id: ExprId) -> Term<'_> {
        Term { terms: self, id }
    }

    pub fn literal(&self, value: Value) -> Term<'_> {
        self.get(self.arena.borrow_mut().literal(value))
    }

    pub fn truth(&self, value: bool) -> Term<'_> {
        self.literal(Value::bool(value))
    }

    pub fn input(&self, field: Field, part: Part, range: Range) -> Term<'_> {
        let node = Node::Input { field, part, range };
        self.get(self.arena.borrow_mut().intern(node, range.lo.ty(), Some(range)))
    }

    /// Constant ends are skipped, since an unrelated interval may have the same.
    pub fn note_magnitude(&self, ends: [Term<'_>; 2], magnitude: [Term<'_>; 2]) {
        if ends.iter().all(|end| end.constant().is_none()) {
            self.magnitudes.borrow_mut().insert(ends.map(|end| end.id), magnitude.map(|end| end.id));
        }
    }

    pub fn known_magnitude(&self, ends: [Term<'_>; 2]) -> Option<(Term<'_>, Term<'_>)> {
        self.magnitudes.borrow().get(&ends.map(|end| end.id)).map(|ids| ids.map(|id| self.get(id)).into())
    }

    pub fn call<'a>(&'a self, op: Op, operands: &[Term<'a>]) -> Term<'a> {
        // No lane holds a solid, so a constant one stays a call.
        if !matches!(op, Op::Solid(_) | Op::Refined(_))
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
    pub terms: &'a Terms,
    pub id: ExprId,
}

impl<'a> Term<'a> {
    fn read<T>(self, view: impl FnOnce(&Entry<Op>) -> T) -> T {
        view(&self.terms.arena.borrow().entries[self.id.index()])
    }

    pub fn node(self) -> Node {
        self.read(|entry| entry.node.clone())
    }

    pub fn ty(self) -> Type {
        self.read(|entry| entry.ty)
    }

    pub fn range(self) -> Option<Range> {
        self.read(|entry| entry.range)
    }

    pub fn depth(self) -> u32 {
        self.read(|entry| entry.depth)
    }

    pub fn constant(self) -> Option<Value> {
        self.terms.arena.borrow().as_literal(self.id)
    }

    pub fn is(self, truth: bool) -> bool {
        self.constant() == Some(Value::bool(truth))
    }

    pub fn as_call(self) -> Option<(Op, Vec<Term<'a>>)> {
        self.read(|entry| match &entry.node {
            Node::Call(op, ids) => Some((op.clone(), ids.iter().map(|&id| self.terms.get(id)).collect())),
            _ => None,
        })
    }

    pub fn never_negative(self) -> bool {
        self.range().is_some_and(|range| range.lo.as_float() >= 0.0)
    }

    pub fn never_positive(self) -> bool {
        self.range().is_some_and(|range| range.hi.as_float() <= 0.0)
    }

    /// Marks this condition as a test for NaN, overflow or failure, which a sketch omits.
    pub fn guard(self) -> Self {
        if self.terms.guarded { self } else { self.terms.truth(false) }
    }

    pub fn unary(self, op: impl Into<Op>) -> Self {
        self.terms.call(op.into(), &[self])
    }

    pub fn binary(self, op: impl Into<Op>, other: Self) -> Self {
        self.terms.call(op.into(), &[self, other])
    }

    /// A constant of this term's type.
    pub fn whole(self, number: i8) -> Self {
        self.terms.literal(Value::whole(self.ty(), number))
    }

    /// A constant of this term's float type.
    pub fn float(self, number: f64) -> Self {
        self.terms.literal(Value::float(self.ty(), number))
    }

    /// The least value of this term's type.
    pub fn bottom(self) -> Self {
        self.terms.literal(self.ty().range().lo)
    }

    /// The greatest value of this term's type.
    pub fn top(self) -> Self {
        self.terms.literal(self.ty().range().hi)
    }

    pub fn lt(self, other: Self) -> Self {
        self.binary(Compare::Lt, other)
    }

    pub fn le(self, other: Self) -> Self {
        self.binary(Compare::Le, other)
    }

    pub fn equals(self, other: Self) -> Self {
        self.binary(Compare::Eq, other)
    }

    pub fn min(self, other: Self) -> Self {
        self.binary(Primitive::Min, other)
    }

    pub fn max(self, other: Self) -> Self {
        self.binary(Primitive::Max, other)
    }

    pub fn select(self, then: Self, otherwise: Self) -> Self {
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
