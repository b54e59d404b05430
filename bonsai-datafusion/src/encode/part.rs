//! The numbers that a tree holds for a value that is not one.

use std::fmt;
use std::sync::Arc;

use bonsai_planner::internal::PLANE_FIELDS;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, Int64Array, UInt64Array};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::{Result, internal_err};

use super::{VectorPart, held_type, signatures, sphere};
use crate::eval::{as_strings, decoded, element_type, plain_type};
use crate::functions::space::SolidKind;

/// Trees prune little in more dimensions than this.
pub(crate) const LONGEST_LIST: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Part {
    /// Of a fixed-size list, counted from 0. It is NULL if the list is.
    Element(usize),
    Months,
    Days,
    Nanoseconds,
    /// Of a string: bytes that sort just after all strings that start with it.
    AfterPrefix,
    /// Of a string: how many characters it has, and a signature of those.
    Length,
    Letters,
    /// Of a LIKE pattern: the signature of the letters that it asks for.
    PatternLetters,
    /// Of a string: its handle. This is not computed as an expression, and nor is a vector's part.
    TextHandle,
    Vector(VectorPart),
    /// Of a list: a signature of its elements.
    Members,
    /// Of any value: the signature of a list of it alone.
    Member,
    /// Of a latitude and a longitude in radians: one of the unit vector's three coordinates.
    Axis(usize),
    /// Of the same: 1 more than their sizes, which scales their rounding errors.
    Reach,
    /// The same, but 0 where both are in their usual ranges.
    ReachIfUnusual,
    /// Of a geometry: one of the planner's `PLANE_FIELDS`. Those are computed together, and not as expressions.
    Plane(usize),
    /// The one field that stands for a 3D shape. It is not computed as an expression either.
    Space(SolidKind),
}

impl Part {
    pub const OF_INTERVAL: [Part; 3] = [Part::Months, Part::Days, Part::Nanoseconds];

    /// The parts that a tree holds in place of a value, if it holds any.
    pub fn all_of(data_type: &DataType) -> Option<Vec<Part>> {
        match plain_type(data_type) {
            DataType::Interval(_) => Some(Part::OF_INTERVAL.to_vec()),
            DataType::FixedSizeList(item, len) if (1..=LONGEST_LIST).contains(&(*len as usize)) => {
                held_type(item.data_type()).map(|_| (0..*len as usize).map(Part::Element).collect())
            }
            _ => None,
        }
    }

    /// What an index keeps of a key of this type, beside what it sorts by.
    pub fn sketches(data_type: &DataType) -> Vec<Part> {
        let vector =
            VectorPart::of_gap().chain(VectorPart::of_angle()).chain([VectorPart::Norm]).map(Part::Vector);
        match element_type(data_type) {
            // A short vector's own elements bound its distances.
            Some(element) if element.is_floating() && Self::all_of(data_type).is_some() => vector
                .filter(|part| !matches!(part, Part::Vector(VectorPart::Coordinate(_))))
                .chain([Part::Members])
                .collect(),
            Some(element) if element.is_floating() => vector.chain([Part::Members]).collect(),
            Some(element) if held_type(element).is_some() => vec![Part::Members],
            None if plain_type(data_type).is_string() => vec![Part::Length, Part::Letters, Part::TextHandle],
            _ => Vec::new(),
        }
    }

    pub(super) fn data_type(self, whole: &DataType) -> Result<DataType> {
        Ok(match (self, plain_type(whole)) {
            (Part::Element(_), DataType::FixedSizeList(item, _)) => item.data_type().clone(),
            (Part::Element(_), other) => return internal_err!("{other} has no elements"),
            (Part::Months | Part::Days | Part::Nanoseconds, _) => DataType::Int64,
            (Part::AfterPrefix, _) => DataType::BinaryView,
            (Part::Length, _) => DataType::Int32,
            (Part::Letters | Part::PatternLetters | Part::Members | Part::Member, _) => DataType::UInt64,
            (Part::Vector(part), _) => part.data_type(),
            (Part::Space(_) | Part::Reach | Part::ReachIfUnusual, _) => DataType::Float32,
            (Part::Plane(index), _) if !PLANE_FIELDS[index].is_float() => DataType::UInt32,
            (Part::TextHandle, _) => DataType::UInt32,
            (Part::Plane(_) | Part::Axis(_), _) => DataType::Float64,
        })
    }

    pub(super) fn extract(self, wholes: &[ArrayRef]) -> Result<ArrayRef> {
        let whole = decoded(&wholes[0])?;
        Ok(match self {
            Part::Element(index) => {
                let lists = whole.as_fixed_size_list();
                let places = (0..lists.len()).map(|row| (row * lists.value_length() as usize + index) as u64);
                take(lists.values(), &UInt64Array::new(places.collect(), lists.nulls().cloned()), None)?
            }
            Part::Plane(_) | Part::Space(_) | Part::TextHandle | Part::Vector(_) => {
                return internal_err!("the part {self:?} was computed alone");
            }
            Part::Length => signatures::lengths(&as_strings(&whole)?),
            Part::Letters => signatures::of_texts(&as_strings(&whole)?),
            Part::PatternLetters => signatures::of_patterns(&as_strings(&whole)?),
            Part::Members => signatures::of_lists(&whole)?,
            Part::Member => signatures::of_values(&whole)?,
            Part::Axis(axis) => sphere::coordinates(&whole, &wholes[1], axis),
            Part::Reach | Part::ReachIfUnusual => {
                sphere::reaches(&whole, &wholes[1], self == Part::ReachIfUnusual)
            }
            Part::AfterPrefix => {
                let bytes = cast(&whole, &DataType::BinaryView)?;
                let afters = bytes.as_binary_view().iter().map(|text| text.map(after_prefix));
                Arc::new(afters.collect::<BinaryViewArray>())
            }
            Part::Months | Part::Days | Part::Nanoseconds => {
                let intervals = cast(&whole, &DataType::Interval(IntervalUnit::MonthDayNano))?;
                let parts: Int64Array =
                    intervals.as_primitive::<IntervalMonthDayNanoType>().unary(|interval| match self {
                        Part::Months => interval.months.into(),
                        Part::Days => interval.days.into(),
                        _ => interval.nanoseconds,
                    });
                Arc::new(parts)
            }
        })
    }
}

/// No UTF-8 text has the byte 0xFF.
fn after_prefix(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[0xFF]].concat()
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Part::Element(index) => write!(f, "[{}]", index + 1),
            Part::Plane(index) => f.write_str([".xmin", ".ymin", ".xmax", ".ymax", ""][*index]),
            Part::Space(_) => Ok(()),
            Part::AfterPrefix => f.write_str(".after_prefix"),
            Part::PatternLetters => f.write_str(".letters"),
            Part::TextHandle => f.write_str(".text"),
            Part::Vector(part) => part.fmt(f),
            Part::Axis(axis) => f.write_str([".x", ".y", ".z"][*axis]),
            Part::ReachIfUnusual => f.write_str(".reach"),
            _ => write!(f, ".{}", format!("{self:?}").to_lowercase()),
        }
    }
}
