//! Lets a window be ordered by a duration, as in `ORDER BY t.ts - q.ts`, or by anything else that has no arithmetic of its own.
//!
//! DataFusion refuses a `RANGE` frame on those, and that is the default. With no offset, `GROUPS` means the same.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, WindowFrame, WindowFrameBound, WindowFrameUnits,
};

use super::scope::map_parts;
use super::{has_node, has_part};
use crate::eval::plain_type;

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !has_node(&plan, |node| matches!(node, LogicalPlan::Window(_))) {
        return Ok(plan);
    }
    let rewrite = |node: LogicalPlan| {
        let LogicalPlan::Window(_) = node else { return Ok(Transformed::no(node)) };
        let schema = merge_schema(&node.inputs());
        let is_refused = |part: &Expr| {
            use DataType::*;
            let Expr::WindowFunction(call) = part else { return false };
            let WindowFrame { units, start_bound, end_bound, .. } = &call.params.window_frame;
            let is_plain =
                |bound: &WindowFrameBound| bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow;
            let key = call.params.order_by.first().and_then(|key| key.expr.get_type(&schema).ok());
            *units == WindowFrameUnits::Range
                && is_plain(start_bound)
                && is_plain(end_bound)
                && matches!(
                    key.as_ref().map(plain_type),
                    Some(
                        Duration(_)
                            | Interval(_)
                            | Time32(_)
                            | Time64(_)
                            | Binary
                            | LargeBinary
                            | BinaryView
                            | FixedSizeBinary(_)
                    )
                )
        };
        if !has_part(&node, is_refused) {
            return Ok(Transformed::no(node));
        }
        let by_groups = |mut part: Expr| {
            if is_refused(&part)
                && let Expr::WindowFunction(call) = &mut part
            {
                call.params.window_frame.units = WindowFrameUnits::Groups;
            }
            Ok(part)
        };
        map_parts(node, by_groups).map(Transformed::yes)
    };
    plan.transform_up_with_subqueries(rewrite).data()
}
