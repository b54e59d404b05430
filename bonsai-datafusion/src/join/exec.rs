//! The join as an `ExecutionPlan`.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, ReplaceChildrenOptions,
};
use parking_lot::Mutex;

use super::run::Run;
use super::{Both, Hand, JoinPlan};
use crate::exec::{conditions, list, properties, write_operator};
use crate::{Expr, Plan};

pub(crate) struct BonsaiJoinExec {
    plan: Arc<JoinPlan>,
    /// `None` for a side that a declared index holds.
    inputs: Both<Option<Plan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// The execution that some partitions have yet to join, and which ones have.
    starting: Mutex<Option<(Arc<Run>, Vec<bool>)>>,
}

impl BonsaiJoinExec {
    pub fn new(plan: JoinPlan, partitions: usize) -> Self {
        let inputs =
            Both::new(|hand| plan.declared[hand].is_none().then(|| Arc::clone(&plan.stock.inputs[hand])));
        let properties = properties(plan.fragment.schema(), partitions);
        Self {
            plan: Arc::new(plan),
            inputs,
            properties,
            metrics: Default::default(),
            starting: Mutex::default(),
        }
    }

    fn with_inputs(&self, children: Vec<Plan>) -> Plan {
        let mut children = children.into_iter();
        Arc::new(Self {
            plan: Arc::clone(&self.plan),
            inputs: Both::new(|hand| self.inputs[hand].as_ref().and_then(|_| children.next())),
            properties: Arc::clone(&self.properties),
            metrics: Default::default(),
            starting: Mutex::default(),
        })
    }

    /// All partitions share one run. Once each has joined it, only their streams keep it alive, so
    /// dropping them stops it, and executing the plan again starts afresh.
    fn join_run(&self, partition: usize, context: &Arc<TaskContext>) -> Arc<Run> {
        let partitions = self.properties.partitioning.partition_count();
        let mut starting = self.starting.lock();
        let (run, mut joined) =
            starting.take().filter(|(_, joined)| !joined[partition]).unwrap_or_else(|| {
                let run = Run::new(
                    Arc::clone(&self.plan),
                    self.inputs.clone(),
                    partitions,
                    Arc::clone(context),
                    self.metrics.clone(),
                );
                (Arc::new(run), vec![false; partitions])
            });
        joined[partition] = true;
        *starting = joined.contains(&false).then(|| (Arc::clone(&run), joined));
        run
    }
}

impl fmt::Debug for BonsaiJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for BonsaiJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let JoinPlan { stock, fused, declared, settings, .. } = &*self.plan;
        let mut attributes = vec![
            ("join_type", stock.join_type.to_string()),
            ("strategy", settings.join_strategy.to_string()),
        ];
        for (hand, key) in Hand::BOTH.into_iter().zip(["left_index", "right_index"]) {
            attributes
                .extend(declared[hand].as_ref().map(|declared| (key, declared.rows.index.name.clone())));
        }
        if stock.is_keyed() {
            let [left, right] = &stock.equality_keys.0;
            attributes
                .push(("on", list(left.iter().zip(right).map(|(left, right)| format!("({left}, {right})")))));
        }
        attributes.push(("filter", list([&stock.filter])));
        match fused {
            Some(fused) => attributes.extend([
                ("gby", list(fused.groups.iter().map(|group| &group.expr))),
                ("aggr", list(fused.aggregates.iter().map(|(aggregate, _)| &aggregate.name))),
            ]),
            None => {
                attributes.push(("projection", list(self.schema().fields().iter().map(|field| field.name()))))
            }
        }
        attributes.extend(self.plan.outline(false).iter().flat_map(conditions));
        write_operator(f, format, self.name(), attributes)
    }
}

impl ExecutionPlan for BonsaiJoinExec {
    fn name(&self) -> &str {
        "BonsaiJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.0.iter().flatten().collect()
    }

    /// It gathers all of an input's partitions, and shares out the work by itself.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn replace_children(self: Arc<Self>, children: Vec<Plan>, _: ReplaceChildrenOptions) -> Result<Plan> {
        Ok(self.with_inputs(children))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(self.with_inputs(children))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(self.with_inputs(self.children().into_iter().cloned().collect()))
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let stock = &self.plan.stock;
        apply_expression_roots(stock.equality_keys.0.iter().flatten().chain([&stock.filter]), f)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(self.join_run(partition, &context).stream(partition))
    }
}
