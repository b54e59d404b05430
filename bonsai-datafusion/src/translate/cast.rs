//! Translates CAST and TRY_CAST.

use bonsai_planner::internal::Monotone;
use datafusion::arrow::datatypes::DataType;

use super::decimal::Decimal;
use super::formula::Formula;
use super::{Translator, time};
use crate::Expr;
use crate::eval::{arithmetic_type, is_text, plain_type};

impl<'a> Translator<'a> {
    /// If `gives_null`, what does not fit becomes NULL. Formulas that leave such rows to the host
    /// serve both kinds.
    pub(super) fn cast(&self, source: &Expr, target: &DataType, gives_null: bool) -> Option<Formula<'a>> {
        let (from, to) = (&self.data_type(source)?, plain_type(target));
        let keeps_bytes = is_text(from)
            && is_text(to)
            && !matches!(to, DataType::FixedSizeBinary(_))
            && (from.is_string() || !to.is_string());
        // A narrow key type may run out, and Arrow packs other types by rules of their own.
        if let DataType::Dictionary(key, _) = target
            && (key.primitive_width() < Some(4)
                || from != to && !keeps_bytes && arithmetic_type(from).and(arithmetic_type(to)).is_none())
        {
            return None;
        }
        // Here Arrow makes a NULL empty, if it is among the dictionary's values and not its keys.
        let is_dictionary = matches!(source.data_type(self.schema), Ok(DataType::Dictionary(..)));
        if is_dictionary
            && matches!(
                (from, target),
                (DataType::Utf8, DataType::Utf8View) | (DataType::Binary, DataType::BinaryView)
            )
        {
            return self.expr(source).map(|value| value.provided(!value.is_null()));
        }
        if from == to || keeps_bytes {
            return self.expr(source);
        }
        if from.is_temporal() || to.is_temporal() {
            return time::cast(self.expr(source)?, from, to, gives_null);
        }
        if !from.is_numeric() && *from != DataType::Boolean {
            return None;
        }
        let value = self.expr(source)?;
        if let Some(to) = Decimal::of(to) {
            return to.cast_from(value, from);
        }
        let value = match from.is_decimal() {
            true if to.is_floating() => Decimal::of(from)?.as_float(value),
            true if to.is_integer() => Decimal::of(from)?.as_float(value).apply(Monotone::Trunc),
            true => return None,
            false => value,
        };
        // Arrow wraps some 256-bit decimals that are beyond 64 bits, rather than refuse them.
        let wraps = matches!(from, DataType::Decimal256(..)) && to.is_integer();
        let value = if wraps { value.provided(value.is_no_larger(1_i64 << 62)) } else { value };
        if *to == DataType::Boolean {
            return Some(value.is_not_zero());
        }
        Some(value.cast_or_null(arithmetic_type(to)?, gives_null))
    }
}
