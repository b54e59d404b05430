//! Translates intervals, and arithmetic on dates, times and durations.

use bonsai_planner::internal::{Arith, Op, Type};
use datafusion::arrow::datatypes::{DataType, IntervalUnit};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, NegativeExpr};

use super::{DAY, MOST_DAYS, Time, TimeZone, add_months, tick};
use crate::Expr;
use crate::encode::{Part, held_type};
use crate::eval::folded;
use crate::translate::Translator;
use crate::translate::formula::Formula;

/// If it is NULL, so is `nanoseconds`.
#[derive(Clone, Copy)]
pub(in crate::translate) struct Interval<'a> {
    pub months: Formula<'a>,
    pub days: Formula<'a>,
    pub nanoseconds: Formula<'a>,
}

impl<'a> Interval<'a> {
    /// Combines two intervals part by part.
    fn zip(self, other: Self, combine: impl Fn(Formula<'a>, Formula<'a>) -> Formula<'a>) -> Self {
        let narrow = |part: Formula<'a>| part.provided(part.is_no_larger(i64::from(i32::MAX)));
        Self {
            months: narrow(combine(self.months, other.months)),
            days: narrow(combine(self.days, other.days)),
            nanoseconds: combine(self.nanoseconds, other.nanoseconds),
        }
    }

    fn negated(self) -> Self {
        let negate = |part: Formula<'a>| {
            let known = part.as_literal().and_then(|value| i64::try_from(-value.as_int()).ok());
            known.map_or_else(|| part.constant(0) - part, |negated| part.constant(negated))
        };
        Self { months: negate(self.months), days: negate(self.days), nanoseconds: negate(self.nanoseconds) }
    }

    /// A number whose sign says how the two compare, which is part by part.
    pub fn order(self, other: Self) -> Formula<'a> {
        let sign = |a: Formula<'a>, b: Formula<'a>| b.lt(a).cast(Type::I8) - a.lt(b).cast(Type::I8);
        sign(self.months, other.months) * 4
            + sign(self.days, other.days) * 2
            + sign(self.nanoseconds, other.nanoseconds)
    }
}

/// Applies `step` unless `amount` is zero, as Arrow does.
fn unless_zero<'a>(amount: Formula<'a>, time: Time<'a>, step: impl FnOnce(Time<'a>) -> Time<'a>) -> Time<'a> {
    match amount.as_literal() {
        Some(value) if value.as_int() == 0 => time,
        Some(_) => step(time),
        None => time.map(|count| amount.equals(0).choose(count, step(time).count)),
    }
}

fn add_interval<'a>(time: Time<'a>, data_type: &DataType, interval: Interval<'a>) -> Option<Time<'a>> {
    let Interval { months, days, nanoseconds } = interval;
    let (zone, rest) = (TimeZone::of(data_type)?, Time { count: nanoseconds, tick: 1 });
    if matches!(data_type, DataType::Time32(_) | DataType::Time64(_)) {
        let rest = rest.map(|count| count.with(Op::Remainder, DAY));
        let moved = time.map(|count| count + rest.whole(time.tick)).phase(DAY);
        return Some(moved.map(|count| count.provided(time.count.is_no_larger(DAY))));
    }
    // A date loses any part of a day, towards 1970.
    let is_date = !matches!(data_type, DataType::Timestamp(..));
    let start = if is_date { time.rescaled(DAY) } else { time }.in_calendar();
    let by_clock =
        |time, step: &dyn Fn(Time<'a>) -> Time<'a>| zone.instant(step(zone.local(time)).in_calendar());
    let moved = unless_zero(months, start, |time| {
        by_clock(time, &|local| local.on_day(|day| add_months(day, months)))
    });
    let shift = Time { count: days.provided(days.is_no_larger(MOST_DAYS)), tick: DAY }.whole(start.tick);
    let moved = unless_zero(days, moved, |time| by_clock(time, &|local| local.map(|count| count + shift)));
    let rest = if is_date { rest.rescaled(DAY).count } else { rest.whole(start.tick) };
    Some(moved.map(|count| count + rest).in_calendar().rescaled(time.tick))
}

impl<'a> Translator<'a> {
    pub fn interval(&self, expr: &Expr) -> Option<Interval<'a>> {
        let DataType::Interval(unit) = self.data_type(expr)? else { return None };
        let part = |part: Part| {
            let component = part.of(expr);
            folded(&component).map_or_else(|| self.field(&component), |constant| self.expr(&constant))
        };
        if let [Some(months), Some(days), Some(nanoseconds)] = Part::OF_INTERVAL.map(part) {
            return Some(Interval { months, days, nanoseconds });
        }
        // The other units overflow sooner.
        if unit != IntervalUnit::MonthDayNano {
            return None;
        }
        if let Some(negative) = expr.downcast_ref::<NegativeExpr>() {
            let interval = self.interval(negative.arg())?;
            return Some(interval.zip(interval, |part, _| part.constant(0) - part));
        }
        if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            return match self.data_type(cast.expr())? {
                DataType::Interval(_) => self.interval(cast.expr()),
                from @ DataType::Duration(_) => {
                    let nanoseconds = Time::new(self.expr(cast.expr())?, &from)?.whole(1);
                    Some(Interval { months: self.whole(0), days: self.whole(0), nanoseconds })
                }
                _ => None,
            };
        }
        let binary = expr.downcast_ref::<BinaryExpr>()?;
        let (a, b) = (self.interval(binary.left())?, self.interval(binary.right())?);
        match binary.op() {
            Operator::Plus => Some(a.zip(b, |a, b| a + b)),
            Operator::Minus => Some(a.zip(b, |a, b| a - b)),
            _ => None,
        }
    }

    pub fn time_arithmetic(
        &self,
        op: Operator,
        left: &Expr,
        right: &Expr,
        result: &DataType,
    ) -> Option<Formula<'a>> {
        use DataType::*;
        let (first, second) = (self.data_type(left)?, self.data_type(right)?);
        let subtracts = matches!(op, Operator::Plus | Operator::Minus).then_some(op == Operator::Minus)?;
        let count = match (&first, &second) {
            (Interval(_) | Duration(_), Timestamp(..) | Date32 | Date64 | Time32(_) | Time64(_))
                if !subtracts =>
            {
                return self.time_arithmetic(op, right, left, result);
            }
            (Timestamp(..) | Date32 | Date64 | Time32(_) | Time64(_), Interval(_)) if first == *result => {
                let (time, interval) = (Time::new(self.expr(left)?, &first)?, self.interval(right)?);
                add_interval(time, &first, if subtracts { interval.negated() } else { interval })?.count
            }
            (Date32, Date32) | (Date64, Date64) if subtracts && *result == Int64 => {
                let (from, to) =
                    (Time::new(self.expr(right)?, &second)?, Time::new(self.expr(left)?, &first)?);
                to.map(|count| count.with(Arith::Sub, from.count)).rescaled(DAY).count
            }
            (Timestamp(..), Timestamp(..) | Duration(_)) | (Duration(_), Duration(_))
                if tick(&first) == tick(&second) =>
            {
                let (a, b) = (self.expr(left)?, self.expr(right)?);
                if subtracts { a - b } else { a + b }
            }
            _ => return None,
        };
        Some(count.cast(held_type(result)?))
    }
}
