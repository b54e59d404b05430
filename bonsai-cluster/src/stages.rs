//! Has datafusion-distributed cut a plan into stages at its exchanges.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion_distributed::SessionStateBuilderExt;

use crate::Plan;

/// It gives `plan` back if one task will do.
pub(crate) async fn of(plan: Plan, session: &dyn Session) -> Result<Plan> {
    // The library's planner can be had only by having it wrap another.
    let mut builder =
        SessionStateBuilder::new().with_query_planner(Arc::new(Planned(plan))).with_distributed_planner();
    let planner = builder.query_planner().take().ok_or_else(|| internal_datafusion_err!("no planner"))?;
    planner.create_physical_plan(&LogicalPlan::default(), session).await
}

#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl QueryPlanner for Planned {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
