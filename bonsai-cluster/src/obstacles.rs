//! Why a plan would not give the same rows on workers.

use std::sync::Arc;

use bonsai_datafusion::internal::Recipe;
use bonsai_datafusion::internal::window_calls;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion_distributed::DistributedCodec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};

use crate::Plan;
use crate::files::{files_of, is_parquet};

/// They read the metadata of computed values, which a plan loses on its way.
const LOCAL_FUNCTIONS: [&str; 2] = ["arrow_metadata", "arrow_field"];
/// Only a window function's `Debug` text shows these.
const WINDOW_FLAGS: [&str; 3] = ["is_reversed: true", "ignore_nulls: true", "filter: Some("];

pub(crate) fn find(plan: &Plan, session: &dyn Session) -> Option<String> {
    // What writes or times the result stays in this process.
    if plan.is::<AnalyzeExec>() || plan.is::<DataSinkExec>() {
        return find(plan.children()[0], session);
    }
    known(plan).map(str::to_owned).or_else(|| match round_trip(plan, session) {
        Ok(copy) => changed(plan, &copy).map(|name| format!("DataFusion cannot send all of its {name}")),
        Err(_) => Some("DataFusion cannot send its plan".to_owned()),
    })
}

fn known(plan: &Plan) -> Option<&'static str> {
    let reason = match files_of(plan) {
        Some(files) if !is_parquet(files) => "it reads a file that is not Parquet",
        Some(files) if files.output_partitioning.is_some() => "it relies on how its files are partitioned",
        _ if plan.is::<ScalarSubqueryExec>() => "it has a scalar subquery",
        _ if plan.is::<RecursiveQueryExec>() => "it is recursive",
        _ if plan.name().starts_with("Bonsai") && matches!(Recipe::of(plan), Ok(None)) => "it uses an index",
        _ if calls_local_function(plan) => "it calls a function that reads metadata",
        _ => return plan.children().into_iter().find_map(known),
    };
    Some(reason)
}

fn calls_local_function(plan: &Plan) -> bool {
    let is_local = |call: &ScalarFunctionExpr| LOCAL_FUNCTIONS.contains(&call.name());
    let found = plan.apply_expressions(&mut |expr| {
        let calls = expr.exists(|part| Ok(part.downcast_ref().is_some_and(is_local)))?;
        Ok(if calls { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    !matches!(found, Ok(TreeNodeRecursion::Continue))
}

fn round_trip(plan: &Plan, session: &dyn Session) -> Result<Plan> {
    let codec = DistributedCodec::new_combined_with_user(session.config());
    let bytes = physical_plan_to_bytes_with_extension_codec(Arc::clone(plan), &codec)?;
    physical_plan_from_bytes_with_extension_codec(&bytes, &session.task_ctx(), &codec)
}

/// The first operator that reads back as another. datafusion-proto drops what it has no field for.
fn changed<'a>(plan: &'a Plan, copy: &Plan) -> Option<&'a str> {
    if meaning(plan) != meaning(copy) {
        return Some(plan.name());
    }
    plan.children().into_iter().zip(copy.children()).find_map(|(input, copy)| {
        let name = changed(input, copy)?;
        // A union that is read back may cast an input, to say that it is nullable.
        match copy.downcast_ref::<ProjectionExec>().filter(|_| plan.is::<UnionExec>()) {
            Some(cast) => changed(input, cast.input()),
            None => Some(name),
        }
    })
}

fn meaning(plan: &Plan) -> String {
    let text = match files_of(plan).map(FileScanConfig::file_source) {
        // A scan's own text has hints on the best order to read in, which may be lost.
        Some(scan) => format!(
            "{:?}",
            (scan.filter().map(|test| test.to_string()), scan.projection().map(ToString::to_string))
        ),
        None => displayable(plan.as_ref()).one_line().to_string(),
    };
    let sets = plan.downcast_ref::<AggregateExec>().map(|aggregate| aggregate.group_expr().groups());
    let calls = window_calls(plan).unwrap_or_default();
    let flags = calls.iter().map(|call| WINDOW_FLAGS.map(|flag| format!("{call:?}").contains(flag)));
    format!("{text} {:?}", (plan.fetch(), sets, Vec::from_iter(flags)))
}
