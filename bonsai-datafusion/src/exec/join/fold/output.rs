//! Makes the partial states of a join's groups, from a morsel's totals or from joined rows.

use std::sync::Arc;

use bonsai_index::internal::{Cell, Pairs};
use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{Decimal256Type, Schema, SchemaRef, i256};
use datafusion::common::Result;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use super::folds::{Counted, Folds, Recipe, counts};
use super::sets::ValueSets;
use super::tally::Totals;
use crate::eval::{batch_of, evaluate};
use crate::exec::aggregate::{Algebra, Arguments, Call, DistinctCount, Running};
use crate::exec::join::plan::Terms;
use crate::exec::join::prepare::Round;

/// The distinct groups of some rows.
struct Grouped {
    columns: Vec<ArrayRef>,
    of_row: Vec<usize>,
    count: usize,
}

impl Grouped {
    /// `schema` is that of the states.
    fn new(terms: &Terms, joined: &RecordBatch, schema: &Schema) -> Result<Self> {
        let (groups, mut of_row) = (&terms.groups.exprs, Vec::new());
        if groups.is_empty() {
            return Ok(Self { columns: Vec::new(), of_row: vec![0; joined.num_rows()], count: 1 });
        }
        let columns = groups.iter().map(|group| evaluate(group, joined)).collect::<Result<Vec<_>>>()?;
        let schema = Arc::new(Schema::new(schema.fields()[..groups.len()].to_vec()));
        let mut values = new_group_values(schema, &GroupOrdering::None)?;
        values.intern(&columns, &mut of_row)?;
        let mut members = vec![0; values.len()];
        (0..).zip(&of_row).for_each(|(row, &group)| members[group] = row);
        Ok(Self {
            count: members.len(),
            columns: take_arrays(&columns, &UInt32Array::from(members), None)?,
            of_row,
        })
    }

    /// `add` gives a call's states what its rows hold.
    fn with_states(
        &self,
        terms: &Terms,
        schema: &SchemaRef,
        add: impl Fn(usize, &Call, &mut Running) -> Result<()>,
    ) -> Result<RecordBatch> {
        let mut columns = self.columns.clone();
        for (at, call) in terms.calls.iter().enumerate() {
            let mut running = call.reducer.start(self.count)?;
            add(at, call, &mut running)?;
            columns.extend(running.finish()?);
        }
        batch_of(schema, columns, self.count)
    }
}

/// `joined` has some rows, with the terms' columns.
pub(crate) fn states_of_rows(terms: &Terms, joined: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let grouped = Grouped::new(terms, joined, schema)?;
    grouped.with_states(terms, schema, |_, call, running| {
        running.update(&call.operand.evaluate(joined)?, &grouped.of_row)
    })
}

/// `is_whole` says that they hold all the pairs of their groups.
pub(super) fn states_of_totals(
    round: &Round,
    terms: &Terms,
    folds: &Folds,
    totals: &Totals,
    is_whole: bool,
) -> Result<RecordBatch> {
    let member = |&class: &u32| folds.classes.as_ref().map_or(0, |classes| classes.members[class as usize]);
    let (kept, folded) = (totals.kept.clone(), totals.classes.iter().map(member).collect());
    let pairs = if folds.is_scatter {
        Pairs { outer: folded, inner: kept }
    } else {
        Pairs { outer: kept, inner: folded }
    };
    let schema = round.plan.fragment.schema();
    let grouped = Grouped::new(terms, &round.gather(&terms.groups.columns, &pairs)?, &schema)?;
    grouped.with_states(terms, &schema, |at, call, running| {
        for (term, (kept, recipe)) in
            terms.terms.iter().zip(&folds.recipes).filter(|(term, _)| term.call == at)
        {
            if let &Recipe::Distinct(set) = recipe {
                let hits =
                    totals.set_hits[set].iter().filter(|(row, _)| kept.passes(totals.kept[*row as usize]));
                let hits = hits.map(|&(row, cell)| (grouped.of_row[row as usize], cell));
                let settles = is_whole && terms.may_settle(term);
                add_distinct(
                    folds,
                    &folds.sets[set].1,
                    by_group(hits, grouped.count),
                    settles.then_some(call),
                    running,
                )?;
            } else {
                let counted: Counted = match recipe {
                    Recipe::Repeated(counted) | Recipe::Products(counted, _) => *counted,
                    _ => None,
                };
                let times =
                    counted.map_or(&totals.times[term.window][..], |fold| counts(&totals.states[fold]));
                Chosen::new(totals, &grouped, kept, times).add(call, recipe, running)?;
            }
        }
        Ok(())
    })
}

/// The rows of the totals that have pairs for a term.
struct Chosen<'a> {
    totals: &'a Totals,
    operand: &'a Arguments,
    rows: UInt32Array,
    kept: UInt32Array,
    times: Vec<u64>,
    groups: Vec<usize>,
}

impl<'a> Chosen<'a> {
    fn new(totals: &'a Totals, grouped: &Grouped, operand: &'a Arguments, times: &[u64]) -> Self {
        let rows = Vec::from_iter(
            (0..times.len()).filter(|&row| times[row] > 0 && operand.passes(totals.kept[row])),
        );
        Self {
            totals,
            operand,
            kept: UInt32Array::from_iter_values(rows.iter().map(|&row| totals.kept[row])),
            times: rows.iter().map(|&row| times[row]).collect(),
            groups: rows.iter().map(|&row| grouped.of_row[row]).collect(),
            rows: UInt32Array::from_iter_values(rows.into_iter().map(|row| row as u32)),
        }
    }

    fn add(&self, call: &Call, recipe: &Recipe, running: &mut Running) -> Result<()> {
        let states = |fold: usize| take_arrays(&self.totals.states[fold], &self.rows, None);
        let own = || {
            take_arrays(&self.operand.values, &self.kept, None)
                .map(|values| Arguments { values, filter: None })
        };
        let count = |passes: &dyn Fn(u32) -> bool| {
            let counts =
                (0..).zip(&self.times).map(|(row, &times)| if passes(row) { times as i64 } else { 0 });
            vec![Arc::new(Int64Array::from_iter_values(counts)) as ArrayRef]
        };
        let states = match (recipe, call.algebra) {
            (&Recipe::Folded(fold), _) => states(fold)?,
            (&Recipe::Paired(fold, layout, argument), _) => {
                layout.with_constant(states(fold)?, argument, own()?.values[0].as_primitive())?
            }
            (Recipe::Products(_, None), _) => count(&|_| true),
            (Recipe::Products(_, Some((products, sums))), algebra) => {
                let column =
                    |fold: usize| self.totals.states[fold][0].as_primitive::<Decimal256Type>().values();
                let sums = Vec::from_iter(sums.iter().map(|fold| fold.map(column)));
                let total = |factor: usize, at: usize| match sums[factor] {
                    Some(sums) => sums[self.rows.value(at) as usize],
                    None => i256::from_i128(self.times[at].into()),
                };
                let state = call.reducer.empty();
                let sums = products.sums(self.kept.values(), total, state[state.len() - 1].data_type())?;
                let counts =
                    (algebra == Algebra::Avg).then(|| Arc::new(UInt64Array::from(self.times.clone())) as _);
                counts.into_iter().chain([sums]).collect()
            }
            (_, Algebra::Count) => {
                let mut own = own()?;
                own.skip_nulls();
                count(&|row| own.passes(row))
            }
            (_, Algebra::Idempotent | Algebra::Distinct | Algebra::DistinctCount) => {
                return running.update(&own()?, &self.groups);
            }
            _ => return call.reducer.add_repeated(running, &own()?, &self.times, &self.groups),
        };
        running.merge(&states, &self.groups)
    }
}

/// The cells of each group in turn, and where each group's end.
fn by_group(hits: impl Iterator<Item = (usize, Cell)> + Clone, groups: usize) -> (Vec<Cell>, Vec<usize>) {
    let mut next = vec![0; groups + 1];
    hits.clone().for_each(|(group, _)| next[group + 1] += 1);
    (0..groups).for_each(|group| next[group + 1] += next[group]);
    let mut cells = vec![Cell::row(0); next.pop().unwrap_or(0)];
    for (group, cell) in hits {
        cells[next[group]] = cell;
        next[group] += 1;
    }
    (cells, next)
}

/// With a `settled` call, its states get only the number of values.
fn add_distinct(
    folds: &Folds,
    sets: &ValueSets,
    (cells, ends): (Vec<Cell>, Vec<usize>),
    settled: Option<&Call>,
    running: &mut Running,
) -> Result<()> {
    let (mut union, mut start) = (sets.union(), 0);
    let (mut counts, mut codes, mut groups) = (vec![0; ends.len()], Vec::new(), Vec::new());
    for (group, end) in ends.into_iter().enumerate() {
        cells[std::mem::replace(&mut start, end)..end]
            .iter()
            .for_each(|&cell| sets.add(&folds.cells, cell, &mut union));
        if settled.is_some() {
            union.drain(|_, word| counts[group] += i64::from(word.count_ones()));
            continue;
        }
        union.drain(|first, mut word| {
            while word != 0 {
                codes.push(first + word.trailing_zeros());
                word &= word - 1;
            }
        });
        groups.resize(codes.len(), group);
    }
    match settled {
        Some(call) => {
            let groups = Vec::from_iter(0..counts.len());
            running.merge(&DistinctCount::settled(call.reducer.empty(), counts), &groups)
        }
        None => running.update(&Arguments { values: vec![sets.values_of(&codes)?], filter: None }, &groups),
    }
}
