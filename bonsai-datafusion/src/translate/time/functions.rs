//! Translates `date_trunc`, `date_bin`, `date_part` and `to_unixtime`.

use bonsai_planner::internal::{Calendar, Monotone, Type};
use chrono::{DateTime, Datelike};
use datafusion::arrow::compute::kernels::cast_utils::IntervalUnit as Unit;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::{
    DAY, HOUR, MINUTE, SECOND, Time, TimeZone, add_months, day_of_month, first_day, floor_to, month_of,
};
use crate::Expr;
use crate::encode::held_type;
use crate::eval::{constant, constant_text};
use crate::translate::Translator;
use crate::translate::formula::Formula;

/// The first of January 1970 was a Thursday.
const DAYS_SINCE_MONDAY: i64 = 3;

fn monday_of(day: Formula<'_>) -> Formula<'_> {
    floor_to(day + DAYS_SINCE_MONDAY, 7) - DAYS_SINCE_MONDAY
}

/// The first day of the period of so many months that a day is in.
fn start_of(day: Formula<'_>, months: i64) -> Formula<'_> {
    first_day(floor_to(month_of(day), months))
}

fn year_of(day: Formula<'_>) -> Formula<'_> {
    month_of(day).apply(Calendar::FloorDiv(12)) + 1970
}

/// From 0.
fn day_of_year(day: Formula<'_>) -> Formula<'_> {
    (day - start_of(day, 12)).within(0, 365)
}

fn part_of_date<'a>(part: &str, day: Formula<'a>) -> Option<Formula<'a>> {
    let month = month_of(day).apply(Calendar::FloorMod(12));
    // A week belongs to the year of its Thursday.
    let thursday = monday_of(day) + 3;
    Some(match (part.parse(), part) {
        (Ok(Unit::Year), _) => year_of(day),
        (Ok(Unit::Month), _) => month + 1,
        (Ok(Unit::Week), _) => day_of_year(thursday) / 7 + 1,
        (Ok(Unit::Day), _) => day_of_month(day) + 1,
        (_, "isoyear") => year_of(thursday),
        (_, "quarter" | "qtr") => month / 3 + 1,
        (_, "doy") => day_of_year(day) + 1,
        (_, "dow") => (day + DAYS_SINCE_MONDAY + 1).apply(Calendar::FloorMod(7)),
        (_, "isodow") => (day + DAYS_SINCE_MONDAY).apply(Calendar::FloorMod(7)) + 1,
        _ => return None,
    })
}

fn part_of_day<'a>(part: &str, time: Time<'a>) -> Option<Formula<'a>> {
    let (period, unit) = match part.parse().ok()? {
        Unit::Hour => (DAY, HOUR),
        Unit::Minute => (HOUR, MINUTE),
        Unit::Second => (MINUTE, SECOND),
        Unit::Millisecond => (MINUTE, SECOND / 1000),
        Unit::Microsecond => (MINUTE, 1000),
        Unit::Nanosecond => (MINUTE, 1),
        _ => return None,
    };
    Some(time.phase(period).whole(unit))
}

/// DataFusion takes a duration's seconds and its nanoseconds as 32-bit integers. Where the seconds do not
/// fit, the result is NULL. Where the nanoseconds do not, beyond about 2 seconds, it has no fraction.
fn seconds_in(Time { count, tick }: Time<'_>) -> Formula<'_> {
    let (least, most, per_second) = (i64::from(i32::MIN), i64::from(i32::MAX), SECOND / tick);
    let lies_in = |from: i64, to: i64| count.constant(from).le(count) & count.le(to);
    let whole = (count.real() / per_second).apply(Monotone::Trunc);
    let fraction = ((count.real() * tick - whole * SECOND) / SECOND).within(-1, 1);
    let seconds = lies_in(least / tick, most / tick).choose(whole + fraction, whole);
    lies_in((least - 1) * per_second + 1, (most + 1) * per_second - 1).choose(seconds, seconds.null())
}

/// Bins of months from an origin. A bin starts on the origin's day of the month, at its time of day.
fn bin_by_months(instant: Time<'_>, months: i64, origin: i64) -> Formula<'_> {
    let start = Time { count: instant.count.constant(origin), tick: 1 };
    let passed = floor_to(month_of(instant.whole(DAY)) - month_of(start.whole(DAY)), months);
    let after = |months| start.on_day(|day| add_months(day, months)).count;
    let starts_a_month = origin % DAY == 0 && DateTime::from_timestamp_nanos(origin).day() == 1;
    if starts_a_month {
        after(passed)
    } else {
        instant.count.lt(after(passed)).choose(after(passed - months), after(passed))
    }
}

impl<'a> Translator<'a> {
    fn time(&self, expr: &Expr) -> Option<(Time<'a>, DataType)> {
        let data_type =
            self.data_type(expr).filter(|ty| ty.is_temporal() && !matches!(ty, DataType::Duration(_)))?;
        Some((Time::new(self.expr(expr)?, &data_type)?, data_type))
    }

    pub fn date_trunc(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let [unit, time] = arguments else { return None };
        let (unit, (time, data_type)) = (constant_text(unit)?.to_lowercase(), self.time(time)?);
        let lengths = [
            ("microsecond", 1000),
            ("millisecond", SECOND / 1000),
            ("second", SECOND),
            ("minute", MINUTE),
            ("hour", HOUR),
            ("day", DAY),
        ];
        let length = lengths.into_iter().find(|(name, _)| *name == unit).map(|(_, length)| length);
        let step = length.map(|length| (length / time.tick).max(1));
        let DataType::Timestamp(_, zone_name) = &data_type else {
            let step = step.filter(|_| length < Some(DAY))?;
            return Some((time.count / step * step).cast(held_type(&data_type)?));
        };
        if let Some(step) = step.filter(|_| zone_name.is_none() || length < Some(HOUR)) {
            return Some(floor_to(time.count, step));
        }
        let zone = TimeZone::of(&data_type)?;
        let local = zone.local(time.rescaled(1));
        let start = match (unit.as_str(), length) {
            (_, Some(length)) => floor_to(local.count, length),
            ("week", _) => monday_of(local.whole(DAY)) * DAY,
            ("month", _) => start_of(local.whole(DAY), 1) * DAY,
            ("quarter", _) => start_of(local.whole(DAY), 3) * DAY,
            ("year", _) => start_of(local.whole(DAY), 12) * DAY,
            _ => return None,
        };
        Some(zone.instant(local.map(|_| start)).rescaled(time.tick).count)
    }

    pub fn date_bin(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let (stride, time, origin) = match arguments {
            [stride, time] => (stride, time, 0),
            [stride, time, origin] => match constant(origin)? {
                &ScalarValue::TimestampNanosecond(Some(origin), _) => (stride, time, origin),
                _ => return None,
            },
            _ => return None,
        };
        let (stride, (time, DataType::Timestamp(..))) = (self.interval(stride)?, self.time(time)?) else {
            return None;
        };
        let parts =
            [stride.months, stride.days, stride.nanoseconds].map(|part| Some(part.as_literal()?.as_int()));
        let instant = time.rescaled(1);
        let start = match (parts[0]?, parts[1]?, parts[2]?) {
            (0, days, nanoseconds) => {
                let length = i64::try_from(days * i128::from(DAY) + nanoseconds).ok()?;
                floor_to(instant.count - origin, length) + origin
            }
            (months, 0, 0) => bin_by_months(instant, months as i64, origin),
            _ => return None,
        };
        Some(instant.map(|_| start).rescaled(time.tick).count)
    }

    pub fn date_part(&self, arguments: &[Expr], result: &DataType) -> Option<Formula<'a>> {
        let [part, time] = arguments else { return None };
        let part = constant_text(part)?.to_lowercase();
        if let Some(duration @ DataType::Duration(_)) = self.data_type(time).filter(|_| part == "epoch") {
            return Some(seconds_in(Time::new(self.expr(time)?, &duration)?));
        }
        let (time, data_type) = self.time(time)?;
        if part == "epoch" {
            let count = time.count.cast(Type::F64);
            return Some(if time.tick == DAY {
                count * (DAY / SECOND)
            } else {
                count / (SECOND / time.tick)
            });
        }
        let local = TimeZone::of(&data_type)?.local(time);
        let value = match data_type {
            DataType::Timestamp(..) => {
                part_of_day(&part, local).or_else(|| part_of_date(&part, local.whole(DAY)))?
            }
            DataType::Date32 | DataType::Date64 => part_of_date(&part, local.whole(DAY))?,
            _ => part_of_day(&part, time)?
                .provided(time.count.constant(0).le(time.count) & time.count.lt(DAY / time.tick)),
        };
        Some(value.cast(held_type(result)?))
    }

    pub fn to_unixtime(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let [argument] = arguments else { return None };
        match self.data_type(argument)? {
            DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 => {
                Some(self.time(argument)?.0.rescaled(SECOND).count)
            }
            number if number.is_integer() || number.is_floating() => {
                Some(self.expr(argument)?.cast(Type::I64))
            }
            _ => None,
        }
    }
}
