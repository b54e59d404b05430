//! Numbers a join's input, and a search's output, by `RankExec`. A lateral search numbers all of its outer rows, and does so on one core.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use super::fragment::beneath_pipeline;
use crate::Plan;
use crate::eval::Pipeline;
use crate::exec::join::BonsaiJoinExec;
use crate::exec::ranks::RankExec;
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
            let Some(ranks) = RankExec::of(Pipeline::peel(&input).1) else {
                return Ok(Transformed::no(input));
            };
            beneath_pipeline(&input, Arc::new(ranks)).map(Transformed::yes)
        };
        let beside_join = |plan: Plan| match RankExec::of(&plan).filter(|_| follows_search(&plan)) {
            Some(ranks) => Ok(Transformed::yes(Arc::new(ranks) as Plan)),
            None if plan.is::<BonsaiJoinExec>() => plan.map_children(numbered),
            None => Ok(Transformed::no(plan)),
        };
        plan.transform_up(beside_join).data()
    }

    fn name(&self) -> &str {
        "BonsaiRanks"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn follows_search(mut plan: &Plan) -> bool {
    while let [input] = plan.children()[..] {
        plan = input;
    }
    plan.downcast_ref::<BonsaiJoinExec>().is_some_and(|join| join.plan().search.is_some())
}
