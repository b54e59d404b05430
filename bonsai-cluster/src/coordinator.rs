//! The session that hands its queries to workers.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{MemTable, Session};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_distributed::{DistributedExec, DistributedExt, SessionStateBuilderExt};

use crate::codec::Codec;
use crate::files::{files_of, is_parquet, shares};
use crate::links::Links;
use crate::roster::Roster;
use crate::routing::Routed;
use crate::token::Token;
use crate::{Plan, cells, obstacles, placement, stages};

/// A context whose queries on Parquet files run on `workers`. `notify` is told why one could not.
/// With an `authority`, links have TLS, and workers' certificates must be signed by it.
///
/// # Errors
///
/// If an address, the token or the authority is malformed.
pub fn coordinator(
    config: SessionConfig,
    runtime: Arc<RuntimeEnv>,
    (workers, authority): (&[String], Option<&Path>),
    notify: fn(String),
) -> Result<(SessionContext, Roster)> {
    let links = Links::new(Token::from_environment()?, authority)?;
    let roster = Roster::new(workers, links.clone(), notify)?;
    let runs_subqueries_first = config.options().optimizer.enable_physical_uncorrelated_scalar_subquery;
    let mut builder = SessionStateBuilder::new_with_default_features()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_distributed_planner()
        .with_distributed_worker_resolver(roster.clone())
        .with_distributed_channel_resolver(links)
        .with_distributed_user_codec(Codec)
        .with_distributed_desired_task_count_handler(placement::task_count)
        .with_distributed_scale_up_leaf_node_handler(shares)
        .with_query_planner(Arc::new(ClusterPlanner { roster: roster.clone(), notify }));
    // datafusion-distributed turns this off, and a subquery of several rows is then no error.
    let options = builder.config().get_or_insert_default().options_mut();
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = runs_subqueries_first;
    Ok((SessionContext::new_with_state(builder.build()), roster))
}

#[derive(Debug)]
struct ClusterPlanner {
    roster: Roster,
    notify: fn(String),
}

#[async_trait]
impl QueryPlanner for ClusterPlanner {
    async fn create_physical_plan(&self, logical: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        self.roster.allow_retry(false);
        let local = DefaultPhysicalPlanner::default().create_physical_plan(logical, session).await?;
        if !local.exists(|plan| Ok(files_of(plan).is_some_and(is_parquet)))? {
            return Ok(local);
        }
        let (workers, options) = (self.roster.call().await?, session.config_options());
        let place =
            |routed: &[Routed]| placement::with_exchanges(Arc::clone(&local), workers, routed, options);
        if let Some(obstacle) = obstacles::find(&place(&[])?, session) {
            (self.notify)(format!("this statement runs without the workers: {obstacle}"));
            return Ok(local);
        }
        self.roster.allow_retry(true);
        let mut routed = Vec::new();
        for join in placement::joins_to_route(&local, workers, options)? {
            match Routed::plan(join, workers, session).await {
                Err(error) if self.roster.has_lost_one() => return Err(error),
                // The statement itself may never read the rows that have failed.
                planned => routed.extend(planned.ok().flatten()),
            }
        }
        let staged = stages::of(place(&routed)?, session).await?;
        cells::count_tasks(&staged)?;
        let is_staged = staged.exists(|plan| Ok(plan.is::<DistributedExec>()))?;
        self.roster.allow_retry(is_staged && leaves_nothing_behind(logical));
        Ok(if is_staged { staged } else { local })
    }
}

/// Whether running `plan` again would replace all that a failed run has written.
fn leaves_nothing_behind(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Analyze(analyze) => leaves_nothing_behind(&analyze.input),
        LogicalPlan::Copy(copy) => {
            let is_file = |url: ListingTableUrl| !url.is_collection() && url.file_extension().is_some();
            copy.partition_by.is_empty()
                && !copy.options.keys().any(|key| key.ends_with("single_file_output"))
                && ListingTableUrl::parse(&copy.output_url).is_ok_and(is_file)
        }
        LogicalPlan::Dml(change) => {
            source_as_provider(&change.target).is_ok_and(|table| table.is::<MemTable>())
        }
        _ => true,
    }
}
