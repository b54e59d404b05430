//! Turns each arm of a TTIR program into a kernel, and the actions that its masks select.

use bonsai_planner::internal::{
    Arena, Arm, Condition, Content, ExprId, Field, Measure, Program, Scores, Side, Stage, Stmt, Test, Type,
    Update, Value, at_stage,
};

use super::Counters;
use crate::error::{IndexError, Result};
use crate::geometry::space::Relations;
use crate::kernel::{Compile, Kernel, Tape};

/// What an arm has in hand on the outer and inner sides, from the leaves up. An outer node
/// never meets inner rows, since the outer side is descended first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Level {
    RowRows,
    RowNodes,
    NodeNodes,
}

impl Level {
    pub const ALL: [Level; 3] = [Level::RowRows, Level::RowNodes, Level::NodeNodes];
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Action {
    Descend,
    /// Returns or folds all that a lane holds. `scanned` accumulators have no stored reduction.
    Include {
        scanned: Vec<usize>,
    },
    /// Tightens the bound of a search.
    Tighten,
    /// Leaves a row to the host.
    Defer,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Guard {
    /// Outputs of the kernel that must all hold.
    pub all: Vec<usize>,
    /// Sets of outputs that must each not all hold.
    pub unless: Vec<Vec<usize>>,
    pub must_improve: bool,
    /// Whether the first of the kernel's scores must be within a search's cut-off.
    pub has_cutoff: bool,
}

pub(super) struct Routine {
    /// It asks nothing about outlines or sequences.
    pub kernel: Kernel,
    /// The same outputs with those questions, if there are any, for the lanes that `kernel` leaves open.
    pub refinement: Option<Kernel>,
    pub branches: Vec<(Guard, Action)>,
}

/// A program that is ready to run, on any number of threads.
pub struct Traversal {
    program: Program,
    pub(super) routines: [Option<Routine>; 3],
    pub(super) measures: Vec<Measure>,
    pub(super) compile: Compile,
    pub(super) skipped_nulls: Vec<Field>,
}

impl Traversal {
    pub fn new(program: Program, compile: Compile) -> Result<Self> {
        Self::with_relations(program, compile, &Relations::new())
    }

    pub(crate) fn with_relations(
        mut program: Program,
        compile: Compile,
        relations: &Relations,
    ) -> Result<Self> {
        let measure = |&reducer| {
            Measure::of(&program.arena, reducer).ok_or_else(|| {
                IndexError::Mismatch(format!("cannot fold {}", reducer.display(&program.arena)))
            })
        };
        let measures = program.accumulators.iter().map(measure).collect::<Result<_, _>>()?;
        let mut routines = [None, None, None];
        // What a search knows of lanes that it has no score for.
        let [best, worst] =
            [f64::NEG_INFINITY, f64::INFINITY].map(|end| program.arena.literal(Value::float(Type::F64, end)));
        for arm in &program.arms {
            let (arena, level) = (&program.arena, level(&program, arm)?);
            let scores = Scores { best, worst };
            let mut flattener = Flattener { arena, conditions: Vec::new(), scores, branches: Vec::new() };
            flattener.read(&arm.body, Guard::default());
            let Flattener { conditions, scores: Scores { best, worst }, branches, .. } = flattener;
            let reads_worst =
                level == Level::RowRows || branches.iter().any(|(_, action)| *action == Action::Tighten);
            let count = program.search.map_or(0, |_| if reads_worst && worst != best { 2 } else { 1 });
            let (kernel, refinement) = kernels(arena, &conditions, &[best, worst][..count], relations)?;
            routines[level as usize] = Some(Routine { kernel, refinement, branches });
        }
        Ok(Self { program, routines, measures, compile, skipped_nulls: Vec::new() })
    }

    /// It will not enter subtrees where any of `fields` is NULL, and so may have been lowered as if none were. Its trees must
    /// [keep those apart](crate::tree::Tree::keeps_nulls_apart).
    pub fn skipping_nulls(self, fields: Vec<Field>) -> Self {
        Self { skipped_nulls: fields, ..self }
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    /// The measure in each accumulator.
    pub fn measures(&self) -> &[Measure] {
        &self.measures
    }

    /// Compiles the kernels now if `items` will repay it, rather than after interpreting that many.
    pub fn expect(&self, items: usize, counters: &mut Counters) {
        for routine in self.routines[..Level::NodeNodes as usize].iter().flatten() {
            routine.kernel.warm(items, self.compile).into_iter().for_each(|made| counters.compiled(made));
        }
    }

    /// Whether the facts that it was lowered with already rule out every row.
    pub fn matches_nothing(&self) -> bool {
        self.routines.iter().flatten().any(|routine| routine.branches.is_empty())
    }

    pub(super) fn branches(&self, level: Level) -> &[(Guard, Action)] {
        self.routines[level as usize].as_ref().map_or(&[], |routine| &routine.branches)
    }

    /// A kernel gives one column if the best and worst cases are the same, or if nothing reads the second.
    pub(super) fn score_columns(&self, level: Level) -> usize {
        self.routines[level as usize].as_ref().map_or(1, |routine| routine.kernel.tape().scores.len())
    }

    /// Whether an accumulator is updated from, or compared with, a reduction that nodes store.
    pub(super) fn reads_stored(&self, accumulator: usize) -> bool {
        let node_routines = self.routines[Level::RowNodes as usize..].iter().flatten();
        node_routines.flat_map(|routine| &routine.branches).any(|(guard, action)| {
            guard.must_improve
                || matches!(action, Action::Include { scanned } if !scanned.contains(&accumulator))
        })
    }

    pub(super) fn is_dual(&self) -> bool {
        self.routines[Level::NodeNodes as usize].is_some()
    }
}

impl std::fmt::Debug for Traversal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.program.display())
    }
}

fn kernels(
    arena: &Arena,
    conditions: &[ExprId],
    scores: &[ExprId],
    relations: &Relations,
) -> Result<(Kernel, Option<Kernel>)> {
    let roots = [conditions, scores].concat();
    let kernel = |arena: &Arena, roots: &[ExprId]| {
        let (conditions, scores) = roots.split_at(conditions.len());
        Tape::new(arena, conditions, scores, relations).map(Kernel::new)
    };
    let staged =
        |stage| at_stage(arena, &roots, stage).map(|(arena, roots)| kernel(&arena, &roots)).transpose();
    match staged(Stage::Unasked)? {
        Some(first) => Ok((first, staged(Stage::Asked)?)),
        None => Ok((kernel(arena, &roots)?, None)),
    }
}

fn level(program: &Program, arm: &Arm) -> Result<Level> {
    let is_node =
        |side| program.variants(arm).any(|(s, variant)| s == side && variant.content == Content::Children);
    match (is_node(Side::Outer), is_node(Side::Inner)) {
        (false, false) => Ok(Level::RowRows),
        (false, true) => Ok(Level::RowNodes),
        (true, true) => Ok(Level::NodeNodes),
        (true, false) => Err(IndexError::Mismatch("an outer node meets inner rows".to_owned())),
    }
}

/// Flattens an arm's statements into guarded actions.
struct Flattener<'a> {
    arena: &'a Arena,
    conditions: Vec<ExprId>,
    scores: Scores,
    branches: Vec<(Guard, Action)>,
}

impl Flattener<'_> {
    fn read(&mut self, stmt: &Stmt, guard: Guard) {
        match stmt {
            Stmt::From => self.branches.push((guard, Action::Descend)),
            Stmt::Iter(tests) | Stmt::Upd(_, Update::Elements(tests)) => self.test_rows(tests, guard),
            Stmt::Upd(_, Update::Bound(worst)) => {
                self.scores.worst = *worst;
                self.branches.push((guard, Action::Tighten));
            }
            Stmt::Block(stmts) if stmts.iter().any(|stmt| !matches!(stmt, Stmt::Upd(..))) => {
                stmts.iter().for_each(|stmt| self.read(stmt, guard.clone()));
            }
            Stmt::Yield | Stmt::Scan | Stmt::Upd(..) | Stmt::Block(_) => {
                self.branches.push((guard, Action::Include { scanned: scanned(stmt) }));
            }
            Stmt::If { condition, then, otherwise } => {
                let condition = match condition {
                    Condition::Always(test) => test.always,
                    Condition::Maybe(test) => test.maybe,
                    Condition::Constant { derived, .. } => *derived,
                    Condition::Holds(test) => return self.test_rows(&[*test], guard),
                    Condition::Improves => return self.read(then, Guard { must_improve: true, ..guard }),
                    Condition::Within(scores) => {
                        self.scores = *scores;
                        return self.read(then, Guard { has_cutoff: true, ..guard });
                    }
                };
                if let Some(guard) = self.requiring(guard.clone(), &[condition]) {
                    self.read(then, guard);
                }
                if let (Some(otherwise), Some(guard)) = (otherwise, self.forbidding(guard, &[condition])) {
                    self.read(otherwise, guard);
                }
            }
        }
    }

    fn test_rows(&mut self, tests: &[Test], guard: Guard) {
        let (always, maybe): (Vec<_>, Vec<_>) = tests.iter().map(|test| (test.always, test.maybe)).unzip();
        if let Some(guard) = self.requiring(guard.clone(), &always) {
            self.branches.push((guard, Action::Include { scanned: Vec::new() }));
        }
        if always != maybe
            && let Some(guard) =
                self.requiring(guard, &maybe).and_then(|guard| self.forbidding(guard, &always))
        {
            self.branches.push((guard, Action::Defer));
        }
    }

    /// The kernel's outputs for a conjunction, or `None` if it is constantly false.
    fn outputs(&mut self, conjuncts: &[ExprId]) -> Option<Vec<usize>> {
        if conjuncts.iter().any(|&id| self.arena.as_literal(id).is_some_and(|value| !value.as_bool())) {
            return None;
        }
        let mut outputs = Vec::new();
        for &id in conjuncts.iter().filter(|&&id| self.arena.as_literal(id).is_none()) {
            if !self.conditions.contains(&id) {
                self.conditions.push(id);
            }
            outputs.extend(self.conditions.iter().position(|&condition| condition == id));
        }
        Some(outputs)
    }

    /// `None` if the result can never hold.
    fn requiring(&mut self, mut guard: Guard, conjuncts: &[ExprId]) -> Option<Guard> {
        guard.all.extend(self.outputs(conjuncts)?);
        Some(guard)
    }

    fn forbidding(&mut self, mut guard: Guard, conjuncts: &[ExprId]) -> Option<Guard> {
        match self.outputs(conjuncts) {
            Some(outputs) if outputs.is_empty() => return None,
            outputs => guard.unless.extend(outputs),
        }
        Some(guard)
    }
}

/// The accumulators that a statement updates by reading every row.
fn scanned(stmt: &Stmt) -> Vec<usize> {
    match stmt {
        Stmt::Upd(accumulators, Update::Scan) => accumulators.clone(),
        Stmt::Block(stmts) => stmts.iter().flat_map(scanned).collect(),
        _ => Vec::new(),
    }
}
