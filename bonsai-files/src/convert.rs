//! Gives the cells of a CSV file the types that a scan wants.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, RecordBatch, RecordBatchOptions, StringArray, StringBuilder,
    new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field};

use crate::cells::{Number, is_plain_fraction, plain_whole, read_number};
use crate::chunk::{Cells, Chunk};
use crate::fault::{Attempt, Fault};
use crate::request::Request;

/// Turns one file's chunks into a scan's batches.
pub(crate) struct Converter {
    request: Request,
    /// The file's column for each that is wanted.
    places: Vec<Option<usize>>,
    decimal_separators: Vec<char>,
}

impl Converter {
    pub fn new(request: Request, places: Vec<Option<usize>>, decimal_separators: Vec<char>) -> Self {
        Self { request, places, decimal_separators }
    }

    /// For each of `width` columns, whether it is read.
    pub fn wanted(&self, width: usize) -> Vec<bool> {
        (0..width).map(|column| self.places.contains(&Some(column))).collect()
    }

    pub fn batches(&self, chunk: &Chunk) -> Attempt<Vec<RecordBatch>> {
        let Request { schema, batch_size, .. } = &self.request;
        let column = |(field, place): (&Arc<Field>, &Option<usize>)| {
            if field.data_type().is_binary() {
                return Err(Fault::new(format!("column {} is binary, which CSV cannot hold", field.name())));
            }
            match place.and_then(|place| Some((place, chunk.columns.get(place)?.as_ref()?))) {
                Some((place, cells)) => self.column(cells, field, self.decimal_separators[place]),
                None => Ok(new_null_array(field.data_type(), chunk.rows)),
            }
        };
        let columns = schema.fields().iter().zip(&self.places).map(column).collect::<Attempt<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(chunk.rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?;
        let slice = |start: usize| batch.slice(start, (chunk.rows - start).min(*batch_size));
        Ok((0..chunk.rows).step_by(*batch_size).map(slice).collect())
    }

    fn column(&self, cells: &Cells, field: &Field, separator: char) -> Attempt<ArrayRef> {
        let wanted = field.data_type();
        let texts = match cells {
            Cells::Whole(numbers) if matches!(wanted, DataType::Int64 | DataType::Float64) => {
                return Ok(cast(numbers, wanted)?);
            }
            Cells::Whole(numbers) => cast(numbers, &DataType::Utf8)?.as_string().clone(),
            Cells::Text(texts) => texts.clone(),
        };
        if *wanted == DataType::Float64
            && separator == '.'
            && let Some(numbers) = plain_floats(&texts)
        {
            return Ok(Arc::new(numbers));
        }
        let texts = if wanted.is_string() { texts } else { self.plain_forms(&texts, field, separator)? };
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        cast_with_options(&texts, wanted, &strict)
            .map_err(|error| Fault::new(format!("column {}: {error}", field.name())))
    }

    /// The cells as Arrow reads them.
    fn plain_forms(&self, texts: &StringArray, field: &Field, separator: char) -> Attempt<StringArray> {
        let (wanted, mut plain, mut number) = (field.data_type(), StringBuilder::new(), String::new());
        for cell in texts.iter().map(|value| value.unwrap_or_default().trim()) {
            number.clear();
            let form =
                wanted.is_numeric().then(|| read_number(cell, separator, &mut |piece| number += piece));
            plain.append_option(match form.flatten() {
                Some(Number::Long) if wanted.is_floating() && self.request.positions.is_none() => {
                    let name = field.name();
                    return Err(Fault::new(format!(
                        "column {name} has fractions in another file, and {cell} would be rounded"
                    )));
                }
                Some(_) => Some(number.as_str()),
                None => Some(cell).filter(|cell| !cell.is_empty()),
            });
        }
        Ok(plain.finish())
    }
}

/// `None` unless all are written in the commonest way.
fn plain_floats(texts: &StringArray) -> Option<Float64Array> {
    let number = |cell: Option<&str>| match cell {
        Some(cell) if is_plain_fraction(cell) => cell.parse().ok(),
        Some(cell) => plain_whole(cell).map(|whole| whole as f64),
        None => Some(0.0),
    };
    let numbers: Vec<f64> = texts.iter().map(number).collect::<Option<_>>()?;
    Some(Float64Array::new(numbers.into(), texts.nulls().cloned()))
}
