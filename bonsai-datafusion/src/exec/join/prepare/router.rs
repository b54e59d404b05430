//! Says which tasks of a cluster get each cell of a join's inputs.
//!
//! A census gives each cell's bounds, so cells are pieces. Each task owns a partition of one side's, and gets a copy of their
//! partners. A pair of rows then meets in one task, and an owned row meets all its matches there.

use std::sync::Arc;

use bonsai_index::internal::{Build, Census, Cuts, Size};
use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;

use super::keys::compute;
use super::locator::{CellMap, Locator, ranked_pairs};
use super::{Cutter, Sample, concat_by_column};
use crate::eval::{BatchedRows, compacted};
use crate::exec::join::plan::JoinPlan;
use crate::exec::join::{Both, Hand};
use crate::tasks::index_error;

const LEAST_SAMPLES_PER_CELL: usize = 4;
const MOST_LANDMARKS: usize = 1 << 13;
/// A task's load is estimated from about this many parts of it.
const PARTS_PER_TASK: usize = 32;

/// A join's cells, while their census is taken.
pub struct Surveying {
    cutter: Cutter,
    locators: Both<Arc<Locator>>,
    censuses: Both<Census>,
}

impl Surveying {
    /// With at most `cells` for each side. `None` if no bounds could keep two apart.
    pub(crate) fn new(
        plan: &JoinPlan,
        samples: Both<Vec<RecordBatch>>,
        cells: usize,
    ) -> Result<Option<Self>> {
        if samples.0.iter().any(|batches| batches.iter().all(|batch| batch.num_rows() == 0)) {
            return Ok(None);
        }
        let samples = Both::try_new(|hand| {
            concat_by_column(samples[hand][0].schema_ref(), &samples[hand], &Build::default())
        })?;
        let read = |hand: Hand| Sample::Read {
            rows: BatchedRows::new(samples[hand].schema(), vec![samples[hand].clone()]),
            complete: false,
        };
        let Some(cutter) = Cutter::new(plan, &Both::new(read))? else { return Ok(None) };
        let mut landmarks = Vec::new();
        for [left, _] in ranked_pairs(&cutter.plan) {
            let key = &cutter.plan.condition_keys(Hand::Left)[left];
            let Some(values) = compute(key, &samples[Hand::Left], &Build::default())? else {
                return Ok(None);
            };
            let some = (0..values.len() as u32).step_by(values.len().div_ceil(MOST_LANDMARKS));
            landmarks.push(compacted(&take(&values, &UInt32Array::from_iter_values(some), None)?)?);
        }
        let mut censuses = Both::<Census>::default();
        let locators = Both::try_new(|hand| -> Result<_> {
            let (sample, splits) = (&samples[hand], cutter.splits[hand].clone());
            let map = CellMap {
                side: hand as usize,
                splits,
                cuts: Cuts::new(0, &[], 1),
                landmarks: landmarks.clone(),
            };
            let mut locator = Locator::new(cutter.plan.clone(), map)?;
            let cells = 1 << (sample.num_rows() / LEAST_SAMPLES_PER_CELL).min(cells).max(1).ilog2();
            locator.map.cuts =
                Cuts::new(sample.num_rows(), &locator.split_keys(&locator.values(sample)?), cells);
            locator.count(std::slice::from_ref(sample), &mut censuses[hand])?;
            censuses[hand].clear();
            Ok(Arc::new(locator))
        })?;
        Ok((!censuses.0.iter().any(Census::has_failed)).then_some(Self { cutter, locators, censuses }))
    }

    /// For the left input, and the right.
    pub fn locators(&self) -> [Arc<Locator>; 2] {
        self.locators.0.clone()
    }

    /// Adds the words of a census of some of a side's rows.
    pub fn absorb(&mut self, side: usize, words: &[u64]) -> Result<()> {
        self.censuses.0[side].absorb(words).map_err(index_error)
    }

    /// Call it once every row is counted. `None` if a side is empty, or has a key that fails.
    pub fn finish(self) -> Option<Router> {
        let Self { mut cutter, mut censuses, .. } = self;
        censuses.0.iter().all(|census| !census.cells.is_empty() && !census.has_failed()).then_some(())?;
        for pair in ranked_pairs(&cutter.plan) {
            censuses.0.iter_mut().zip(pair).for_each(|(census, key)| census.blur(key));
        }
        let [left, right] = censuses.0;
        cutter.pieces = Both([left.pieces, right.pieces]);
        Some(Router { cutter, cells: Both([left.cells, right.cells]) })
    }
}

/// Shares a join's cells among any number of tasks.
pub struct Router {
    cutter: Cutter,
    /// For each piece.
    cells: Both<Vec<u32>>,
}

/// What one task gets of one side.
#[derive(Debug, Clone, Default)]
pub struct Routes {
    /// They ascend.
    pub cells: Vec<u32>,
    /// In all of those.
    pub rows: u64,
}

impl Router {
    /// Of the left input and of the right.
    pub fn rows(&self) -> [u64; 2] {
        Hand::BOTH.map(|hand| self.rows_in(hand, &self.all(hand)))
    }

    /// For each task, what it gets of the left input and of the right.
    pub fn routes(&self, tasks: usize) -> Result<Vec<[Routes; 2]>> {
        let larger = Hand::BOTH.into_iter().max_by_key(|&hand| self.rows()[hand as usize]);
        let owned = self.cutter.held(larger);
        let loads = self.loads(owned, tasks)?;
        let partitions =
            self.cutter.clusters(owned, self.all(owned), &|piece| loads[piece as usize], Size::Parts(tasks));
        let (mut pairing, mut routes) = (self.cutter.pairing(owned)?, vec![<[Routes; 2]>::default(); tasks]);
        for (own, routes) in partitions.iter().zip(&mut routes) {
            let partners = self.cutter.partners(&mut pairing, owned, own)?;
            for (hand, pieces) in [(owned, own), (owned.other(), &partners)] {
                let cells = pieces.iter().map(|&piece| self.cells[hand][piece as usize]).collect();
                routes[hand as usize] = Routes { cells, rows: self.rows_in(hand, pieces) };
            }
        }
        Ok(routes)
    }

    /// For each owned piece: its rows, and its share of those that it brings to its task.
    fn loads(&self, owned: Hand, tasks: usize) -> Result<Vec<usize>> {
        let own_rows = |piece: u32| self.rows_in(owned, &[piece]) as usize;
        let parts =
            self.cutter.clusters(owned, self.all(owned), &own_rows, Size::Parts(PARTS_PER_TASK * tasks));
        let mut pairing = self.cutter.pairing(owned)?;
        let partners = parts.iter().map(|part| self.cutter.partners(&mut pairing, owned, part));
        let (partners, mut meetings) =
            (partners.collect::<Result<Vec<_>>>()?, vec![0; self.cells[owned.other()].len()]);
        partners.iter().flatten().for_each(|&piece| meetings[piece as usize] += 1);
        let mut loads = vec![0; self.cells[owned].len()];
        for (part, partners) in parts.iter().zip(&partners) {
            let share = |&piece: &u32| {
                self.rows_in(owned.other(), &[piece]) as f64 / f64::from(meetings[piece as usize])
            };
            let scale = 1.0 + partners.iter().map(share).sum::<f64>() / self.rows_in(owned, part) as f64;
            part.iter().for_each(|&piece| loads[piece as usize] = (own_rows(piece) as f64 * scale) as usize);
        }
        Ok(loads)
    }

    fn all(&self, hand: Hand) -> Vec<u32> {
        (0..self.cells[hand].len() as u32).collect()
    }

    fn rows_in(&self, hand: Hand, pieces: &[u32]) -> u64 {
        pieces.iter().map(|&piece| self.cutter.pieces[hand].rows(piece)).sum()
    }
}
