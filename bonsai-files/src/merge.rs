//! Makes one schema of the surveys of a table's files.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, plan_err};

use crate::survey::Survey;

pub(crate) fn schema_of(surveys: &[Arc<Survey>]) -> Result<Schema> {
    let layouts = || surveys.iter().filter_map(|survey| survey.layout.as_ref());
    if layouts().any(|layout| layout.decimal_separators.contains(&','))
        && let Some(name) = layouts().find_map(|layout| layout.guessed_point.as_ref())
    {
        return plan_err!(
            "one file has decimal commas, and in another the points in column {name} could be of either kind; \
             set the option decimal_separator in CREATE EXTERNAL TABLE"
        );
    }
    let mut fields = merged(surveys.iter().flat_map(|survey| survey.schema.fields()))?;
    if fields.is_empty() {
        return plan_err!("there is no object with a key");
    }
    fields
        .iter_mut()
        .filter(|field| field.data_type().is_null())
        .for_each(|field| field.set_data_type(DataType::Utf8));
    Ok(Schema::new(fields))
}

/// Fields of the same name become one.
fn merged<'a>(all: impl Iterator<Item = &'a FieldRef>) -> Result<Vec<Field>> {
    let mut fields: Vec<Field> = Vec::new();
    for field in all {
        match fields.iter_mut().find(|known| known.name() == field.name()) {
            Some(known) => {
                known.set_data_type(holding_both(field.name(), known.data_type(), field.data_type())?)
            }
            None => fields.push(Field::clone(field)),
        }
    }
    Ok(fields)
}

fn holding_both(name: &str, a: &DataType, b: &DataType) -> Result<DataType> {
    use DataType::*;
    Ok(match (a.min(b), a.max(b)) {
        _ if a == b => a.clone(),
        (Null, wider) | (Int64, wider @ Float64) | (wider @ Timestamp(_, None), Date32) => wider.clone(),
        (Timestamp(_, zone), wider @ Timestamp(_, other)) if zone == other => wider.clone(),
        (Struct(a), Struct(b)) => Struct(merged(a.iter().chain(b))?.into()),
        (List(a), List(b)) => DataType::new_list(holding_both(name, a.data_type(), b.data_type())?, true),
        _ if a.is_nested() || b.is_nested() => {
            return plan_err!("{name} is {a} in one file, and {b} in another");
        }
        _ => Utf8,
    })
}
