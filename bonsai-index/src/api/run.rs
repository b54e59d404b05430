//! Runs a compiled query.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch};
use bonsai_planner::internal::{Facts, Held, Kinds, LARGEST_NUMBER, Outcome, Range, Type, Value};

use super::arrays::read;
use super::compile::Plan;
use super::gather::Gatherer;
use super::{Error, Parameters};
use crate::build::Build;
use crate::column::Values;
use crate::driver::{Slots, Traversal};
use crate::error::Result;
use crate::lanes::Span;
use crate::tree::{Layout, Tree};

/// Rows of parameters that run together.
const BATCH: usize = 4096;

/// A query that is ready to run, any number of times and on any number of threads. A run stays on its caller's thread.
pub struct Compiled<R> {
    plan: Plan,
    read: fn(Outcome<'_>) -> R,
    /// For parameters that are ordinary numbers, which need no guards against NULL, NaN or overflow.
    usual: Arc<Traversal>,
    guarded: OnceLock<Result<Arc<Traversal>, Error>>,
    nodes_visited: AtomicU64,
    rows_tested: AtomicU64,
}

/// The work of all of a query's runs so far. In a product, a node or row counts once for each that it meets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// Nodes whose bounds were tested.
    pub nodes_visited: u64,
    /// Rows that were tested one by one.
    pub rows_tested: u64,
}

fn usual_facts(held: Held) -> Facts {
    let range = match held.field_type() {
        Type::F64 => {
            Range::spanning([-LARGEST_NUMBER, LARGEST_NUMBER].map(|end| Value::float(Type::F64, end)))
        }
        Type::I64 => Range::spanning([i32::MIN, i32::MAX].map(|end| Value::int(Type::I64, end.into()))),
        _ => None,
    };
    Facts { kinds: Kinds::NUMBER, range: range.unwrap_or(held.field_type().range()) }
}

impl<R> Compiled<R> {
    pub(super) fn new(plan: Plan, read: fn(Outcome<'_>) -> R) -> Result<Self> {
        let usual = plan.lower(&Vec::from_iter(plan.parameters.iter().map(|one| usual_facts(one.held))))?;
        let (guarded, nodes_visited, rows_tested) = Default::default();
        Ok(Self { plan, read, usual, guarded, nodes_visited, rows_tested })
    }

    /// Runs it once.
    ///
    /// # Errors
    ///
    /// If a parameter is missing or is not valid, or an expression fails on an element that was not pruned.
    pub fn run(&self, parameters: &Parameters) -> Result<R, Error> {
        let mut results = self.run_rows(1, &|name| parameters.get(name)).map_err(Error::of)?;
        Ok(results.remove(0))
    }

    /// Runs once for each row of `parameters`, whose columns are named after them. That is far faster than
    /// [`Compiled::run`] in a loop, since many rows share each step.
    ///
    /// # Errors
    ///
    /// As [`Compiled::run`].
    pub fn run_each(&self, parameters: &RecordBatch) -> Result<Vec<R>, Error> {
        self.run_rows(parameters.num_rows(), &|name| parameters.column_by_name(name)).map_err(Error::of)
    }

    /// The traversal that runs, with its derived conditions. The text is for people, and may change.
    pub fn ttir(&self) -> String {
        self.usual.program().display()
    }

    /// What its runs have done so far, on all threads.
    pub fn work(&self) -> Work {
        Work {
            nodes_visited: self.nodes_visited.load(Ordering::Relaxed),
            rows_tested: self.rows_tested.load(Ordering::Relaxed),
        }
    }

    fn run_rows<'a>(&self, rows: usize, array_of: &dyn Fn(&str) -> Option<&'a ArrayRef>) -> Result<Vec<R>> {
        let inner = &self.plan.sources[0].index.0.tree;
        let mut results: Vec<Option<R>> = std::iter::repeat_with(|| None).take(rows).collect();
        if let Some(outer) = self.plan.sources.get(1).map(|source| &source.index.0.tree) {
            for (row, result) in results.iter_mut().enumerate() {
                let (given, traversal) = self.prepare(row, 1, array_of)?;
                let (trees, all) = ([outer, inner, &given].map(Some), Span::new(0..outer.layout.rows()));
                self.traverse(traversal, trees, all, Slots::One, |_, found| *result = Some(found))?;
            }
        } else {
            let (outer, traversal) = self.prepare(0, rows, array_of)?;
            for start in (0..rows).step_by(BATCH) {
                let some = Span::new(start..rows.min(start + BATCH));
                let (trees, numbers) = ([Some(&outer), Some(inner), None], outer.layout.row_numbers());
                let keep = |slot: usize, found| results[numbers[start + slot] as usize] = Some(found);
                self.traverse(traversal, trees, some, Slots::PerOuterRow(some), keep)?;
            }
        }
        Ok(results.into_iter().flatten().collect())
    }

    /// Some rows of parameters as a list, and the traversal that suits them.
    fn prepare<'a>(
        &self,
        first: usize,
        rows: usize,
        array_of: &dyn Fn(&str) -> Option<&'a ArrayRef>,
    ) -> Result<(Tree, &Arc<Traversal>)> {
        let (parameters, build) = (&self.plan.parameters, &Build::default());
        let values = parameters.iter().map(|parameter| {
            let what = format!("parameter {}", parameter.name);
            let array = array_of(&parameter.name).ok_or_else(|| format!("{what} was given no value"))?;
            read(&array.slice(first, rows), &what, parameter.held)
        });
        let values = values.collect::<Result<Vec<Values>>>()?;
        let ordered = Layout::order_probes(rows, &values.iter().collect::<Vec<_>>(), None, build)?;
        let list = Tree::new(&ordered, &values, None, build)?;
        if parameters.iter().zip(&values).all(|(one, values)| usual_facts(one.held).covers(values.facts())) {
            return Ok((list, &self.usual));
        }
        let guarded = self.guarded.get_or_init(|| {
            let any: Vec<Facts> =
                parameters.iter().map(|parameter| Facts::unknown(parameter.held.field_type())).collect();
            self.plan.lower(&any).map_err(Error::of)
        });
        Ok((list, guarded.as_ref().map_err(ToString::to_string)?))
    }

    /// Gives `keep` the result for each slot.
    fn traverse(
        &self,
        traversal: &Arc<Traversal>,
        trees: [Option<&Tree>; 3],
        rows: Span,
        slots: Slots,
        mut keep: impl FnMut(usize, R),
    ) -> Result<()> {
        let mut run = Gatherer::new(&self.plan, traversal, trees, rows, slots)?;
        let ended = run.finish();
        self.nodes_visited.fetch_add(run.cursor.counters.nodes_visited, Ordering::Relaxed);
        self.rows_tested.fetch_add(run.cursor.counters.rows_tested, Ordering::Relaxed);
        ended?;
        (0..slots.count()).for_each(|slot| keep(slot, (self.read)(run.outcome(slot))));
        Ok(())
    }
}

impl<R> fmt::Debug for Compiled<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.usual.program().display_abstract())
    }
}
