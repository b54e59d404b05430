//! Optimizes a plan that has parameters, unless DataFusion would give it another meaning than it gives constants.
//!
//! Some of its rewrites change an answer, and apply only to constants or only to other expressions. Each may hide what it
//! did, so the plan is checked after every rule.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast};
use datafusion::logical_expr_common::casts::{is_supported_type, is_timestamp_precision_narrowing_cast};
use datafusion::optimizer::common_subexpr_eliminate::CommonSubexprEliminate;
use datafusion::optimizer::{Optimizer, OptimizerRule};

use super::fitness::{any_node, any_part, has};
use crate::eval::{Parameter, plain_type};

/// `None` if each run needs a plan with its own values.
pub(super) fn optimized(plan: LogicalPlan, state: &SessionState) -> Result<Option<LogicalPlan>> {
    // It would make a column of a parameter, which no rule or function then takes for a constant.
    let sharing = CommonSubexprEliminate::new();
    let rules = state.optimizers().iter().filter(|rule| rule.name() != sharing.name()).cloned().collect();
    let analyzed = state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {})?;
    let mut differs = any_node(&analyzed, needs_values);
    let watch = |plan: &LogicalPlan, _: &dyn OptimizerRule| differs = differs || any_node(plan, needs_values);
    let optimized = Optimizer::with_rules(rules).optimize(analyzed, state, watch)?;
    Ok((!differs).then_some(optimized))
}

/// Whether it would be a constant, but for its parameters.
fn is_late(expr: &Expr) -> bool {
    let is_parameter =
        |part: &Expr| matches!(part, Expr::ScalarFunction(call) if Parameter::of(&call.func).is_some());
    !expr.any_column_refs() && has(expr, is_parameter)
}

fn needs_values(node: &LogicalPlan) -> bool {
    let schema = merge_schema(&node.inputs());
    let is_float = |expr: &Expr| expr.get_type(&schema).is_ok_and(|ty| ty.is_floating());
    let (mut lists, mut has_late_list, mut equalities) = (0, false, Vec::new());
    let has_one = any_part(node, |part| {
        match part {
            Expr::InList(test) => {
                (lists, has_late_list) = (lists + 1, has_late_list || test.list.iter().any(is_late))
            }
            // These may become lists.
            Expr::BinaryExpr(either) if either.op == Operator::Or => lists += 1,
            Expr::ScalarFunction(call) if call.name() == "array_has" => lists += 1,
            _ => {}
        }
        let equality =
            Comparison::of(part).filter(|test| test.direction == Operator::Eq && is_float(test.operand));
        equalities.extend(equality.map(|test| (test.operand.clone(), test.is_late)));
        needs_value(part, &schema)
    });
    let conjuncts = if let LogicalPlan::Filter(filter) = node {
        split_conjunction(&filter.predicate)
    } else {
        Vec::new()
    };
    let bounds = conjuncts.into_iter().filter_map(Comparison::of).filter(|test| is_float(test.operand));
    let bounds = Vec::from_iter(bounds.map(|test| ((test.operand, test.direction), test.is_late)));
    // Two lists are merged by the spelling of their items, and like comparisons by an order that has two zeros.
    has_one || has_late_list && lists > 1 || has_late_twin(&equalities) || has_late_twin(&bounds)
}

fn needs_value(part: &Expr, schema: &DFSchema) -> bool {
    // Beside a constant, a cast is dropped even where that changes the answer.
    let drops_cast = |operand: &Expr, value: &Expr| is_late(value) && has_lossy_cast(operand, schema);
    let has_type =
        |expr: &Expr, is_it: fn(&DataType) -> bool| expr.get_type(schema).is_ok_and(|ty| is_it(&ty));
    let is_rewritten = match part {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::RegexMatch
            | Operator::RegexIMatch
            | Operator::RegexNotMatch
            | Operator::RegexNotIMatch => is_late(right),
            _ => op.supports_propagation() && (drops_cast(left, right) || drops_cast(right, left)),
        },
        // A list of constants tells the two zeros apart, and no other list does.
        Expr::InList(test) => test.list.iter().any(|item| {
            drops_cast(&test.expr, item) || is_late(item) && has_type(item, DataType::is_floating)
        }),
        Expr::ScalarFunction(call) => match call.name() {
            "array_has" => call.args.first().is_some_and(is_late),
            "log" | "power" | "regexp_like" => part.any_column_refs() && call.args.iter().any(is_late),
            _ => false,
        },
        _ => false,
    };
    // Once such a condition is known, it may leave out another, which would fail.
    is_rewritten || is_late(part) && has_type(part, |ty| *ty == DataType::Boolean)
}

/// Of a row's value with one that all rows share.
struct Comparison<'a> {
    operand: &'a Expr,
    /// `=`, `<` or `>`, with the operand on the left.
    direction: Operator,
    is_late: bool,
}

impl<'a> Comparison<'a> {
    fn of(expr: &'a Expr) -> Option<Self> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = expr else { return None };
        let (operand, op, value) =
            if right.any_column_refs() { (right, op.swap()?, left) } else { (left, *op, right) };
        let direction = match op {
            Operator::Eq | Operator::NotEq => Operator::Eq,
            Operator::Lt | Operator::LtEq => Operator::Lt,
            Operator::Gt | Operator::GtEq => Operator::Gt,
            _ => return None,
        };
        (!value.any_column_refs()).then(|| Self { operand, direction, is_late: is_late(value) })
    }
}

/// Whether an item that is marked as late has the same key as another.
fn has_late_twin<Key: PartialEq>(items: &[(Key, bool)]) -> bool {
    items.iter().any(|(key, is_late)| *is_late && items.iter().filter(|(other, _)| other == key).count() > 1)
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
