//! CREATE EXTERNAL TABLE. That of one file is DataFusion's own.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, internal_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingOptions;
use datafusion::datasource::provider::DefaultTableFactory;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;

use super::hive::{Hive, text_type};
use super::pattern::has_wildcard;
use super::place::{Found, Place, is_remote, on_disk};
use super::selection::Selection;
use super::{format_named, inferred, is_data_file, listing_table, missing, narrow, with_files};
use crate::surveyor::Surveyor;

#[derive(Debug)]
pub(crate) struct ExternalTables(pub Surveyor);

#[async_trait]
impl TableProviderFactory for ExternalTables {
    async fn create(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let state: &SessionState = session
            .as_any()
            .downcast_ref()
            .ok_or_else(|| internal_datafusion_err!("a session has no state"))?;
        let (name, is_listed) = (statement.file_type.to_lowercase(), !statement.schema.fields().is_empty());
        let as_stock = |locations: Vec<String>| async move {
            DefaultTableFactory::new()
                .create(session, &CreateExternalTable { locations, ..statement.clone() })
                .await
        };
        let paths = Vec::from_iter(
            statement.locations.iter().map(|path| if is_remote(path) { path.clone() } else { on_disk(path) }),
        );
        let is_stream = statement.unbounded || statement.options.keys().any(|key| key.ends_with("unbounded"));
        if is_stream || is_listed && paths.iter().all(|path| may_be_a_later_file(path)) {
            return as_stock(paths).await;
        }
        let mut selection =
            Selection::new(&statement.locations, Hive::default(), state, &self.0.notify).await?;
        if selection.places.iter().all(|place| place.is_file()) {
            // DataFusion would take a name with brackets for a pattern, but not a URL.
            let plain = |(path, place): (String, &Place)| {
                if has_wildcard(&path) { place.root.to_string() } else { path }
            };
            return as_stock(paths.into_iter().zip(&selection.places).map(plain).collect()).await;
        }
        let candidates = if is_listed {
            selection.candidates(state, None).await?
        } else {
            selection.first_candidates(state).await?
        };
        if let Some(path) = selection.empty_place(&candidates).filter(|_| !is_listed) {
            return Err(missing(path));
        }
        // A table that lists its columns takes any file, as Hive's have no endings.
        if !is_listed {
            narrow(&mut selection, &candidates, &name);
        }
        let (files, format) = (selection.choose(candidates), format_named(&name, &statement.options, state)?);
        let (schema, columns) = match is_listed {
            true => listed_columns(statement)?,
            false => {
                let schema = inferred(&selection, &files, format.as_ref(), state).await?;
                let columns = partition_columns(statement, &selection, &files, &schema, state)?;
                (schema, columns)
            }
        };
        let known = |name: &str| schema.index_of(name).is_ok() || columns.iter().any(|(own, _)| own == name);
        let mut sorted = statement.order_exprs.iter().flatten().flat_map(|key| key.expr.column_refs());
        if let Some(column) = sorted.find(|column| !known(column.name())) {
            return plan_err!("WITH ORDER names the column {column}, which the files do not have");
        }
        let options = ListingOptions::new(format)
            .with_table_partition_cols(columns)
            .with_file_sort_order(statement.order_exprs.clone());
        let table = listing_table(&selection, options, schema)?
            .with_definition(statement.definition.clone())
            .with_constraints(statement.constraints.clone())
            .with_column_defaults(statement.column_defaults.clone());
        Ok(with_files(table, selection, &files))
    }
}

/// A table that lists its columns may be of a file that is not there yet.
fn may_be_a_later_file(path: &str) -> bool {
    let is_absent = if is_remote(path) { is_data_file(path) } else { !std::path::Path::new(path).exists() };
    is_absent && !path.ends_with('/') && !has_wildcard(path)
}

type Columns = Vec<(String, DataType)>;

/// Those in the files, and those in their paths.
fn listed_columns(statement: &CreateExternalTable) -> Result<(SchemaRef, Columns)> {
    let (all, names) = (statement.schema.inner(), &statement.table_partition_cols);
    let column = |name: &String| Ok((name.clone(), all.field_with_name(name)?.data_type().clone()));
    let stored = all.fields().iter().filter(|field| !names.contains(field.name())).cloned();
    Ok((Arc::new(Schema::new(Vec::from_iter(stored))), names.iter().map(column).collect::<Result<_>>()?))
}

fn partition_columns(
    statement: &CreateExternalTable,
    selection: &Selection,
    files: &[Found],
    stored: &Schema,
    state: &SessionState,
) -> Result<Columns> {
    let (mut found, given) = (selection.hive.columns(files), &statement.table_partition_cols);
    if let Some(name) = given.iter().find(|&name| found.iter().all(|(own, _)| own != name)) {
        return plan_err!("PARTITIONED BY names the column {name}, but no folder is called {name}=...");
    }
    found.retain(|(name, _)| {
        stored.index_of(name).is_err()
            && state.config_options().execution.listing_table_factory_infer_partitions
    });
    Ok(if given.is_empty() { found } else { given.iter().map(|name| (name.clone(), text_type())).collect() })
}
