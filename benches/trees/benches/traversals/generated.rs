//! Lowers a set query, and drives it as the operators do.

use std::cell::{Cell, RefCell};
use std::ops::{Add, BitAnd, Mul, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bonsai_index::internal::{Compile, Cursor, Share, Slots, Span, Traversal, Tree};
use bonsai_planner::internal::*;

/// The most outer rows in one piece of work.
const MORSEL: usize = 1 << 12;
const BATCH: usize = 8192;

/// The trees of one query, and its expressions.
pub struct Draft<'a> {
    arena: RefCell<Arena>,
    trees: [&'a Tree; 2],
    pub uses_reductions: Cell<bool>,
}

#[derive(Clone, Copy)]
pub struct Term<'a> {
    arena: &'a RefCell<Arena>,
    pub id: ExprId,
}

impl<'a> Draft<'a> {
    pub fn new(outer: &'a Tree, inner: &'a Tree) -> Self {
        Self { arena: RefCell::default(), trees: [outer, inner], uses_reductions: true.into() }
    }

    pub fn column(&self, side: Side, column: usize) -> Term<'_> {
        let ty = self.trees[side as usize].columns[column].facts().range.lo.ty();
        Term { arena: &self.arena, id: self.arena.borrow_mut().field(Field { side, column }, "column", ty) }
    }

    pub fn point(&self, side: Side) -> [Term<'_>; 2] {
        [0, 1].map(|column| self.column(side, column))
    }

    /// `is_dual` is `None` for a scan.
    pub fn lower(&self, is_dual: Option<bool>, predicate: Option<Term<'_>>, goal: Goal) -> Arc<Traversal> {
        let is_used =
            |(_, summary): &_| self.uses_reductions.get() || !matches!(summary, Summary::Reduction(_));
        let [outer, inner] = self.trees.map(|tree| Source::tree(tree.summaries().filter(is_used)));
        let outer = is_dual.map(|is_dual| if is_dual { outer } else { Source::default() });
        let request = Request::new(outer, inner, predicate.map(|predicate| predicate.id));
        let facts = |field: Field, _| self.trees[field.side as usize].columns[field.column].facts();
        let program = request.lower(self.arena.borrow().clone(), goal, Assumptions::Facts(&facts));
        Arc::new(Traversal::new(program.expect("it lowers"), Compile::AtOnce).expect("it has kernels"))
    }
}

impl Term<'_> {
    fn call(self, op: Op, operands: &[ExprId]) -> Self {
        Self { id: self.arena.borrow_mut().call(op, operands).expect("the types agree"), ..self }
    }

    pub fn unary(self, op: impl Into<Op>) -> Self {
        self.call(op.into(), &[self.id])
    }

    pub fn binary(self, op: impl Into<Op>, other: Self) -> Self {
        self.call(op.into(), &[self.id, other.id])
    }

    pub fn number(self, number: f64) -> Self {
        Self { id: self.arena.borrow_mut().literal(Value::float(Type::F64, number)), ..self }
    }

    pub fn below(self, other: Self) -> Self {
        self.binary(Compare::Lt, other)
    }

    pub fn at_most(self, other: Self) -> Self {
        self.binary(Compare::Le, other)
    }

    pub fn between(self, low: Self, high: Self) -> Self {
        low.at_most(self) & self.at_most(high)
    }
}

macro_rules! infix {
    ($($name:ident $method:ident $op:expr;)*) => {$(
        impl $name for Term<'_> {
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
}

/// The sum of the accumulated states, and of the inner positions that are found.
pub fn finish(mut cursor: Cursor, traversal: &Traversal) -> u64 {
    let (mut total, mut more) = (0, true);
    while more {
        more = cursor.advance(BATCH);
        total += cursor.output.pairs.inner.iter().map(|&position| u64::from(position)).sum::<u64>();
        assert!(cursor.output.undecided.is_empty());
        cursor.output.clear();
    }
    total + traversal.measures().iter().flat_map(|&measure| cursor.accumulators.states(measure)).sum::<u64>()
}

/// If it `is_shared`, two threads take pieces of the outer rows from one queue.
pub fn join(traversal: &Arc<Traversal>, outer: &Tree, inner: &Tree, is_shared: bool) -> u64 {
    let (rows, next) = (outer.layout.rows(), AtomicUsize::new(0));
    let piece = |start: usize| {
        let span = Span::new(start..rows.min(start + MORSEL));
        let slots = if traversal.program().search.is_some() { Slots::PerOuterRow(span) } else { Slots::One };
        let cursor = Cursor::new(traversal, Some(outer), inner, Share::OuterRows(span), slots);
        finish(cursor.expect("the trees fit"), traversal)
    };
    let work = || -> u64 {
        let starts = std::iter::repeat_with(|| next.fetch_add(MORSEL, Ordering::Relaxed));
        starts.take_while(|&start| start < rows).map(piece).sum()
    };
    if !is_shared {
        return work();
    }
    let (first, second) = rayon::join(work, work);
    first + second
}
