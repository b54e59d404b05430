//! One schema for files that have their own. DataFusion's fails where a column is missing from one, or is wider in another.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::datasource::file_format::FileFormat;
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use object_store::{ObjectMeta, ObjectStore};

pub(super) async fn common_schema(
    format: &dyn FileFormat,
    session: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
) -> Result<SchemaRef> {
    let together = format.infer_schema(session, store, files).await;
    let is_safe =
        together.as_ref().is_ok_and(|schema| schema.fields().iter().all(|field| field.is_nullable()));
    if is_safe || files.len() < 2 || format.get_ext() != "parquet" {
        return together;
    }
    let mut each = Vec::new();
    for file in files {
        each.push(format.infer_schema(session, store, std::slice::from_ref(file)).await?);
    }
    let (fields, metadata) = match together {
        Ok(schema) => {
            (schema.fields().iter().map(|field| Field::clone(field)).collect(), schema.metadata().clone())
        }
        Err(error) => (widened(&each).ok_or(error)?, Default::default()),
    };
    let nullable = |field: Field| {
        let is_always_there = each
            .iter()
            .all(|schema| schema.field_with_name(field.name()).is_ok_and(|own| !own.is_nullable()));
        field.with_nullable(!is_always_there)
    };
    Ok(Arc::new(Schema::new_with_metadata(Vec::from_iter(fields.into_iter().map(nullable)), metadata)))
}

/// `None` unless they differ in their types of number, and only so.
fn widened(schemas: &[SchemaRef]) -> Option<Vec<Field>> {
    let (mut fields, mut differ) = (Vec::<Field>::new(), false);
    for field in schemas.iter().flat_map(|schema| schema.fields()) {
        match fields.iter_mut().find(|known| known.name() == field.name()) {
            None => fields.push(Field::clone(field)),
            Some(known) if known.data_type() == field.data_type() => {
                (known.metadata() == field.metadata()).then_some(())?
            }
            Some(known) => {
                let wider = binary_numeric_coercion(known.data_type(), field.data_type())?;
                // 32 bits would round an integer.
                known.set_data_type(if wider.is_floating() { DataType::Float64 } else { wider });
                differ = true;
            }
        }
    }
    differ.then_some(fields)
}
