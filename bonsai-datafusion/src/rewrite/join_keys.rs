//! Keeps DataFusion's reordering of inner joins from losing their conditions.
//!
//! That rule flattens a tree of inner joins, and joins the inputs again one at a time. It drops a key that no such step
//! can hold, as `a.x + b.x = c.x` is once `a` and `c` are joined. And it compares NULLs in every key as the topmost join
//! did. It stops at any other operator, so a projection that changes nothing keeps such joins as they are.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, Projection};

pub(super) fn with_keys_kept(plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(plan.transform_up_with_subqueries(|node| Ok(with_inputs_fenced(node)))?.data)
}

fn inner_join(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}

/// Whether `key` reads several of the inputs that `plan` would be flattened into.
fn spans_inputs(key: &Expr, plan: &LogicalPlan) -> bool {
    let holds_key =
        |side: &&Arc<LogicalPlan>| key.column_refs().iter().all(|column| side.schema().has_column(column));
    inner_join(plan).is_some_and(|join| {
        [&join.left, &join.right].into_iter().find(holds_key).is_none_or(|side| spans_inputs(key, side))
    })
}

fn with_inputs_fenced(mut node: LogicalPlan) -> Transformed<LogicalPlan> {
    let mut is_changed = false;
    let mut fence = |input: &mut Arc<LogicalPlan>, nulls: NullEquality, is_spanned: bool| {
        if inner_join(input).is_some_and(|join| is_spanned || join.null_equality != nulls) {
            let same = Projection::new_from_schema(Arc::clone(input), Arc::clone(input.schema()));
            (*input, is_changed) = (Arc::new(LogicalPlan::Projection(same)), true);
        }
    };
    match &mut node {
        LogicalPlan::Filter(filter) => fence(&mut filter.input, NullEquality::NullEqualsNothing, false),
        LogicalPlan::Join(Join { join_type: JoinType::Inner, left, right, on, null_equality, .. }) => {
            let spans_left = on.iter().any(|(key, _)| spans_inputs(key, left));
            let spans_right = on.iter().any(|(_, key)| spans_inputs(key, right));
            fence(left, *null_equality, spans_left);
            fence(right, *null_equality, spans_right);
        }
        _ => {}
    }
    Transformed::new_transformed(node, is_changed)
}
