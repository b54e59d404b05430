//! Conditions that hold only where one string occurs in another, in all their spellings.
//!
//! A string has every letter of one that occurs in it, which is the bound that serves them all.

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::functions::{string, unicode};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, LikeExpr};

use super::Translator;
use super::formula::Formula;
use crate::Expr;
use crate::encode::{Anchor, Part};
use crate::eval::{arguments_of, constant, label, same_expr, uncast, uncast_string};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    Literal(Anchor),
    Pattern { ignores_case: bool },
    Regex { ignores_case: bool },
}

/// A condition that is true only if the needle occurs in the text.
pub(crate) struct Occurrence {
    pub text: Expr,
    pub needle: Expr,
    pub reading: Reading,
    /// Whether it is true wherever that holds.
    pub is_exact: bool,
    /// Whether the expression is the condition's opposite.
    pub is_negated: bool,
    /// Whether it is NULL only where the text or the needle is.
    is_total: bool,
}

fn whole_number(expr: &Expr) -> Option<i64> {
    match constant(expr).filter(|scalar| scalar.data_type().is_integer())?.cast_to(&DataType::Int64) {
        Ok(ScalarValue::Int64(number)) => number,
        _ => None,
    }
}

fn uncast_integer<'a>(expr: &'a Expr, schema: &Schema) -> &'a Expr {
    uncast(expr, schema, |from, to| from.is_integer() && to.is_integer())
}

/// The string that `length` is the length of.
fn measured<'a>(length: &'a Expr, schema: &Schema) -> Option<&'a Expr> {
    uncast_string(&arguments_of(uncast_integer(length, schema), &unicode::character_length())?[0], schema)
}

impl Occurrence {
    pub fn of(expr: &Expr, schema: &Schema) -> Option<Self> {
        if let Some(like) = expr.downcast_ref::<LikeExpr>() {
            let reading = Reading::Pattern { ignores_case: like.case_insensitive() };
            return Some(Self {
                is_negated: like.negated(),
                ..Self::new(like.expr(), like.pattern(), reading, schema)?
            });
        }
        if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            let (left, op, right) = (binary.left(), *binary.op(), binary.right());
            if matches!(op, Operator::RegexMatch | Operator::RegexIMatch) {
                return Some(Self {
                    is_exact: false,
                    is_total: false,
                    ..Self::new(
                        left,
                        right,
                        Reading::Regex { ignores_case: op == Operator::RegexIMatch },
                        schema,
                    )?
                });
            }
            let sides = [(left, op, right), (right, op.swap()?, left)].into_iter();
            return sides.filter(|_| !op.is_logic_operator()).find_map(|(call, op, other)| {
                [Self::of_position, Self::of_piece, Self::of_replacement]
                    .into_iter()
                    .find_map(|read| read(call, op, other, schema))
            });
        }
        let tests = [
            (string::starts_with(), Anchor::Start),
            (string::ends_with(), Anchor::End),
            (string::contains(), Anchor::Anywhere),
        ];
        tests.into_iter().find_map(|(function, anchor)| match arguments_of(expr, &function)? {
            [text, needle] => Self::new(text, needle, Reading::Literal(anchor), schema),
            _ => None,
        })
    }

    fn new(text: &Expr, needle: &Expr, reading: Reading, schema: &Schema) -> Option<Self> {
        let [text, needle] = [text, needle].map(|string| uncast_string(string, schema).cloned());
        Some(Self {
            text: text?,
            needle: needle?,
            reading,
            is_exact: true,
            is_negated: false,
            is_total: true,
        })
    }

    /// `strpos(text, needle) > 0`, and its kin.
    fn of_position(call: &Expr, op: Operator, other: &Expr, schema: &Schema) -> Option<Self> {
        let [text, needle] = arguments_of(uncast_integer(call, schema), &unicode::strpos())? else {
            return None;
        };
        let (anchor, is_exact, is_negated) = match (op, whole_number(other)?) {
            (Operator::Gt | Operator::NotEq, 0) | (Operator::GtEq, 1) => (Anchor::Anywhere, true, false),
            (Operator::LtEq | Operator::Eq, 0) | (Operator::Lt, 1) => (Anchor::Anywhere, true, true),
            (Operator::Eq | Operator::NotEq, 1) => (Anchor::Start, true, op == Operator::NotEq),
            (Operator::Eq | Operator::Gt | Operator::GtEq, 1..) => (Anchor::Anywhere, false, false),
            _ => return None,
        };
        Some(Self { is_exact, is_negated, ..Self::new(text, needle, Reading::Literal(anchor), schema)? })
    }

    /// `replace(text, needle, _) <> text`, and the same of their lengths, or of the difference of those.
    fn of_replacement(changed: &Expr, op: Operator, other: &Expr, schema: &Schema) -> Option<Self> {
        let excludes_zero = matches!(
            (op, whole_number(other)),
            (Operator::Gt, Some(0..))
                | (Operator::GtEq | Operator::Eq, Some(1..))
                | (Operator::NotEq, Some(0))
        );
        let (changed, other) = match uncast_integer(changed, schema).downcast_ref::<BinaryExpr>() {
            Some(gap) if *gap.op() == Operator::Minus && excludes_zero => (gap.right(), gap.left()),
            _ if matches!(op, Operator::NotEq | Operator::Lt | Operator::Gt) => (changed, other),
            _ => return None,
        };
        let [changed, other] = match [changed, other].map(|length| measured(length, schema)) {
            [Some(changed), Some(other)] => [changed, other],
            _ => [uncast_string(changed, schema)?, uncast_string(other, schema)?],
        };
        let [text, needle, _] = arguments_of(changed, &string::replace())? else { return None };
        let found = Self::new(text, needle, Reading::Literal(Anchor::Anywhere), schema)?;
        same_expr(&found.text, other).then_some(Self { is_exact: false, is_total: false, ..found })
    }

    /// `left(text, n) = needle`, and the same of `right` and `substr`.
    fn of_piece(call: &Expr, op: Operator, needle: &Expr, schema: &Schema) -> Option<Self> {
        matches!(op, Operator::Eq | Operator::NotEq).then_some(())?;
        let (call, needle) = (uncast_string(call, schema)?, uncast_string(needle, schema)?);
        let [left, right, substr, substring] =
            [unicode::left(), unicode::right(), unicode::substr(), unicode::substring()]
                .map(|function| arguments_of(call, &function));
        let (text, anchor, counts) = match (left, right, substr.or(substring)) {
            (Some([text, count]), ..) => (text, Anchor::Start, vec![count]),
            (_, Some([text, count]), _) => (text, Anchor::End, vec![count]),
            (.., Some([text, from, count])) if whole_number(from) == Some(1) => {
                (text, Anchor::Start, vec![count])
            }
            (.., Some([text, from, count])) => (text, Anchor::Anywhere, vec![from, count]),
            // Where it starts is no count, so it comes twice and is never taken for the needle's length.
            (.., Some([text, from])) => (text, Anchor::End, vec![from, from]),
            _ => return None,
        };
        let is_its_length = |count: &Expr| measured(count, schema).is_some_and(|own| same_expr(own, needle));
        Some(Self {
            is_exact: matches!(counts[..], [count] if is_its_length(count)),
            is_negated: op == Operator::NotEq,
            is_total: counts.iter().all(|count| is_its_length(count) || whole_number(count).is_some()),
            ..Self::new(text, needle, Reading::Literal(anchor), schema)?
        })
    }
}

impl<'a> Translator<'a> {
    /// Narrows what other rules made of a condition, if that leaves any of it unknown.
    pub(super) fn with_occurrence(&self, expr: &Expr, ruled: Option<Formula<'a>>) -> Option<Formula<'a>> {
        let found = Occurrence::of(expr, self.schema)
            .filter(|found| found.is_total && ruled.is_none_or(Formula::has_opaque));
        let Some(Occurrence { text, needle, reading, is_exact, is_negated, .. }) = found else {
            return ruled;
        };
        let as_written = |test: Formula<'a>| if is_negated { !test } else { test };
        let prefix =
            (reading == Reading::Literal(Anchor::Start)).then(|| self.starts_with(&text, &needle)).flatten();
        let prefix = prefix.filter(|prefix| !prefix.has_opaque());
        if is_exact && prefix.is_some() {
            return prefix.map(as_written);
        }
        let letters = || {
            let part =
                if matches!(reading, Reading::Literal(_)) { Part::Letters } else { Part::PatternLetters };
            let own = self.sketch(&text, Part::Letters)?;
            Some(self.sketch(&needle, part)?.without(own).equals(0))
        };
        let Some(needed) = prefix.or_else(letters) else { return ruled };
        Some(as_written(needed & as_written(ruled.unwrap_or_else(|| self.unknown(&label(expr))))))
    }
}
