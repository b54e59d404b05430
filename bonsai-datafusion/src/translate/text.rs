//! Translates tests for a prefix, which are ranges of strings.

use std::sync::Arc;

use bonsai_planner::internal::{Compare, Type};
use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::expressions::{CastExpr, LikeExpr, lit};

use super::literal::constant_text;
use super::subquery::folded;
use super::{Formula, Translator};
use crate::Expr;
use crate::encode::Part;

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

impl<'a> Translator<'a> {
    pub(super) fn like(&self, like: &LikeExpr) -> Option<Formula<'a>> {
        let (prefix, rest) =
            split_pattern(constant_text(like.pattern()).filter(|_| !like.case_insensitive())?);
        let prefix = lit(prefix);
        let matches = if rest.is_empty() {
            self.compare(Compare::Eq, &self.bytes(like.expr())?, &self.bytes(&prefix)?)?
        } else if rest.chars().all(|character| character == '%') {
            self.starts_with(like.expr(), &prefix)?
        } else {
            let unknown = self.formula(|arena| arena.opaque(&format!("like('{rest}')"), Type::Bool));
            self.starts_with(like.expr(), &prefix)? & unknown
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
