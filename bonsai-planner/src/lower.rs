//! Lowers a set query to TTIR. A set becomes a plain walk of its tree, and each operator above it
//! rewrites the walk's `yield`, `iter`, `scan` and `from`, so the operators fuse.
//!
//! Each rewrite keeps the result. `scan` survives a filter only under *always*, and `from` is dropped only where *maybe*
//! fails. A subtree is skipped for its value only if it cannot change an idempotent accumulator, or its best score is
//! beyond a bound that enough qualifying rows have reached.

use crate::analysis::{Assumptions, Known, Test, analyse, is_constant};
use crate::error::PlanError;
use crate::expr::{ExprId, Field, Side};
use crate::ops::Arena;
use crate::query::{Best, Query};
use crate::reducer::{Monoid, Reducer};
use crate::spec::{Annotation, Content, TreeSpec, Variant};
use crate::ttir::{Arm, Condition, Program, Stmt, Update};

pub fn lower(arena: Arena, query: &Query, assumptions: Assumptions<'_>) -> Result<Program, PlanError> {
    let lower_set = |arena, query| {
        let is_set = |program: &Program| program.accumulators.is_empty() && program.search.is_none();
        Some(lower(arena, query, assumptions)?).filter(is_set).ok_or(PlanError::NotASet)
    };
    match query {
        Query::Set(side, tree) => Ok(walk(arena, *side, tree)),
        Query::Filter(predicate, set) => filter(lower_set(arena, set)?, *predicate, assumptions),
        Query::Map(components, set) => {
            Ok(Program { components: components.clone(), ..lower_set(arena, set)? })
        }
        Query::Reduce(monoids, set) => reduce(lower_set(arena, set)?, monoids),
        Query::Best(best, set) => search(lower_set(arena, set)?, *best, assumptions),
        Query::Group(keys, set) => group(lower_set(arena, set)?, keys, assumptions),
        Query::Product(outer, inner) => {
            let mut outer = lower_set(arena, outer)?;
            let inner = lower_set(std::mem::take(&mut outer.arena), inner)?;
            product(outer, inner)
        }
    }
}

fn walk(arena: Arena, side: Side, tree: &TreeSpec) -> Program {
    let arm = |(index, variant): (usize, &Variant)| Arm {
        variants: vec![index],
        body: match variant.content {
            Content::Element => Stmt::Yield,
            Content::Elements => Stmt::Iter(Vec::new()),
            Content::Children => Stmt::Scan,
        },
    };
    let arms = tree.variants.iter().enumerate().map(arm).collect();
    Program { arena, trees: vec![(side, tree.clone())], arms, ..Program::default() }
}

/// Calls `rewrite` on each arm, with what it has in hand, and the node of the inner tree if any.
fn rewrite_arms(
    mut program: Program,
    mut rewrite: impl FnMut(
        &mut Arena,
        &mut Arm,
        &dyn Fn(Field) -> Known,
        Option<&Variant>,
    ) -> Result<(), PlanError>,
) -> Result<Program, PlanError> {
    let (mut arena, mut arms) = (std::mem::take(&mut program.arena), std::mem::take(&mut program.arms));
    for arm in &mut arms {
        let nodes = program.variants(arm).filter(|(_, variant)| variant.content == Content::Children);
        let nodes: Vec<(Side, Variant)> = nodes.map(|(side, node)| (side, node.clone())).collect();
        let node = |side: Side| nodes.iter().find(|(held, _)| *held == side).map(|(_, node)| node);
        let known = |field: Field| node(field.side).map_or(Known::Value, |node| node.knows(field));
        rewrite(&mut arena, arm, &known, node(Side::Inner))?;
    }
    Ok(Program { arena, arms, ..program })
}

fn filter(program: Program, predicate: ExprId, assumptions: Assumptions<'_>) -> Result<Program, PlanError> {
    rewrite_arms(program, |arena, arm, known, _| {
        let test = analyse(arena, predicate, known, assumptions)?;
        arm.body = arm.body.clone().rewrite(&mut |stmt| filtered(stmt, test));
        Ok(())
    })
}

fn group(program: Program, keys: &[ExprId], assumptions: Assumptions<'_>) -> Result<Program, PlanError> {
    rewrite_arms(program, |arena, arm, known, _| {
        for &key in keys {
            let condition = Condition::Constant { key, derived: is_constant(arena, key, known, assumptions) };
            let split =
                Stmt::If { condition, then: Box::new(Stmt::Scan), otherwise: Some(Box::new(Stmt::From)) };
            arm.body =
                arm.body.clone().rewrite(&mut |stmt| if stmt == Stmt::Scan { split.clone() } else { stmt });
        }
        Ok(())
    })
}

fn search(program: Program, best: Best, assumptions: Assumptions<'_>) -> Result<Program, PlanError> {
    if best.k == 0 {
        return Err(PlanError::NoneWanted);
    }
    let worst = Reducer {
        monoid: if best.order.descending { Monoid::Min } else { Monoid::Max },
        value: best.order.metric,
    };
    rewrite_arms(Program { search: Some(best), ..program }, |arena, arm, known, node| {
        let scores = best.order.scores(arena, known, assumptions);
        let within = |stmt| Stmt::when(Condition::Within(scores), stmt);
        let tightens = node.is_some_and(|node| {
            node.has(Annotation::Reduction(worst)) && (best.k == 1 || node.has(Annotation::Count))
        });
        let body = arm.body.clone().rewrite(&mut |stmt| match stmt {
            Stmt::Yield => within(Stmt::Upd(vec![0], Update::Element)),
            Stmt::Iter(tests) => within(Stmt::Upd(vec![0], Update::Elements(tests))),
            // Only beneath a scan does every element surely qualify.
            Stmt::Scan if tightens => {
                Stmt::Block(vec![Stmt::Upd(vec![0], Update::Bound(scores.worst)), within(Stmt::From)])
            }
            Stmt::Scan | Stmt::From => within(Stmt::From),
            other => other,
        });
        arm.body = without_needless_always(body);
        Ok(())
    })
}

/// `if always: s, elif maybe: s` needs only its second test.
fn without_needless_always(stmt: Stmt) -> Stmt {
    let Stmt::If { condition: condition @ Condition::Always(_), then, otherwise: Some(otherwise) } = stmt
    else {
        return stmt;
    };
    let then = without_needless_always(*then);
    match &*otherwise {
        Stmt::If { then: same, otherwise: None, .. } if **same == then => *otherwise,
        _ => Stmt::If { condition, then: Box::new(then), otherwise: Some(otherwise) },
    }
}

fn filtered(stmt: Stmt, test: Test) -> Stmt {
    let descend = Stmt::when(Condition::Maybe(test), Stmt::From);
    match stmt {
        Stmt::Yield => Stmt::when(Condition::Holds(test), Stmt::Yield),
        Stmt::Iter(tests) => Stmt::Iter([tests, vec![test]].concat()),
        Stmt::Scan => Stmt::If {
            condition: Condition::Always(test),
            then: Box::new(Stmt::Scan),
            otherwise: Some(Box::new(descend)),
        },
        Stmt::From => descend,
        other => other,
    }
}

fn reduce(mut program: Program, monoids: &[Monoid]) -> Result<Program, PlanError> {
    let components = std::mem::take(&mut program.components);
    if monoids.is_empty() || monoids.len() != components.len() {
        return Err(PlanError::Components { monoids: monoids.len(), components: components.len() });
    }
    program.accumulators =
        monoids.iter().zip(components).map(|(&monoid, value)| Reducer { monoid, value }).collect();
    let all: Vec<usize> = (0..monoids.len()).collect();
    let mut arms = std::mem::take(&mut program.arms);
    for arm in &mut arms {
        let (stored, scanned): (Vec<usize>, Vec<usize>) =
            all.iter().partition(|&&index| is_stored(&program, arm, program.accumulators[index]));
        let prunes_by_value = scanned.is_empty() && monoids.iter().all(|monoid| monoid.is_idempotent());
        let whole: Vec<Stmt> = [(stored, Update::Stored), (scanned, Update::Scan)]
            .into_iter()
            .filter(|(accumulators, _)| !accumulators.is_empty())
            .map(|(accumulators, update)| Stmt::Upd(accumulators, update))
            .collect();
        arm.body = arm.body.clone().rewrite(&mut |stmt| match stmt {
            Stmt::Yield => Stmt::Upd(all.clone(), Update::Element),
            Stmt::Iter(tests) => Stmt::Upd(all.clone(), Update::Elements(tests)),
            Stmt::Scan => Stmt::Block(whole.clone()),
            Stmt::From if prunes_by_value => Stmt::when(Condition::Improves, Stmt::From),
            other => other,
        });
    }
    Ok(Program { arms, ..program })
}

/// Whether an arm can reduce all that lies beneath it from annotations alone. In a product, one
/// side gives the value and the other says how many times it comes.
fn is_stored(program: &Program, arm: &Arm, reducer: Reducer) -> bool {
    let fields = program.arena.fields(&[reducer.value]);
    let mut nodes = program.variants(arm).filter(|(_, variant)| variant.content == Content::Children);
    !program.arena.has_opaque(reducer.value)
        && nodes.all(|(side, node)| match fields.iter().any(|field| field.side == side) {
            true => node.has(Annotation::Reduction(reducer)),
            false => reducer.monoid.is_idempotent() || node.has(Annotation::Count),
        })
}

fn product(outer: Program, inner: Program) -> Result<Program, PlanError> {
    let trees = [outer.trees, inner.trees].concat();
    if !matches!(trees[..], [(Side::Outer, _), (Side::Inner, _)]) {
        return Err(PlanError::Sides);
    }
    let pair = |a: &Arm, b: &Arm| Arm {
        variants: [&a.variants[..], &b.variants].concat(),
        body: a.body.clone().rewrite(&mut |x| b.body.clone().rewrite(&mut |y| paired(&x, &y))),
    };
    let is_node =
        |tree: usize, arm: &Arm| trees[tree].1.variants[arm.variants[0]].content == Content::Children;
    let can_meet = |&(a, b): &(&Arm, &Arm)| !trees[0].1.is_opened_first || !is_node(0, a) || is_node(1, b);
    let all = outer.arms.iter().flat_map(|a| inner.arms.iter().map(move |b| (a, b)));
    let arms = all.filter(can_meet).map(|(a, b)| pair(a, b)).collect();
    let components = [outer.components, inner.components].concat();
    Ok(Program { arena: inner.arena, trees, arms, components, ..Program::default() })
}

fn paired(a: &Stmt, b: &Stmt) -> Stmt {
    let either = |stmt: Stmt| *a == stmt || *b == stmt;
    let plain = if either(Stmt::From) {
        Stmt::From
    } else if either(Stmt::Scan) {
        Stmt::Scan
    } else if (a, b) == (&Stmt::Yield, &Stmt::Yield) {
        Stmt::Yield
    } else {
        Stmt::Iter(Vec::new())
    };
    let tests =
        [a, b].into_iter().flat_map(|stmt| if let Stmt::Iter(tests) = stmt { &tests[..] } else { &[] });
    tests.fold(plain, |stmt, &test| stmt.rewrite(&mut |stmt| filtered(stmt, test)))
}
