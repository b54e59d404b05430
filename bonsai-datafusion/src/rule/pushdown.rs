//! Keeps DataFusion's filter pushdown from moving a condition to the wrong one of two columns that share a name.
//!
//! It finds a column in an operator's input by its bare name, so `a.x` may become `b.x`. A file would then be pruned by a
//! condition that the query does not have. While it runs, a fence above each such input stops those conditions.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use crate::settings::Settings;
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) struct FencedPushdown(pub Arc<dyn PhysicalOptimizerRule + Send + Sync>);

impl PhysicalOptimizerRule for FencedPushdown {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        if !Settings::of(options).enabled {
            return self.0.optimize(plan, options);
        }
        let fenced = plan.transform_up(with_fences).data()?;
        let unfence = |plan: Plan| match plan.downcast_ref::<Fence>() {
            Some(fence) => Ok(Transformed::yes(Arc::clone(&fence.0))),
            None => Ok(Transformed::no(plan)),
        };
        self.0.optimize(fenced, options)?.transform_up(unfence).data()
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}

fn with_fences(parent: Plan) -> Result<Transformed<Plan>> {
    // These hand conditions down with the right indices, and a hash join picks its side by those.
    let keeps_indices = parent.is::<ProjectionExec>()
        || parent.downcast_ref::<FilterExec>().is_some_and(|filter| filter.projection().is_none());
    parent.map_children(|input| {
        let is_safe = keeps_indices && input.is::<HashJoinExec>()
            || uniquely_named(&input).count() == input.schema().fields().len();
        Ok(if is_safe { Transformed::no(input) } else { Transformed::yes(Arc::new(Fence(input)) as Plan) })
    })
}

fn uniquely_named(plan: &Plan) -> impl Iterator<Item = usize> {
    let schema = plan.schema();
    let mut names = Vec::from_iter(schema.fields().iter().map(|field| field.name()).zip(0..));
    names.sort_unstable();
    let alone = names.chunk_by(|one, next| one.0 == next.0).filter(|run| run.len() == 1);
    Vec::from_iter(alone.map(|run| run[0].1)).into_iter()
}

#[derive(Debug)]
struct Fence(Plan);

impl DisplayAs for Fence {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Fence {
    fn name(&self) -> &str {
        "Fence"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(inputs.swap_remove(0))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Expr>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let passing = ChildFilterDescription::from_child_with_allowed_indices(
            &filters,
            uniquely_named(&self.0).collect(),
            &self.0,
        )?;
        Ok(FilterDescription::new().with_child(passing))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        internal_err!("a fence outlived filter pushdown")
    }
}
