//! Translates comparisons, IN lists and tests for a prefix.
//!
//! The strings with a prefix are just those from it up to it followed by 0xFF, a byte that no UTF-8 text has.

use std::slice::ChunksExact;
use std::sync::Arc;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::{Compare, End, Foreign, IntervalFunction, Logic, Type};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::physical_expr::expressions::{CastExpr, InListExpr, LikeExpr, lit};

use super::formula::{Formula, balanced};
use super::{Translator, held_value};
use crate::Expr;
use crate::encode::{Part, Rank};
use crate::eval::{constant, constant_text, folded, is_text};

/// A longer list of constants is searched, not tested item by item.
const LONGEST_TESTED_LIST: usize = 16;

/// A comparison that may tell the two zeros apart, as all but the operators on plain floats do.
pub(super) fn compare_bits<'a>(compare: Compare, a: Formula<'a>, b: Formula<'a>) -> Formula<'a> {
    let outcome = a.with(compare, b);
    if a.ty().is_some_and(Type::is_float) {
        outcome.provided(a.is_not_zero() | b.is_not_zero())
    } else {
        outcome
    }
}

impl<'a> Translator<'a> {
    pub(super) fn compare(&self, compare: Compare, left: &Expr, right: &Expr) -> Option<Formula<'a>> {
        let [a, b] = self.comparable(left, right)?;
        Some(self.as_operators_do(compare, left, [a.measured_up_to(b), b.measured_up_to(a)]))
    }

    fn as_operators_do(&self, compare: Compare, left: &Expr, [a, b]: [Formula<'a>; 2]) -> Formula<'a> {
        let is_encoded = matches!(left.data_type(self.schema), Ok(DataType::Dictionary(..)));
        let has_two_zeros = self.data_type(left).is_some_and(|plain| plain.is_floating());
        if is_encoded && has_two_zeros { compare_bits(compare, a, b) } else { a.with(compare, b) }
    }

    /// Two numbers that compare as `left` and `right` do. One of them is NULL if one of those is.
    fn comparable(&self, left: &Expr, right: &Expr) -> Option<[Formula<'a>; 2]> {
        let data_type = self.data_type(left).filter(|ty| Some(ty) == self.data_type(right).as_ref())?;
        if key_type(&data_type).is_none()
            && let Some(ranks) = self.scope.borrow_mut().ranked(&mut self.arena.borrow_mut(), left, right)
        {
            return Some(ranks.map(|id| self.formula_of(id)));
        }
        if matches!(data_type, DataType::Interval(_)) {
            let order = self.interval(left)?.order(self.interval(right)?);
            return Some([order, order.constant(0)]);
        }
        Some([self.number(left)?, self.number(right)?])
    }

    /// Also IS TRUE and its kin, which DataFusion writes this way, as it does `> ALL`.
    pub(super) fn not_distinct(&self, left: &Expr, right: &Expr) -> Option<Formula<'a>> {
        let (equal, nulls) = match constant(right) {
            Some(scalar) if scalar.is_null() => return self.is_null(left),
            Some(&ScalarValue::Boolean(Some(truth))) => {
                let tested = self.expr(left)?;
                return Some(!tested.is_null() & if truth { tested } else { !tested });
            }
            _ if matches!(self.data_type(left)?, DataType::Interval(_)) => {
                (self.compare(Compare::Eq, left, right)?, [self.is_null(left)?, self.is_null(right)?])
            }
            _ => {
                let [a, b] = self.comparable(left, right)?;
                (self.as_operators_do(Compare::Eq, left, [a, b]), [a.is_null(), b.is_null()])
            }
        };
        Some((!(nulls[0] | nulls[1]) & equal) | (nulls[0] & nulls[1]))
    }

    pub(super) fn is_null(&self, expr: &Expr) -> Option<Formula<'a>> {
        Some(match self.data_type(expr)? {
            DataType::Interval(_) => self.interval(expr)?.nanoseconds.is_null(),
            _ => self.expr(expr)?.is_null(),
        })
    }

    pub(super) fn in_list(&self, test: &InListExpr) -> Option<Formula<'a>> {
        let data_type = self.data_type(test.expr())?;
        if !test.list().iter().all(|item| self.data_type(item).as_ref() == Some(&data_type)) {
            return None;
        }
        let tested = self.number(test.expr())?;
        let is_searched =
            |item: &&Expr| test.len() > LONGEST_TESTED_LIST && constant(item).is_some_and(|c| !c.is_null());
        let (searched, others): (Vec<&Expr>, Vec<&Expr>) = test.list().iter().partition(is_searched);
        let equal = |item| Some(compare_bits(Compare::Eq, tested, self.number(item)?));
        let mut tests = others.into_iter().map(equal).collect::<Option<Vec<_>>>()?;
        if !searched.is_empty() {
            let member = |item: &Expr| match (is_text(&data_type), constant(item)?) {
                (true, text) => self.rank(text).map(|rank| match rank {
                    Rank::Of(rank) => rank as f64,
                    Rank::InGap(start) => start as f64 + 0.5,
                }),
                (false, scalar) => Some(held_value(scalar)?.as_float()),
            };
            let mut sorted: Vec<f64> = searched.into_iter().map(member).collect::<Option<_>>()?;
            // The host tests a NaN, whatever is listed.
            sorted.retain(|member| !member.is_nan());
            sorted.sort_by(f64::total_cmp);
            let members = Members { sorted, has_two_zeros: data_type.is_floating() };
            tests.push(tested.real().apply(Foreign::new(Arc::new(members))).is_not_zero());
        }
        let found = balanced(tests, Logic::Or)?;
        Some(if test.negated() { !found } else { found })
    }

    pub(super) fn like(&self, like: &LikeExpr) -> Option<Formula<'a>> {
        let (prefix, rest) =
            split_pattern(constant_text(like.pattern()).filter(|_| !like.case_insensitive())?);
        let prefix = lit(prefix);
        let matches = if rest.is_empty() {
            self.compare(Compare::Eq, &self.bytes(like.expr())?, &self.bytes(&prefix)?)?
        } else if rest.chars().all(|character| character == '%') {
            self.starts_with(like.expr(), &prefix)?
        } else {
            self.starts_with(like.expr(), &prefix)? & self.unknown(&format!("like('{rest}')"))
        };
        Some(if like.negated() { !matches } else { matches })
    }

    pub(super) fn starts_with(&self, text: &Expr, prefix: &Expr) -> Option<Formula<'a>> {
        let (text, first) = (self.bytes(text)?, self.bytes(prefix)?);
        let after = Part::AfterPrefix.of(prefix);
        let after = folded(&after).unwrap_or(after);
        Some(self.compare(Compare::Le, &first, &text)? & self.compare(Compare::Lt, &text, &after)?)
    }

    /// A string as binary, in one type for all kinds of string.
    fn bytes(&self, text: &Expr) -> Option<Expr> {
        let bytes: Expr = Arc::new(CastExpr::new(Arc::clone(text), DataType::BinaryView, None));
        self.data_type(text)?.is_string().then(|| folded(&bytes).unwrap_or(bytes))
    }
}

/// 1 for a number that is in a list, and otherwise 0.
struct Members {
    sorted: Vec<f64>,
    has_two_zeros: bool,
}

impl IntervalFunction for Members {
    fn name(&self) -> &str {
        "in_list"
    }

    fn passes_null(&self) -> bool {
        true
    }

    fn bound(&self, end: End, boxes: ChunksExact<'_, f64>) -> Vec<f64> {
        let bound = |ends: &[f64]| {
            let (lo, hi) = (ends[0], ends[1]);
            let is_open = end == End::Hi || lo == hi && !(self.has_two_zeros && lo == 0.0);
            let first = || self.sorted.get(self.sorted.partition_point(|&member| member < lo));
            f64::from(is_open && first().is_some_and(|&member| member <= hi))
        };
        boxes.map(bound).collect()
    }
}

/// A pattern's text before its first wildcard, and the rest.
fn split_pattern(pattern: &str) -> (String, &str) {
    let (mut prefix, mut rest) = (String::new(), pattern);
    loop {
        let mut characters = rest.chars();
        match characters.next() {
            None | Some('%' | '_') => return (prefix, rest),
            Some('\\') => match characters.next() {
                Some(escaped @ ('%' | '_' | '\\')) => prefix.push(escaped),
                _ => return (prefix, rest),
            },
            Some(character) => prefix.push(character),
        }
        rest = characters.as_str();
    }
}
