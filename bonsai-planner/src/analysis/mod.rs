//! Predicate analysis: one bottom-up pass that derives *always* and *maybe* from bound rules.
//!
//! It relies on each rule being sound, and on the facts that it is given covering every row. By induction, the root's
//! flags then cover every row's outcome: *maybe* is the flag for true, and *always* is the absence of all the others.
//!
//! A single row is analysed just as a subtree is. Its two conditions then differ only where NaN,
//! an error, or an expression with no rule leaves the answer to the host.

mod score;

use std::collections::HashMap;

pub use score::*;

use crate::error::PlanError;
use crate::expr::{ExprId, Field, Part};
use crate::facts::{Facts, Kinds};
use crate::ops::{Arena, Bounds, Node, Number, Op, Primitive, Term, Terms, Truth};
use crate::summary::Summary;
use crate::value::{Type, Value};

/// A kernel's time and memory grow with its terms. Past this many, the rest gets no rule.
const MOST_TERMS: usize = 10_000;

/// A predicate, and the derived conditions on some rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Test {
    pub predicate: ExprId,
    /// If this holds, the predicate is true of every row, and fails on none.
    pub always: ExprId,
    /// Unless this holds, the predicate is true of no row.
    pub maybe: ExprId,
}

/// What a traversal has in hand for a field.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Known {
    /// Its value: the field is uniform.
    Value,
    /// Some of a subtree's summaries, or none: the field is varying.
    Summaries(Vec<Summary>),
}

/// What analysis may take for granted about the data.
#[derive(Clone, Copy)]
pub enum Assumptions<'a> {
    Facts(&'a dyn Fn(Field, Type) -> Facts),
    /// That nothing is NULL or NaN, overflows or fails. The result is a sketch for people to
    /// read before there is data; it is not sound to run.
    Sketch,
}

pub fn analyse(
    arena: &mut Arena,
    predicate: ExprId,
    known: &dyn Fn(Field) -> Known,
    assumptions: Assumptions<'_>,
) -> Result<Test, PlanError> {
    let test = with_bounds(arena, predicate, known, assumptions, |bounds| {
        let truth = bounds.truth()?;
        // The other flags may leave open what this one has settled.
        let always = if truth.yes.is(false) { truth.yes } else { !truth.no & !truth.null & !truth.fail };
        Some(Test { predicate, always: always.id, maybe: truth.yes.id })
    });
    test.ok_or(PlanError::Predicate(arena.ty(predicate)))
}

/// Bounds `root`, and lets `derive` make more terms of the result.
fn with_bounds<T>(
    arena: &mut Arena,
    root: ExprId,
    known: &dyn Fn(Field) -> Known,
    assumptions: Assumptions<'_>,
    derive: impl FnOnce(Bounds<'_>) -> T,
) -> T {
    let (order, propagations) = (arena.reachable(&[root]), arena.propagations(&[root]));
    let terms = Terms::new(std::mem::take(arena), matches!(assumptions, Assumptions::Facts(_)));
    let most_terms = terms.len() + MOST_TERMS;
    let mut bounds: HashMap<ExprId, Bounds<'_>> = HashMap::new();
    // For each expression, where a formula beneath it is void.
    let mut voids: HashMap<ExprId, Term<'_>> = HashMap::new();
    let mut words: HashMap<(ExprId, Summary), Vec<Term<'_>>> = HashMap::new();
    for id in order {
        let (term, mut void) = (terms.get(id), terms.truth(false));
        let found = match term.node() {
            Node::Literal(value) => Some(literal(&terms, value.ty(), Some(value))),
            Node::Null(ty) => Some(literal(&terms, ty, None)),
            Node::Field(field, ty) => {
                let facts = match assumptions {
                    Assumptions::Facts(facts) => facts(field, ty),
                    Assumptions::Sketch => Facts::numbers(ty),
                };
                let (known, computed) = (known(field), !facts.kinds.intersects(Kinds::FAILED));
                for (read, _) in propagations.iter().filter(|(_, fields)| computed && fields.contains(&field))
                {
                    let summary = read.summary();
                    if matches!(&known, Known::Summaries(kept) if kept.contains(&summary)) {
                        let word = |word| terms.input(field, Part::Word(summary, word), ty.range());
                        words.insert((id, summary), (0..summary.names().len()).map(word).collect());
                    }
                }
                computed.then(|| Bounds::Number(stored(&terms, field, &known, facts)))
            }
            Node::Call(op, _) if terms.len() > most_terms && !matches!(op, Op::Logic(_)) => None,
            Node::Call(op, ids) => {
                let operands: Vec<_> = ids.iter().map(|id| bounds[id]).collect();
                void = ids
                    .iter()
                    .map(|id| voids[id])
                    .chain(op.operator().voids(&operands))
                    .fold(void, |any, next| any | next);
                let mut result = op.operator().bound(&operands, matches!(ids[..], [a, b] if a == b));
                for (read, _) in &propagations {
                    let with_words =
                        |id: &ExprId| (bounds[id], words.get(&(*id, read.summary())).map(Vec::as_slice));
                    let operands = Vec::from_iter(ids.iter().map(with_words));
                    let own = result.as_mut().and_then(|result| read.step(&op, &operands, result));
                    words.extend(own.map(|own| ((id, read.summary()), own)));
                }
                match result {
                    // Only tests and the root need to know, and each guard costs terms.
                    Some(Bounds::Truth(test)) if !matches!(op, Op::Logic(_)) => {
                        Some(Bounds::Truth(test.anything_if(void)))
                    }
                    Some(Bounds::Number(number)) if id == root => {
                        Some(Bounds::Number(number.anything_if(void)))
                    }
                    other => other,
                }
            }
            Node::Opaque { .. } | Node::Input { .. } => None,
        };
        voids.insert(id, void);
        bounds.insert(id, found.unwrap_or_else(|| Bounds::anything(&terms, term.ty())));
    }
    let derived = derive(bounds[&root]);
    *arena = terms.into_arena();
    derived
}

fn literal(terms: &Terms, ty: Type, value: Option<Value>) -> Bounds<'_> {
    let (null, fail) = (terms.truth(value.is_none()), terms.truth(false));
    if ty == Type::Bool {
        let is = |truth| terms.truth(value == Some(Value::bool(truth)));
        return Bounds::Truth(Truth { yes: is(true), no: is(false), null, fail });
    }
    let kind = value.map_or(Kinds::NULL, Kinds::of);
    let point = terms.literal(value.filter(|value| !value.is_nan()).unwrap_or(Value::whole(ty, 0)));
    Bounds::Number(Number::new(point, point, true, |kinds| terms.truth(kind == kinds)))
}

fn stored<'a>(terms: &'a Terms, field: Field, known: &Known, facts: Facts) -> Number<'a> {
    let ends = |summary: &Summary| match *summary {
        Summary::Volume(_) => Some(([Part::Word(*summary, 0); 2], Part::SubtreeKinds)),
        Summary::INTERVAL | Summary::BOX => {
            Some(([0, 1].map(|end| Part::Word(*summary, end)), Part::SubtreeKinds))
        }
        _ => None,
    };
    let parts = match known {
        Known::Value => Some(([Part::Value; 2], Part::RowKind)),
        Known::Summaries(kept) => kept.iter().find_map(ends),
    };
    let [lo, hi] = match parts {
        Some((ends, _)) => ends.map(|part| terms.input(field, part, facts.range)),
        None => [facts.range.lo, facts.range.hi].map(|end| terms.literal(end)),
    };
    Number::new(lo, hi, *known == Known::Value, |kind| match parts {
        Some((_, part)) if facts.kinds.intersects(kind) && facts.kinds != kind => {
            terms.input(field, part, Type::U8.range()).unary(Primitive::Has(kind))
        }
        _ => terms.truth(facts.kinds.intersects(kind)),
    })
}
