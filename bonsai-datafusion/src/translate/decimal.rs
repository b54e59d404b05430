//! Translates arithmetic on decimals, and the rounding of any number to some digits.
//!
//! A decimal is its unscaled integer in `f64`. That is exact up to 2^50. Each step widens larger results, so long
//! decimals prune too, and only near misses go to the host.

use bonsai_planner::internal::{Choice, EXACT_INTEGERS, Monotone, Op, Proviso, Sign, Type};
use datafusion::arrow::datatypes::{
    DECIMAL32_MAX_PRECISION, DECIMAL64_MAX_PRECISION, DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION,
    DataType, Schema,
};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column};

use super::formula::Formula;
use super::{Translator, held_value};
use crate::Expr;
use crate::eval::{arithmetic_type, constant};

#[derive(Clone, Copy)]
pub(super) struct Decimal {
    precision: u8,
    pub scale: i32,
    /// Arithmetic may overflow beyond this many digits.
    capacity: u8,
}

fn power_of_ten(exponent: i32) -> f64 {
    10_f64.powi(exponent)
}

/// An integer result, where it has at most `digits` digits.
fn fitting(value: Formula<'_>, digits: u8) -> Formula<'_> {
    let largest = (power_of_ten(digits.into()) - 1.0) * if digits > 15 { 1.0 - 1e-12 } else { 1.0 };
    let value = value.apply(Proviso::Approximate);
    value.provided(value.is_no_larger(largest))
}

/// Whether `expr` is a decimal column, at most moved by constants and given more places, that `f64` holds exactly.
pub(crate) fn is_short_decimal(expr: &Expr, schema: &Schema) -> bool {
    constant(expr).is_none() && largest_unscaled(expr, schema).is_some_and(|largest| largest < EXACT_INTEGERS)
}

fn largest_unscaled(expr: &Expr, schema: &Schema) -> Option<f64> {
    let type_of = |expr: &Expr| Decimal::of(&expr.data_type(schema).ok()?);
    let own = type_of(expr)?;
    let rescaled = |operand: &Expr| {
        let gained = Some(own.scale - type_of(operand)?.scale).filter(|&gained| gained >= 0)?;
        Some(largest_unscaled(operand, schema)? * power_of_ten(gained))
    };
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        return rescaled(cast.expr());
    }
    if let Some(sum) = expr.downcast_ref::<BinaryExpr>() {
        let is_moved = matches!(sum.op(), Operator::Plus | Operator::Minus)
            && constant(sum.left()).or(constant(sum.right())).is_some();
        return if is_moved { Some(rescaled(sum.left())? + rescaled(sum.right())?) } else { None };
    }
    match constant(expr) {
        Some(scalar) => Some(held_value(scalar)?.as_float().abs()),
        None => expr.is::<Column>().then(|| power_of_ten(own.precision.into())),
    }
}

impl Decimal {
    /// `None` for a negative scale, where DataFusion's functions disagree with each other.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let (precision, scale, capacity) = match *data_type {
            DataType::Decimal32(precision, scale) => (precision, scale, DECIMAL32_MAX_PRECISION),
            DataType::Decimal64(precision, scale) => (precision, scale, DECIMAL64_MAX_PRECISION),
            DataType::Decimal128(precision, scale) => (precision, scale, DECIMAL128_MAX_PRECISION),
            DataType::Decimal256(precision, scale) => (precision, scale, DECIMAL256_MAX_PRECISION),
            _ => return None,
        };
        (scale >= 0).then_some(Self { precision, scale: scale.into(), capacity })
    }

    /// `value`, where it fits this type.
    pub fn fit(self, value: Formula<'_>) -> Formula<'_> {
        fitting(value, self.precision)
    }

    /// Moves `value` from `scale` to this type's, rounding halves away from zero.
    pub fn rescale(self, value: Formula<'_>, scale: i32) -> Formula<'_> {
        self.fit(match self.scale - scale {
            0 => value,
            gained @ 1.. => value * power_of_ten(gained),
            gained => (value / power_of_ten(-gained)).apply(Monotone::Round),
        })
    }

    pub fn cast_from<'a>(self, value: Formula<'a>, from: &DataType) -> Option<Formula<'a>> {
        if from.is_floating() {
            return Some(self.fit((value.cast(Type::F64) * power_of_ten(self.scale)).apply(Monotone::Round)));
        }
        let scale = if from.is_integer() { 0 } else { Decimal::of(from)?.scale };
        Some(self.rescale(value.real(), scale))
    }

    pub fn as_float(self, value: Formula<'_>) -> Formula<'_> {
        // The sum turns -0, which no decimal is, into 0.
        (value + 0.0) / power_of_ten(self.scale)
    }
}

impl<'a> Translator<'a> {
    pub(super) fn decimal_arithmetic(&self, binary: &BinaryExpr, result: &DataType) -> Option<Formula<'a>> {
        let (left, right) = (binary.left(), binary.right());
        let [first, second] = [left, right].map(|operand| Decimal::of(&self.data_type(operand)?));
        let (first, second, result) = (first?, second?, Decimal::of(result)?);
        let (a, b) = (self.expr(left)?, self.expr(right)?);
        let shifted = |value: Formula<'a>, digits: i32| match digits {
            1.. => fitting(value * power_of_ten(digits), result.capacity),
            _ => value,
        };
        let aligned = || (shifted(a, result.scale - first.scale), shifted(b, result.scale - second.scale));
        let is_aligned = result.scale == first.scale.max(second.scale);
        let value = match binary.op() {
            Operator::Plus if is_aligned => aligned().0 + aligned().1,
            Operator::Minus if is_aligned => aligned().0 - aligned().1,
            Operator::Modulo if is_aligned => {
                aligned().0.with(Op::Remainder, aligned().1).provided(b.is_not_zero())
            }
            Operator::Multiply if result.scale == first.scale + second.scale => a * b,
            Operator::Divide => {
                let digits = result.scale - first.scale + second.scale;
                (shifted(a, digits) / shifted(b, -digits)).apply(Monotone::Trunc).provided(b.is_not_zero())
            }
            _ => return None,
        };
        Some(fitting(value, result.capacity))
    }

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

/// More digits than any decimal has.
const MOST_DIGITS: f64 = 80.0;
/// Varying digits are bounded up to this many, for numbers that scaling cannot then overflow.
const MOST_VARYING_DIGITS: f64 = 15.0;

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
    let rounded = ((value / factor).apply(mode) * factor).apply(Proviso::Approximate);
    let near = rounded.within(value - factor * 1.001, value + factor * 1.001);
    near.provided(!digits.is_null() & digits.is_no_larger(MOST_DIGITS))
}
