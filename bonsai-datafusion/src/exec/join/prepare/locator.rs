//! Puts each row of one input in a *cell*, in the same way in every process of a cluster.

use bonsai_index::internal::{Build, Census, Cuts, Groups, Values};
use bonsai_planner::internal::{Kinds, Side};
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::{Result, exec_err};

use super::concat_by_column;
use super::keys::KeyValues;
use crate::encode::Ranker;
use crate::exec::join::Hand;
use crate::exec::join::plan::{Encoding, JoinPlan};
use crate::tasks::index_error;

/// All that a [`Locator`] needs but its join.
#[derive(Debug, Clone)]
pub struct CellMap {
    /// 0 for the left input, and 1 for the right.
    pub side: usize,
    /// The keys that the cuts go by.
    pub splits: Vec<usize>,
    /// The tree of cells.
    pub cuts: Cuts,
    /// For each pair of keys that are ranked, the values that both sides' are ranked among.
    pub landmarks: Vec<ArrayRef>,
}

/// Finds the cells of one input's rows.
pub struct Locator {
    plan: JoinPlan,
    pub(super) map: CellMap,
    /// By the other side's key.
    rankers: Vec<Option<Ranker>>,
}

impl Locator {
    /// `plan` has no tokens.
    pub(crate) fn new(plan: JoinPlan, map: CellMap) -> Result<Self> {
        let mut rankers = Vec::from_iter(plan.condition_keys(Hand::BOTH[1 - map.side]).iter().map(|_| None));
        for (pair, landmarks) in ranked_pairs(&plan).zip(&map.landmarks) {
            rankers[pair[1 - map.side]] = Some(Ranker::new(landmarks)?);
        }
        Ok(Self { plan, map, rankers })
    }

    /// What it was made from.
    pub fn map(&self) -> &CellMap {
        &self.map
    }

    /// Each row's cell. A census must have seen the rows.
    pub fn cells(&self, batch: &RecordBatch) -> Result<Vec<u32>> {
        let values = self.values(batch)?;
        if values.iter().any(|values| values.facts().kinds.intersects(Kinds::FAILED)) {
            return exec_err!("an input of a join has changed while it was read");
        }
        Ok(self.cells_of(batch, &values).of_row)
    }

    /// Adds some rows to `census`.
    pub fn count(&self, batches: &[RecordBatch], census: &mut Census) -> Result<()> {
        let Some(some) = batches.iter().find(|batch| batch.num_rows() > 0) else { return Ok(()) };
        let batch = concat_by_column(some.schema_ref(), batches, &Build::default())?;
        let (values, keys) = (self.values(&batch)?, self.plan.condition_keys(Hand::BOTH[self.map.side]));
        let summaries = Vec::from_iter(keys.iter().map(|key| key.summaries(Side::Outer)));
        census.add(&self.cells_of(&batch, &values), &values, &summaries).map_err(index_error)
    }

    pub(super) fn values(&self, batch: &RecordBatch) -> Result<Vec<Values>> {
        let (hand, build) = (Hand::BOTH[self.map.side], &Build::default());
        Ok(KeyValues::of_condition(&self.plan, hand, batch.clone(), Some(&self.rankers), build)?.values)
    }

    pub(super) fn split_keys<'a>(&self, values: &'a [Values]) -> Vec<&'a Values> {
        self.map.splits.iter().map(|&key| &values[key]).collect()
    }

    fn cells_of(&self, batch: &RecordBatch, values: &[Values]) -> Groups {
        self.map.cuts.cells(batch.num_rows(), &self.split_keys(values))
    }
}

/// Each left key that is ranked, with its partner on the right.
pub(super) fn ranked_pairs(plan: &JoinPlan) -> impl Iterator<Item = [usize; 2]> {
    plan.condition_keys(Hand::Left).iter().enumerate().filter_map(|(left, key)| match key.encoding {
        Encoding::RankedWith(right) => Some([left, right]),
        _ => None,
    })
}
