//! Gives a call that DataFusion's own function refuses to the wider one of the same name.
//!
//! DataFusion checks the types in a sort key or a join's condition only after this rule, so `bonsai_sql` never saw
//! those calls fail.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

use super::scope::map_parts;
use super::{has_part, with_nodes_changed};
use crate::functions::dialect::lenient_form;

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let widen = |mut part: Expr| {
        if let Expr::ScalarFunction(call) = &mut part {
            call.func = lenient_form(&call.func).unwrap_or_else(|| Arc::clone(&call.func));
        }
        Ok(part)
    };
    with_nodes_changed(plan, has_refused_call, |node| map_parts(node, widen))
}

fn has_refused_call(node: &LogicalPlan) -> bool {
    has_part(node, |part| {
        matches!(part, Expr::ScalarFunction(call) if lenient_form(&call.func).is_some())
            && part.get_type(&merge_schema(&node.inputs())).is_err()
    })
}
