//! CREATE INDEX.

use std::sync::Arc;

use bonsai_index::internal::{Build, Enclosure, Layout, Tree, Values, ordering_bytes};
use bonsai_index::{Aabb, Sphere};
use datafusion::arrow::array::{Array, ArrayRef, new_empty_array};
use datafusion::arrow::compute::concat;
use datafusion::catalog::{MemTable, Session};
use datafusion::common::{DFSchema, Result, TableReference, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::{CreateIndex, Expr as LogicalExpr};

use super::keys::{self, label};
use super::{BatchedRows, Catalog, Index, IndexColumn, find_table};
use crate::encode::{ShapeValues, Texts, as_bytes, as_numbers, held_type, is_text, solid_bytes, solid_kind};
use crate::exec::{in_background, index_error};

const DEFAULT_LEAF_SIZE: usize = 32;
/// A 3D shape costs far more to test than its volume.
const DEFAULT_SOLIDS_IN_LEAF: usize = 16;
/// Two views of each string, and its place in a hash set.
const BYTES_TO_RANK_TEXT: usize = 64;

pub(crate) struct Definition {
    pub name: Option<String>,
    pub table: TableReference,
    pub method: Option<String>,
    /// The keys, then the INCLUDE columns.
    pub columns: Vec<LogicalExpr>,
    pub key_count: usize,
    pub leaf_size: Option<usize>,
    /// Whether the volumes round 3D shapes are spheres, and not boxes.
    pub has_spheres: bool,
    pub unique: bool,
    pub if_not_exists: bool,
}

impl Definition {
    pub fn new(statement: &CreateIndex) -> Self {
        Self {
            name: statement.name.clone(),
            table: statement.table.clone(),
            method: statement.using.clone(),
            columns: statement.columns.iter().map(|sort| sort.expr.clone()).collect(),
            key_count: statement.columns.len(),
            leaf_size: None,
            has_spheres: false,
            unique: statement.unique,
            if_not_exists: statement.if_not_exists,
        }
    }

    fn check(&self) -> Result<()> {
        if self.unique {
            return not_impl_err!("UNIQUE indexes are not supported: a Bonsai index enforces no constraint");
        }
        if let Some(method) = self.method.as_ref().filter(|method| !method.eq_ignore_ascii_case("bonsai")) {
            return not_impl_err!(
                "the index method {method} is not supported; write USING bonsai, or leave it out"
            );
        }
        if self.name.as_deref() == Some("") {
            return plan_err!("an index name must not be empty");
        }
        if self.key_count == 0 {
            return plan_err!("an index needs at least one key");
        }
        match self.columns.iter().enumerate().find(|(at, column)| self.columns[..*at].contains(column)) {
            Some((_, column)) => plan_err!("the index names {} twice", label(column)),
            None => Ok(()),
        }
    }

    fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| {
            let keys: Vec<String> = self.columns[..self.key_count].iter().map(label).collect();
            format!("{}_{}_idx", self.table.table(), keys.join("_"))
                .replace(|c: char| !c.is_alphanumeric(), "_")
        })
    }
}

impl Catalog {
    pub async fn create(&self, definition: Definition, session: &dyn Session) -> Result<()> {
        definition.check()?;
        let name = definition.name();
        let is_new = |indexes: &[Arc<Index>]| match indexes.iter().any(|index| index.name == name) {
            true if !definition.if_not_exists => plan_err!("index '{name}' already exists"),
            exists => Ok(!exists),
        };
        if is_new(&self.indexes())? {
            let index = build(name.clone(), &definition, session).await?;
            // Another task may have taken the name meanwhile.
            let mut indexes = self.indexes.write();
            if is_new(&indexes)? {
                indexes.push(Arc::new(index));
            }
        }
        Ok(())
    }
}

async fn build(name: String, definition: &Definition, session: &dyn Session) -> Result<Index> {
    let defaults = &session.config_options().catalog;
    let table = definition.table.clone().resolve(&defaults.default_catalog, &defaults.default_schema);
    let provider = find_table(session, &table).await?;
    let provider = provider.ok_or_else(|| plan_datafusion_err!("table '{}' not found", definition.table))?;
    let Some(memory_table) = provider.downcast_ref::<MemTable>() else {
        return not_impl_err!(
            "only in-memory tables can be indexed, and '{0}' is not one; copy it with CREATE TABLE ... AS SELECT * FROM {0}",
            definition.table
        );
    };
    let schema = Arc::new(DFSchema::try_from_qualified_schema(definition.table.clone(), &provider.schema())?);
    let (columns, key_count) = keys::resolve_all(definition, &schema, session)?;
    let mut batches = Vec::new();
    for partition in &memory_table.batches {
        batches.extend_from_slice(&partition.read().await);
    }
    let rows = BatchedRows::new(provider.schema(), batches);

    let memory = MemoryConsumer::new(format!("index {name}")).register(&session.runtime_env().memory_pool);
    let mut bytes_per_row = ordering_bytes(key_count);
    for column in &columns {
        let data_type = column.expr.data_type(rows.schema())?;
        // While it builds, each column is held in the table's order and in the tree's.
        bytes_per_row += 2 * held_type(&data_type).map_or(0, |ty| ty.bits() as usize / 8);
        bytes_per_row += if is_text(&data_type) { BYTES_TO_RANK_TEXT } else { solid_bytes(&column.expr) };
    }
    memory.try_grow(rows.len() * bytes_per_row)?;

    let has_solids = columns[..key_count].iter().any(|column| solid_kind(&column.expr).is_some());
    let leaf_size =
        definition.leaf_size.unwrap_or(if has_solids { DEFAULT_SOLIDS_IN_LEAF } else { DEFAULT_LEAF_SIZE });
    let enclosure = if definition.has_spheres { Enclosure::of::<Sphere>() } else { Enclosure::of::<Aabb>() };
    let provider = Arc::downgrade(&provider);
    in_background(session.config().target_partitions() > 1, move |build| {
        let (tree, texts) = build_tree(&rows, &columns, key_count, leaf_size, enclosure, build)?;
        memory.try_resize(tree.bytes() + texts.bytes())?;
        Ok(Index {
            name,
            table,
            provider,
            rows,
            columns,
            key_count,
            tree,
            texts,
            scans: Default::default(),
            _memory: memory,
        })
    })
    .await
}

fn build_tree(
    rows: &BatchedRows,
    columns: &[IndexColumn],
    key_count: usize,
    leaf_size: usize,
    enclosure: Enclosure,
    build: &Build,
) -> Result<(Tree, Texts)> {
    let (values, texts) = evaluate_all(rows, columns, enclosure, build)?;
    let keys: Vec<&Values> = values[..key_count].iter().collect();
    let ordered = Layout::order(rows.len(), &keys, None, leaf_size, build).map_err(index_error)?;
    let folds = |column: usize| columns[column].folds(values[column].facts().range.lo.ty());
    let tree = Tree::new(&ordered, &values, &(0..columns.len()).map(folds).collect::<Vec<_>>(), build);
    Ok((tree.map_err(index_error)?, texts))
}

fn evaluate_all(
    rows: &BatchedRows,
    columns: &[IndexColumn],
    enclosure: Enclosure,
    build: &Build,
) -> Result<(Vec<Values>, Texts)> {
    // Ranks depend on every column of text, so those come first.
    let mut text_columns = Vec::new();
    for column in columns {
        let holds_text = is_text(&column.expr.data_type(rows.schema())?);
        text_columns.push(holds_text.then(|| evaluate(rows, column, build, as_bytes)).transpose()?);
    }
    let texts = Texts::new(text_columns.iter().flatten().flatten(), build)?;
    let mut shapes = ShapeValues::new(rows.schema(), rows.batches());
    shapes.enclosure = enclosure;
    let values = columns.iter().zip(text_columns).map(|(column, text)| {
        if let Some(values) = shapes
            .of(&column.expr, build)
            .map_err(|error| error.context("computing a geometry key of the index"))?
        {
            return Ok(values);
        }
        let encoded = match text {
            Some(arrays) => texts.ranker().rank(&concatenated(&arrays)?, build)?,
            None => concatenated(&evaluate(rows, column, build, as_numbers)?)?,
        };
        Values::new(&encoded).map_err(index_error)
    });
    Ok((values.collect::<Result<_>>()?, texts))
}

/// At least one array, each passed through `convert`.
fn evaluate(
    rows: &BatchedRows,
    column: &IndexColumn,
    build: &Build,
    convert: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<Vec<ArrayRef>> {
    let mut arrays = vec![convert(&new_empty_array(&column.expr.data_type(rows.schema())?))?];
    for batch in rows.batches() {
        build.check().map_err(index_error)?;
        let computed = crate::exec::evaluate(&column.expr, batch).and_then(|array| convert(&array));
        arrays.push(
            computed.map_err(|error| error.context(format!("computing the index key {}", column.name)))?,
        );
    }
    Ok(arrays)
}

fn concatenated(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
}
