//! `date_diff(part, start, end)`: how many of a part's boundaries lie between two dates, times or timestamps.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::functions::datetime::expr_fn::{date_part, date_trunc};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl, Signature, cast, lit,
};

use crate::functions::SIGNATURE;

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400 * SECOND;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct DateDiff(pub &'static str);

enum Period {
    Years(i64),
    IsoYear,
    Months(i64),
    /// Seven days, from wherever the start is.
    Week,
    Day,
    /// Its name, and its length in nanoseconds.
    Clock(&'static str, i64),
}

fn period(part: &str) -> Option<Period> {
    Some(match part.to_lowercase().as_str() {
        "millennium" | "millennia" | "millenniums" | "mil" => Period::Years(1000),
        "century" | "centuries" | "cent" => Period::Years(100),
        "decade" | "decades" | "dec" => Period::Years(10),
        "year" | "years" | "yr" | "yrs" | "y" => Period::Years(1),
        "isoyear" => Period::IsoYear,
        "quarter" | "quarters" => Period::Months(3),
        "month" | "months" | "mon" | "mons" => Period::Months(1),
        "week" | "weeks" | "w" => Period::Week,
        "day" | "days" | "d" => Period::Day,
        "hour" | "hours" | "hr" | "hrs" | "h" => Period::Clock("hour", 3600 * SECOND),
        "minute" | "minutes" | "min" | "mins" | "m" => Period::Clock("minute", 60 * SECOND),
        "second" | "seconds" | "sec" | "secs" | "s" => Period::Clock("second", SECOND),
        "millisecond" | "milliseconds" | "msec" | "ms" => Period::Clock("millisecond", SECOND / 1000),
        "microsecond" | "microseconds" | "usec" | "us" => Period::Clock("microsecond", 1000),
        _ => return None,
    })
}

fn nanoseconds(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => SECOND / 1000,
        TimeUnit::Microsecond => 1000,
        TimeUnit::Nanosecond => 1,
    }
}

impl Period {
    /// The number of the period that a time is in. Days and longer periods follow its zone.
    fn number_of(&self, time: Expr, data_type: &DataType) -> Result<Expr> {
        let whole = |number| cast(number, DataType::Int64);
        let part = |name: &str| whole(date_part(lit(name), time.clone()));
        let day = || whole(cast(time.clone(), DataType::Date32));
        Ok(match (self, data_type) {
            (&Period::Clock(_, length), DataType::Time64(unit)) => {
                whole(time) / lit(length / nanoseconds(*unit))
            }
            (_, DataType::Time64(_)) => return plan_err!("date_diff of times takes hours or a shorter part"),
            (&Period::Clock(name, length), &DataType::Timestamp(unit, _)) if length > nanoseconds(unit) => {
                let instant = cast(whole(time), DataType::Timestamp(unit, None));
                whole(date_trunc(lit(name), instant)) / lit(length / nanoseconds(unit))
            }
            (&Period::Clock(_, length), &DataType::Timestamp(unit, _)) => {
                whole(time) * lit(nanoseconds(unit) / length)
            }
            (&Period::Clock(_, length), _) => day() * lit(DAY / length),
            (Period::Week | Period::Day, _) => day(),
            (&Period::Years(count), _) => part("year") / lit(count),
            (Period::IsoYear, _) => part("isoyear"),
            (&Period::Months(count), _) => {
                part("year") * lit(12 / count) + (part("month") - lit(1_i64)) / lit(count)
            }
        })
    }
}

impl ScalarUDFImpl for DateDiff {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        use DataType::*;
        fn time(data_type: &DataType) -> Option<DataType> {
            match data_type {
                Timestamp(..) | Date32 => Some(data_type.clone()),
                // Nanoseconds would end in 2262.
                Date64 | Utf8 | LargeUtf8 | Utf8View | Null => Some(Timestamp(TimeUnit::Microsecond, None)),
                Time32(_) | Time64(_) => Some(Time64(TimeUnit::Nanosecond)),
                Dictionary(_, values) => time(values),
                _ => None,
            }
        }
        if let [part, start, end] = types
            && (part.is_string() || part.is_null())
            && let (Some(start), Some(end)) = (time(start), time(end))
            && matches!(start, Time64(_)) == matches!(end, Time64(_))
        {
            return Ok(vec![Utf8, start, end]);
        }
        plan_err!("{} takes a part such as 'day', and two dates, two timestamps or two times", self.0)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let [Expr::Literal(part, _), start, end] = &arguments[..] else {
            return Ok(ExprSimplifyResult::Original(arguments));
        };
        let Some(part) = part.try_as_str().flatten() else {
            return Ok(ExprSimplifyResult::Simplified(lit(datafusion::common::ScalarValue::Int64(None))));
        };
        let Some(period) = period(part) else {
            return plan_err!(
                "{} has no part '{part}'; it takes those from 'microsecond' to 'millennium'",
                self.0
            );
        };
        let number = |time: &Expr| period.number_of(time.clone(), &context.get_data_type(time)?);
        let count = number(end)? - number(start)?;
        Ok(ExprSimplifyResult::Simplified(if matches!(period, Period::Week) {
            count / lit(7_i64)
        } else {
            count
        }))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        exec_err!("the part that {} counts must be a constant", self.0)
    }
}
