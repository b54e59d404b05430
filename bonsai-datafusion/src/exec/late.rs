//! A scan whose conditions hold scalar subqueries is planned again once their values are known.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use parking_lot::Mutex;

use super::{ScanPlan, runnable};
use crate::Plan;

/// `None` if, for these values, a traversal would not pay.
type Replan = dyn Fn() -> Option<ScanPlan> + Send + Sync;

pub(crate) struct Late {
    replan: Arc<Replan>,
    /// The stock fragment that the scan stands for.
    stock: Plan,
    chosen: Mutex<Option<Chosen>>,
}

#[derive(Clone)]
pub(super) enum Chosen {
    Traversal(Arc<ScanPlan>),
    Stock(Plan),
}

impl Late {
    pub fn new(replan: Arc<Replan>, stock: Plan) -> Self {
        Self { replan, stock, chosen: Mutex::default() }
    }

    /// For another run, in which the values may differ.
    pub(super) fn afresh(&self) -> Self {
        Self::new(Arc::clone(&self.replan), Arc::clone(&self.stock))
    }

    /// The same for all partitions. DataFusion starts none before the subqueries have run.
    pub(super) fn choose(&self, partitions: usize, options: &ConfigOptions) -> Result<Chosen> {
        let mut chosen = self.chosen.lock();
        let choice =
            match chosen.take().or_else(|| (self.replan)().map(|plan| Chosen::Traversal(Arc::new(plan)))) {
                Some(choice) => choice,
                None => Chosen::Stock(runnable(Arc::clone(&self.stock), partitions, options)?),
            };
        Ok(chosen.insert(choice).clone())
    }
}

impl fmt::Debug for Late {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Late")
    }
}
