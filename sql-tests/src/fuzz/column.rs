//! Column types, and values for them. A value is text, which SQL casts to the column's type.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNanoType, TimeUnit};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::shapes::Shapes;

/// Types that DataFusion coerces to one another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Int,
    Float,
    Decimal,
    Bool,
    Text,
    Binary,
    Timestamp,
    Date,
    Time,
    Duration,
    Interval,
    Vector,
    /// A vector with more numbers than a tree bounds.
    Embedding,
    /// A few small numbers, or their text.
    List,
    /// Geometry.
    Plane,
    /// A 3D shape.
    Space,
}

pub fn pick<T: Clone>(rng: &mut StdRng, items: &[T]) -> T {
    items.choose(rng).expect("there is a choice").clone()
}

impl Class {
    pub fn is_shape(self) -> bool {
        matches!(self, Class::Plane | Class::Space)
    }

    /// Whether its values are only given to functions, and never compared or chosen among.
    pub fn is_compound(self) -> bool {
        matches!(self, Class::Vector | Class::Embedding | Class::List) || self.is_shape()
    }

    pub fn any_type(self, rng: &mut StdRng) -> DataType {
        let names: &[&str] = match self {
            Class::Int => &[
                "Int8",
                "Int16",
                "Int32",
                "Int32",
                "Int64",
                "Int64",
                "UInt8",
                "UInt16",
                "UInt32",
                "UInt64",
                "Dictionary(Int32, Int32)",
            ],
            Class::Float => &[
                "Float64",
                "Float64",
                "Float64",
                "Float64",
                "Float32",
                "Float32",
                "Float32",
                "Dictionary(Int32, Float64)",
            ],
            Class::Decimal => &[
                "Decimal128(10, 2)",
                "Decimal128(12, 4)",
                "Decimal128(38, 18)",
                "Decimal128(20, 0)",
                "Decimal32(7, 3)",
                "Decimal64(17, 1)",
                "Decimal256(50, 20)",
            ],
            Class::Bool => &["Boolean"],
            Class::Text => &["Utf8", "Utf8View", "LargeUtf8", "Dictionary(Int32, Utf8)"],
            Class::Binary => &["Binary", "BinaryView", "LargeBinary"],
            Class::Date => &["Date32", "Date32", "Date64"],
            Class::Time => &["Time32(s)", "Time32(ms)", "Time64(µs)", "Time64(ns)"],
            Class::Duration => &["Duration(s)", "Duration(ms)", "Duration(ns)"],
            Class::Interval => &["Interval(MonthDayNano)"],
            Class::Vector => &["FixedSizeList(2 x Float32)", "FixedSizeList(2 x Float64)", "List(Float64)"],
            Class::Embedding => &[
                "FixedSizeList(19 x Float32)",
                "FixedSizeList(19 x Float64)",
                "List(Float32)",
                "LargeList(Float64)",
            ],
            Class::List => &["List(Int32)", "List(Int64)", "LargeList(Int32)", "List(Utf8)", "List(Float64)"],
            // A shape has the type that its constructor gives it.
            Class::Plane | Class::Space => &["Null"],
            Class::Timestamp => {
                let zones = [
                    "UTC",
                    "+05:30",
                    "America/New_York",
                    "Australia/Lord_Howe",
                    "Pacific/Apia",
                    "America/Sao_Paulo",
                ];
                let units =
                    [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
                return DataType::Timestamp(
                    pick(rng, &units),
                    rng.random_bool(0.6).then(|| pick(rng, &zones).into()),
                );
            }
        };
        pick(rng, names).parse().expect("the name is a type's")
    }
}

/// Seconds since 1970: changes of offset in those zones, ends of months and years, and early times.
const EVENTFUL: [i64; 11] = [
    1615705200,
    1636264800,
    1617462000,
    1325239200,
    1541300400,
    1706659200,
    1709164800,
    1609459200,
    1735516800,
    0,
    -2717650800,
];
const ODD_FLOATS: [&str; 18] = [
    "NaN",
    "inf",
    "0",
    "1",
    "0.5",
    "2.5",
    "0.49999999999999994",
    "1.5707963267948966",
    "3.141592653589793",
    "1e-310",
    "1e-40",
    "90",
    "16777217",
    "2147483648",
    "9223372036854775808",
    "1e17",
    "3e38",
    "1e200",
];
const WORDS: [&str; 22] = [
    "ba",
    "abd",
    " a",
    "_b",
    "%",
    "1",
    // These match `k` and `s` where case is ignored.
    "\u{212A}",
    "ſ",
    "",
    "a",
    "ab",
    "ab%",
    "ab_",
    "abc",
    "a\\b",
    "b",
    "B",
    "é",
    "éa",
    "\u{10FFFF}",
    "kkkkkkkkkkkkk",
    "kkkkkkkkkkkkka",
];

/// Draws values of one type.
#[derive(Debug, Clone)]
pub struct Source {
    pub class: Class,
    data_type: DataType,
    shapes: Option<Shapes>,
    /// Everyday values lie within `spread` steps of `centre`.
    centre: i64,
    spread: i64,
    /// The shares of values that are NULL, and awkward.
    nulls: f64,
    odd: f64,
}

impl Source {
    pub fn new(class: Class, rng: &mut StdRng) -> Self {
        let spread = pick(rng, &[3, 12, 40]);
        let centre = match class {
            Class::Timestamp | Class::Date => pick(rng, &EVENTFUL),
            _ => pick(rng, &[0, 0, spread, spread + 1]),
        };
        let spread = if matches!(class, Class::Timestamp | Class::Date) {
            pick(rng, &[10, 200, 6000, 100_000])
        } else {
            spread
        };
        let (nulls, odd) = (pick(rng, &[0.0, 0.0, 0.1, 0.4]), pick(rng, &[0.0, 0.0, 0.05, 0.3]));
        let shapes = match class {
            Class::Plane => Some(Shapes::in_plane(rng)),
            Class::Space => Some(Shapes::in_space(rng)),
            _ => None,
        };
        Self { class, data_type: class.any_type(rng), shapes, centre, spread, nulls, odd }
    }

    pub fn can_be_indexed(&self) -> bool {
        self.shapes.is_none_or(Shapes::can_be_indexed)
    }

    /// SQL that makes one of its values of the text or NULL which `sql` gives.
    pub fn cast(&self, sql: &str) -> String {
        let text = format!("CAST({sql} AS VARCHAR)");
        if self.class == Class::List {
            return format!(
                "arrow_cast(array_pop_front(string_to_array({text}, ',', 'N')), '{}')",
                self.data_type
            );
        }
        self.shapes.map_or_else(|| from_text(&text, &self.data_type), |shapes| shapes.made_of(&text))
    }

    /// SQL for a text or NULL that [`Source::cast`] takes.
    pub fn draw(&self, rng: &mut StdRng) -> String {
        if rng.random_bool(self.nulls) { "NULL".to_owned() } else { quoted(&self.value(rng)) }
    }

    fn value(&self, rng: &mut StdRng) -> String {
        let (step, is_odd) = (rng.random_range(-self.spread..=self.spread), rng.random_bool(self.odd));
        if let Some(shapes) = self.shapes {
            return shapes.value(self.spread, is_odd, rng);
        }
        let (near, sign) = (self.centre + step, pick(rng, &["", "-"]));
        let per_second = match &self.data_type {
            DataType::Timestamp(unit, _)
            | DataType::Time32(unit)
            | DataType::Time64(unit)
            | DataType::Duration(unit) => 1000_i64.pow(*unit as u32),
            _ => 1000,
        };
        let fraction = pick(rng, &[0, 0, 1, per_second / 2, per_second - 1]) % per_second;
        match self.class {
            Class::Int => self.integer(near, is_odd, rng).to_string(),
            Class::Float if is_odd => format!("{sign}{}", pick(rng, &ODD_FLOATS)),
            Class::Float => (near as f64 / pick(rng, &[1.0, 4.0, 10.0, self.spread as f64])).to_string(),
            Class::Decimal if is_odd => format!("{sign}{}", self.long_decimal(rng)),
            Class::Decimal => (near as f64 / 8.0).to_string(),
            Class::Bool => (step > 0).to_string(),
            Class::Text | Class::Binary if is_odd => format!("{}{}", pick(rng, &WORDS), pick(rng, &WORDS)),
            Class::Text | Class::Binary => pick(rng, &WORDS).to_owned(),
            Class::Vector => {
                [(); 2].map(|()| Self { class: Class::Float, ..self.clone() }.value(rng)).join(",")
            }
            Class::Embedding => {
                let free = [(); 3].map(|()| Self { class: Class::Float, ..self.clone() }.value(rng));
                let number =
                    |at: usize| if at % 8 < 2 { free[(at / 8 + at % 8 * 2) % 3].as_str() } else { "0" };
                Vec::from_iter((0..19).map(number)).join(",")
            }
            Class::List => {
                let len = pick(rng, &[0, 1, 1, 2, 3, if is_odd { 70 } else { 4 }]);
                let element = |_| match rng.random_bool(self.odd) {
                    true => ",N".to_owned(),
                    false => format!(",{}", self.centre + rng.random_range(-self.spread..=self.spread)),
                };
                // No text splits into nothing, so each has a first piece to drop.
                format!("0{}", String::from_iter((0..len).map(element)))
            }
            Class::Interval => {
                let [months, days] =
                    [(); 2].map(|()| if rng.random() { 0 } else { rng.random_range(-40..40) });
                format!(
                    "{} months {days} days {} nanoseconds",
                    months / 3,
                    step * pick(rng, &[0, 1, 499_999_999, 3_600_000_000_000])
                )
            }
            Class::Time => ((near * 1801).rem_euclid(86_400) * per_second + fraction).to_string(),
            Class::Date if self.data_type == DataType::Date32 && is_odd => {
                format!("{sign}{}", pick(rng, &[1, 106_752, 2_932_896, i32::MAX]))
            }
            Class::Date if self.data_type == DataType::Date32 => {
                (self.centre / 86_400 + step / 50).to_string()
            }
            Class::Date if !is_odd => ((self.centre / 86_400 + step / 50) * 86_400_000).to_string(),
            _ if is_odd => format!(
                "{sign}{}",
                pick(rng, &[1, 999, 86_399_999, 253_402_300_799, 1 << 53, i64::MAX / 2, i64::MAX])
            ),
            _ => {
                ((self.centre + step * 900 + pick(rng, &[0, 0, -1, 59])) * per_second + fraction).to_string()
            }
        }
    }

    fn integer(&self, near: i64, is_odd: bool, rng: &mut StdRng) -> i128 {
        let bits = 8 * self.data_type.primitive_width().unwrap_or(4) as u32;
        let (lo, hi): (i128, i128) = match self.data_type.is_unsigned_integer() {
            true => (0, (1 << bits) - 1),
            false => (-1 << (bits - 1), (1 << (bits - 1)) - 1),
        };
        let odd =
            [lo, lo + 1, hi, hi - 1, hi / 2 + 1, hi.isqrt() + 1, 127, 128, -129, 16_777_217, (1 << 53) + 1];
        if is_odd { pick(rng, &odd) } else { near.into() }.clamp(lo, hi)
    }

    fn long_decimal(&self, rng: &mut StdRng) -> String {
        let (DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | DataType::Decimal128(precision, scale)
        | DataType::Decimal256(precision, scale)) = self.data_type
        else {
            unreachable!("the class is Decimal")
        };
        let whole = rng.random_range(1..=usize::from(precision) - scale as usize);
        let (filler, last) = (pick(rng, &["9", "0", "5", "4"]), rng.random_range(0..10));
        let digits = format!("{}{}{last}", pick(rng, &["1", "9"]), filler.repeat(whole + scale as usize));
        let digits = &digits[digits.len() - whole - scale as usize..];
        format!("{}.{}0", &digits[..whole], &digits[whole..])
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The integer type that a date or time is cast from.
fn count_type(data_type: &DataType) -> Option<DataType> {
    let is_count = data_type.is_temporal() && !matches!(data_type, DataType::Interval(_));
    is_count.then(|| if data_type.primitive_width() == Some(4) { DataType::Int32 } else { DataType::Int64 })
}

/// SQL that casts the text which `sql` gives.
fn from_text(sql: &str, data_type: &DataType) -> String {
    let source = match (data_type, count_type(data_type)) {
        (DataType::FixedSizeList(..) | DataType::List(_) | DataType::LargeList(_), _) => {
            format!("string_to_array({sql}, ',')")
        }
        (DataType::Dictionary(_, values), _) => from_text(sql, values),
        (_, Some(count)) => from_text(sql, &count),
        _ => sql.to_owned(),
    };
    format!("arrow_cast({source}, '{data_type}')")
}

/// SQL for an array's first value, in its own type.
pub fn literal(array: &ArrayRef) -> Option<String> {
    let data_type = array.data_type();
    let text = match data_type {
        _ if array.logical_null_count() > 0 => return None,
        DataType::Dictionary(_, values) => return literal(&cast(array, values).ok()?),
        DataType::Interval(_) => {
            let value = array.as_primitive_opt::<IntervalMonthDayNanoType>()?.value(0);
            format!("{} months {} days {} nanoseconds", value.months, value.days, value.nanoseconds)
        }
        _ if data_type.is_floating() => {
            let number = cast(array, &DataType::Float64).ok()?.as_primitive::<Float64Type>().value(0);
            format!("{}{:?}", if number.is_sign_negative() { "-" } else { "" }, number.abs())
        }
        _ => {
            let plain = cast(array, &count_type(data_type).unwrap_or(data_type.clone())).ok()?;
            cast(&plain, &DataType::Utf8).ok()?.as_string::<i32>().iter().next()??.to_owned()
        }
    };
    Some(from_text(&quoted(&text), data_type))
}
