//! A chain of filters and projections that a Bonsai operator has taken over.
//!
//! Analysis sees the chain inlined. Exact evaluation replays it stage by stage, so a volatile
//! expression is computed once for a row, as in the stock plan.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::{batch_of, column_exprs, evaluate, guarded, is_manageable, is_portable, passing, substitute};
use crate::{Expr, Plan};

#[derive(Debug, Clone)]
enum Stage {
    Filter { predicate: Expr, exact: Expr },
    Project { exprs: Vec<Expr>, exact: Vec<Expr>, schema: SchemaRef },
}

#[derive(Debug, Clone)]
pub(crate) struct Pipeline {
    /// From the bottom up.
    stages: Vec<Stage>,
    schema: SchemaRef,
}

/// A pipeline's expressions, over its source.
#[derive(Debug, Clone)]
pub(crate) struct Inlined {
    pub predicates: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

impl Pipeline {
    /// The filters and projections at the top of `plan`, and what lies beneath them.
    pub fn peel(mut plan: &Plan) -> (Self, &Plan) {
        let mut pipeline = Self { stages: Vec::new(), schema: plan.schema() };
        while let Some(stages) = stages_of(plan) {
            pipeline.stages.splice(0..0, stages);
            plan = plan.children()[0];
        }
        (pipeline, plan)
    }

    /// [`Pipeline::inline`], over the columns of the `source` that it was peeled from.
    pub fn inline_over(&self, source: &Plan) -> Option<Inlined> {
        self.inline(column_exprs(&source.schema()))
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn has_filter(&self) -> bool {
        self.stages.iter().any(|stage| matches!(stage, Stage::Filter { .. }))
    }

    /// Whether a row comes out the same each time that it is read.
    pub fn is_repeatable(&self) -> bool {
        self.expressions().all(is_portable)
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.stages.iter().flat_map(|stage| match stage {
            Stage::Filter { predicate, .. } => std::slice::from_ref(predicate),
            Stage::Project { exprs, .. } => exprs,
        })
    }

    /// `None` if an expression grows too large.
    pub fn inline(&self, source_columns: Vec<Expr>) -> Option<Inlined> {
        let mut inlined = Inlined { predicates: Vec::new(), outputs: source_columns };
        for stage in &self.stages {
            let over_source = |expr| substitute(expr, &inlined.outputs).ok().filter(is_manageable);
            match stage {
                Stage::Filter { predicate, .. } => inlined.predicates.push(over_source(predicate)?),
                Stage::Project { exprs, .. } => {
                    inlined.outputs = exprs.iter().map(over_source).collect::<Option<_>>()?
                }
            }
        }
        Some(inlined)
    }

    /// Runs all the stages. Also returns the indexes of the rows that passed.
    pub fn filter(&self, mut batch: RecordBatch) -> Result<(RecordBatch, Vec<u32>)> {
        let mut kept: Vec<u32> = (0..batch.num_rows() as u32).collect();
        for stage in &self.stages {
            if let Stage::Filter { exact, .. } = stage
                && batch.num_rows() > 0
            {
                let passed = UInt32Array::from(passing(exact, &batch)?);
                kept = passed.values().iter().map(|&index| kept[index as usize]).collect();
                batch =
                    batch_of(batch.schema_ref(), take_arrays(batch.columns(), &passed, None)?, passed.len())?;
            }
            batch = stage.project(batch)?;
        }
        Ok((batch, kept))
    }

    /// Runs only the projections, on rows that are known to pass.
    pub fn project(&self, batch: RecordBatch) -> Result<RecordBatch> {
        self.stages.iter().try_fold(batch, |batch, stage| stage.project(batch))
    }
}

impl Stage {
    fn projecting(exprs: Vec<Expr>, schema: SchemaRef) -> Option<Self> {
        let exact = exprs.iter().map(exact).collect::<Option<_>>()?;
        Some(Stage::Project { exprs, exact, schema })
    }

    fn project(&self, batch: RecordBatch) -> Result<RecordBatch> {
        match self {
            Stage::Filter { .. } => Ok(batch),
            Stage::Project { schema, .. } if batch.num_rows() == 0 => {
                Ok(RecordBatch::new_empty(Arc::clone(schema)))
            }
            Stage::Project { exact, schema, .. } => {
                let columns = exact.iter().map(|expr| evaluate(expr, &batch)).collect::<Result<_>>()?;
                batch_of(schema, columns, batch.num_rows())
            }
        }
    }
}

/// A pipeline with an unmanageable expression is never run, since it cannot be inlined.
fn exact(expr: &Expr) -> Option<Expr> {
    if is_manageable(expr) { guarded(expr).ok() } else { Some(Arc::clone(expr)) }
}

fn stages_of(plan: &Plan) -> Option<Vec<Stage>> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let exprs = projection.expr().iter().map(|projected| Arc::clone(&projected.expr)).collect();
        return Some(vec![Stage::projecting(exprs, plan.schema())?]);
    }
    let filter = plan.downcast_ref::<FilterExec>().filter(|filter| filter.fetch().is_none())?;
    let mut stages =
        vec![Stage::Filter { predicate: Arc::clone(filter.predicate()), exact: exact(filter.predicate())? }];
    if let Some(indexes) = filter.projection() {
        let columns = column_exprs(&filter.input().schema());
        let kept = indexes.iter().map(|&index| Arc::clone(&columns[index])).collect();
        stages.push(Stage::projecting(kept, plan.schema())?);
    }
    Some(stages)
}
