//! The keys that a tree needs, to bound an expression over some scans.

use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{Expr, Operator, Volatility};

use crate::catalog::index::unqualified;
use crate::translate::has_rule;

/// Stands for a value that no scan holds, and that may differ in the next query.
pub(super) fn unknown() -> Expr {
    Expr::Placeholder(Placeholder::new_with_field("$unknown".to_owned(), None))
}

/// A column's qualifier is its scan's number.
pub(super) fn scan_of(column: &Column) -> Option<usize> {
    column.relation.as_ref()?.table().parse().ok()
}

/// Each with its scan. There are none if no tree could bound it.
pub(super) fn keys_of(expr: &Expr, is_condition: bool) -> Vec<(usize, Expr)> {
    let mut keys = Vec::new();
    if add_keys(expr, is_condition, &mut keys) { keys } else { Vec::new() }
}

/// Columns are keys, and so is the largest part of one row that has no rule. A whole condition is not: it seldom recurs.
fn add_keys(expr: &Expr, is_condition: bool, keys: &mut Vec<(usize, Expr)>) -> bool {
    if !expr.any_column_refs() {
        return true;
    }
    if !is_ruled(expr) {
        let scan = only_scan(expr).filter(|_| !is_condition || matches!(expr, Expr::Column(_)));
        keys.extend(scan.map(|scan| (scan, unqualified(expr.clone()))));
        return scan.is_some();
    }
    let op = if let Expr::BinaryExpr(binary) = expr { Some(binary.op) } else { None };
    let of_conditions = matches!(op, Some(Operator::And | Operator::Or)) || matches!(expr, Expr::Not(_));
    let (before, mut are_bounded) = (keys.len(), Vec::new());
    let _ = expr.apply_children(|part| {
        are_bounded.push(add_keys(part, of_conditions, keys));
        Ok(TreeNodeRecursion::Continue)
    });
    let is_bounded =
        if op == Some(Operator::And) { are_bounded.contains(&true) } else { !are_bounded.contains(&false) };
    keys.truncate(if is_bounded { keys.len() } else { before });
    is_bounded
}

fn is_ruled(expr: &Expr) -> bool {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(binary) => {
            binary.op.is_numerical_operators()
                || binary.op.is_logic_operator()
                || matches!(
                    binary.op,
                    Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
                )
                || matches!(
                    binary.op,
                    BitwiseAnd | BitwiseOr | BitwiseXor | BitwiseShiftLeft | BitwiseShiftRight
                )
        }
        Expr::ScalarFunction(call) => has_rule(&call.func),
        Expr::Like(like) => !like.case_insensitive && !like.pattern.any_column_refs(),
        Expr::Cast(_) | Expr::TryCast(_) | Expr::Case(_) | Expr::InList(_) | Expr::Between(_) => true,
        Expr::Not(_) | Expr::Negative(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => true,
        Expr::IsTrue(_) | Expr::IsFalse(_) | Expr::IsNotTrue(_) | Expr::IsNotFalse(_) => true,
        _ => false,
    }
}

/// The one scan that an expression reads, if it gives the same for a row in every query.
fn only_scan(expr: &Expr) -> Option<usize> {
    let may_change = |part: &Expr| {
        Ok(match part {
            Expr::ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
            _ => matches!(part, Expr::Placeholder(_) | Expr::ScalarVariable(..)),
        })
    };
    let mut scans = expr.column_refs().into_iter().map(scan_of);
    let first = scans.next()??;
    (scans.all(|scan| scan == Some(first)) && !expr.exists(may_change).ok()?).then_some(first)
}
