//! Translates CASE and the functions that choose among their arguments.

use bonsai_planner::internal::{Choice, Compare};
use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::expressions::CaseExpr;

use super::compare::bitwise;
use super::formula::balanced;
use super::literal::constant;
use super::{Formula, Translator};
use crate::Expr;

impl<'a> Translator<'a> {
    pub(super) fn case(&self, case: &CaseExpr, result: &DataType) -> Option<Formula<'a>> {
        let base = match case.expr() {
            Some(base) => Some((self.number(base)?, self.data_type(base)?)),
            None => None,
        };
        let mut branches = Vec::new();
        for (when, then) in case.when_then_expr() {
            let condition = match &base {
                Some((base, data_type)) => bitwise(Compare::Eq, *base, self.alike(when, data_type)?),
                None => self.expr(when)?,
            };
            branches.push((condition, self.alike(then, result)?));
        }
        let otherwise =
            match case.else_expr().filter(|expr| !constant(expr).is_some_and(|scalar| scalar.is_null())) {
                Some(expr) => self.alike(expr, result)?,
                None => branches.first()?.1.null(),
            };
        let chosen =
            branches.into_iter().rfold(otherwise, |rest, (condition, then)| condition.choose(then, rest));
        Some(as_type(chosen, result))
    }

    pub(super) fn nullif(&self, arguments: &[Expr], result: &DataType) -> Option<Formula<'a>> {
        let [value, unwanted] = arguments else { return None };
        let (value, unwanted) = (self.alike(value, result)?, self.alike(unwanted, result)?);
        Some(as_type(bitwise(Compare::Eq, value, unwanted).choose(value.null(), value), result))
    }

    pub(super) fn extreme(
        &self,
        which: Choice,
        arguments: &[Expr],
        result: &DataType,
    ) -> Option<Formula<'a>> {
        let values = arguments.iter().map(|argument| self.alike(argument, result)).collect::<Option<_>>()?;
        Some(as_type(balanced(values, which)?, result))
    }

    /// `expr` as a number, if it has the type `expected`.
    fn alike(&self, expr: &Expr, expected: &DataType) -> Option<Formula<'a>> {
        self.data_type(expr).filter(|found| found == expected).and_then(|_| self.number(expr))
    }
}

fn as_type<'a>(number: Formula<'a>, data_type: &DataType) -> Formula<'a> {
    if *data_type == DataType::Boolean { number.is_not_zero() } else { number }
}
