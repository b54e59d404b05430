//! Surveys a JSON file, and reads it.

mod objects;
mod seen;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

use crate::chunk::Cells;
use crate::columns::Finding;
use crate::convert::Converter;
use crate::fault::{Attempt, Fault};
use crate::input::Input;
use crate::survey::{Layout, Survey};
use objects::{Objects, mended};
use seen::{Seen, is_beyond_integers};

/// What must be changed in an object before Arrow decodes it.
#[derive(Debug)]
pub(crate) struct Repairs {
    needs_mending: bool,
    /// The keys whose values are given as their own text.
    as_json: Vec<String>,
}

/// Makes `value` one from which Arrow infers a type that loses nothing. `text` holds it.
fn prepare(value: &mut Value, text: &[u8]) {
    match value {
        Value::Array(items) => {
            items.retain(|item| !item.is_null());
            items.iter_mut().for_each(|item| prepare(item, text));
        }
        Value::Object(fields) => fields.values_mut().for_each(|field| prepare(field, text)),
        Value::Number(number) if is_beyond_integers(number) => {
            let is_written_whole = text
                .split(|byte| !byte.is_ascii_digit())
                .any(|digits| digits.len() > i64::MAX.ilog10() as usize);
            if is_written_whole {
                *value = Value::String(String::new());
            }
        }
        _ => {}
    }
}

pub(crate) fn survey(input: &Input) -> Attempt<Survey> {
    let (options, mut objects, mut failure) = (&input.options, Objects::open(input, "checking")?, None);
    if options.listed.is_some() {
        while objects.parse_next()?.is_some() {}
        let repairs = Repairs { needs_mending: objects.needs_mending, as_json: Vec::new() };
        return Ok(Survey::of_columns(Vec::new(), objects.count, Layout::Json(repairs)));
    }
    let mut all = Seen::default();
    let values = std::iter::from_fn(|| {
        let mut value = objects.parse_next().map_err(|fault| failure = Some(fault)).ok()??;
        all.add(&value, objects.count, &options.formats);
        let fields = value.as_object_mut().filter(|_| all.is_mixed).into_iter().flatten();
        fields.filter(|(key, _)| all.fields[*key].is_mixed).for_each(|(_, value)| *value = Value::Null);
        prepare(&mut value, &objects.latest);
        Some(Ok(value))
    });
    let inferred = infer_json_schema_from_iterator(values);
    let (mut fields, mut findings, mut as_json) = (Vec::new(), Vec::new(), Vec::new());
    for field in failure.map_or(inferred.map_err(Fault::from), Err)?.fields() {
        let (name, seen) = (field.name(), &all.fields[field.name()]);
        let is_given_as_text = options
            .names
            .iter()
            .zip(&options.types)
            .any(|(own, (_, given))| own == name && given.is_string());
        let is_json = seen.is_mixed || is_given_as_text && field.data_type().is_nested();
        as_json.extend(is_json.then(|| name.clone()));
        let is_text = is_json || seen.has_numbers_as_text(field.data_type());
        let data_type = if is_text { DataType::Utf8 } else { field.data_type().clone() };
        seen.find(vec![name.clone()], &data_type, objects.count, &mut findings)?;
        fields.push(Field::new(name, data_type, true));
    }
    if options.names_all {
        fields = options.names.iter().map(|name| Field::new(name, DataType::Null, true)).collect();
    }
    let repairs = Repairs { needs_mending: objects.needs_mending, as_json };
    Ok(Survey::new(Schema::new(fields), findings, objects.count, Layout::Json(repairs)))
}

/// Gives the values of some keys as their own text.
fn with_json_as_text(object: &[u8], keys: &[String]) -> serde_json::Result<Vec<u8>> {
    let mut fields: BTreeMap<String, Box<RawValue>> = serde_json::from_slice(object)?;
    for (_, value) in
        fields.iter_mut().filter(|(key, value)| keys.contains(key) && value.get().starts_with(['[', '{']))
    {
        *value = to_raw_value(value.get())?;
    }
    serde_json::to_vec(&fields)
}

/// The finding of a value that the file has as text, and the scan wants as something else.
fn respelled<'a>(converter: &'a Converter, path: &[String], wanted: &Field) -> Option<&'a Finding> {
    let finding = converter.survey.findings.iter().find(|finding| finding.path == path)?;
    (finding.plain.is_string() && !wanted.data_type().is_string() && !wanted.data_type().is_nested())
        .then_some(finding)
}

fn beneath(path: &[String], field: &Field) -> Vec<String> {
    [path, std::slice::from_ref(field.name())].concat()
}

/// What Arrow's decoder is asked for.
fn as_decoded(converter: &Converter, above: &[String], wanted: &Fields) -> Fields {
    let field = |field: &Arc<Field>| {
        let (path, own) = (beneath(above, field), Field::clone(field));
        match field.data_type() {
            DataType::Struct(parts) => {
                own.with_data_type(DataType::Struct(as_decoded(converter, &path, parts)))
            }
            _ if respelled(converter, &path, field).is_some() => own.with_data_type(DataType::Utf8),
            _ => own,
        }
    };
    wanted.iter().map(field).collect()
}

fn converted(
    converter: &Converter,
    above: &[String],
    wanted: &Fields,
    decoded: &[ArrayRef],
) -> Attempt<Vec<ArrayRef>> {
    let column = |(field, column): (&Arc<Field>, &ArrayRef)| {
        if column.data_type() == field.data_type() {
            return Ok(Arc::clone(column));
        }
        let path = beneath(above, field);
        match (field.data_type(), respelled(converter, &path, field)) {
            (DataType::Struct(parts), _) => {
                let columns = converted(converter, &path, parts, column.as_struct().columns())?;
                Ok(Arc::new(StructArray::try_new(parts.clone(), columns, column.nulls().cloned())?)
                    as ArrayRef)
            }
            (_, Some(finding)) => converter.column(&Cells::Text(column.as_string().clone()), field, finding),
            (_, None) => Ok(Arc::clone(column)),
        }
    };
    wanted.iter().zip(decoded).map(column).collect()
}

/// `send` gives false once no more is wanted.
pub(crate) fn read(
    input: &Input,
    Repairs { needs_mending, as_json }: &Repairs,
    converter: &Converter,
    send: &dyn Fn(RecordBatch) -> bool,
) -> Attempt<()> {
    let (schema, batch_size) = (&converter.request.schema, converter.request.batch_size);
    let builder = ReaderBuilder::new(Arc::new(Schema::new(as_decoded(converter, &[], schema.fields()))));
    let mut decoder = builder.with_batch_size(batch_size).with_coerce_primitive(true).build_decoder()?;
    let mut objects = Objects::open(input, "reading")?;
    loop {
        while decoder.len() < batch_size && objects.advance()? {
            if *needs_mending {
                objects.latest = mended(&objects.latest, false);
            }
            match as_json.is_empty() {
                true => decoder.decode(&objects.latest)?,
                false => decoder.decode(&with_json_as_text(&objects.latest, as_json).map_err(Fault::new)?)?,
            };
        }
        let Some(decoded) = decoder.flush()? else { return Ok(()) };
        let columns = converted(converter, &[], schema.fields(), decoded.columns())?;
        let options = RecordBatchOptions::new().with_row_count(Some(decoded.num_rows()));
        if !send(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?) {
            return Ok(());
        }
    }
}
