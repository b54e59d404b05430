//! Finds the joins whose matches, for each outer row, are consecutive once the inner side is sorted.
//!
//! It reads the test that analysis derives for a pair of rows, and not the query, so any spelling will do that comes to
//! comparisons of one side with the other. Nothing is taken to be monotone: whoever merges checks on the rows
//! themselves that every inner [`Formula`] ascends.

use crate::analysis::{Assumptions, Known, analyse};
use crate::expr::{ExprId, Field, Part, Side};
use crate::facts::{Facts, Kinds};
use crate::ops::{Arena, Compare, Logic, Node, Op};
use crate::query::Best;
use crate::reducer::Measure;
use crate::summary::Fold;
use crate::value::Type;

/// Each doubles the cases.
const MOST_OPTIONAL_COLUMNS: usize = 3;

/// A pair matches if and only if it keeps to all the limits of its case, and none of the `columns` is NULL in it.
#[derive(Debug, Clone)]
pub struct Merge {
    /// The limits for outer rows, numbered by a bit for each `optional` column that is NULL. `None` if nothing matches.
    pub cases: Vec<Option<Vec<Limit>>>,
    /// Outer columns in which a NULL may match, as an open end does.
    pub optional: Vec<usize>,
    /// For a search, with the inner side's sort key.
    pub best: Option<(Best, Formula)>,
    /// Only those that hold a NULL.
    pub columns: Vec<Field>,
    /// The inner columns whose least or greatest value is wanted. It is that of the first or the last match.
    extremes: Vec<Formula>,
}

/// `inner < outer` if it is an upper one, and otherwise `inner > outer`.
#[derive(Debug, Clone)]
pub struct Limit {
    pub inner: Formula,
    pub outer: Formula,
    pub is_upper: bool,
    pub is_inclusive: bool,
}

/// A number that each row of one side has. Equal formulas give equal numbers, whatever arena they came from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Formula {
    /// Operands come before their users, and the result is the last.
    pub steps: Vec<Step>,
    pub ty: Type,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    Lane(u64),
    Column(usize),
    /// With the type of its last operand.
    Call(Op, Type, Vec<usize>),
}

impl Merge {
    /// `facts` must cover every row.
    pub fn new(
        arena: &Arena,
        predicate: ExprId,
        best: Option<Best>,
        measures: &[Measure],
        facts: &dyn Fn(Field) -> Facts,
    ) -> Option<Self> {
        let roots = Vec::from_iter(best.iter().map(|best| best.order.metric).chain([predicate]));
        let mut columns = arena.fields(&roots);
        let is_odd = |&field: &Field| facts(field).kinds.intersects(Kinds::NAN | Kinds::FAILED);
        if arena.is_costly(predicate) || columns.iter().any(is_odd) {
            return None;
        }
        let mut extremes = Vec::new();
        for measure in measures {
            let &Measure::Of(fold, column) = measure else { continue };
            let field = Field { side: Side::Inner, column };
            // Every match must have a number in it.
            (columns.contains(&field) || facts(field).kinds == Kinds::NUMBER).then_some(())?;
            match fold {
                Fold::Count => {}
                Fold::Min | Fold::Max => extremes
                    .push(Formula { steps: vec![Step::Column(column)], ty: facts(field).range.lo.ty() }),
                _ => return None,
            }
        }
        let mut arena = arena.clone();
        let test_with = |arena: &mut Arena, kinds: &dyn Fn(Field) -> Kinds| {
            let facts = |field, _| Facts { kinds: kinds(field), ..facts(field) };
            let test = analyse(arena, predicate, &|_| Known::Value, Assumptions::Facts(&facts)).ok()?;
            Some((test, arena.as_literal(test.maybe).is_some_and(|maybe| !maybe.as_bool())))
        };
        columns.retain(|&field| facts(field).kinds.intersects(Kinds::NULL));
        let mut optional = Vec::new();
        for null in std::mem::take(&mut columns) {
            let kinds = |field| if field == null { Kinds::NULL } else { facts(field).kinds };
            match test_with(&mut arena, &kinds)? {
                (_, true) => columns.push(null),
                _ if null.side == Side::Outer && optional.len() < MOST_OPTIONAL_COLUMNS => {
                    optional.push(null.column)
                }
                _ => return None,
            }
        }
        let case = |nulls: usize| {
            let is_null = |field: Field| {
                let bit = optional.iter().position(|&column| column == field.column);
                field.side == Side::Outer && bit.is_some_and(|bit| nulls >> bit & 1 == 1)
            };
            match test_with(&mut arena, &|field| if is_null(field) { Kinds::NULL } else { Kinds::NUMBER })? {
                (_, true) => Some(None),
                (test, _) => {
                    Limit::all_of(&arena, (test.always == test.maybe).then_some(test.maybe)?).map(Some)
                }
            }
        };
        let cases = (0..1 << optional.len()).map(case).collect::<Option<_>>()?;
        let with_key = |best: Best| {
            let step = match *arena.node(best.order.metric) {
                Node::Field(Field { side: Side::Inner, column }, _) => Step::Column(column),
                Node::Literal(_) => Step::Lane(0),
                _ => return None,
            };
            Some((best, Formula { steps: vec![step], ty: arena.ty(best.order.metric) }))
        };
        let best = if let Some(best) = best { Some(with_key(best)?) } else { None };
        Some(Self { cases, optional, best, columns, extremes })
    }

    pub fn has_extremes(&self) -> bool {
        !self.extremes.is_empty()
    }

    /// Each once. The first is the one to sort by.
    pub fn inner_formulas(&self) -> Vec<&Formula> {
        let mut formulas = Vec::new();
        for formula in self
            .best
            .iter()
            .map(|(_, key)| key)
            .chain(&self.extremes)
            .chain(self.cases.iter().flatten().flatten().map(|limit| &limit.inner))
        {
            formulas.extend((!formulas.contains(&formula)).then_some(formula));
        }
        formulas.sort_by_key(|formula| !formula.steps.iter().any(|step| matches!(step, Step::Column(_))));
        formulas
    }
}

impl Limit {
    /// `None` unless a derived condition is a conjunction of limits.
    fn all_of(arena: &Arena, condition: ExprId) -> Option<Vec<Self>> {
        let (mut pending, mut limits) = (vec![condition], Vec::new());
        while let Some(id) = pending.pop() {
            match arena.node(id) {
                Node::Literal(value) if value.as_bool() => {}
                Node::Call(Op::Logic(Logic::And), parts) => pending.extend(parts.iter().rev()),
                Node::Call(Op::Compare(compare @ (Compare::Lt | Compare::Le)), sides) => {
                    let limit = |inner, outer, is_upper| {
                        let inner = Formula::new(arena, inner, Side::Inner)?;
                        let outer = Formula::new(arena, outer, Side::Outer)?;
                        Some(Limit { inner, outer, is_upper, is_inclusive: *compare == Compare::Le })
                    };
                    limits
                        .push(limit(sides[0], sides[1], true).or_else(|| limit(sides[1], sides[0], false))?);
                }
                _ => return None,
            }
        }
        Some(limits)
    }
}

impl Formula {
    /// `None` if the derived expression reads more than the values of `side`.
    fn new(arena: &Arena, root: ExprId, side: Side) -> Option<Self> {
        let ids = arena.reachable(&[root]);
        let step = |&id: &ExprId| match arena.node(id) {
            Node::Literal(value) => Some(Step::Lane(value.lane())),
            Node::Input { field, part: Part::Value, .. } if field.side == side => {
                Some(Step::Column(field.column))
            }
            Node::Call(op, operands) => {
                let places = operands.iter().map(|operand| ids.binary_search(operand).ok());
                Some(Step::Call(op.clone(), arena.ty(*operands.last()?), places.collect::<Option<_>>()?))
            }
            _ => None,
        };
        Some(Self { steps: ids.iter().map(step).collect::<Option<_>>()?, ty: arena.ty(root) })
    }
}
