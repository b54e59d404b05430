//! Numbers a join's input rows by `RankExec`. A lateral search numbers all of its outer rows, and does so on one core.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use crate::Plan;
use crate::eval::Pipeline;
use crate::exec::join::BonsaiJoinExec;
use crate::exec::ranks::RankExec;
use crate::exec::with_replaced;
use crate::settings::Settings;

/// It runs after DataFusion's rules, which know only their own windows.
#[derive(Debug)]
pub(crate) struct RankRule;

impl PhysicalOptimizerRule for RankRule {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        if !Settings::of(options).enabled || Settings::is_distributed(options) {
            return Ok(plan);
        }
        let numbered = |input: Plan| {
            let window = Pipeline::peel(&input).1;
            let Some(ranks) = RankExec::of(window) else { return Ok(Transformed::no(input)) };
            with_replaced(&input, &|plan| Arc::ptr_eq(plan, window), |_| Ok(Arc::new(ranks)))
                .map(Transformed::yes)
        };
        let of_join = |plan: Plan| {
            if plan.is::<BonsaiJoinExec>() { plan.map_children(numbered) } else { Ok(Transformed::no(plan)) }
        };
        plan.transform_up(of_join).data()
    }

    fn name(&self) -> &str {
        "BonsaiRanks"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
