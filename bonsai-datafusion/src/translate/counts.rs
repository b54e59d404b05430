//! Proves that a condition needs some count to be positive, as `shared / total > 0.3` does, by trying what else it could be.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::functions::math::sqrt;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};

use crate::Expr;
use crate::eval::{arguments_of, constant, folded, has_late_value, is_portable, same_expr, uncast};

const MOST_COMBINATIONS: usize = 64;

/// Whether `condition` is never true where `count` is 0 or NULL.
pub(super) fn needs_positive(condition: &Expr, count: &Expr, schema: &Schema) -> bool {
    let is_true = |value: &Expr| constant(value) == Some(&ScalarValue::from(true));
    is_portable(condition)
        && !has_late_value(condition)
        && values(condition, count, schema).is_some_and(|values| !values.iter().any(is_true))
}

/// Some whole numbers and NULL, in the type of `expr`.
fn of_type(expr: &Expr, numbers: &[i64], schema: &Schema) -> Option<Vec<Expr>> {
    let data_type = expr.data_type(schema).ok()?;
    let numbers = numbers.iter().filter_map(|&number| ScalarValue::from(number).cast_to(&data_type).ok());
    Some(numbers.chain([ScalarValue::try_from(&data_type).ok()?]).map(lit).collect())
}

/// All that `expr` can be there, unless it fails. `None` if that is not known.
fn values(expr: &Expr, count: &Expr, schema: &Schema) -> Option<Vec<Expr>> {
    if same_expr(expr, count) {
        return of_type(expr, &[0], schema);
    }
    if expr.children().is_empty() {
        return constant(expr).map(|_| vec![Arc::clone(expr)]);
    }
    let operands = match expr.downcast_ref::<BinaryExpr>() {
        // Of the divisor of a zero, only the sign matters.
        Some(ratio) if *ratio.op() == Operator::Divide && is_counted(ratio.right(), schema) => {
            let (dividends, zeros) =
                (values(ratio.left(), count, schema)?, of_type(ratio.left(), &[0], schema)?);
            dividends.iter().all(|one| zeros.contains(one)).then_some(())?;
            vec![dividends, of_type(ratio.right(), &[-1, 0, 1], schema)?]
        }
        _ => expr.children().into_iter().map(|part| values(part, count, schema)).collect::<Option<_>>()?,
    };
    let mut combinations = vec![Vec::new()];
    for choices in operands {
        let extended = |known: &Vec<Expr>| {
            Vec::from_iter(choices.iter().map(|one| [&known[..], &[Arc::clone(one)]].concat()))
        };
        combinations = combinations.iter().flat_map(extended).collect();
        (combinations.len() <= MOST_COMBINATIONS).then_some(())?;
    }
    let mut results = Vec::new();
    for operands in combinations {
        let result = folded(&Arc::clone(expr).with_new_children(operands).ok()?);
        // A division by zero fails the query, or lies in a branch that is not taken. Any value will do for it.
        let is_division =
            expr.downcast_ref::<BinaryExpr>().is_some_and(|binary| *binary.op() == Operator::Divide);
        let result = result.or_else(|| of_type(expr, &[], schema).filter(|_| is_division)?.pop())?;
        results.extend((!results.contains(&result)).then_some(result));
    }
    Some(results)
}

/// Whether it is an integer or a decimal, or the root of a count, and so no NaN. Its type must hold 1.
fn is_counted(expr: &Expr, schema: &Schema) -> bool {
    let holds_one =
        |own: &DataType| matches!(*own, DataType::Decimal128(digits, scale @ 0..) if digits > scale as u8);
    let source = |expr| uncast(expr, schema, |_, to| to.is_numeric()).data_type(schema);
    if expr.data_type(schema).is_ok_and(|own| own.is_decimal() && !holds_one(&own)) {
        return false;
    }
    match arguments_of(expr, &sqrt()) {
        Some([square]) => source(square).is_ok_and(|own| own.is_unsigned_integer()),
        _ => source(expr).is_ok_and(|own| own.is_integer() || own.is_decimal()),
    }
}
