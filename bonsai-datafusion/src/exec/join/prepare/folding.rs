//! Chooses, from samples, which side of a join's terms is folded, and which gets the tree.

use datafusion::common::Result;
use datafusion::physical_expr::utils::collect_columns;

use super::Rows;
use super::classes::classes;
use super::groups::numbered;
use super::sample::{Sample, TRIAL_INNER_ROWS, Trial, matches_per_probe};
use crate::exec::join::plan::{JoinPlan, Term, Terms};
use crate::exec::join::{Both, Hand};

/// A row of partial states costs about this many folded rows.
const OUTPUT_COST: f64 = 4.0;
/// To be scattered, the folded side must be this many times as large as the output. Stored reductions ask for more.
const SIZE_RATIO_TO_SCATTER: f64 = 4.0;
const SIZE_RATIO_TO_LEAVE_STORED: f64 = 16.0;
/// A sorted list's table, in which any run is two cells, needs this many.
const ROWS_PER_STATE_FOR_A_TABLE: f64 = 32.0;
/// Without one, a row with many matches is scattered to many cells.
const MOST_MATCHES_TO_SCATTER: f64 = 4.0;
/// Where most rows meet no shape, a tree of them costs more to build than its reductions save.
const MOST_MATCHES_TO_LEAVE_STORED: f64 = 0.25;
/// This many classes get a tree each, however few the matches.
const FEW_CLASSES: f64 = 4.0;

#[derive(Debug, Clone, Copy)]
pub(crate) struct FoldChoice {
    pub folded: Hand,
    pub inner: Hand,
    /// Whether each class of the inner side gets trees of its own.
    pub splits_classes: bool,
}

/// `None` if stored reductions serve better. `may_search` says whether a side is fit to be the inner one.
pub(super) fn choose(
    plan: &JoinPlan,
    terms: &Terms,
    samples: &Both<Sample>,
    may_search: impl Fn(Hand) -> Result<bool>,
) -> Result<Option<FoldChoice>> {
    let gather = |folded| FoldChoice { folded, inner: folded, splits_classes: false };
    let rows = Both::new(|hand| samples[hand].likely_total() as f64);
    let declared = Hand::BOTH.into_iter().filter(|&hand| plan.declared[hand].is_some());
    let declared = declared.max_by_key(|&hand| samples[hand].len());
    if declared.is_some() || rows.0.contains(&0.0) {
        return Ok(plan.fused.is_none().then(|| gather(declared.unwrap_or(Hand::Left))));
    }
    let least_ratio = if plan.fused.is_some() { SIZE_RATIO_TO_LEAVE_STORED } else { SIZE_RATIO_TO_SCATTER };
    let smaller = if rows[Hand::Left] < rows[Hand::Right] { Hand::Left } else { Hand::Right };
    let may_scatter = least_ratio * rows[smaller] <= rows[smaller.other()];
    if plan.fused.is_some() && (!may_scatter || plan.inner_choices().any(|hand| hand == smaller)) {
        return Ok(None);
    }

    let counts = Both::try_new(|hand| distinct_counts(terms, hand, &samples[hand]))?;
    let output = |folded: Hand| rows[folded.other()] * counts[folded].0;
    let cost = |folded: Hand| OUTPUT_COST * output(folded) * (1.0 + counts[folded].1 / 64.0) + rows[folded];
    let folded = if cost(Hand::Left) < cost(Hand::Right) { Hand::Left } else { Hand::Right };
    let (kept, force) = (folded.other(), plan.settings.force);
    if terms.distinct_terms(folded).next().is_none() && !plan.has_rays(kept) {
        let is_repaid = || -> Result<bool> {
            let trial = Trial::new(plan, kept, samples)?;
            let has_table = force || ROWS_PER_STATE_FOR_A_TABLE * output(folded) <= rows[folded];
            if has_table && plan.allows_merge() && trial.merges(plan, kept)? || plan.fused.is_none() && force
            {
                return Ok(true);
            }
            let most_matches = match plan.fused {
                None => MOST_MATCHES_TO_SCATTER,
                Some(_) if plan.is_costly() => MOST_MATCHES_TO_LEAVE_STORED,
                Some(_) => return Ok(false),
            };
            Ok(matches_per_probe(plan, &trial, kept, samples)? <= most_matches && may_search(kept)?)
        };
        let has_no_tree = plan.fused.is_none() && plan.has_rays(folded);
        if has_no_tree || least_ratio * output(folded) <= rows[folded] && is_repaid()? {
            return Ok(Some(FoldChoice { inner: kept, ..gather(folded) }));
        }
    }
    if plan.fused.is_some() {
        return Ok(None);
    }
    let folded = if plan.has_rays(folded) { kept } else { folded };
    let splits_classes = !terms.classes[folded].is_empty()
        && (counts[folded].0 <= FEW_CLASSES
            || counts[folded].0
                <= matches_per_probe(plan, &Trial::new(plan, folded, samples)?, folded, samples)?);
    Ok(Some(FoldChoice { splits_classes, ..gather(folded) }))
}

/// About how many classes a side has, and how many distinct values its terms list.
fn distinct_counts(terms: &Terms, hand: Hand, sample: &Sample) -> Result<(f64, f64)> {
    let Rows::Batch(batch) = sample.draw(TRIAL_INNER_ROWS, 4)? else { return Ok((1.0, 0.0)) };
    let (build, all) = (&Default::default(), sample.likely_total() as f64);
    // Only the columns are read, since a value may fail on rows that the join drops.
    let values = |term: &Term| {
        let read = term.operands[hand].values.iter().flat_map(collect_columns);
        let columns = read.map(|column| batch.column(column.index()).clone()).collect();
        numbered(columns, build).map_or(all, |found| sample.likely_values(&found))
    };
    let classes =
        classes(&terms.classes[hand], &batch, build).map_or(1.0, |found| sample.likely_values(&found));
    Ok((classes, terms.distinct_terms(hand).map(values).sum()))
}
