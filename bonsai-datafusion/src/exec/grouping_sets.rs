//! Copies the states of an aggregate's finest groups into each of its grouping sets, for the final stage to merge.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::{PhysicalGroupBy, evaluate_group_by};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{TryStreamExt, stream};

use super::{check_children, properties, write_operator};
use crate::eval::{batch_of, column_expr};
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) struct GroupingSetsExec {
    /// It has a column for each grouping expression, and then the states.
    input: Plan,
    sets: Arc<PhysicalGroupBy>,
    properties: Arc<PlanProperties>,
}

impl GroupingSetsExec {
    /// `sets` and `schema` are those of the partial aggregate that it completes.
    pub fn new(input: Plan, sets: &PhysicalGroupBy, schema: SchemaRef) -> Self {
        let columns =
            sets.expr().iter().enumerate().map(|(at, (_, name))| (column_expr(name, at), name.clone()));
        let sets =
            PhysicalGroupBy::new(columns.collect(), sets.null_expr().to_vec(), sets.groups().to_vec(), true);
        let properties = properties(schema, input.output_partitioning().partition_count());
        Self { input, sets: Arc::new(sets), properties }
    }
}

impl DisplayAs for GroupingSetsExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_operator(f, format, self.name(), [("sets", self.sets.groups().len().to_string())])
    }
}

impl ExecutionPlan for GroupingSetsExec {
    fn name(&self) -> &str {
        "GroupingSetsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        check_children(&*self, &children)?;
        Ok(Arc::new(Self::new(children.remove(0), &self.sets, self.schema())))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (sets, schema) = (Arc::clone(&self.sets), self.schema());
        let copies = move |batch: RecordBatch| -> Result<_> {
            let states = &batch.columns()[sets.expr().len()..];
            let copy = |keys: Vec<ArrayRef>| batch_of(&schema, [&keys, states].concat(), batch.num_rows());
            Ok(stream::iter(Vec::from_iter(evaluate_group_by(&sets, &batch)?.into_iter().map(copy))))
        };
        let batches =
            self.input.execute(partition, context)?.and_then(move |batch| std::future::ready(copies(batch)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten())))
    }
}
