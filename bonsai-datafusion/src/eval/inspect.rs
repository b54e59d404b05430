//! Questions about physical expressions, and substitution into them.
//!
//! A scalar subquery or a parameter is a constant whose value arrives only once the query runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Operator, ScalarUDF, Volatility};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LambdaExpr, Literal,
    NotExpr, lit,
};
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_expr_common::physical_expr::{fmt_sql, is_volatile};

use super::{Parameter, arithmetic_type, batch_of, evaluate, plain_type};
use crate::Expr;

/// Analysis recurses, and its time grows with size.
const MOST_NODES: usize = 4000;
const MOST_DEPTH: usize = 100;

pub(crate) fn is_manageable(expr: &Expr) -> bool {
    let mut pending = vec![(expr, 1)];
    for _ in 0..=MOST_NODES {
        match pending.pop() {
            Some((expr, depth)) if depth <= MOST_DEPTH => {
                // A list of constants becomes one lookup, however long it is.
                let counts = |child: &&Expr| !(expr.is::<InListExpr>() && child.is::<Literal>());
                pending.extend(expr.children().into_iter().filter(counts).map(|child| (child, depth + 1)));
            }
            Some(_) => return false,
            None => return true,
        }
    }
    false
}

pub(crate) fn label(expr: &Expr) -> String {
    let text = fmt_sql(expr.as_ref()).to_string();
    if !text.contains(' ') || expr.children().is_empty() || expr.is::<ScalarFunctionExpr>() {
        text
    } else {
        format!("({text})")
    }
}

/// Puts `definitions[i]` in place of column `i`.
pub(crate) fn substitute(expr: &Expr, definitions: &[Expr]) -> Result<Expr> {
    let replace = |expr: Expr| {
        Ok(match expr.downcast_ref::<Column>().and_then(|column| definitions.get(column.index())) {
            Some(definition) => Transformed::yes(Arc::clone(definition)),
            None => Transformed::no(expr),
        })
    };
    Arc::clone(expr).transform_up(replace).data()
}

/// Whether an expression can be moved to other input columns, and computed any number of times.
/// A lambda cannot, since its variables are numbered after the input's columns.
pub(crate) fn is_portable(expr: &Expr) -> bool {
    !is_volatile(expr) && matches!(expr.exists(|part| Ok(part.is::<LambdaExpr>())), Ok(false))
}

/// Whether an expression has a value for any row at all.
pub(crate) fn never_fails(expr: &Expr, schema: &Schema) -> bool {
    use Operator::*;
    let type_of = |expr: &Expr| expr.data_type(schema).unwrap_or(DataType::Null);
    let numeric = |expr: &Expr| arithmetic_type(&type_of(expr));
    let is_flat = |ty: &DataType| ty.is_primitive() || ty.is_string() || *ty == DataType::Boolean;
    let are_alike = |a: &Expr, b: &Expr| is_flat(&type_of(a)) && type_of(a) == type_of(b);
    let total = if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        let arithmetic = numeric(expr).filter(|_| numeric(binary.left()).is_some());
        match binary.op() {
            Plus | Minus | Multiply => arithmetic.is_some() && wraps(binary),
            Divide => arithmetic.is_some_and(|ty| ty.is_float()),
            And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                are_alike(binary.left(), binary.right())
            }
            _ => false,
        }
    } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        widens(&type_of(cast.expr()), cast.cast_type())
    } else if let Some(case) = expr.downcast_ref::<CaseExpr>() {
        let mut results = case.when_then_expr().iter().map(|(_, then)| then).chain(case.else_expr());
        // Text could overflow its offsets.
        !type_of(expr).is_string()
            && results.all(|result| are_alike(result, expr))
            && case
                .expr()
                .is_none_or(|subject| case.when_then_expr().iter().all(|(when, _)| are_alike(subject, when)))
    } else if let Some(test) = expr.downcast_ref::<InListExpr>() {
        test.list().iter().all(|item| are_alike(test.expr(), item))
    } else {
        expr.is::<Column>()
            || expr.is::<Literal>()
            || expr.is::<IsNullExpr>()
            || expr.is::<IsNotNullExpr>()
            || expr.is::<NotExpr>()
    };
    total && expr.children().into_iter().all(|child| never_fails(child, schema))
}

/// Whether every value of one type can be cast to another.
fn widens(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (&DataType::Decimal128(digits, scale), &DataType::Decimal128(more, same)) => {
            digits <= more && scale == same
        }
        _ if from.is_decimal() || *from == DataType::Boolean => {
            *to == DataType::Float64 || !from.is_decimal() && to.is_integer()
        }
        _ => arithmetic_type(from).zip(arithmetic_type(to)).is_some_and(|(from, to)| {
            to.is_float()
                || from.is_integer() && to.bits() > from.bits() && (to.is_signed() || from.is_unsigned())
        }),
    }
}

/// As `==`, except that sums and products may have their operands in either order, and function
/// calls, which carry the session's settings, may differ in Bonsai's and the optimizer's.
pub(crate) fn same_expr(a: &Expr, b: &Expr) -> bool {
    if let (Some(a), Some(b)) = (a.downcast_ref::<BinaryExpr>(), b.downcast_ref::<BinaryExpr>()) {
        let matches = |left, right| same_expr(a.left(), left) && same_expr(a.right(), right);
        let commutes = matches!(a.op(), Operator::Plus | Operator::Multiply);
        return (a.op(), wraps(a)) == (b.op(), wraps(b))
            && (matches(b.left(), b.right()) || commutes && matches(b.right(), b.left()));
    }
    let (a_parts, b_parts) = (a.children(), b.children());
    if a_parts.is_empty()
        || a_parts.len() != b_parts.len()
        || !a_parts.iter().zip(&b_parts).all(|(a, b)| same_expr(a, b))
    {
        return a == b;
    }
    if let (Some(a), Some(b)) =
        (a.downcast_ref::<ScalarFunctionExpr>(), b.downcast_ref::<ScalarFunctionExpr>())
    {
        let settings = |call: &ScalarFunctionExpr| {
            let entries = call.config_options().entries().into_iter().map(|entry| (entry.key, entry.value));
            entries
                .filter(|(key, _)| !key.starts_with("bonsai.") && !key.starts_with("datafusion.optimizer."))
                .collect::<BTreeMap<_, _>>()
        };
        return a.fun() == b.fun() && a.return_type() == b.return_type() && settings(a) == settings(b);
    }
    Arc::clone(a).with_new_children(b_parts.into_iter().cloned().collect()).is_ok_and(|a| &a == b)
}

/// Whether integer overflow wraps, as it does in SQL. The flag that says so is private.
pub(crate) fn wraps(binary: &BinaryExpr) -> bool {
    *binary == binary.clone().with_fail_on_overflow(false)
}

pub(crate) fn constant(expr: &Expr) -> Option<&ScalarValue> {
    expr.downcast_ref::<Literal>().map(Literal::value)
}

/// The arguments of a call of `function` itself, and not of a user's that has its name.
pub(crate) fn arguments_of<'a>(expr: &'a Expr, function: &ScalarUDF) -> Option<&'a [Expr]> {
    expr.downcast_ref::<ScalarFunctionExpr>().filter(|call| call.fun() == function).map(|call| call.args())
}

/// `expr` without the casts round it that pass a test of their source and their target.
pub(crate) fn uncast<'a>(
    mut expr: &'a Expr,
    schema: &Schema,
    is_harmless: impl Fn(&DataType, &DataType) -> bool,
) -> &'a Expr {
    while let Some(cast) = expr.downcast_ref::<CastExpr>().filter(|cast| !cast.cast_options().safe)
        && cast
            .expr()
            .data_type(schema)
            .is_ok_and(|from| is_harmless(plain_type(&from), plain_type(cast.cast_type())))
    {
        expr = cast.expr();
    }
    expr
}

/// A string of any kind. `None` for other types.
pub(crate) fn uncast_string<'a>(expr: &'a Expr, schema: &Schema) -> Option<&'a Expr> {
    let is_string = plain_type(&expr.data_type(schema).ok()?).is_string();
    is_string.then(|| uncast(expr, schema, |from, _| from.is_string()))
}

pub(crate) fn constant_text(expr: &Expr) -> Option<&str> {
    constant(expr)?.try_as_str()?
}

/// Whether it holds a scalar subquery or a parameter.
pub(crate) fn has_late_value(expr: &Expr) -> bool {
    let is_parameter = |call: &ScalarFunctionExpr| Parameter::of(call.fun()).is_some();
    let is_late =
        |part: &Expr| part.is::<ScalarSubqueryExpr>() || part.downcast_ref().is_some_and(is_parameter);
    matches!(expr.exists(|part| Ok(is_late(part))), Ok(true))
}

/// Whether a row gives the same value in every query.
pub(crate) fn is_immutable(expr: &Expr) -> bool {
    let may_change = |call: &ScalarFunctionExpr| call.fun().signature().volatility != Volatility::Immutable;
    !has_late_value(expr)
        && matches!(expr.exists(|part| Ok(part.downcast_ref().is_some_and(may_change))), Ok(false))
}

/// Whether an expression has one value for the whole query.
pub(crate) fn is_uniform(expr: &Expr) -> bool {
    matches!(expr.exists(|part| Ok(part.is::<Column>())), Ok(false)) && is_portable(expr)
}

/// A uniform expression as a literal; `None` if it fails, or waits for a subquery.
pub(crate) fn folded(expr: &Expr) -> Option<Expr> {
    let one_row = batch_of(&Arc::new(Schema::empty()), Vec::new(), 1).ok().filter(|_| is_uniform(expr))?;
    ScalarValue::try_from_array(&evaluate(expr, &one_row).ok()?, 0).ok().map(lit)
}

/// Puts literals in place of the subqueries that have run, and of what is computed from them alone.
pub(crate) fn with_known_values(expr: &Expr) -> Expr {
    if !has_late_value(expr) {
        return Arc::clone(expr);
    }
    let fold = |part: Expr| match has_late_value(&part).then(|| folded(&part)).flatten() {
        Some(value) => Ok(Transformed::yes(value)),
        None => Ok(Transformed::no(part)),
    };
    Arc::clone(expr).transform_down(fold).data().unwrap_or_else(|_| Arc::clone(expr))
}

/// Whether it [`is_manageable`] and [`is_portable`].
pub(crate) fn is_movable(expr: &Expr) -> bool {
    is_manageable(expr) && is_portable(expr)
}

/// [`substitute`], unless the expression is too large or the result cannot be moved.
pub(crate) fn inlined(expr: &Expr, definitions: &[Expr]) -> Option<Expr> {
    is_manageable(expr).then(|| substitute(expr, definitions).ok())?.filter(is_movable)
}
