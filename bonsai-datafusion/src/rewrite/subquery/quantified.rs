//! Writes IN, ANY and ALL with EXISTS, by the standard's three values, for single values and for rows.
//!
//! `x op ANY (s)` is true if some row compares true, and else NULL if some row compares NULL. ALL is the negation of
//! ANY with the opposite comparison.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, not_impl_err};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{BinaryExpr, Distinct, Expr, LogicalPlan, Operator, binary_expr, lit, when};

use super::{Unnester, renamed};
use crate::rewrite::filtered;
use crate::rewrite::scope::{as_outer, subquery};

/// The alias of a subquery whose rows are compared with a row. DataFusion takes only one column, so both are structs.
pub(crate) const ROW_ALIAS: &str = "__bonsai_row";

struct Any {
    is_negated: bool,
    /// Whether some row compares true.
    matches: Expr,
    /// Conditions, any of which says that some row compares NULL.
    unknowns: Vec<Expr>,
}

pub(super) fn exists(plan: LogicalPlan) -> Expr {
    Expr::Exists(Exists::new(subquery(plan), false))
}

/// A condition that is never NULL, negated so that NOT EXISTS stays in sight.
fn negated(condition: Expr) -> Expr {
    match condition {
        Expr::Exists(Exists { subquery, negated }) => Expr::Exists(Exists::new(subquery, !negated)),
        other => !other,
    }
}

/// Rows compare as words do in a dictionary.
fn compare(pairs: &[(Expr, Expr)], op: Operator) -> Expr {
    let [(left, right), rest @ ..] = pairs else { return lit(true) };
    let first = |op| binary_expr(left.clone(), op, right.clone());
    match op {
        _ if rest.is_empty() => first(op),
        Operator::Eq => first(op).and(compare(rest, op)),
        Operator::NotEq => first(op).or(compare(rest, op)),
        Operator::Lt | Operator::LtEq => first(Operator::Lt).or(first(Operator::Eq).and(compare(rest, op))),
        _ => first(Operator::Gt).or(first(Operator::Eq).and(compare(rest, op))),
    }
}

/// The members of a row and the subquery of its rows, or else the one value and the subquery itself.
fn members(value: &Expr, plan: &LogicalPlan) -> (Vec<Expr>, LogicalPlan) {
    if let (Expr::ScalarFunction(row), LogicalPlan::Projection(select)) = (value, plan)
        && matches!(&*select.input, LogicalPlan::SubqueryAlias(rows) if rows.alias.table() == ROW_ALIAS)
    {
        return (row.args.clone(), LogicalPlan::clone(&select.input));
    }
    // Duplicates change nothing.
    let rows = if let LogicalPlan::Distinct(Distinct::All(rows)) = plan { rows } else { plan };
    (vec![value.clone()], rows.clone())
}

impl Unnester {
    /// `None` for any other expression. The left operand must be simple, and over `input`.
    fn any(&self, expr: &Expr, input: &DFSchema) -> Result<Option<Any>> {
        let (value, rows, op, is_negated) = match expr {
            Expr::InSubquery(InSubquery { expr, subquery, negated }) => {
                (expr, subquery, Operator::Eq, *negated)
            }
            Expr::SetComparison(SetComparison { expr, subquery, op, quantifier }) => {
                use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
                let Some(opposite) = op.negate().filter(|_| matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq))
                else {
                    return not_impl_err!(
                        "{op} {quantifier} of a subquery is not supported; use a comparison"
                    );
                };
                let is_all = *quantifier == SetQuantifier::All;
                (expr, subquery, if is_all { opposite } else { *op }, is_all)
            }
            _ => return Ok(None),
        };
        let (values, rows) = members(value, &rows.subquery);
        let names = self.hidden_columns("member", values.len());
        let rows = renamed(rows, &names)?;
        let outer = values.iter().map(|value| as_outer(value.clone(), input));
        let pairs = outer.zip(names).map(|(value, name)| Ok((value?, Expr::Column(name))));
        let pairs = pairs.collect::<Result<Vec<_>>>()?;
        let having = |tests: Vec<Expr>| filtered(rows.clone(), tests).map(exists);
        // The tests for NULL need no pairing of rows, or let a join skip all pairs that have none.
        let unknowns = match &pairs[..] {
            [(_, member)] => {
                vec![
                    having(vec![member.clone().is_null()])?,
                    values[0].clone().is_null().and(having(Vec::new())?),
                ]
            }
            _ => {
                let parts = pairs.iter().flat_map(|(value, member)| [value, member]);
                let has_null = disjunction(parts.map(|part| part.clone().is_null()));
                vec![having(has_null.into_iter().chain([compare(&pairs, op).is_null()]).collect())?]
            }
        };
        Ok(Some(Any { is_negated, matches: having(vec![compare(&pairs, op)])?, unknowns }))
    }

    /// `expr` with no IN, ANY or ALL of a subquery.
    pub(super) fn with_exists(&self, expr: Expr, input: &DFSchema) -> Result<Expr> {
        let replace = |part: Expr| {
            let Some(any) = self.any(&part, input)? else { return Ok(Transformed::no(part)) };
            let mut cases = when(any.matches, lit(!any.is_negated));
            for unknown in any.unknowns {
                cases.when(unknown, lit(ScalarValue::Boolean(None)));
            }
            cases.otherwise(lit(any.is_negated)).map(Transformed::yes)
        };
        expr.transform_up(replace).data()
    }

    /// The same, but only true just where `expr` is `wanted`. Mostly that needs no test for NULL.
    #[recursive::recursive]
    pub(super) fn true_where(&self, expr: Expr, wanted: bool, input: &DFSchema) -> Result<Expr> {
        if let Some(any) = self.any(&expr, input)? {
            return Ok(match wanted != any.is_negated {
                true => any.matches,
                false => any.unknowns.into_iter().map(negated).fold(negated(any.matches), Expr::and),
            });
        }
        Ok(match expr {
            Expr::Not(operand) => self.true_where(*operand, !wanted, input)?,
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                let (left, right) =
                    (self.true_where(*left, wanted, input)?, self.true_where(*right, wanted, input)?);
                if (op == Operator::And) == wanted { left.and(right) } else { left.or(right) }
            }
            other if wanted => self.with_exists(other, input)?,
            other => negated(self.with_exists(other, input)?),
        })
    }
}
