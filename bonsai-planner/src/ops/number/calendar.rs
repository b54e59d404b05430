//! The steps that dates and times are built from. All count from 1970, in `i64`.

use chrono::{Datelike, NaiveDate};

use crate::ops::{Bounds, Lanes, Op, Operator, Term};
use crate::value::{Range, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Calendar {
    /// Division by a positive constant, rounded down.
    FloorDiv(i64),
    /// What that division leaves.
    FloorMod(i64),
    /// The month that a day is in. Days beyond the calendar count as its ends.
    MonthOfDay,
    /// The day that a month starts on. Months beyond the calendar count as its ends.
    FirstDay,
}

const EPOCH_YEAR: i64 = 1970;

fn month_of_day(day: i64) -> i64 {
    let date = i32::try_from(day).ok().and_then(NaiveDate::from_epoch_days);
    let date = date.unwrap_or(if day < 0 { NaiveDate::MIN } else { NaiveDate::MAX });
    (i64::from(date.year()) - EPOCH_YEAR) * 12 + i64::from(date.month0())
}

fn first_day(month: i64) -> i64 {
    let year = i32::try_from(month.div_euclid(12) + EPOCH_YEAR).ok();
    let date = year.and_then(|year| NaiveDate::from_ymd_opt(year, month.rem_euclid(12) as u32 + 1, 1));
    date.unwrap_or(if month < 0 { NaiveDate::MIN } else { NaiveDate::MAX }).to_epoch_days().into()
}

impl Operator for Calendar {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let is_valid = !matches!(self, Calendar::FloorDiv(..=0) | Calendar::FloorMod(..=0));
        (is_valid && operands == [Type::I64]).then_some(Type::I64)
    }

    fn evaluate(&self, _: Type, lanes: Lanes<'_>) {
        match *self {
            Calendar::FloorDiv(divisor) => lanes.unary(|a| (a as i64).div_euclid(divisor) as u64),
            Calendar::FloorMod(divisor) => lanes.unary(|a| (a as i64).rem_euclid(divisor) as u64),
            Calendar::MonthOfDay => lanes.unary(|a| month_of_day(a as i64) as u64),
            Calendar::FirstDay => lanes.unary(|a| first_day(a as i64) as u64),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number()?;
        let ends = a.rising(|end| end.unary(*self));
        let (&Calendar::FloorMod(period), false) = (self, a.exact) else { return Some(Bounds::Number(ends)) };
        let periods = a.rising(|end| end.unary(Calendar::FloorDiv(period)));
        let (rises, last) = (periods.lo.equals(periods.hi), Value::int(Type::I64, i128::from(period) - 1));
        let (first, last) = (a.lo.whole(0), a.lo.terms.literal(last));
        Some(Bounds::Number(a.between(rises.select(ends.lo, first), rises.select(ends.hi, last))))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let Range { lo, hi } = operands[0].range()?;
        Range::spanning(match *self {
            Calendar::FloorMod(period) => [0, period - 1].map(|end| Value::int(Type::I64, end.into())),
            _ => [lo, hi].map(|end| Op::Calendar(*self).apply(&[end])),
        })
    }

    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        (*self == Calendar::FloorDiv(1)).then_some(operands[0])
    }
}
