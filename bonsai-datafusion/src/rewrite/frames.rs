//! Lets a window be ordered by a duration, as in `ORDER BY t.ts - q.ts`, or by anything else that has no arithmetic of its own.
//!
//! DataFusion refuses a `RANGE` frame on those, and that is the default. With no offset, `GROUPS` means the same.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, WindowFrame, WindowFrameBound, WindowFrameUnits,
};

use super::scope::map_parts;
use super::{has_part, with_nodes_changed};
use crate::eval::plain_type;

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_one = |node: &LogicalPlan| match node {
        LogicalPlan::Window(window) => has_part(node, |part| is_refused(part, window.input.schema())),
        _ => false,
    };
    with_nodes_changed(plan, has_one, |node| {
        let schema = merge_schema(&node.inputs());
        map_parts(node, |mut part| {
            if is_refused(&part, &schema)
                && let Expr::WindowFunction(call) = &mut part
            {
                call.params.window_frame.units = WindowFrameUnits::Groups;
            }
            Ok(part)
        })
    })
}

fn is_refused(part: &Expr, schema: &DFSchema) -> bool {
    use DataType::*;
    let Expr::WindowFunction(call) = part else { return false };
    let WindowFrame { units, start_bound, end_bound, .. } = &call.params.window_frame;
    let is_plain = |bound: &WindowFrameBound| bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow;
    let has_no_arithmetic = |key: DataType| {
        let plain = plain_type(&key);
        matches!(
            plain,
            Duration(_)
                | Interval(_)
                | Time32(_)
                | Time64(_)
                | Binary
                | LargeBinary
                | BinaryView
                | FixedSizeBinary(_)
        )
    };
    *units == WindowFrameUnits::Range
        && is_plain(start_bound)
        && is_plain(end_bound)
        && call
            .params
            .order_by
            .first()
            .is_some_and(|key| key.expr.get_type(schema).is_ok_and(has_no_arithmetic))
}
