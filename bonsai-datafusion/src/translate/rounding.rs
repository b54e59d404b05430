//! Translates `round`, `trunc`, `floor` and `ceil`.

use bonsai_planner::internal::{Choice, Doubt, Monotone, Sign, Type};
use datafusion::arrow::datatypes::DataType;

use super::decimal::Decimal;
use super::{Formula, Translator, arithmetic_type};
use crate::Expr;

/// More digits than any decimal has.
const MOST_DIGITS: f64 = 80.0;
/// Varying digits are bounded up to this many, for numbers that scaling cannot then overflow.
const MOST_VARYING_DIGITS: f64 = 15.0;

impl<'a> Translator<'a> {
    pub(super) fn rounding(
        &self,
        mode: Monotone,
        arguments: &[Expr],
        result: &DataType,
    ) -> Option<Formula<'a>> {
        let (number, digits) = match arguments {
            [number] => (number, self.whole(0)),
            [number, digits] => {
                (number, self.expr(digits).filter(|digits| digits.ty().is_some_and(Type::is_signed))?)
            }
            _ => return None,
        };
        let data_type = self.data_type(number)?;
        if data_type.is_decimal() {
            let (from, to) = (Decimal::of(&data_type)?, Decimal::of(result)?);
            let value = from.fit(self.expr(number)?);
            return Some(to.rescale(round_whole(mode, value, from.scale, digits), from.scale));
        }
        let (ty, value) = (arithmetic_type(&data_type)?, self.expr(number)?);
        Some(match digits.as_literal().map(|digits| digits.as_int()) {
            Some(0..) if ty.is_integer() => value,
            _ if ty.is_integer() => round_whole(mode, value.real(), 0, digits).cast(ty),
            // DataFusion keeps the sign of a zero in some calls only.
            Some(0) if mode == Monotone::Trunc => value.apply(mode).with(Choice::Between, value.apply(mode)),
            Some(0) => value.apply(mode),
            Some(constant) => i32::try_from(constant).ok().map(|_| round_float(mode, value, digits, ty))?,
            None => round_float_by_varying(mode, value, digits, ty),
        })
    }
}

/// The very operations that DataFusion performs, so that the result has the same bits.
fn round_float<'a>(mode: Monotone, value: Formula<'a>, digits: Formula<'a>, ty: Type) -> Formula<'a> {
    let factor =
        digits.cast(if mode == Monotone::Trunc { ty } else { Type::F64 }).apply(Monotone::Pow10).cast(ty);
    (value * factor).apply(mode) / factor
}

/// Those operations bound badly while the digits vary. But the result is near the number.
fn round_float_by_varying<'a>(
    mode: Monotone,
    value: Formula<'a>,
    digits: Formula<'a>,
    ty: Type,
) -> Formula<'a> {
    let (error, largest) = if ty == Type::F32 { (1e-5, 1e20) } else { (1e-14, 1e280) };
    let step = digits.cast(ty).apply(Sign::Neg).apply(Monotone::Pow10) * 1.001;
    let slack = step + value.apply(Sign::Abs) * error;
    let mut rounded = round_float(mode, value, digits, ty).within(value - slack, value + slack);
    if mode == Monotone::Trunc {
        rounded = rounded.within(0.0, value * (1.0 + error));
    }
    rounded.provided(digits.real().is_no_larger(MOST_VARYING_DIGITS) & value.is_no_larger(largest))
}

/// Rounds an integer that has `scale` digits after its point, and keeps that scale.
fn round_whole<'a>(mode: Monotone, value: Formula<'a>, scale: i32, digits: Formula<'a>) -> Formula<'a> {
    let digits = digits.real();
    let factor = (digits.constant(scale.into()) - digits).with(Choice::Greatest, 0.0).apply(Monotone::Pow10);
    let rounded = ((value / factor).apply(mode) * factor).apply(Doubt::Approximate);
    let near = rounded.within(value - factor * 1.001, value + factor * 1.001);
    near.provided(!digits.is_null() & digits.is_no_larger(MOST_DIGITS))
}
