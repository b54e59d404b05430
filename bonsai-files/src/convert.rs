//! Gives a file's text the types that a scan wants.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, RecordBatch, RecordBatchOptions, StringArray, StringBuilder,
    new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field};

use crate::cells::{Number, is_null_word, is_plain_fraction, plain_whole, read_number};
use crate::chunk::{Cells, Chunk};
use crate::columns::Finding;
use crate::fault::{Attempt, Fault};
use crate::merge::{ambiguity, customary_order};
use crate::moments::{Formats, Moment, Order};
use crate::request::Request;
use crate::survey::Survey;
use crate::written::Written;

/// Turns one file's text into a scan's columns.
pub(crate) struct Converter {
    pub request: Request,
    pub survey: Arc<Survey>,
    formats: Formats,
    /// The file's column for each that is wanted.
    places: Vec<Option<usize>>,
}

impl Converter {
    pub fn new(request: Request, survey: Arc<Survey>, formats: Formats, places: Vec<Option<usize>>) -> Self {
        Self { request, survey, formats, places }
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
                Some((place, cells)) => self.column(cells, field, &self.survey.findings[place]),
                None => Ok(new_null_array(field.data_type(), chunk.rows)),
            }
        };
        let columns = schema.fields().iter().zip(&self.places).map(column).collect::<Attempt<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(chunk.rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?;
        let slice = |start: usize| batch.slice(start, (chunk.rows - start).min(*batch_size));
        Ok((0..chunk.rows).step_by(*batch_size).map(slice).collect())
    }

    pub fn column(&self, cells: &Cells, field: &Field, finding: &Finding) -> Attempt<ArrayRef> {
        let wanted = field.data_type();
        let texts = match cells {
            Cells::Whole(numbers) if matches!(wanted, DataType::Int64 | DataType::Float64) => {
                return Ok(cast(numbers, wanted)?);
            }
            Cells::Whole(numbers) => cast(numbers, &DataType::Utf8)?.as_string().clone(),
            Cells::Text(texts) => texts.clone(),
        };
        if *wanted == DataType::Float64
            && finding.decimal_separator == '.'
            && let Some(numbers) = plain_floats(&texts)
        {
            return Ok(Arc::new(numbers));
        }
        let texts = if wanted.is_string() { texts } else { self.plain_forms(&texts, field, finding)? };
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        cast_with_options(&texts, wanted, &strict)
            .map_err(|error| Fault::new(format!("column {}: {error}", field.name())))
    }

    /// The table's, unless this file's dates cannot be in it.
    fn order(&self, field: &Field, finding: &Finding) -> Attempt<Option<Order>> {
        let Some(dates) = &finding.dates else { return Ok(self.formats.order()) };
        let tables =
            Written::of(field).and_then(|written| written.order).filter(|&order| dates.allows(order));
        let custom = || self.formats.order().or_else(|| customary_order(self.survey.findings.iter()));
        let order = tables.or_else(|| dates.order(custom()));
        order.map(Some).ok_or_else(|| ambiguity(dates, &format!("in column {},", field.name())))
    }

    /// The cells as Arrow reads them.
    fn plain_forms(&self, texts: &StringArray, field: &Field, finding: &Finding) -> Attempt<StringArray> {
        let (wanted, mut plain, mut scratch) = (field.data_type(), StringBuilder::new(), String::new());
        let is_iso = Written::of(field).is_none()
            && finding.plain.is_temporal()
            && self.formats.all().next().is_none();
        let order = (wanted.is_temporal() && !is_iso).then(|| self.order(field, finding)).transpose()?;
        let takes_words = wanted.is_primitive() || *wanted == DataType::Boolean;
        for cell in texts.iter().map(|value| value.unwrap_or_default().trim()) {
            scratch.clear();
            let write = &mut |piece: &str| scratch += piece;
            match wanted.is_numeric().then(|| read_number(cell, finding.decimal_separator, write)).flatten() {
                Some(Number::Long) if wanted.is_floating() && !self.request.has_given_types => {
                    let name = field.name();
                    return Err(Fault::new(format!(
                        "column {name} has fractions in another file, and {cell} would be rounded"
                    )));
                }
                Some(_) => plain.append_value(&scratch),
                None if cell.is_empty() || takes_words && is_null_word(cell) => plain.append_null(),
                None => {
                    let iso = order
                        .and_then(|order| Moment::parse(cell, &self.formats, &mut scratch)?.in_iso(order));
                    plain.append_value(iso.as_deref().unwrap_or(cell));
                }
            }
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
