//! Translates dates and times into integer formulas that follow Arrow's and DataFusion's own steps.
//!
//! Nothing here is assumed to be monotone. Adding a month, or reading a clock in a time zone, is
//! made of parts that have sound rules, and its bounds come from theirs. It relies on `formula`.

mod arithmetic;
mod functions;

use std::slice::ChunksExact;
use std::sync::Arc;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::{Calendar, Choice, End, Foreign, IntervalFunction, Proviso, Type};
use chrono::{DateTime, Offset, TimeZone as _};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::formula::Formula;
use crate::eval::arithmetic_type;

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
        return Some(value.cast_or_null(key_type(to)?, gives_null));
    }
    let (time, tick) = (Time::new(value, from)?, tick(to)?);
    let converted = match (from, to) {
        (Timestamp(_, None) | Date32 | Date64, Timestamp(_, Some(_))) => {
            TimeZone::of(to)?.instant(time.rescaled(tick).in_calendar())
        }
        (Timestamp(..), Date32) => Time { count: TimeZone::of(from)?.local(time).whole(DAY), tick },
        (Timestamp(..), Time32(_) | Time64(_)) => TimeZone::of(from)?.local(time).phase(DAY).rescaled(tick),
        (Timestamp(..) | Date32 | Date64, Timestamp(..) | Date32 | Date64)
        | (Time32(_) | Time64(_), Time32(_) | Time64(_))
        | (Duration(_), Duration(_)) => time.rescaled(tick),
        _ => return None,
    };
    // Arrow wraps in some of the casts that narrow.
    let (count, ty) = (converted.count, key_type(to)?);
    let narrowed = || count.cast(ty).provided(count.is_no_larger(i64::from(i32::MAX)));
    Some(if ty == Type::I32 { narrowed() } else { count })
}

/// In seconds. No offset is this large, and none has been in force for less time.
const ONE_DAY: i64 = 86_400;
/// Offsets are looked up in spans of at most this many days. A longer span may have any.
const LONGEST_SPAN: i64 = 4;

#[derive(Clone)]
enum TimeZone {
    /// So many seconds ahead of UTC.
    Fixed(i64),
    Named(Foreign),
}

impl TimeZone {
    /// A type that names none counts as UTC. `None` if its zone is not known.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let DataType::Timestamp(_, Some(name)) = data_type else { return Some(TimeZone::Fixed(0)) };
        let offsets = Offsets(name.parse().ok()?);
        if name.starts_with(['+', '-']) || matches!(&**name, "UTC" | "Etc/UTC") {
            return offsets.at(0).map(|seconds| TimeZone::Fixed(seconds.into()));
        }
        Some(TimeZone::Named(Foreign::new(Arc::new(offsets))))
    }

    /// What the zone's clocks read at an instant.
    pub fn local<'a>(&self, instant: Time<'a>) -> Time<'a> {
        let instant = instant.in_calendar();
        let offset = match self {
            TimeZone::Fixed(0) => return instant,
            TimeZone::Fixed(seconds) => instant.count.constant(*seconds),
            TimeZone::Named(offsets) => instant.whole(SECOND).real().apply(offsets.clone()).cast(Type::I64),
        };
        instant.map(|count| count + offset * (SECOND / instant.tick))
    }

    /// The instant at which the clocks read `local`. Near a change of offset there may be two, or none.
    pub fn instant<'a>(&self, local: Time<'a>) -> Time<'a> {
        let ticks = SECOND / local.tick;
        local.map(|count| match self {
            TimeZone::Fixed(0) => count,
            TimeZone::Fixed(seconds) => count - seconds * ticks,
            TimeZone::Named(offsets) => {
                let seconds = local.whole(SECOND).real();
                let offset =
                    (seconds - ONE_DAY).with(Choice::Between, seconds + ONE_DAY).apply(offsets.clone());
                // An interval surely equals itself only if it is one number.
                offset.equals(offset).with(Proviso::Fallible, count - offset.cast(Type::I64) * ticks)
            }
        })
    }
}

/// A zone's offset, as a function of the seconds since 1970.
struct Offsets(Tz);

impl Offsets {
    fn at(&self, seconds: i64) -> Option<i32> {
        let instant = DateTime::from_timestamp(seconds, 0)?.naive_utc();
        Some(self.0.offset_from_utc_datetime(&instant).fix().local_minus_utc())
    }

    fn extreme(&self, end: End, from: i64, to: i64) -> Option<i32> {
        let last = self.at(to).filter(|_| to.saturating_sub(from) <= LONGEST_SPAN * ONE_DAY)?;
        let pick = if end == End::Lo { i32::min } else { i32::max };
        (from..to)
            .step_by(ONE_DAY as usize)
            .try_fold(last, |extreme, seconds| Some(pick(extreme, self.at(seconds)?)))
    }
}

impl IntervalFunction for Offsets {
    fn name(&self) -> &str {
        "zone_offset"
    }

    fn passes_null(&self) -> bool {
        true
    }

    fn bound(&self, end: End, boxes: ChunksExact<'_, f64>) -> Vec<f64> {
        let any = if end == End::Lo { -ONE_DAY } else { ONE_DAY } as f64;
        boxes.map(|span| self.extreme(end, span[0] as i64, span[1] as i64).map_or(any, f64::from)).collect()
    }
}
