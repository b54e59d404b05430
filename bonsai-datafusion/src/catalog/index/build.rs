//! Builds a segment.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use bonsai_index::internal::{
    Build, IndexError, Layout, Nearness, Ordered, Summaries, Tree, Values, has_many_dimensions,
    ordering_bytes,
};
use bonsai_index::{Aabb, Sphere};
use bonsai_planner::internal::{BITS, Facts};
use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;

use super::definition::resolve_all;
use super::segment::IndexColumn;
use super::{Definition, Segment};
use crate::catalog::pool_view::Pool;
use crate::encode::{
    SequenceValues, ShapeValues, Texts, as_numbers, enclosing, held_type, is_shape_field, is_sketch,
    nearness, space_bytes, space_kind,
};
use crate::eval::{BatchedRows, as_bytes, concatenated, evaluate, is_text};
use crate::tasks::{each_in_parallel, in_background, index_error};

const DEFAULT_LEAF_SIZE: usize = 32;
/// A 3D shape costs far more to test than its volume.
const DEFAULT_SPACE_LEAF_SIZE: usize = 16;
/// Two views of each string, and its place in a hash set.
const BYTES_TO_RANK_TEXT: usize = 64;
/// Its old position, its leaf, and its place in the list of rows to move.
const BYTES_TO_REFINE_ROW: usize = 12;
/// Fewer rows than this are computed sooner than threads wake.
const LEAST_SHARED_ROWS: usize = 1 << 15;
/// An automatic index on this many rows starts with about so many leaves.
const LEAST_ROUGH_ROWS: usize = 1 << 17;
const ROUGH_LEAVES: usize = 256;
const LEAST_ROUGH_LEAF_SIZE: usize = 512;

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
    /// Whether its rows are so cheap to test that large leaves will do for a start.
    may_be_rough: bool,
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
        let is_costly = |column: &IndexColumn| is_shape_field(&column.expr) || is_sketch(&column.expr);
        let may_be_rough = is_packed && definition.leaf_size.is_none() && !columns.iter().any(is_costly);
        Ok(Self { index_name, schema, columns, key_count, leaf_size, volumes, is_packed, may_be_rough })
    }

    pub async fn build(
        &self,
        batches: Vec<RecordBatch>,
        is_in_order: bool,
        means: &Means,
    ) -> Result<Segment> {
        let rows = BatchedRows::new(Arc::clone(&self.schema), batches);
        let memory = MemoryConsumer::new(format!("index {}", self.index_name)).register(&means.pool);
        let mut bytes_per_row = ordering_bytes(self.key_count);
        for column in &self.columns {
            let data_type = column.expr.data_type(rows.schema())?;
            // While it builds, each column is held in the table's order and in the tree's.
            bytes_per_row += 2 * held_type(&data_type).map_or(0, |ty| ty.bits() as usize / 8);
            bytes_per_row += if is_text(&data_type) { BYTES_TO_RANK_TEXT } else { space_bytes(&column.expr) };
        }
        memory.try_grow(rows.len() * bytes_per_row)?;

        let (builder, uses, is_automatic) = (self.clone(), Arc::clone(&means.uses), means.is_automatic);
        means
            .run(move |build| {
                let start = Instant::now();
                let (mut values, texts) = evaluate_all(&rows, &builder.columns, build)?;
                values
                    .iter_mut()
                    .zip(&builder.columns)
                    .for_each(|(values, column)| values.nearness = nearness(&column.expr));
                let computed = Instant::now();
                let ordered = builder
                    .order(rows.len(), &values, is_in_order, is_automatic, build)
                    .map_err(index_error)?;
                let sorted = Instant::now();
                let summaries = builder.summaries(values.iter().map(Values::facts));
                let tree = Tree::new(&ordered, &values, Some(&summaries), build).map_err(index_error)?;
                memory.try_resize(tree.bytes() + texts.bytes())?;
                let Self { index_name, columns, key_count, .. } = builder;
                Ok(Segment {
                    index_name,
                    rows: Arc::new(rows),
                    columns,
                    key_count,
                    tree,
                    texts: Arc::new(texts),
                    memory: Arc::new(memory),
                    kept_states: Arc::default(),
                    survivors: None,
                    uses,
                    is_automatic,
                    build_times: [computed - start, sorted - computed, sorted.elapsed()],
                })
            })
            .await
    }

    /// A copy of a rough segment, with subtrees in the leaves that queries have visited.
    pub async fn refined(&self, segment: Arc<Segment>, means: &Means) -> Result<Segment> {
        let memory = segment.memory.new_empty();
        memory.try_grow(
            segment.bytes() + segment.rows.len() * (ordering_bytes(self.key_count) + BYTES_TO_REFINE_ROW),
        )?;
        let keys = Vec::from_iter(self.columns[..self.key_count].iter().map(|key| nearness(&key.expr)));
        let summaries = self.summaries(segment.tree.columns.iter().map(|column| column.facts()));
        let columns = self.columns.clone();
        means
            .run(move |build| {
                let tree = segment.tree.refined(&keys, &summaries, build).map_err(index_error)?;
                memory.try_resize(tree.bytes() + segment.texts.bytes())?;
                let (memory, kept_states) = (Arc::new(memory), Arc::default());
                let whole = Segment {
                    columns,
                    tree,
                    memory,
                    kept_states,
                    survivors: None,
                    ..Segment::clone(&segment)
                };
                match &segment.survivors {
                    Some(survivors) => whole.with_only(survivors.of_batch.clone(), build),
                    None => Ok(whole),
                }
            })
            .await
    }

    fn order(
        &self,
        rows: usize,
        values: &[Values],
        is_in_order: bool,
        is_automatic: bool,
        build: &Build,
    ) -> Result<Ordered, IndexError> {
        let keys: Vec<&Values> = values[..self.key_count].iter().collect();
        let rough_size = (rows / ROUGH_LEAVES).next_power_of_two().max(LEAST_ROUGH_LEAF_SIZE);
        match is_automatic && self.may_be_rough && rows >= LEAST_ROUGH_ROWS {
            true => Ok(Layout::order_roughly(rows, &keys, rough_size, build)?.rough(self.leaf_size)),
            false if is_in_order => Layout::keep_order(rows, &keys, self.leaf_size, build),
            false => Layout::order(rows, &keys, None, self.leaf_size, build),
        }
    }

    fn summaries(&self, facts: impl Iterator<Item = Facts>) -> Vec<Summaries> {
        let of_column = |(column, facts): (&IndexColumn, Facts)| match enclosing(&column.expr, &self.volumes)
        {
            round_shapes if is_shape_field(&column.expr) => round_shapes,
            interval if is_sketch(&column.expr) => {
                interval.with((nearness(&column.expr) == Nearness::Bits).then_some(BITS))
            }
            interval => interval.with_all(facts.range.lo.ty()),
        };
        self.columns.iter().zip(facts).map(of_column).collect()
    }
}

/// What an index builds with.
pub(super) struct Means {
    pub pool: Pool,
    pub is_parallel: bool,
    pub is_automatic: bool,
    pub uses: Arc<AtomicU64>,
}

impl Means {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Build) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_apart = self.is_automatic;
        in_background(self.is_parallel, move |build| if is_apart { build.apart(work) } else { work(build) })
            .await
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
    let mut shapes = ShapeValues::new(rows.schema(), rows.batches()).lasting();
    let mut sequences = SequenceValues::new(rows.schema(), rows.batches());
    let mut special = |column: &IndexColumn| {
        let explain = |error: DataFusionError| error.context("computing a geometry key of the index");
        if let Some(values) = shapes.of(&column.expr, build).map_err(explain)? {
            return Ok(Some(values));
        }
        let explain =
            |error: DataFusionError| error.context(format!("computing the index key {}", column.name));
        sequences.of(&column.expr, build).map_err(explain)
    };
    let special = columns.iter().map(&mut special).collect::<Result<Vec<_>>>()?;
    let values = |at: usize| match (&special[at], &text_columns[at]) {
        (Some(values), _) => Ok(values.clone()),
        (_, Some(arrays)) => texts.values(&concatenated(arrays)?, build),
        _ => texts.values(&concatenated(&evaluate_column(rows, &columns[at], build, as_numbers)?)?, build),
    };
    let values = match rows.len() < LEAST_SHARED_ROWS {
        true => (0..columns.len()).map(values).collect(),
        false => each_in_parallel(columns.len(), build, values),
    };
    Ok((values?, texts))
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
