//! Which query an outer reference belongs to: the nearest one outside it whose input has the column.
//!
//! DataFusion records neither a reference's depth nor those of nested subqueries, so both are found here.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, Subquery, lit};

pub(super) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery)
        | Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::SetComparison(SetComparison { subquery, .. }) => Some(subquery),
        _ => None,
    }
}

pub(super) fn subquery(plan: LogicalPlan) -> Subquery {
    Subquery {
        outer_ref_columns: plan.all_out_ref_exprs(),
        subquery: Arc::new(plan),
        spans: Default::default(),
    }
}

/// `expr`, with `change` made to its subquery if it is one.
pub(super) fn map_subquery(
    mut expr: Expr,
    change: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<Expr> {
    if let Expr::ScalarSubquery(own)
    | Expr::Exists(Exists { subquery: own, .. })
    | Expr::InSubquery(InSubquery { subquery: own, .. })
    | Expr::SetComparison(SetComparison { subquery: own, .. }) = &mut expr
    {
        *own = subquery(change(LogicalPlan::clone(&own.subquery))?);
    }
    Ok(expr)
}

/// `node`, with `change` made to each part of its expressions from the leaves up. Its columns keep their names.
pub fn map_parts(node: LogicalPlan, mut change: impl FnMut(Expr) -> Result<Expr>) -> Result<LogicalPlan> {
    let names = NamePreserver::new(&node);
    let has_names = !matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    let mut map = |expr: Expr| {
        let name = has_names.then(|| names.save(&expr));
        let expr = expr.transform_up(|part| change(part).map(Transformed::yes))?.data;
        Ok(Transformed::yes(name.into_iter().fold(expr, |expr, name| name.restore(expr))))
    };
    node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut map),
        _ => map(expr),
    })
    .data()
}

/// Unlike `has_column`, it does not take a bare name for a qualified one.
pub(super) fn holds(schema: &DFSchema, column: &Column) -> bool {
    schema
        .iter()
        .any(|(relation, field)| relation == column.relation.as_ref() && *field.name() == column.name)
}

pub(super) fn is_input_of(node: &LogicalPlan, column: &Column) -> bool {
    node.inputs().iter().any(|input| holds(input.schema(), column))
}

/// Whether a join's right side may refer to its left.
pub(super) fn is_lateral(right: &LogicalPlan) -> bool {
    match right {
        LogicalPlan::SubqueryAlias(alias) => matches!(*alias.input, LogicalPlan::Subquery(_)),
        _ => matches!(right, LogicalPlan::Subquery(_)),
    }
}

/// The columns of queries outside `plan` that it refers to, each once.
#[recursive::recursive]
pub(super) fn free_columns(plan: &LogicalPlan) -> Vec<Column> {
    let mut found = Vec::new();
    let _ = plan.apply_expressions(|expr| {
        found.extend(free_in(expr, |column| is_input_of(plan, column)));
        Ok(TreeNodeRecursion::Continue)
    });
    for (at, input) in plan.inputs().into_iter().enumerate() {
        let is_bound =
            |column: &Column| lateral_left(plan).is_some_and(|left| at == 1 && holds(left, column));
        found.extend(free_columns(input).into_iter().filter(|column| !is_bound(column)));
    }
    found.sort();
    found.dedup();
    found
}

/// The outer columns that an expression refers to, less those of its subqueries that `is_own` claims.
pub(super) fn free_in(expr: &Expr, is_own: impl Fn(&Column) -> bool) -> Vec<Column> {
    let mut found = Vec::new();
    let _ = expr.apply(|part| {
        if let Expr::OuterReferenceColumn(_, column) = part {
            found.push(column.clone());
        }
        let nested = subquery_of(part).map(|subquery| free_columns(&subquery.subquery));
        found.extend(nested.into_iter().flatten().filter(|column| !is_own(column)));
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

pub(super) fn is_correlated(plan: &LogicalPlan) -> bool {
    !free_columns(plan).is_empty()
}

fn lateral_left(plan: &LogicalPlan) -> Option<&DFSchema> {
    match plan {
        LogicalPlan::Join(join) if is_lateral(&join.right) => Some(join.left.schema()),
        _ => None,
    }
}

/// Makes `plan` refer to the second of each pair of outer columns in place of the first.
pub(super) fn rebind(plan: LogicalPlan, pairs: &[(Column, Column)]) -> Result<LogicalPlan> {
    with_outer_replaced(plan, pairs, &|field, new| Expr::OuterReferenceColumn(field, new.clone()))
}

/// `plan`, with what `replace` makes of the second of each pair in place of the outer column that is the first.
#[recursive::recursive]
pub(super) fn with_outer_replaced<T: Clone>(
    plan: LogicalPlan,
    pairs: &[(Column, T)],
    replace: &dyn Fn(FieldRef, &T) -> Expr,
) -> Result<LogicalPlan> {
    let unless = |is_hidden: &dyn Fn(&Column) -> bool| {
        Vec::from_iter(pairs.iter().filter(|(old, _)| !is_hidden(old)).cloned())
    };
    let nested = unless(&|column| is_input_of(&plan, column));
    let right = unless(&|column| lateral_left(&plan).is_some_and(|left| holds(left, column)));
    let plan = map_parts(plan, |part| match part {
        Expr::OuterReferenceColumn(field, column) => Ok(match pairs.iter().find(|(old, _)| *old == column) {
            Some((_, new)) => replace(field, new),
            None => Expr::OuterReferenceColumn(field, column),
        }),
        other => map_subquery(other, |plan| with_outer_replaced(plan, &nested, replace)),
    })?;
    let mut of_inputs = [pairs, &right].into_iter();
    let mut replaced = |input| with_outer_replaced(input, of_inputs.next().unwrap_or(pairs), replace);
    plan.map_children(|input| replaced(input).map(Transformed::yes)).data()
}

/// `expr` as a subquery must write it, if the columns of `outer` are outside that.
pub(crate) fn as_outer(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    let lift = |part: Expr| match &part {
        Expr::Column(column) if outer.has_column(column) => {
            let (relation, field) = outer.qualified_field_from_column(column)?;
            Ok(Transformed::yes(Expr::OuterReferenceColumn(Arc::clone(field), (relation, field).into())))
        }
        _ => Ok(Transformed::no(part)),
    };
    expr.transform_up(lift).data()
}

/// Undoes [`as_outer`], for the columns that `is_own` claims.
pub(super) fn as_own(expr: Expr, is_own: impl Fn(&Column) -> bool) -> Result<Expr> {
    let lower = |part| match part {
        Expr::OuterReferenceColumn(_, column) if is_own(&column) => {
            Ok(Transformed::yes(Expr::Column(column)))
        }
        other => Ok(Transformed::no(other)),
    };
    expr.transform_up(lower).data()
}

/// Joins each row of `left` to the rows that `right` gives for it.
pub(crate) fn as_lateral(left: LogicalPlan, right: LogicalPlan, join_type: JoinType) -> Result<LogicalPlan> {
    LogicalPlanBuilder::from(left)
        .join_on(LogicalPlan::Subquery(subquery(right)), join_type, [lit(true)])?
        .build()
}

/// DataFusion does not mark a lateral subquery that reads the left side only in subqueries of its own. Nor does it mark
/// the outer join's right side in `a, b JOIN LATERAL (... a.x ...)`.
pub(super) fn with_lateral_marked(join: Join) -> Join {
    fn reached(plan: &LogicalPlan) -> Vec<Column> {
        match plan {
            _ if is_lateral(plan) => free_columns(plan),
            LogicalPlan::Join(join) => {
                let right =
                    reached(&join.right).into_iter().filter(|column| !holds(join.left.schema(), column));
                reached(&join.left).into_iter().chain(right).collect()
            }
            _ if plan.all_out_ref_exprs().is_empty() => free_columns(plan),
            _ => Vec::new(),
        }
    }
    if is_lateral(&join.right) || !reached(&join.right).iter().any(|column| holds(join.left.schema(), column))
    {
        return join;
    }
    Join { right: Arc::new(LogicalPlan::Subquery(subquery(LogicalPlan::clone(&join.right)))), ..join }
}
