//! Translates constants.

use bonsai_planner::internal::{Choice, Doubt, Type, Value};
use datafusion::arrow::array::{Array, AsArray};
use datafusion::common::ScalarValue;
use datafusion::physical_expr::expressions::Literal;

use super::{Formula, Translator};
use crate::Expr;
use crate::encode::{Rank, as_bytes, is_text, numbers, plain_type};

pub(super) fn constant(expr: &Expr) -> Option<&ScalarValue> {
    expr.downcast_ref::<Literal>().map(Literal::value)
}

pub(super) fn constant_text(expr: &Expr) -> Option<&str> {
    constant(expr)?.try_as_str()?
}

/// The number that a tree would hold for a constant that is neither NULL nor text.
pub(super) fn held_value(scalar: &ScalarValue) -> Option<Value> {
    numbers(&scalar.to_array().ok()?).ok()?.get(0)
}

impl<'a> Translator<'a> {
    pub(super) fn literal(&self, scalar: &ScalarValue, ty: Type) -> Option<Formula<'a>> {
        if scalar.is_null() {
            return Some(self.formula(|arena| arena.null(ty)));
        }
        if is_text(&scalar.data_type()) {
            return Some(match self.rank(scalar)? {
                Rank::Of(rank) => self.whole(rank),
                // Other constants may share the gap.
                Rank::InGap(start) => self.whole(start).with(Choice::Between, start + 1),
            });
        }
        let value = held_value(scalar)?;
        let value = if ty == Type::Bool { Value::bool(value.as_bool()) } else { value };
        let literal = self.formula(|arena| arena.literal(value));
        let is_decimal = ty == Type::F64 && !plain_type(&scalar.data_type()).is_floating();
        Some(if is_decimal { literal.apply(Doubt::Approximate) } else { literal })
    }

    pub(super) fn whole(&self, number: i64) -> Formula<'a> {
        self.formula(|arena| arena.literal(Value::int(Type::I64, number.into())))
    }

    pub(super) fn rank(&self, text: &ScalarValue) -> Option<Rank> {
        let bytes = as_bytes(&text.to_array().ok()?).ok().filter(|bytes| bytes.is_valid(0))?;
        Some(self.scope.borrow().texts()?.rank_of(bytes.as_binary_view().value(0)))
    }
}
