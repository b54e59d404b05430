//! Wraps the session's query planner, for the work that an optimizer rule cannot do.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::explain::ExplainExec;

use super::Settings;
use crate::Plan;
use crate::catalog::{Catalog, Definition};
use crate::rule::notes;

#[derive(Debug)]
pub(super) struct BonsaiPlanner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
    catalog: Arc<Catalog>,
}

impl BonsaiPlanner {
    pub fn new(inner: Arc<dyn QueryPlanner + Send + Sync>, catalog: Arc<Catalog>) -> Self {
        Self { inner, catalog }
    }

    async fn plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let is_enabled = Settings::of(session.config_options()).enabled;
        let with_snapshots = self.catalog.with_snapshots(plan, is_enabled, session).await?;
        self.inner.create_physical_plan(with_snapshots.as_ref().unwrap_or(plan), session).await
    }

    async fn explain_verbose(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let (planned, notes) = notes::collect(self.plan(plan, session)).await;
        let planned = planned?;
        let Some(explain) = planned.downcast_ref::<ExplainExec>().filter(|_| !notes.is_empty()) else {
            return Ok(planned);
        };
        let plan_type = PlanType::OptimizedPhysicalPlan { optimizer_name: "Bonsai, in detail".to_owned() };
        let rows =
            [explain.stringified_plans(), &[StringifiedPlan::new(plan_type, notes.join("\n\n"))]].concat();
        Ok(Arc::new(ExplainExec::new(explain.schema(), rows, true)))
    }
}

#[async_trait]
impl QueryPlanner for BonsaiPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        match plan {
            LogicalPlan::Ddl(DdlStatement::CreateIndex(statement)) => {
                self.catalog.create(Definition::new(statement), session).await?;
                Ok(Arc::new(EmptyExec::new(Arc::clone(plan.schema().inner()))))
            }
            LogicalPlan::Explain(explain) if explain.verbose => self.explain_verbose(plan, session).await,
            _ => self.plan(plan, session).await,
        }
    }
}
