//! Builds a segment.

use std::sync::Arc;

use bonsai_index::internal::{
    Build, Layout, Nearness, Summaries, Tree, Values, has_many_dimensions, ordering_bytes,
};
use bonsai_index::{Aabb, Sphere};
use bonsai_planner::internal::BITS;
use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;

use super::definition::resolve_all;
use super::segment::IndexColumn;
use super::{Definition, Segment};
use crate::encode::{
    SequenceValues, ShapeValues, Texts, as_numbers, enclosing, held_type, is_shape_field, is_sketch,
    nearness, space_bytes, space_kind,
};
use crate::eval::{BatchedRows, as_bytes, concatenated, evaluate, is_text};
use crate::tasks::{in_background, index_error};

const DEFAULT_LEAF_SIZE: usize = 32;
/// A 3D shape costs far more to test than its volume.
const DEFAULT_SPACE_LEAF_SIZE: usize = 16;
/// Two views of each string, and its place in a hash set.
const BYTES_TO_RANK_TEXT: usize = 64;

/// An index's definition, for a table of one schema.
#[derive(Clone)]
pub(super) struct IndexBuilder {
    index_name: String,
    pub schema: SchemaRef,
    columns: Vec<IndexColumn>,
    key_count: usize,
    pub leaf_size: usize,
    volumes: Summaries,
    /// Whether a tree has the usual packed shape, which its rows' order alone then gives.
    pub is_packed: bool,
}

impl IndexBuilder {
    pub fn new(definition: &Definition, schema: SchemaRef, session: &dyn Session) -> Result<Self> {
        let qualified = Arc::new(DFSchema::try_from_qualified_schema(definition.table.clone(), &schema)?);
        let (columns, key_count) = resolve_all(definition, &qualified, session)?;
        let is_in_space = columns[..key_count].iter().any(|column| space_kind(&column.expr).is_some());
        let usual = if is_in_space { DEFAULT_SPACE_LEAF_SIZE } else { DEFAULT_LEAF_SIZE };
        let leaf_size = definition.leaf_size.unwrap_or(usual);
        let volumes = if definition.has_spheres {
            Summaries::volumes::<Sphere>()
        } else {
            Summaries::volumes::<Aabb>()
        };
        let is_uneven = has_many_dimensions(columns[..key_count].iter().map(|key| nearness(&key.expr)));
        let (index_name, is_packed) = (definition.name(), !is_in_space && !is_uneven);
        Ok(Self { index_name, schema, columns, key_count, leaf_size, volumes, is_packed })
    }

    pub async fn build(
        &self,
        batches: Vec<RecordBatch>,
        is_in_order: bool,
        session: &dyn Session,
    ) -> Result<Segment> {
        let rows = BatchedRows::new(Arc::clone(&self.schema), batches);
        let memory = MemoryConsumer::new(format!("index {}", self.index_name))
            .register(&session.runtime_env().memory_pool);
        let mut bytes_per_row = ordering_bytes(self.key_count);
        for column in &self.columns {
            let data_type = column.expr.data_type(rows.schema())?;
            // While it builds, each column is held in the table's order and in the tree's.
            bytes_per_row += 2 * held_type(&data_type).map_or(0, |ty| ty.bits() as usize / 8);
            bytes_per_row += if is_text(&data_type) { BYTES_TO_RANK_TEXT } else { space_bytes(&column.expr) };
        }
        memory.try_grow(rows.len() * bytes_per_row)?;

        let builder = self.clone();
        in_background(session.config().target_partitions() > 1, move |build| {
            let (tree, texts) = builder.tree(&rows, is_in_order, build)?;
            memory.try_resize(tree.bytes() + texts.bytes())?;
            let Self { index_name, columns, key_count, .. } = builder;
            let (rows, texts, memory) = (Arc::new(rows), Arc::new(texts), Arc::new(memory));
            let (kept_states, survivors) = Default::default();
            Ok(Segment { index_name, rows, columns, key_count, tree, texts, memory, kept_states, survivors })
        })
        .await
    }

    fn tree(&self, rows: &BatchedRows, is_in_order: bool, build: &Build) -> Result<(Tree, Texts)> {
        let (mut values, texts) = evaluate_all(rows, &self.columns, build)?;
        values
            .iter_mut()
            .zip(&self.columns)
            .for_each(|(values, column)| values.nearness = nearness(&column.expr));
        let keys: Vec<&Values> = values[..self.key_count].iter().collect();
        let ordered = match is_in_order {
            true => Layout::keep_order(rows.len(), &keys, self.leaf_size, build),
            false => Layout::order(rows.len(), &keys, None, self.leaf_size, build),
        };
        let columns = self.columns.iter().zip(&values);
        let summaries =
            Vec::from_iter(columns.map(|(column, values)| match enclosing(&column.expr, &self.volumes) {
                round_shapes if is_shape_field(&column.expr) => round_shapes,
                interval if is_sketch(&column.expr) => {
                    interval.with((values.nearness == Nearness::Bits).then_some(BITS))
                }
                interval => interval.with_all(values.facts().range.lo.ty()),
            }));
        let tree = Tree::new(&ordered.map_err(index_error)?, &values, Some(&summaries), build);
        Ok((tree.map_err(index_error)?, texts))
    }
}

fn evaluate_all(rows: &BatchedRows, columns: &[IndexColumn], build: &Build) -> Result<(Vec<Values>, Texts)> {
    // Ranks depend on every column of text, so those come first.
    let mut text_columns = Vec::new();
    for column in columns {
        let holds_text = is_text(&column.expr.data_type(rows.schema())?);
        text_columns.push(holds_text.then(|| evaluate_column(rows, column, build, as_bytes)).transpose()?);
    }
    let texts = Texts::new(text_columns.iter().flatten().flatten(), build)?;
    let mut shapes = ShapeValues::new(rows.schema(), rows.batches());
    let mut sequences = SequenceValues::new(rows.schema(), rows.batches());
    let values = columns.iter().zip(text_columns).map(|(column, text)| {
        let explain = |error: DataFusionError| error.context("computing a geometry key of the index");
        if let Some(values) = shapes.of(&column.expr, build).map_err(explain)? {
            return Ok(values);
        }
        let explain =
            |error: DataFusionError| error.context(format!("computing the index key {}", column.name));
        if let Some(values) = sequences.of(&column.expr, build).map_err(explain)? {
            return Ok(values);
        }
        let array = match text {
            Some(arrays) => concatenated(&arrays)?,
            None => concatenated(&evaluate_column(rows, column, build, as_numbers)?)?,
        };
        texts.values(&array, build)
    });
    Ok((values.collect::<Result<_>>()?, texts))
}

/// At least one array, each passed through `convert`.
fn evaluate_column(
    rows: &BatchedRows,
    column: &IndexColumn,
    build: &Build,
    convert: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<Vec<ArrayRef>> {
    let mut arrays = vec![convert(&new_empty_array(&column.expr.data_type(rows.schema())?))?];
    for batch in rows.batches() {
        build.check().map_err(index_error)?;
        let computed = evaluate(&column.expr, batch).and_then(|array| convert(&array));
        arrays.push(
            computed.map_err(|error| error.context(format!("computing the index key {}", column.name)))?,
        );
    }
    Ok(arrays)
}
