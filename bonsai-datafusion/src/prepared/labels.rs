//! Finds a statement's parameters again in a plan that DataFusion has put their values in.

use std::collections::BTreeMap;

use datafusion::common::metadata::FieldMetadata;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan};

const LABEL: &str = "bonsai.parameter";

/// For the value of the parameter at a place.
pub(crate) fn label(place: usize) -> Option<FieldMetadata> {
    Some(FieldMetadata::from(BTreeMap::from([(LABEL.to_owned(), place.to_string())])))
}

/// `by` is given each labelled value's place among the parameters, and the value.
pub(crate) fn replace_labelled(
    plan: LogicalPlan,
    mut by: impl FnMut(usize, &ScalarValue) -> Expr,
) -> Result<LogicalPlan> {
    let mut replace = |expr: Expr| {
        if let Expr::Literal(value, Some(metadata)) = &expr
            && let Some(place) = metadata.inner().get(LABEL).and_then(|place| place.parse().ok())
        {
            return Ok(Transformed::yes(by(place, value)));
        }
        Ok(Transformed::no(expr))
    };
    let in_node = |node: LogicalPlan| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(&mut replace)?.update_data(|expr| name.restore(expr)))
        })
    };
    plan.transform_up_with_subqueries(in_node).data()
}
