//! A layer's attributes. A column gets the type that its file declares if all its values fit, and otherwise one that they do.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryViewArray, Float64Array, Int64Array, RecordBatch, RecordBatchOptions, StringViewArray,
    new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};

use super::Reading;

pub(super) const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

#[derive(Clone, PartialEq)]
pub(super) enum Cell {
    Null,
    Integer(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
}

impl Cell {
    fn integer(&self) -> Option<i64> {
        if let Cell::Integer(number) = self { Some(*number) } else { None }
    }

    fn float(&self) -> Option<f64> {
        match *self {
            Cell::Integer(number) if number.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS => {
                Some(number as f64)
            }
            Cell::Float(number) => Some(number),
            _ => None,
        }
    }

    fn text(&self) -> Option<String> {
        match self {
            Cell::Integer(number) => Some(number.to_string()),
            Cell::Float(number) => Some(number.to_string()),
            Cell::Text(text) => Some(text.clone()),
            Cell::Null | Cell::Bytes(_) => None,
        }
    }

    fn bytes(&self) -> Option<Vec<u8>> {
        if let Cell::Bytes(bytes) = self { Some(bytes.clone()) } else { self.text().map(String::into_bytes) }
    }
}

pub(super) struct Column {
    pub name: String,
    /// `Null` if the file says nothing.
    pub declared: DataType,
    pub cells: Vec<Cell>,
}

impl Column {
    pub fn new(name: &str, declared: DataType) -> Self {
        Self { name: name.to_owned(), declared, cells: Vec::new() }
    }

    fn array(&self) -> ArrayRef {
        let (cells, present) = (self.cells.iter(), self.cells.iter().filter(|cell| **cell != Cell::Null));
        let natural: ArrayRef = if present.clone().next().is_none() {
            let data_type = if self.declared.is_null() { &DataType::Utf8View } else { &self.declared };
            return new_null_array(data_type, cells.len());
        } else if present.clone().all(|cell| cell.integer().is_some()) {
            Arc::new(cells.map(Cell::integer).collect::<Int64Array>())
        } else if present.clone().all(|cell| cell.float().is_some()) {
            Arc::new(cells.map(Cell::float).collect::<Float64Array>())
        } else if present.clone().all(|cell| !matches!(cell, Cell::Bytes(_))) {
            Arc::new(cells.map(Cell::text).collect::<StringViewArray>())
        } else {
            Arc::new(cells.map(Cell::bytes).collect::<BinaryViewArray>())
        };
        let texts =
            || present.clone().map(|cell| if let Cell::Text(text) = cell { text.as_str() } else { "" });
        let has_zone = |text: &str| text.get(10..).is_some_and(|time| time.contains(['Z', '+', '-']));
        let wanted = match (natural.data_type(), &self.declared) {
            (DataType::Int64, DataType::Boolean)
                if present.clone().all(|cell| matches!(cell, Cell::Integer(0 | 1))) =>
            {
                DataType::Boolean
            }
            (DataType::Int64, DataType::Float64) if present.clone().all(|cell| cell.float().is_some()) => {
                DataType::Float64
            }
            (DataType::Int64 | DataType::Utf8View, DataType::UInt64) => DataType::UInt64,
            (DataType::Int64, declared) if declared.is_integer() => declared.clone(),
            (DataType::Float64, DataType::Float32) => DataType::Float32,
            (DataType::Utf8View, declared)
                if declared.is_temporal() && texts().all(|text| text.len() == 10) =>
            {
                DataType::Date32
            }
            (DataType::Utf8View, DataType::Timestamp(unit, _)) if texts().all(has_zone) => {
                DataType::Timestamp(*unit, Some("+00:00".into()))
            }
            (DataType::Utf8View, DataType::Timestamp(..)) if !texts().any(has_zone) => self.declared.clone(),
            _ => return natural,
        };
        cast_with_options(&natural, &wanted, &CastOptions { safe: false, ..CastOptions::default() })
            .unwrap_or(natural)
    }
}

/// The geometry comes last, and keeps its name. Any other name that is taken gets underscores.
pub(super) fn batch_of(
    columns: Vec<Column>,
    geometry: Option<(Field, BinaryViewArray)>,
    rows: usize,
) -> Reading<RecordBatch> {
    let mut taken = HashSet::<String>::from_iter(geometry.iter().map(|(field, _)| field.name().clone()));
    let (mut fields, mut arrays) = (Vec::new(), Vec::new());
    for mut column in columns {
        while !taken.insert(column.name.clone()) {
            column.name.push('_');
        }
        let array = column.array();
        fields.push(Field::new(column.name, array.data_type().clone(), true));
        arrays.push(array);
    }
    if let Some((field, shapes)) = geometry {
        fields.push(field);
        arrays.push(Arc::new(shapes));
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
}
