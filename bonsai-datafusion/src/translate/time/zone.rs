//! Time zones, as bounds on their offsets.

use std::slice::ChunksExact;
use std::sync::Arc;

use bonsai_planner::internal::{Choice, Doubt, End, Foreign, IntervalFunction, Type};
use chrono::{DateTime, Offset, TimeZone};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::datatypes::DataType;

use super::{SECOND, Time};

/// In seconds. No offset is this large, and none has been in force for less time.
const ONE_DAY: i64 = 86_400;
/// Offsets are looked up in spans of at most this many days. A longer span may have any.
const LONGEST_SPAN: i64 = 4;

#[derive(Clone)]
pub(super) enum Zone {
    /// So many seconds ahead of UTC.
    Fixed(i64),
    Named(Foreign),
}

impl Zone {
    /// A type that names none counts as UTC. `None` if its zone is not known.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let DataType::Timestamp(_, Some(name)) = data_type else { return Some(Zone::Fixed(0)) };
        let offsets = Offsets(name.parse().ok()?);
        if name.starts_with(['+', '-']) || matches!(&**name, "UTC" | "Etc/UTC") {
            return offsets.at(0).map(|seconds| Zone::Fixed(seconds.into()));
        }
        Some(Zone::Named(Foreign::new(Arc::new(offsets))))
    }

    /// What the zone's clocks read at an instant.
    pub fn local<'a>(&self, instant: Time<'a>) -> Time<'a> {
        let instant = instant.in_calendar();
        let offset = match self {
            Zone::Fixed(0) => return instant,
            Zone::Fixed(seconds) => instant.count.constant(*seconds),
            Zone::Named(offsets) => instant.whole(SECOND).real().apply(offsets.clone()).cast(Type::I64),
        };
        instant.map(|count| count + offset * (SECOND / instant.tick))
    }

    /// The instant at which the clocks read `local`. Near a change of offset there may be two, or none.
    pub fn instant<'a>(&self, local: Time<'a>) -> Time<'a> {
        let ticks = SECOND / local.tick;
        local.map(|count| match self {
            Zone::Fixed(0) => count,
            Zone::Fixed(seconds) => count - seconds * ticks,
            Zone::Named(offsets) => {
                let seconds = local.whole(SECOND).real();
                let offset =
                    (seconds - ONE_DAY).with(Choice::Between, seconds + ONE_DAY).apply(offsets.clone());
                // An interval surely equals itself only if it is one number.
                offset.equals(offset).with(Doubt::Fallible, count - offset.cast(Type::I64) * ticks)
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
