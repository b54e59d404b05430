//! Samples of a join's inputs, and small joins of them.

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_index::internal::{
    Build, Compile, Cursor, Estimate, Groups, Share, Slots, SortedRows, Span, Summaries, Traversal, Tree,
};
use bonsai_planner::internal::{Assumptions, Side};
use datafusion::common::Result;

use super::Rows;
use super::groups::EqualityKeys;
use super::keys::{Forest, KeyValues};
use super::traversals::RoundFacts;
use crate::eval::BatchedRows;
use crate::exec::join::plan::{Declared, JoinGoal, JoinPlan};
use crate::exec::join::{Both, Hand};
use crate::tasks::index_error;

pub(super) const TRIAL_INNER_ROWS: usize = 1024;
pub(super) const TRIAL_OUTER_ROWS: usize = 64;

/// What has been read of a side so far.
pub(crate) enum Sample {
    Read { rows: BatchedRows, complete: bool },
    Declared(Arc<Declared>),
}

impl Sample {
    pub fn len(&self) -> usize {
        match self {
            Sample::Read { rows, .. } => rows.len(),
            Sample::Declared(declared) => declared.tree.layout.rows(),
        }
    }

    /// The number of rows, or more than any if it is not yet known.
    pub(super) fn total(&self) -> usize {
        if matches!(self, Sample::Read { complete: false, .. }) { usize::MAX } else { self.len() }
    }

    pub(super) fn likely_total(&self) -> usize {
        self.total().min(4 * self.len())
    }

    /// About how many distinct values it has, given those that were `found` in some of its rows.
    pub(super) fn likely_values(&self, found: &Groups) -> f64 {
        let (rows, repeats) = (found.of_row.len() as f64, (found.of_row.len() - found.count) as f64);
        let mut sizes = vec![0; found.count];
        found.of_row.iter().for_each(|&value| sizes[value as usize] += 1);
        let [once, twice] = [1, 2].map(|times| sizes.iter().filter(|&&size| size == times).count() as f64);
        let likely = match 2.0 * repeats > rows {
            // Chao's estimate: values that were seen once stand for others that were missed.
            true => found.count as f64 + once * (once - 1.0) / (2.0 * twice + 2.0),
            // Among n values that are equally common, about s^2 / 2n of s rows repeat one.
            false => rows * rows / 2.0 / repeats,
        };
        likely.min(self.likely_total() as f64)
    }

    /// About `count` rows from all over. A declared index is taken whole.
    pub(super) fn draw(&self, count: usize, seed: u64) -> Result<Rows> {
        let rows = match self {
            Sample::Read { rows, .. } => rows,
            Sample::Declared(declared) => return Ok(Rows::Declared(Arc::clone(declared))),
        };
        let (len, count) = (rows.len(), count.min(rows.len()));
        let pick = |stratum: usize| {
            let (start, end) = (stratum * len / count, (stratum + 1) * len / count);
            let mixed = (stratum as u64 + (seed << 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            let noise = (mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 32;
            (start + noise as usize % (end - start)) as u32
        };
        Ok(Rows::Batch(rows.take(&(0..count).map(pick).collect::<Vec<_>>())?))
    }
}

pub(super) fn same_key_pairs_per_row(plan: &JoinPlan, samples: &Both<Sample>) -> Result<f64> {
    let sizes = Both::new(|hand| samples[hand].len() as f64);
    // Enough that unique keys still meet some tens of times.
    let count = 4 * samples[Hand::Left].len().max(samples[Hand::Right].len()).isqrt();
    let mut counts: HashMap<u64, Both<f64>> = HashMap::new();
    let mut scale = 1.0;
    for hand in Hand::BOTH {
        if let Rows::Batch(batch) = samples[hand].draw(count, hand as u64)? {
            EqualityKeys::new(&plan.stock, hand, &batch)?
                .hashes(0..batch.num_rows())?
                .for_each(|(_, hash)| counts.entry(hash).or_default()[hand] += 1.0);
            scale *= sizes[hand] / batch.num_rows() as f64;
        }
    }
    let pairs: f64 = counts.values().map(|Both([left, right])| left * right).sum();
    Ok(scale * pairs / (sizes[Hand::Left] + sizes[Hand::Right]))
}

/// How many rows of the `inner` side match each of the other's.
pub(super) fn matches_per_probe(
    plan: &JoinPlan,
    trial: &Trial,
    inner: Hand,
    samples: &Both<Sample>,
) -> Result<f64> {
    let estimate = trial.estimate(&Vec::from_iter(0..plan.condition_keys(inner).len()))?;
    let [own, other] = [inner, inner.other()].map(|hand| samples[hand].len() as f64);
    let same_key = match plan.stock.is_keyed() {
        true => same_key_pairs_per_row(plan, samples)? * (own + other) / other,
        false => own,
    };
    Ok(same_key * (estimate.matches + estimate.rows_undecided) / trial.pairs())
}

/// A small join of samples, without the equality keys.
pub(super) struct Trial {
    /// One for each window.
    traversals: Vec<Arc<Traversal>>,
    facts: RoundFacts,
    pub outer: Tree,
    pub inner: KeyValues,
    summaries: Vec<Summaries>,
}

impl Trial {
    pub fn new(plan: &JoinPlan, hand: Hand, samples: &Both<Sample>) -> Result<Self> {
        let build = &Build::default();
        let inner_rows = samples[hand].draw(TRIAL_INNER_ROWS, 2)?;
        let inner = KeyValues::new(plan, hand, inner_rows, None, build)?;
        let outer_rows = samples[hand.other()].draw(TRIAL_OUTER_ROWS, 3)?;
        let outer = KeyValues::new(plan, hand.other(), outer_rows, Some(&inner), build)?;
        let goal = if plan.search.is_some() { JoinGoal::Best } else { JoinGoal::Matches };
        let facts = RoundFacts([outer.facts(), inner.facts()]);
        let traversal = |window| {
            let program =
                |given: Assumptions<'_>| plan.program(hand, false, (goal, window), &plan.declared, given);
            facts.traversal(Compile::Never, program).map(Arc::new)
        };
        let traversals = (0..plan.windows(plan.goal(hand))).map(traversal).collect::<Result<_>>()?;
        let outer = outer.tree(&[], Forest::default(), None, build)?;
        let summaries = plan.keys(hand).iter().map(|key| key.summaries(Side::Outer)).collect();
        Ok(Self { traversals, facts, outer, inner, summaries })
    }

    pub fn pairs(&self) -> f64 {
        (self.outer.layout.rows() * self.inner.rows.len()) as f64
    }

    /// Of the whole join.
    pub fn estimate(&self, splits: &[usize]) -> Result<Estimate> {
        Ok(self.estimates(splits, 1)?[0])
    }

    /// The nodes and rows that all windows test.
    pub fn work(&self, splits: &[usize]) -> Result<f64> {
        let estimates = self.estimates(splits, self.traversals.len())?;
        Ok(estimates.iter().map(|estimate| estimate.nodes_visited + estimate.rows_tested).sum())
    }

    /// [`Trial::work`], as a share of testing every pair in each window.
    pub fn share_tested(&self, splits: &[usize]) -> Result<f64> {
        Ok(self.work(splits)? / (self.pairs() * self.traversals.len() as f64))
    }

    fn estimates(&self, splits: &[usize], windows: usize) -> Result<Vec<Estimate>> {
        let inner = self.inner.tree(splits, Forest::default(), Some(&self.summaries), &Build::default())?;
        let rows = Span::new(0..self.outer.layout.rows());
        let estimate = |traversal| {
            let cursor = Cursor::new(
                traversal,
                Some(&self.outer),
                &inner,
                Share::OuterRows(rows),
                Slots::PerOuterRow(rows),
            );
            Ok(cursor.map_err(index_error)?.estimate(2 * TRIAL_OUTER_ROWS))
        };
        self.traversals[..windows].iter().map(estimate).collect()
    }

    /// Whether the terms of these rows could be scattered by a merge into the `inner` side.
    pub fn merges(&self, plan: &JoinPlan, inner: Hand) -> Result<bool> {
        let Some(merges) = plan.merges(inner, JoinGoal::Terms(inner.other()), &|field| self.facts.of(field))
        else {
            return Ok(false);
        };
        let sorted =
            SortedRows::new(&merges, &self.inner.values, self.inner.rows.len(), None, &Build::default());
        Ok(sorted.map_err(index_error)?.is_some())
    }
}
