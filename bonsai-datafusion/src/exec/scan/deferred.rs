//! A scan whose conditions hold values that arrive late, and which is planned again once they have.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use parking_lot::Mutex;

use super::{ScanOutput, ScanPlan};
use crate::Plan;
use crate::exec::IndexedRows;
use crate::exec::stock::runnable;

/// The work on one index.
pub(crate) type Candidate = (IndexedRows, ScanOutput);

/// `None` if, for these values, no traversal would pay.
type Choose = dyn Fn(&[Candidate]) -> Option<ScanPlan> + Send + Sync;

pub(crate) struct DeferredPlan {
    pub(super) candidates: Arc<[Candidate]>,
    choose: Arc<Choose>,
    /// The stock fragment that the scan stands for.
    stock: Plan,
    chosen: Mutex<Option<Chosen>>,
}

#[derive(Debug, Clone)]
pub(super) enum Chosen {
    Traversal(Arc<ScanPlan>),
    Stock(Plan),
    /// It has been run already.
    Rows(RecordBatch),
}

impl DeferredPlan {
    pub fn new(candidates: Vec<Candidate>, choose: Arc<Choose>, stock: Plan) -> Self {
        Self { candidates: candidates.into(), choose, stock, chosen: Mutex::default() }
    }

    /// For another run, in which the values may differ.
    pub(super) fn afresh(&self) -> Self {
        let (candidates, choose, stock) =
            (Arc::clone(&self.candidates), Arc::clone(&self.choose), Arc::clone(&self.stock));
        Self { candidates, choose, stock, chosen: Mutex::default() }
    }

    pub(super) fn traversal(&self) -> Option<Chosen> {
        (self.choose)(&self.candidates).map(Arc::new).map(Chosen::Traversal)
    }

    /// The same for all partitions. DataFusion starts none before the subqueries have run.
    pub(super) fn choose(&self, partitions: usize, options: &ConfigOptions) -> Result<Chosen> {
        let mut chosen = self.chosen.lock();
        let choice = match chosen.take().or_else(|| self.traversal()) {
            Some(choice) => choice,
            None => Chosen::Stock(runnable(Arc::clone(&self.stock), partitions, options)?),
        };
        Ok(chosen.insert(choice).clone())
    }
}

impl fmt::Debug for DeferredPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DeferredPlan")
    }
}
