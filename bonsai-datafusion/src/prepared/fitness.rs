//! Which statements can have one plan for any values of their parameters.

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::MemTable;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, TryCast, Volatility};
use datafusion::logical_expr_common::casts::{is_supported_type, is_timestamp_precision_narrowing_cast};

use crate::eval::{Parameter, plain_type};

fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| {
        Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    !matches!(plan.apply_with_subqueries(visit), Ok(TreeNodeRecursion::Continue))
}

fn any_part(node: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    node.expressions().iter().any(|expr| has(expr, &mut test))
}

fn has(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(true)
}

/// Whether a query reads only tables in memory, and nothing that is fixed when it is planned, as `now()` is.
pub(super) fn can_be_kept(query: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let is_of_the_moment = |part: &Expr| match part {
        Expr::ScalarFunction(call) => call.func.signature().volatility == Volatility::Stable,
        _ => matches!(part, Expr::ScalarVariable(..)),
    };
    !any_node(query, |node| match node {
        TableScan(scan) => !source_as_provider(&scan.source).is_ok_and(|table| table.is::<MemTable>()),
        Statement(_) | Explain(_) | Analyze(_) | Dml(_) | Ddl(_) | Copy(_) | DescribeTable(_) => true,
        _ => any_part(node, is_of_the_moment),
    })
}

/// The placeholders that DataFusion reads while it plans, as in LIMIT. Each of their values needs a plan of its own.
pub(super) fn fixed_placeholders(query: &LogicalPlan) -> Vec<String> {
    use LogicalPlan::*;
    let mut fixed = Vec::new();
    let mut fix = |expr: &Expr| {
        has(expr, |part| {
            fixed.extend(if let Expr::Placeholder(placeholder) = part {
                Some(placeholder.id.clone())
            } else {
                None
            });
            false
        })
    };
    any_node(query, |node| {
        let only_computes =
            matches!(node, Projection(_) | Filter(_) | Sort(_) | Aggregate(_) | Join(_) | TableScan(_));
        any_part(node, |part| match part {
            _ if !only_computes => fix(part),
            Expr::AggregateFunction(call) => call.params.args.iter().skip(1).any(&mut fix),
            // These may take the type of their result from a value.
            Expr::ScalarFunction(call) if call.name() == "trunc" || call.name() == "round" => {
                call.args.iter().skip(1).any(&mut fix)
            }
            _ => false,
        })
    });
    fixed
}

/// Of an optimized plan: whether it can be run again, and loses nothing by not knowing its parameters.
pub(super) fn serves_any_values(plan: &LogicalPlan) -> bool {
    let is_parameter =
        |part: &Expr| matches!(part, Expr::ScalarFunction(call) if Parameter::of(&call.func).is_some());
    let is_late = |expr: &Expr, has_type: fn(&DataType) -> bool| {
        !expr.any_column_refs()
            && has(expr, is_parameter)
            && expr.get_type(&DFSchema::empty()).is_ok_and(|ty| has_type(&ty))
    };
    let needs_value = |part: &Expr, schema: &DFSchema| match part {
        // Beside a constant, DataFusion drops a cast even where that changes the answer.
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if op.supports_propagation()
                && [[left, right], [right, left]]
                    .iter()
                    .any(|[cast, value]| is_late(value, |_| true) && has_lossy_cast(cast, schema)) =>
        {
            true
        }
        Expr::InList(test)
            if test.list.iter().any(|item| is_late(item, |_| true)) && has_lossy_cast(&test.expr, schema) =>
        {
            true
        }
        // DataFusion tells the two zeros apart in a list of constants, but not in any other.
        Expr::InList(test) if test.list.iter().any(|item| is_late(item, DataType::is_floating)) => true,
        // Once such a condition is known, it may leave out another, which would fail.
        _ => is_late(part, |ty| *ty == DataType::Boolean),
    };
    !any_node(plan, |node| match node {
        LogicalPlan::Subquery(_) | LogicalPlan::RecursiveQuery(_) | LogicalPlan::Extension(_) => true,
        // The choice of a join's tokens and keys depends on the constants in its condition.
        LogicalPlan::Join(join) if join.on.is_empty() || join.filter.is_some() => true,
        _ => {
            let schema = merge_schema(&node.inputs());
            any_part(node, |part| needs_value(part, &schema))
        }
    })
}

/// Whether `expr` ends in casts that DataFusion may drop, and that do not keep every value as it is.
fn has_lossy_cast(expr: &Expr, schema: &DFSchema) -> bool {
    let (Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })) = expr else {
        return false;
    };
    let Ok(from) = expr.get_type(schema) else { return true };
    let (from, to) = (plain_type(&from), plain_type(field.data_type()));
    if !is_supported_type(from) || !is_supported_type(to) || is_timestamp_precision_narrowing_cast(from, to) {
        return false;
    }
    let holds_all = |(narrow, wide): ((f64, f64, i8), (f64, f64, i8))| {
        wide.0 <= narrow.0 && narrow.1 <= wide.1 && narrow.2 <= wide.2
    };
    let keeps_values = from == to
        || from.is_string() && to.is_string()
        || exact_range(from).zip(exact_range(to)).is_some_and(holds_all);
    !keeps_values || has_lossy_cast(expr, schema)
}

/// About the least and the greatest of an integer or decimal type's values, and its scale.
fn exact_range(data_type: &DataType) -> Option<(f64, f64, i8)> {
    use DataType::*;
    if let Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) = *data_type {
        let end = 10_f64.powi(i32::from(digits) - i32::from(scale));
        return Some((-end, end, scale));
    }
    let count = (8.0 * data_type.primitive_width().filter(|_| data_type.is_integer())? as f64).exp2();
    Some(if data_type.is_signed_integer() { (-count / 2.0, count / 2.0, 0) } else { (0.0, count, 0) })
}
