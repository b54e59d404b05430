//! Hands a join back to DataFusion, after some of its input has been read.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::replace_children_if_necessary;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use parking_lot::Mutex;

use super::reader::Reader;
use crate::Plan;
use crate::exec::join::plan::JoinPlan;
use crate::exec::join::{BonsaiJoinExec, Both, Hand};
use crate::exec::stock::runnable;
use crate::exec::with_replaced;

/// The stock fragment over the readers' rows, with at most `partitions` partitions.
pub(super) fn stock_plan(
    join: &JoinPlan,
    mut readers: Both<Option<Reader>>,
    metrics: &ExecutionPlanMetricsSet,
    partitions: usize,
    options: &ConfigOptions,
) -> Result<Plan> {
    let input =
        |hand: Hand| readers[hand].take().map_or_else(|| Ok(Arc::clone(&join.stock.inputs[hand])), replay);
    let inputs = Both::try_new(input)?;
    let over_inputs = |join: &Plan| match join.downcast_ref::<BonsaiJoinExec>() {
        Some(search) => Ok(search.inside(inputs, metrics)),
        None => replace_children_if_necessary(Arc::clone(join), inputs.0.to_vec()),
    };
    let fragment = with_replaced(&join.fragment, &|plan| plan.is::<BonsaiJoinExec>(), over_inputs)?;
    runnable(fragment, partitions, options)
}

fn replay(reader: Reader) -> Result<Plan> {
    let schema = reader.schema();
    if let Some(partitions) = reader.complete_partitions() {
        return Ok(MemorySourceConfig::try_new_exec(partitions, schema, None)?);
    }
    let once =
        |stream| Arc::new(ReadOnce { schema: Arc::clone(&schema), stream: Mutex::new(Some(stream)) }) as _;
    let partitions = reader.replay()?.into_iter().map(once).collect();
    Ok(Arc::new(StreamingTableExec::try_new(Arc::clone(&schema), partitions, None, [], false, None)?))
}

struct ReadOnce {
    schema: SchemaRef,
    stream: Mutex<Option<SendableRecordBatchStream>>,
}

impl std::fmt::Debug for ReadOnce {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("ReadOnce")
    }
}

impl PartitionStream for ReadOnce {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.stream.lock().take().unwrap_or_else(|| {
            let error = futures::stream::iter([internal_err!("an input of a join was read twice")]);
            Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), error))
        })
    }
}
