//! Makes a table of paths or URLs: files, folders at any depth, and patterns.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `pattern`, `place` | List what one path names |
//! | `endings`, `selection` | Choose a table's files among those |
//! | `schemas`, `hive` | Give them one schema, and the columns that their paths spell |
//! | `missing` | Says what is wrong with a path that names none |
//! | `external` | Does all that for CREATE EXTERNAL TABLE |

mod endings;
mod external;
mod hive;
mod missing;
mod pattern;
mod place;
mod schemas;
mod selection;

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_datafusion::internal::FileSet;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;

use crate::Notify;
use crate::layers::layer_table;
pub use endings::is_data_file;
use endings::{LAYER, OLD_FEATHER, PROSE, commonest, format_by_start, format_of};
pub(crate) use external::ExternalTables;
pub(crate) use hive::Hive;
pub use missing::missing;
use place::Found;
pub(crate) use place::{is_remote, on_disk};
use selection::{Candidates, Selection};

type Table = Arc<dyn TableProvider>;

/// Whether a table's name cannot be just a word.
pub(crate) fn is_path(name: &str) -> bool {
    name == "~" || name.contains('.') || name.contains(std::path::is_separator)
}

/// In the format that its files' names show. `None` if it is on this machine, and names no file.
pub(crate) async fn open_path(path: &str, state: &SessionState, notify: &Notify) -> Result<Option<Table>> {
    let mut selection = Selection::new(&[path.to_owned()], Hive::default(), state, notify).await?;
    let candidates = selection.first_candidates(state).await?;
    let Some(first) = candidates.paths().next() else {
        return if is_remote(path) { Err(missing(path)) } else { Ok(None) };
    };
    selection.format = commonest(candidates.paths());
    let by_start = matches!(selection.format, None | Some("arrow")).then(|| format_by_start(first)).flatten();
    let name = match by_start.or(selection.format) {
        Some(LAYER) => {
            return layers(&selection.choose(candidates), state, notify)
                .await?
                .ok_or_else(|| empty(path))
                .map(Some);
        }
        Some(OLD_FEATHER) => {
            return plan_err!(
                "'{first}' is in version 1 of Feather; save it again in version 2, which is Arrow's"
            );
        }
        Some(PROSE) => "csv",
        Some(name) => name,
        None if [".obj", ".stl"].iter().any(|end| first.to_lowercase().ends_with(end)) => {
            return plan_err!("'{first}' is a mesh; read_mesh('{first}') gives its triangles");
        }
        None => {
            return plan_err!(
                "the name of '{first}' shows no format; write read_csv('{path}'), read_json or read_parquet"
            );
        }
    };
    let format = format_named(name, &HashMap::new(), state)?;
    table_of(selection, candidates, format, state).await.map(Some)
}

/// In the given format.
pub(crate) async fn open_as(
    paths: &[String],
    format: Arc<dyn FileFormat>,
    hive: Hive,
    state: &SessionState,
    notify: &Notify,
) -> Result<Table> {
    let mut selection = Selection::new(paths, hive, state, notify).await?;
    let candidates = selection.first_candidates(state).await?;
    if let Some(path) = selection.empty_place(&candidates) {
        return Err(missing(path));
    }
    narrow(&mut selection, &candidates, &format.get_ext());
    table_of(selection, candidates, format, state).await
}

pub(crate) fn format_named(
    name: &str,
    options: &HashMap<String, String>,
    state: &SessionState,
) -> Result<Arc<dyn FileFormat>> {
    state
        .get_file_format_factory(name)
        .ok_or_else(|| plan_datafusion_err!("there is no format {name}"))?
        .create(state, options)
}

/// Has folders give only their files of one format, if they have any.
fn narrow(selection: &mut Selection, candidates: &Candidates, format: &str) {
    let named = |format: &str| candidates.paths().filter_map(format_of).find(|&own| own == format);
    selection.format = named(format).or_else(|| named(PROSE).filter(|_| format == "csv"));
    selection.trusts_patterns = true;
}

fn empty(path: &str) -> DataFusionError {
    plan_datafusion_err!("cannot read '{path}': it is empty")
}

async fn inferred(
    selection: &Selection,
    files: &[Found],
    format: &dyn FileFormat,
    state: &SessionState,
) -> Result<SchemaRef> {
    let first =
        selection.places.first().ok_or_else(|| plan_datafusion_err!("a table needs at least one path"))?;
    if files.is_empty() {
        return Err(empty(&first.text));
    }
    let metas = Vec::from_iter(files.iter().map(|file| file.meta.clone()));
    schemas::common_schema(format, state, &state.runtime_env().object_store(&first.root)?, &metas).await
}

async fn table_of(
    selection: Selection,
    candidates: Candidates,
    format: Arc<dyn FileFormat>,
    state: &SessionState,
) -> Result<Table> {
    let files = selection.choose(candidates);
    let (schema, mut columns) =
        (inferred(&selection, &files, format.as_ref(), state).await?, selection.hive.columns(&files));
    if let Some(name) = selection.hive.filename.as_ref().filter(|name| schema.index_of(name).is_ok()) {
        return plan_err!(
            "the files have a column {name} already; choose another name, as in filename = 'source'"
        );
    }
    columns.retain(|(name, _)| schema.index_of(name).is_err());
    let is_one_file = matches!(&selection.places[..], [only] if only.is_file()) && columns.is_empty();
    let table =
        listing_table(&selection, ListingOptions::new(format).with_table_partition_cols(columns), schema)?;
    Ok(if is_one_file { Arc::new(table) } else { with_files(table, selection, &files) })
}

fn listing_table(selection: &Selection, options: ListingOptions, schema: SchemaRef) -> Result<ListingTable> {
    let config = ListingTableConfig::new_with_multi_paths(
        selection.places.iter().map(|place| place.root.clone()).collect(),
    );
    ListingTable::try_new(config.with_listing_options(options.with_file_extension("")).with_schema(schema))
}

/// A table that lists its files again for each scan. It has these `files` now.
fn with_files(table: ListingTable, mut selection: Selection, files: &[Found]) -> Table {
    selection.columns = table.options().table_partition_cols.clone();
    // Only text has one spelling, and only a store is slow to list.
    selection.is_aligned = selection.places.iter().all(|place| is_remote(&place.text) && !place.is_file())
        && selection.columns.iter().all(|(_, data_type)| *data_type == hive::text_type())
        && files.iter().all(|file| Hive::is_aligned(file, &selection.columns));
    Arc::new(FileSet::new(table, Box::new(selection)))
}

/// Their columns go by name. `None` if there are no files.
async fn layers(files: &[Found], state: &SessionState, notify: &Notify) -> Result<Option<Table>> {
    let mut tables = Vec::new();
    for file in files {
        tables.push(layer_table(&file.shown, Arc::clone(state.runtime_env()), notify).await?);
    }
    if tables.len() < 2 {
        return Ok(tables.pop());
    }
    let mut scans = tables.into_iter().zip(files).map(|(table, file)| {
        LogicalPlanBuilder::scan(TableReference::bare(file.shown.as_str()), provider_as_source(table), None)
    });
    let Some(first) = scans.next() else { return Ok(None) };
    let all = scans.try_fold(first?, |all, scan| all.union_by_name(scan?.build()?))?;
    Ok(Some(Arc::new(ViewTable::new(all.build()?, None))))
}
