//! Gives a column's text to a statement that parses it itself, as with `to_date(day, '%d/%m/%Y')` or `nullif(x, 'NA')`.
//!
//! Such a column is marked with how it was written. The mark goes with it through views and copies in memory, which
//! no second reading of its file could serve. DataFusion checks types as it plans, so `uses` changes the syntax, and
//! the statement is planned again.

mod function;
mod uses;

use std::sync::Arc;

use bonsai_datafusion::internal::visit;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, ScalarUDF};
use datafusion::sql::parser::Statement;

use crate::Notify;
use crate::written::Written;
use function::{AsWritten, Effect};
use uses::{Use, Uses};

pub(crate) async fn plan(
    mut statement: Statement,
    state: &SessionState,
    notify: &Notify,
) -> Result<LogicalPlan> {
    let mut uses = Uses::default();
    visit(&mut statement, &mut uses)?;
    if !uses.has_any {
        return state.statement_to_plan(statement).await;
    }
    let plain = state.statement_to_plan(statement.clone()).await;
    let may_differ = match &plain {
        Ok(plan) => uses.has_null_word || scans_marks(plan),
        // A file that cannot be read is not read again.
        Err(error) => !matches!(error.find_root(), DataFusionError::Execution(_)),
    };
    if !may_differ {
        return plain;
    }
    visit(&mut statement, &mut Uses { makes_calls: true, ..uses })?;
    let mut state = state.clone();
    for usage in Use::ALL {
        state.register_udf(Arc::new(ScalarUDF::new_from_impl(AsWritten::new(usage, None))))?;
    }
    match state.statement_to_plan(statement).await {
        Ok(plan) => settled(plan, notify)?.map_or(plain, Ok),
        Err(error) if plain.is_err() && !error.to_string().contains("__bonsai") => Err(error),
        Err(_) => plain,
    }
}

fn scans_marks(plan: &LogicalPlan) -> bool {
    let look = |node: &LogicalPlan| {
        let is_marked = matches!(node, LogicalPlan::TableScan(scan) if scan.projected_schema.fields().iter().any(|field| Written::is_on(field)));
        Ok(if is_marked { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    matches!(plan.apply_with_subqueries(look), Ok(TreeNodeRecursion::Stop))
}

/// Each call gets its effect, or is taken out. `None` if none has any.
fn settled(plan: LogicalPlan, notify: &Notify) -> Result<Option<LogicalPlan>> {
    let mut has_effect = false;
    let settled = plan.transform_up_with_subqueries(|node| {
        let inputs = merge_schema(&node.inputs());
        let mut settle = |expr: Expr| {
            let Expr::ScalarFunction(call) = &expr else { return Ok(Transformed::no(expr)) };
            let own = call.func.inner().downcast_ref::<AsWritten>().filter(|own| !own.is_settled());
            let (Some(own), Some(operand), Some(column)) = (own, call.args.first(), call.args.last()) else {
                return Ok(Transformed::no(expr));
            };
            let (_, field) = column.to_field(&inputs)?;
            let Some(effect) = Effect::of(own.usage, operand, &field)? else { return Ok(Transformed::yes(operand.clone())) };
            if matches!(&effect, Effect::Spells(written) if !written.is_exact) {
                notify(format!(
                    "column {} is used as text, but its values or its NULLs were written in several ways, and now have one; \
                     SET bonsai.plain_types = true reads the file's own text",
                    field.name()
                ));
            }
            has_effect = true;
            Ok(Transformed::yes(ScalarUDF::new_from_impl(AsWritten::new(own.usage, Some(effect))).call(vec![operand.clone()])))
        };
        node.map_expressions(|expr| expr.transform_up(&mut settle))
    })?;
    Ok(has_effect.then_some(settled.data))
}
