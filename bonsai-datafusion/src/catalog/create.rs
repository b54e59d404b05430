//! CREATE INDEX.

use std::sync::Arc;

use bonsai_index::internal::{
    Build, Fold, Layout, Summary, Tree, TreeColumn, Values, key_type, ordering_bytes,
};
use datafusion::arrow::array::{Array, ArrayRef, new_empty_array};
use datafusion::arrow::compute::concat;
use datafusion::catalog::{MemTable, Session};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result, TableReference, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{CreateIndex, Expr as LogicalExpr, ExprSchemable, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::{BatchedRows, Catalog, Index, IndexColumn, find_table};
use crate::exec::{in_background, index_error};

const DEFAULT_LEAF_SIZE: usize = 32;

pub(crate) struct Definition {
    pub name: Option<String>,
    pub table: TableReference,
    pub method: Option<String>,
    /// The keys, then the INCLUDE columns.
    pub columns: Vec<LogicalExpr>,
    pub key_count: usize,
    pub leaf_size: usize,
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
            leaf_size: DEFAULT_LEAF_SIZE,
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
    let columns = definition
        .columns
        .iter()
        .map(|column| resolve(column, &schema, session))
        .collect::<Result<Vec<_>>>()?;
    let mut batches = Vec::new();
    for partition in &memory_table.batches {
        batches.extend_from_slice(&partition.read().await);
    }
    let rows = BatchedRows::new(provider.schema(), batches);

    let memory = MemoryConsumer::new(format!("index {name}")).register(&session.runtime_env().memory_pool);
    let widths =
        columns.iter().map(|column| Ok(column.expr.data_type(rows.schema())?.primitive_width().unwrap_or(1)));
    // While it builds, each column is held in the table's order and in the tree's.
    memory
        .try_grow(rows.len() * (2 * widths.sum::<Result<usize>>()? + ordering_bytes(definition.key_count)))?;

    let (key_count, leaf_size, provider) =
        (definition.key_count, definition.leaf_size, Arc::downgrade(&provider));
    in_background(session.config().target_partitions() > 1, move |build| {
        let tree = build_tree(&rows, &columns, key_count, leaf_size, build)?;
        memory.try_resize(tree.bytes())?;
        Ok(Index {
            name,
            table,
            provider,
            rows,
            columns,
            key_count,
            tree,
            scans: Default::default(),
            _memory: memory,
        })
    })
    .await
}

fn label(expr: &LogicalExpr) -> String {
    match expr {
        LogicalExpr::Column(column) => column.name.clone(),
        // DataFusion's short form leaves casts out.
        LogicalExpr::Cast(cast) => format!("CAST({} AS {})", label(&cast.expr), cast.field.data_type()),
        _ => expr.human_display().to_string(),
    }
}

/// Coerces and simplifies a key as a query's planning would, so that the two can be matched.
fn resolve(expr: &LogicalExpr, schema: &Arc<DFSchema>, session: &dyn Session) -> Result<IndexColumn> {
    let name = label(expr);
    let reads_more_than_a_row = |part: &LogicalExpr| {
        use LogicalExpr::*;
        Ok(match part {
            ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
            _ => matches!(
                part,
                AggregateFunction(_)
                    | WindowFunction(_)
                    | ScalarSubquery(_)
                    | InSubquery(_)
                    | Exists(_)
                    | SetComparison(_)
                    | Placeholder(_)
            ),
        })
    };
    if expr.exists(reads_more_than_a_row)? || !expr.any_column_refs() {
        return plan_err!("the index key {name} must depend on one row's columns, and on nothing else");
    }
    let options = Arc::clone(session.config().options());
    let simplifier = ExprSimplifier::new(
        SimplifyContext::builder().with_schema(Arc::clone(schema)).with_config_options(options).build(),
    );
    let simplified = simplifier.simplify(simplifier.coerce(expr.clone(), schema)?)?;
    let data_type = simplified.get_type(schema)?;
    if key_type(&data_type).is_none() {
        return not_impl_err!(
            "cannot index {name}, of type {data_type}; an index takes integers, floats, booleans, dates, times, timestamps and durations"
        );
    }
    let name = if matches!(expr, LogicalExpr::Column(_)) { name } else { format!("({name})") };
    Ok(IndexColumn { name, expr: session.create_physical_expr(simplified, schema)? })
}

fn build_tree(
    rows: &BatchedRows,
    columns: &[IndexColumn],
    key_count: usize,
    leaf_size: usize,
    build: &Build,
) -> Result<Tree> {
    let values = columns.iter().map(|column| evaluate(rows, column, build)).collect::<Result<Vec<_>>>()?;
    let keys: Vec<&Values> = values[..key_count].iter().collect();
    let ordered = Layout::order(rows.len(), &keys, None, leaf_size, build).map_err(index_error)?;
    let store = |source: Values| {
        let folds = Fold::all_for(source.facts().range.lo.ty());
        TreeColumn::new(&ordered, &source, Summary::BoundsAnd(&folds), build)
            .map(Arc::new)
            .map_err(index_error)
    };
    let columns = values.into_iter().map(store).collect::<Result<_>>()?;
    Ok(Tree { layout: ordered.layout, columns })
}

fn evaluate(rows: &BatchedRows, column: &IndexColumn, build: &Build) -> Result<Values> {
    let mut arrays: Vec<ArrayRef> = vec![new_empty_array(&column.expr.data_type(rows.schema())?)];
    for batch in rows.batches() {
        build.check().map_err(index_error)?;
        let computed = column.expr.evaluate(batch).and_then(|value| value.into_array(batch.num_rows()));
        arrays.push(
            computed.map_err(|error| error.context(format!("computing the index key {}", column.name)))?,
        );
    }
    let arrays: Vec<&dyn Array> = arrays.iter().map(AsRef::as_ref).collect();
    Values::new(&concat(&arrays)?).map_err(index_error)
}
