//! An expression for one part of a value that has several.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use bonsai_planner::internal::PLANE_FIELDS;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, Int64Array, RecordBatch, UInt64Array,
};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNanoType, IntervalUnit, Schema};
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;

use super::held_type;
use crate::Expr;
use crate::eval::{evaluate, plain_type};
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

    pub fn of(self, whole: &Expr) -> Expr {
        Arc::new(Component { whole: Arc::clone(whole), part: self })
    }

    /// Undoes [`Part::of`].
    pub fn within(expr: &Expr) -> Option<(&Expr, Part)> {
        expr.downcast_ref::<Component>().map(|component| (&component.whole, component.part))
    }

    fn extract(self, whole: &ArrayRef) -> Result<ArrayRef> {
        let whole = cast(whole, plain_type(whole.data_type()))?;
        Ok(match self {
            Part::Element(index) => {
                let lists = whole.as_fixed_size_list();
                let places = (0..lists.len()).map(|row| (row * lists.value_length() as usize + index) as u64);
                take(lists.values(), &UInt64Array::new(places.collect(), lists.nulls().cloned()), None)?
            }
            Part::Plane(_) | Part::Space(_) => return internal_err!("a shape's field was computed alone"),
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
            _ => write!(f, ".{}", format!("{self:?}").to_lowercase()),
        }
    }
}

#[derive(Debug, Eq)]
struct Component {
    whole: Expr,
    part: Part,
}

impl PartialEq for Component {
    fn eq(&self, other: &Self) -> bool {
        (&self.whole, self.part) == (&other.whole, other.part)
    }
}

impl Hash for Component {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (&self.whole, self.part).hash(state);
    }
}

impl fmt::Display for Component {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.whole, self.part)
    }
}

impl PhysicalExpr for Component {
    fn data_type(&self, schema: &Schema) -> Result<DataType> {
        match (self.part, plain_type(&self.whole.data_type(schema)?)) {
            (Part::Element(_), DataType::FixedSizeList(item, _)) => Ok(item.data_type().clone()),
            (Part::Element(_), other) => internal_err!("{other} has no elements"),
            (Part::AfterPrefix, _) => Ok(DataType::BinaryView),
            (Part::Space(_), _) => Ok(DataType::Float32),
            (Part::Plane(index), _) => {
                Ok(if PLANE_FIELDS[index].is_float() { DataType::Float64 } else { DataType::UInt32 })
            }
            _ => Ok(DataType::Int64),
        }
    }

    fn nullable(&self, _: &Schema) -> Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        self.part.extract(&evaluate(&self.whole, batch)?).map(ColumnarValue::Array)
    }

    fn children(&self) -> Vec<&Expr> {
        vec![&self.whole]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Expr>) -> Result<Expr> {
        Ok(self.part.of(&children[0]))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.whole.fmt_sql(f)?;
        write!(f, "{}", self.part)
    }
}
