//! The session that hands its queries to workers.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, config_datafusion_err, internal_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_distributed::{DistributedExec, DistributedExt, SessionStateBuilderExt, WorkerResolver};
use url::Url;

use crate::codec::Codec;
use crate::files::{files_of, is_parquet, shares};
use crate::links::Links;
use crate::token::Token;
use crate::{Plan, obstacles, placement};

/// A context whose queries on Parquet files run on `workers`. `notify` is told why one could not.
///
/// # Errors
///
/// If an address or the token is malformed.
pub fn coordinator(
    config: SessionConfig,
    runtime: Arc<RuntimeEnv>,
    workers: &[String],
    notify: fn(String),
) -> Result<SessionContext> {
    let workers = Workers(workers.iter().map(|address| url_of(address.trim())).collect::<Result<_>>()?);
    let links = Links::new(Token::from_environment()?);
    let runs_subqueries_first = config.options().optimizer.enable_physical_uncorrelated_scalar_subquery;
    let mut builder = SessionStateBuilder::new_with_default_features()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_distributed_planner()
        .with_distributed_worker_resolver(workers.clone())
        .with_distributed_channel_resolver(links.clone())
        .with_distributed_user_codec(Codec)
        .with_distributed_desired_task_count_handler(placement::task_count)
        .with_distributed_scale_up_leaf_node_handler(shares)
        .with_query_planner(Arc::new(ClusterPlanner { workers, links, notify }));
    // datafusion-distributed turns this off, and a subquery of several rows is then no error.
    let options = builder.config().get_or_insert_default().options_mut();
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = runs_subqueries_first;
    Ok(SessionContext::new_with_state(builder.build()))
}

fn url_of(address: &str) -> Result<Url> {
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let url = Url::parse(&format!("http://{address}")).ok();
    url.filter(|_| has_port && !address.contains(['/', '@', '?', '#']))
        .ok_or_else(|| config_datafusion_err!("a worker's address must be HOST:PORT, not '{address}'"))
}

#[derive(Debug, Clone)]
struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

#[derive(Debug)]
struct ClusterPlanner {
    workers: Workers,
    links: Links,
    notify: fn(String),
}

#[async_trait]
impl QueryPlanner for ClusterPlanner {
    async fn create_physical_plan(&self, logical: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let local = DefaultPhysicalPlanner::default().create_physical_plan(logical, session).await?;
        if !local.exists(|plan| Ok(files_of(plan).is_some_and(is_parquet)))? {
            return Ok(local);
        }
        futures::future::try_join_all(self.workers.0.iter().map(|url| self.links.check(url))).await?;
        let placed =
            placement::with_exchanges(Arc::clone(&local), self.workers.0.len(), session.config_options())?;
        if let Some(obstacle) = obstacles::find(&placed, session) {
            (self.notify)(format!("this statement runs without the workers: {obstacle}"));
            return Ok(local);
        }
        // The library's planner can be had only by having it wrap another.
        let mut builder = SessionStateBuilder::new()
            .with_query_planner(Arc::new(Planned(placed)))
            .with_distributed_planner();
        let planner = builder.query_planner().take().ok_or_else(|| internal_datafusion_err!("no planner"))?;
        let staged = planner.create_physical_plan(logical, session).await?;
        Ok(if staged.exists(|plan| Ok(plan.is::<DistributedExec>()))? { staged } else { local })
    }
}

#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl QueryPlanner for Planned {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
