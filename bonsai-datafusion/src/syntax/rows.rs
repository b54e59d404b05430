//! Comparisons of rows, as in `(a, b) < (c, d)`, and OVERLAPS.
//!
//! DataFusion compares rows as structs, in which NULL is a value and nothing prunes. Here they become comparisons of their
//! members, with the standard's three values.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Query, SelectItem, SetExpr, UnaryOperator, Value,
};

use super::{formula, places, select_from};
use crate::rewrite::ROW_ALIAS;

/// A longer list of constant rows is looked up as structs, wherever no NULL makes that differ.
const MOST_ROWS_TO_COMPARE: usize = 32;

fn members(expr: &Expr) -> Option<&[Expr]> {
    match expr {
        Expr::Tuple(members) if !members.is_empty() => Some(members),
        Expr::Nested(inner) => members(inner),
        _ => None,
    }
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::Nested(Box::new(Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }))
}

fn negated_if(is_negated: bool, expr: Expr) -> Expr {
    if is_negated { Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(expr) } } else { expr }
}

/// Joins in halves, which keeps a long list shallow.
fn joined(mut parts: Vec<Expr>, op: &BinaryOperator) -> Expr {
    match parts.len() {
        0 | 1 => parts.pop().unwrap_or(Expr::value(Value::Boolean(*op == BinaryOperator::And))),
        count => {
            let later = parts.split_off(count / 2);
            binary(joined(parts, op), op.clone(), joined(later, op))
        }
    }
}

/// `None` for any other expression.
pub(super) fn rewritten(expr: &Expr) -> Result<Option<Expr>> {
    use BinaryOperator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Overlaps};
    Ok(match expr {
        Expr::BinaryOp { left, op: Overlaps, right } => Some(overlaps(left, right)?),
        Expr::BinaryOp { left, op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq), right } => {
            pairs(left, right)?.map(|pairs| compare(&pairs, op)).transpose()?
        }
        Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
            let Some(pairs) = pairs(left, right)? else { return Ok(None) };
            let same = pairs.iter().map(|(a, b)| formula("(_0 IS NOT DISTINCT FROM _1)", &[a, b]));
            Some(negated_if(
                matches!(expr, Expr::IsDistinctFrom(..)),
                joined(same.collect::<Result<_>>()?, &And),
            ))
        }
        Expr::Between { expr, negated, low, high } => match (pairs(expr, low)?, pairs(expr, high)?) {
            (Some(low), Some(high)) => {
                Some(negated_if(*negated, binary(compare(&low, &GtEq)?, And, compare(&high, &LtEq)?)))
            }
            _ => None,
        },
        Expr::InList { expr: row, list, negated } => {
            in_list(row, list)?.map(|test| negated_if(*negated, test))
        }
        Expr::InSubquery { expr, subquery, negated } => as_structs(expr, subquery)?
            .map(|(row, subquery)| Expr::InSubquery { expr: row, subquery, negated: *negated }),
        Expr::AnyOp { left, compare_op, right, .. } | Expr::AllOp { left, compare_op, right } => {
            let Expr::Subquery(rows) = &**right else { return Ok(None) };
            as_structs(left, rows)?.map(|(left, rows)| {
                let (compare_op, right) = (compare_op.clone(), Box::new(Expr::Subquery(rows)));
                match expr {
                    Expr::AllOp { .. } => Expr::AllOp { left, compare_op, right },
                    _ => Expr::AnyOp { left, compare_op, right, is_some: false },
                }
            })
        }
        _ => None,
    })
}

/// Whether a subquery has one column, which a row is then compared with as a struct.
fn has_one_column(query: &Query) -> bool {
    let mut body = &*query.body;
    loop {
        body = match body {
            SetExpr::Select(select) => {
                return matches!(
                    select.projection[..],
                    [SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }]
                );
            }
            SetExpr::Values(values) => return values.rows.first().is_some_and(|row| row.len() == 1),
            SetExpr::Query(query) => &query.body,
            SetExpr::SetOperation { left, .. } => left,
            _ => return true,
        };
    }
}

fn column_list(count: usize) -> String {
    Vec::from_iter((0..count).map(|at| format!("member{at}"))).join(", ")
}

/// The members that meet, if both sides are rows, or one is and the other a subquery of several columns.
fn pairs(left: &Expr, right: &Expr) -> Result<Option<Vec<(Expr, Expr)>>> {
    let Some(count) = members(left).or(members(right)).map(<[Expr]>::len) else { return Ok(None) };
    let side = |side: &Expr| match side {
        Expr::Subquery(rows) if !has_one_column(rows) => {
            let alias = format!("members({})", column_list(count));
            (0..count)
                .map(|at| select_from(&format!("member{at}"), rows, &alias))
                .collect::<Result<_>>()
                .map(Some)
        }
        _ => Ok(members(side).map(<[Expr]>::to_vec)),
    };
    let (Some(own), Some(others)) = (side(left)?, side(right)?) else { return Ok(None) };
    if own.len() != others.len() {
        return plan_err!("the rows {left} and {right} cannot be compared, since their lengths differ");
    }
    Ok(Some(own.into_iter().zip(others).collect()))
}

fn compare(pairs: &[(Expr, Expr)], op: &BinaryOperator) -> Result<Expr> {
    use BinaryOperator::{And, Eq, Gt, Lt, LtEq, NotEq, Or};
    // A member may be a row itself.
    let one = |(left, right): &(Expr, Expr), op: &BinaryOperator| {
        let [left, right] = [left, right].map(|member| Box::new(Expr::Nested(Box::new(member.clone()))));
        let plain = Expr::BinaryOp { left, op: op.clone(), right };
        Ok::<_, datafusion::common::DataFusionError>(rewritten(&plain)?.unwrap_or(plain))
    };
    Ok(match (pairs, op) {
        (_, Eq | NotEq) | ([] | [_], _) => {
            let parts = pairs.iter().map(|pair| one(pair, op)).collect::<Result<_>>()?;
            joined(parts, if *op == NotEq { &Or } else { &And })
        }
        ([first, rest @ ..], _) => {
            let strict = if matches!(op, Lt | LtEq) { Lt } else { Gt };
            binary(one(first, &strict)?, Or, binary(one(first, &Eq)?, And, compare(rest, op)?))
        }
    })
}

fn in_list(row: &Expr, list: &[Expr]) -> Result<Option<Expr>> {
    let Some(own) = members(row) else { return Ok(None) };
    let rows = list.iter().map(|other| pairs(row, other)).collect::<Result<Option<Vec<_>>>>()?;
    let Some(rows) = rows else { return Ok(None) };
    let equals = rows.iter().map(|pairs| compare(pairs, &BinaryOperator::Eq)).collect::<Result<_>>()?;
    let any = joined(equals, &BinaryOperator::Or);
    let is_plain = |(own, other): &(Expr, Expr)| {
        matches!(own, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
            && matches!(other, Expr::Value(value) if value.value != Value::Null)
    };
    if list.len() <= MOST_ROWS_TO_COMPARE || !rows.iter().flatten().all(is_plain) {
        return Ok(Some(any));
    }
    let has_null = joined(
        own.iter().map(|member| Expr::IsNull(Box::new(member.clone()))).collect(),
        &BinaryOperator::Or,
    );
    let structs = Expr::InList { expr: Box::new(row.clone()), list: list.to_vec(), negated: false };
    formula("CASE WHEN _0 THEN _1 ELSE _2 END", &[&has_null, &any, &structs]).map(Some)
}

/// A row and a subquery of several columns, in the form that `rewrite` takes apart again.
fn as_structs(row: &Expr, rows: &Query) -> Result<Option<(Box<Expr>, Box<Query>)>> {
    let Some(own) = members(row).filter(|_| !has_one_column(rows)) else { return Ok(None) };
    let places = places(own.len());
    let row = formula(&format!("struct({places})"), &Vec::from_iter(own))?;
    let columns = column_list(own.len());
    Ok(match select_from(&format!("struct({columns})"), rows, &format!("{ROW_ALIAS}({columns})"))? {
        Expr::Subquery(rows) => Some((Box::new(row), rows)),
        _ => None,
    })
}

/// As the standard has it: a period's ends come in either order, it is half open unless it is an instant, and one with a
/// NULL end still starts at the other.
fn overlaps(left: &Expr, right: &Expr) -> Result<Expr> {
    let period = |row: &Expr| {
        let Some([start, end]) = members(row) else {
            return plan_err!(
                "each side of OVERLAPS must be a pair, (start, end) or (start, interval), but one is {row}"
            );
        };
        let end = if matches!(end, Expr::Interval(_)) { &formula("_0 + _1", &[start, end])? } else { end };
        let last =
            formula("CASE WHEN _0 IS NOT NULL AND _1 IS NOT NULL THEN greatest(_0, _1) END", &[start, end])?;
        Ok([formula("least(_0, _1)", &[start, end])?, last])
    };
    let ([start, end], [other_start, other_end]) = (period(left)?, period(right)?);
    let cases = "(_0 > _2 AND (_0 < _3 OR _1 < _3) OR _2 > _0 AND (_2 < _1 OR _3 < _1) OR _0 = _2 AND (_1 <> _3 OR _1 = _3))";
    formula(cases, &[&start, &end, &other_start, &other_end])
}
