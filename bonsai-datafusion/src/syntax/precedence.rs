//! The parser takes all that follows IS DISTINCT FROM for its operand, even AND and OR. This ends it before those.
//!
//! Parentheses are nodes of the tree, so an operator beneath one that binds tighter can only have come about that way.

use std::ops::ControlFlow;

use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value, VisitorMut};

pub(super) struct Precedence;

impl VisitorMut for Precedence {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        rotate(expr);
        ControlFlow::Continue(())
    }
}

/// The last operand of `expr`, if its operator binds less tightly than that of `expr`.
fn misplaced(expr: &mut Expr) -> Option<&mut Expr> {
    use BinaryOperator::{And, Or};
    let (operand, looser): (_, &[_]) = match expr {
        Expr::IsDistinctFrom(_, operand)
        | Expr::IsNotDistinctFrom(_, operand)
        | Expr::UnaryOp { op: UnaryOperator::Not, expr: operand } => (operand, &[And, Or]),
        Expr::BinaryOp { op: And, right, .. } => (right, &[Or]),
        _ => return None,
    };
    matches!(&**operand, Expr::BinaryOp { op, .. } if looser.contains(op)).then_some(&mut **operand)
}

#[recursive::recursive]
fn rotate(expr: &mut Expr) {
    let take = |expr: &mut Expr| std::mem::replace(expr, Expr::value(Value::Null));
    if let Some(operand) = misplaced(expr)
        && let Expr::BinaryOp { left, op, right } = take(operand)
    {
        *operand = *left;
        rotate(expr);
        *expr = Expr::BinaryOp { left: Box::new(take(expr)), op, right };
    }
}
