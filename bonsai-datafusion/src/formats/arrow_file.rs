//! Arrow files of a fair size.
//!
//! Each batch is written with all of every buffer that it views. After a sort or a join, that may be a whole column
//! for each batch, and the file grows with the square of its rows.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DefaultDisplay, DisplayAs, DisplayFormatType};
use futures::StreamExt;

use crate::Plan;
use crate::eval::{batch_of, without_unviewed_bytes};

#[derive(Debug)]
pub(crate) struct ArrowFileRule;

impl PhysicalOptimizerRule for ArrowFileRule {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let trim = |plan: Plan| match plan.downcast_ref::<DataSinkExec>().filter(|exec| writes_arrow(exec)) {
            Some(stock) => {
                let (input, order) = (Arc::clone(stock.input()), stock.sort_order().clone());
                let sink = Arc::new(TrimmingSink { stock: stock.clone() });
                Ok(Transformed::yes(Arc::new(DataSinkExec::new(input, sink, order)) as Plan))
            }
            None => Ok(Transformed::no(plan)),
        };
        plan.transform_up(trim).data()
    }

    fn name(&self) -> &str {
        "BonsaiArrowFile"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The sink's type is private.
fn writes_arrow(exec: &DataSinkExec) -> bool {
    !exec.sink().is::<TrimmingSink>()
        && DefaultDisplay(exec.clone()).to_string().contains("sink=ArrowFileSink(")
}

#[derive(Debug)]
struct TrimmingSink {
    stock: DataSinkExec,
}

impl DisplayAs for TrimmingSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stock.sink().fmt_as(format, f)
    }
}

#[async_trait]
impl DataSink for TrimmingSink {
    fn metrics(&self) -> Option<MetricsSet> {
        self.stock.sink().metrics()
    }

    fn schema(&self) -> &SchemaRef {
        self.stock.sink().schema()
    }

    async fn write_all(&self, rows: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        let trimmed = RecordBatchStreamAdapter::new(rows.schema(), rows.map(|batch| trimmed(&batch?)));
        self.stock.sink().write_all(Box::pin(trimmed), context).await
    }
}

fn trimmed(batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(without_unviewed_bytes).collect::<Result<_>>()?;
    batch_of(batch.schema_ref(), columns, batch.num_rows())
}
