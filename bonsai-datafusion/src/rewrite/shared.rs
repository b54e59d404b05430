//! Rows that a plan reads in several places, and that must be the same in all.
//!
//! A plan is a tree, so each place has a copy of their query. That is enough if it gives the same rows every time.
//! Otherwise each copy is put beneath a node that the optimizer moves nothing through, and only one copy is run.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, Result};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{
    Expr, Extension, Limit, LogicalPlan, TableScan, TableSource, UserDefinedLogicalNodeCore, lit,
};

use super::has_part;
use crate::Plan;
use crate::exec::SharedRowsExec;

/// It leaves room to add an offset.
const NO_LIMIT: i64 = i64::MAX / 2;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
struct Shared {
    /// Copies have the same. Plans are stored and combined, so it is unique in the process.
    id: usize,
    input: LogicalPlan,
}

impl Shared {
    fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }
}

/// `plan`, such that all its copies give the same rows.
pub(crate) fn shared(plan: LogicalPlan) -> LogicalPlan {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    if is_repeatable(&plan) {
        return plan;
    }
    let node = Shared { id: COUNT.fetch_add(1, Ordering::Relaxed), input: plan };
    let input = Arc::new(LogicalPlan::Extension(Extension { node: Arc::new(node) }));
    // A filter that reads no column would pass the node and change that copy, but none passes a limit.
    LogicalPlan::Limit(Limit { skip: None, fetch: Some(Box::new(lit(NO_LIMIT))), input })
}

/// A LIMIT or a window may pick among ties, and a sum of floats depends on their order.
pub(super) fn is_repeatable(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let visit = |node: &LogicalPlan| {
        Ok(match node {
            Limit(limit) if Shared::of(&limit.input).is_some() => TreeNodeRecursion::Jump,
            _ if has_part(node, Expr::is_volatile_node) => TreeNodeRecursion::Stop,
            TableScan(_) | Values(_) | EmptyRelation(_) | Filter(_) | Projection(_) | SubqueryAlias(_)
            | Join(_) | Union(_) | Unnest(_) | Subquery(_) => TreeNodeRecursion::Continue,
            _ => TreeNodeRecursion::Stop,
        })
    };
    !matches!(plan.apply_with_subqueries(visit), Ok(TreeNodeRecursion::Stop) | Err(_))
}

impl UserDefinedLogicalNodeCore for Shared {
    fn name(&self) -> &str {
        "Shared"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Shared")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { id: self.id, input: inputs.pop().unwrap_or_else(|| self.input.clone()) })
    }
}

/// `plan`, with a table in place of each shared query. `None` if it has none. The host's planner knows no node of ours.
pub(crate) async fn with_shared_planned<Planning: Future<Output = Result<Plan>>>(
    plan: &LogicalPlan,
    partitions: usize,
    plan_physical: impl Fn(LogicalPlan) -> Planning,
) -> Result<Option<LogicalPlan>> {
    let mut found = Vec::new();
    plan.apply_with_subqueries(|node| {
        found.extend(Shared::of(node).cloned());
        Ok(TreeNodeRecursion::Continue)
    })?;
    let mut tables = HashMap::new();
    // Those that lie inside others come first.
    for Shared { id, input } in found.into_iter().rev() {
        if !tables.contains_key(&id) {
            let rows = SharedRowsExec::new(plan_physical(with_tables(input, &tables)?).await?, partitions)?;
            tables.insert(id, provider_as_source(Arc::new(rows)));
        }
    }
    (!tables.is_empty()).then(|| with_tables(plan.clone(), &tables)).transpose()
}

fn with_tables(plan: LogicalPlan, tables: &HashMap<usize, Arc<dyn TableSource>>) -> Result<LogicalPlan> {
    let replace = |node: LogicalPlan| {
        let Some(table) = Shared::of(&node).and_then(|shared| tables.get(&shared.id)) else {
            return Ok(Transformed::no(node));
        };
        let (table_name, source, projected_schema) =
            ("shared".into(), Arc::clone(table), Arc::clone(node.schema()));
        let scan = TableScan {
            table_name,
            source,
            projection: None,
            projected_schema,
            filters: Vec::new(),
            fetch: None,
            statistics_requests: Default::default(),
        };
        Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
    };
    plan.transform_down_with_subqueries(replace).data()
}
