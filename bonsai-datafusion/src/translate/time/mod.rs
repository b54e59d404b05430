//! Translates dates and times into integer formulas that follow Arrow's and DataFusion's own steps.
//!
//! Nothing here is assumed to be monotone. Adding a month, or reading a clock in a time zone, is
//! made of parts that have sound rules, and its bounds come from theirs.

mod arithmetic;
mod functions;
mod zone;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::{Calendar, Choice, Type};
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::cast::to_number;
use super::{Formula, arithmetic_type};
use zone::Zone;

// Lengths in nanoseconds.
const SECOND: i64 = 1_000_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// Arrow's calendar ends a little beyond this many days from 1970, in both directions.
const MOST_DAYS: i64 = 90_000_000;

/// The nanoseconds in one unit of a type.
fn tick(data_type: &DataType) -> Option<i64> {
    use DataType::*;
    Some(match data_type {
        Date32 => DAY,
        Date64 => SECOND / 1000,
        Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => match unit {
            TimeUnit::Second => SECOND,
            TimeUnit::Millisecond => SECOND / 1000,
            TimeUnit::Microsecond => 1000,
            TimeUnit::Nanosecond => 1,
        },
        _ => return None,
    })
}

/// A count of ticks.
#[derive(Clone, Copy)]
struct Time<'a> {
    count: Formula<'a>,
    tick: i64,
}

impl<'a> Time<'a> {
    fn new(value: Formula<'a>, data_type: &DataType) -> Option<Self> {
        Some(Self { count: value.cast(Type::I64), tick: tick(data_type)? })
    }

    fn map(self, change: impl FnOnce(Formula<'a>) -> Formula<'a>) -> Self {
        Self { count: change(self.count), ..self }
    }

    /// In other ticks, rounded towards zero.
    fn rescaled(self, tick: i64) -> Self {
        let count = if tick > self.tick { self.count / (tick / self.tick) } else { self.whole(tick) };
        Self { count, tick }
    }

    /// How many of `length` it holds, rounded down.
    fn whole(self, length: i64) -> Formula<'a> {
        match length.cmp(&self.tick) {
            std::cmp::Ordering::Less => self.count * (self.tick / length),
            std::cmp::Ordering::Equal => self.count,
            std::cmp::Ordering::Greater => self.count.apply(Calendar::FloorDiv(length / self.tick)),
        }
    }

    /// How far it is into a period of `length`, which is no shorter than a tick.
    fn phase(self, length: i64) -> Self {
        self.map(|count| count.apply(Calendar::FloorMod(length / self.tick)))
    }

    fn in_calendar(self) -> Self {
        let limit = MOST_DAYS.checked_mul(DAY / self.tick);
        self.map(|count| limit.map_or(count, |limit| count.provided(count.is_no_larger(limit))))
    }

    /// The same time of day, on the day that `change` makes of its own.
    fn on_day(self, change: impl FnOnce(Formula<'a>) -> Formula<'a>) -> Self {
        let day = Time { count: change(self.whole(DAY)), tick: DAY };
        self.map(|_| day.whole(self.tick) + self.phase(DAY).count)
    }
}

fn month_of(day: Formula<'_>) -> Formula<'_> {
    day.apply(Calendar::MonthOfDay)
}

fn first_day(month: Formula<'_>) -> Formula<'_> {
    month.apply(Calendar::FirstDay)
}

/// From 0.
fn day_of_month(day: Formula<'_>) -> Formula<'_> {
    (day - first_day(month_of(day))).within(0, 30)
}

/// Rounds down to a multiple.
fn floor_to(count: Formula<'_>, step: i64) -> Formula<'_> {
    count.apply(Calendar::FloorDiv(step)) * step
}

/// A day that the later month lacks becomes its last.
fn add_months<'a>(day: Formula<'a>, months: Formula<'a>) -> Formula<'a> {
    let month = month_of(day) + months;
    let moved = (first_day(month) + day_of_month(day)).with(Choice::Least, first_day(month + 1) - 1);
    moved.provided(month.is_no_larger(MOST_DAYS / 31))
}

/// A cast from or to a date, time, timestamp or duration.
pub(super) fn cast<'a>(
    value: Formula<'a>,
    from: &DataType,
    to: &DataType,
    gives_null: bool,
) -> Option<Formula<'a>> {
    use DataType::*;
    let is_count_of = |time: &DataType, number: &DataType| match time {
        Timestamp(..) | Duration(_) => arithmetic_type(number).is_some(),
        Date32 => matches!(number, Int32 | Int64),
        _ => number.is_signed_integer() && key_type(number) == key_type(time),
    };
    if is_count_of(from, to) || is_count_of(to, from) {
        return Some(to_number(value, key_type(to)?, gives_null));
    }
    let (time, tick) = (Time::new(value, from)?, tick(to)?);
    let converted = match (from, to) {
        (Timestamp(_, None) | Date32 | Date64, Timestamp(_, Some(_))) => {
            Zone::of(to)?.instant(time.rescaled(tick).in_calendar())
        }
        (Timestamp(..), Date32) => Time { count: Zone::of(from)?.local(time).whole(DAY), tick },
        (Timestamp(..), Time32(_) | Time64(_)) => Zone::of(from)?.local(time).phase(DAY).rescaled(tick),
        (Timestamp(..) | Date32 | Date64, Timestamp(..) | Date32 | Date64)
        | (Time32(_) | Time64(_), Time32(_) | Time64(_))
        | (Duration(_), Duration(_)) => time.rescaled(tick),
        _ => return None,
    };
    // Arrow wraps in some of the casts that narrow.
    let (count, ty) = (converted.count, key_type(to)?);
    Some(if ty == Type::I32 {
        count.cast(ty).provided(count.is_no_larger(i64::from(i32::MAX)))
    } else {
        count
    })
}
