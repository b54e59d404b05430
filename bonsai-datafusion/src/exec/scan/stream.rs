//! One partition's traversal of an index.

use std::sync::Arc;

use bonsai_index::internal::Share;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::RecordOutput;

use super::{BonsaiScanExec, ScanPlan, ScanSteps};
use crate::exec::{Ready, WorkMetrics};
use crate::tasks::Pacer;

pub(super) struct ScanStream {
    steps: ScanSteps,
    ready: Ready,
    batch_size: usize,
    metrics: WorkMetrics,
    pacer: Pacer,
}

impl ScanStream {
    pub fn new(
        scan: &BonsaiScanExec,
        plan: Arc<ScanPlan>,
        partition: usize,
        batch_size: usize,
    ) -> Result<Self> {
        let (share, wanted) =
            (Share::OfInner { index: partition, count: scan.partitions() }, scan.fetch.unwrap_or(usize::MAX));
        Ok(Self {
            steps: ScanSteps::new(plan, (None, share), scan.schema(), wanted, batch_size)?,
            ready: Ready::default(),
            batch_size,
            metrics: WorkMetrics::new(&scan.metrics, &scan.metrics, partition),
            pacer: Pacer::new(),
        })
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.ready.take(self.batch_size) {
                return Ok(Some(batch.record_output(&self.metrics.baseline)));
            }
            if self.steps.wanted == 0 {
                return Ok(None);
            }
            self.pacer.pace().await;
            let _timer = self.metrics.baseline.elapsed_compute().timer();
            self.ready = Ready(self.steps.step()?);
            self.metrics.absorb(&mut self.steps.cursor.counters);
        }
    }
}
