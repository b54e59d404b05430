//! Scalar subqueries, whose values are constants that arrive only once the query runs.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;

use super::is_portable;
use crate::Expr;
use crate::exec::{batch_of, evaluate};

pub(crate) fn has_subquery(expr: &Expr) -> bool {
    matches!(expr.exists(|part| Ok(part.is::<ScalarSubqueryExpr>())), Ok(true))
}

/// Whether an expression has one value for the whole query.
pub(crate) fn is_uniform(expr: &Expr) -> bool {
    matches!(expr.exists(|part| Ok(part.is::<Column>())), Ok(false)) && is_portable(expr)
}

/// A uniform expression as a literal; `None` if it fails, or waits for a subquery.
pub(super) fn folded(expr: &Expr) -> Option<Expr> {
    let one_row = batch_of(&Arc::new(Schema::empty()), Vec::new(), 1).ok().filter(|_| is_uniform(expr))?;
    ScalarValue::try_from_array(&evaluate(expr, &one_row).ok()?, 0).ok().map(lit)
}

/// Puts literals in place of the subqueries that have run, and of what is computed from them alone.
pub(super) fn with_known_values(expr: &Expr) -> Expr {
    if !has_subquery(expr) {
        return Arc::clone(expr);
    }
    let fold = |part: Expr| {
        Ok(has_subquery(&part)
            .then(|| folded(&part))
            .flatten()
            .map_or(Transformed::no(part), Transformed::yes))
    };
    Arc::clone(expr).transform_down(fold).data().unwrap_or_else(|_| Arc::clone(expr))
}
