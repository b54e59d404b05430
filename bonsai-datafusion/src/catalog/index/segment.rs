//! A tree over some of a table's batches.

use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bonsai_index::internal::{Build, Summaries, Tree, TreeColumn, Values};
use datafusion::arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::expressions::{Column, UnKnownColumn};

use super::kept_states::KeptStates;
use crate::Expr;
use crate::encode::{Part, Texts};
use crate::eval::{BatchedRows, batch_of, same_expr};
use crate::tasks::index_error;

/// Flags in the table's order and in the tree's, and their bounds.
const BYTES_TO_MARK_ROW: usize = 3;
/// A large gather reads the table in at most this many parts, one after another.
const TABLE_PARTS: usize = 4096;

#[derive(Clone)]
pub(crate) struct Segment {
    pub index_name: String,
    /// All that it was built on. Some batches may since have left the table.
    pub rows: Arc<BatchedRows>,
    /// The keys, then the INCLUDE columns, and then any flags from [`Segment::with_only`], as the tree has them.
    pub columns: Vec<IndexColumn>,
    pub key_count: usize,
    pub tree: Tree,
    /// What the ranks in its columns of text stand for.
    pub texts: Arc<Texts>,
    pub memory: Arc<MemoryReservation>,
    pub kept_states: Arc<KeptStates>,
    pub(super) survivors: Option<Arc<Survivors>>,
    /// How many operators have run on its index.
    pub uses: Arc<AtomicU64>,
    pub is_automatic: bool,
    /// Computing its columns, ordering its rows, and summarising its nodes.
    pub build_times: [Duration; 3],
}

/// Which of a segment's batches are still in the table, if not all are.
pub(super) struct Survivors {
    pub of_batch: Vec<bool>,
    _memory: MemoryReservation,
}

#[derive(Debug, Clone)]
pub(crate) struct IndexColumn {
    pub name: String,
    /// Over the table's schema.
    pub expr: Expr,
}

impl Segment {
    pub fn note_use(&self) {
        self.uses.fetch_add(1, Ordering::Relaxed);
    }

    pub fn has_batch(&self, batch: usize) -> bool {
        self.survivors.as_ref().is_none_or(|survivors| survivors.of_batch[batch])
    }

    pub fn live_rows(&self) -> usize {
        let batches = self.rows.batches().iter().enumerate();
        batches.filter(|(at, _)| self.has_batch(*at)).map(|(_, batch)| batch.num_rows()).sum()
    }

    /// Whether all of its rows are still in the table.
    pub fn is_whole(&self) -> bool {
        self.survivors.is_none()
    }

    /// The indexes of those `positions` whose rows are still in the table; `None` if all rows are.
    pub fn surviving(&self, positions: &[u32]) -> Option<Vec<u32>> {
        let survivors = self.survivors.as_ref()?;
        let is_live = |at: u32| survivors.of_batch[self.rows.batch_holding(self.row_number(at) as usize)];
        Some((0..).zip(positions).filter(|(_, at)| is_live(**at)).map(|(index, _)| index).collect())
    }

    fn row_number(&self, position: u32) -> u32 {
        self.tree.layout.row_numbers()[position as usize]
    }

    /// The same tree, with a flag for each row that says whether its batch is one of these.
    pub fn with_only(&self, of_batch: Vec<bool>, build: &Build) -> Result<Self> {
        let memory = self.memory.new_empty();
        memory.try_grow(self.rows.len() * BYTES_TO_MARK_ROW)?;
        let mut flags = BooleanBufferBuilder::new(self.rows.len());
        for (batch, &is_live) in self.rows.batches().iter().zip(&of_batch) {
            flags.append_n(batch.num_rows(), is_live);
        }
        let flags: ArrayRef = Arc::new(BooleanArray::new(flags.finish(), None));
        let flags = Values::new(&flags).map_err(index_error)?;
        let ordered = Arc::clone(&self.tree.layout).into();
        let flags = TreeColumn::new(&ordered, &flags, Some(&Summaries::interval()), build);

        let mut marked = self.clone();
        if self.is_whole() {
            let expr = Arc::new(UnKnownColumn::new("is_live"));
            marked.columns.push(IndexColumn { name: "is_live".to_owned(), expr });
        }
        marked.tree.columns.truncate(marked.columns.len() - 1);
        marked.tree.columns.push(Arc::new(flags.map_err(index_error)?));
        memory.try_resize(marked.bytes() - self.memory.size())?;
        Ok(Self { survivors: Some(Arc::new(Survivors { of_batch, _memory: memory })), ..marked })
    }

    pub fn bytes(&self) -> usize {
        self.tree.bytes() + self.texts.bytes()
    }

    /// The tree's column for an expression over the table.
    pub fn column_of(&self, expr: &Expr) -> Option<usize> {
        self.columns.iter().position(|column| same_expr(&column.expr, expr))
    }

    /// Whether an expression over the table reads only what the index names.
    pub fn covers(&self, expr: &Expr) -> bool {
        self.column_of(expr).is_some()
            || !expr.is::<Column>() && expr.children().into_iter().all(|part| self.covers(part))
    }

    /// The tree's own copy of a table column, which is faster to read than the table's.
    pub fn copy_of(&self, table_column: usize) -> Option<usize> {
        let data_type = self.rows.schema().field(table_column).data_type();
        self.columns.iter().zip(&self.tree.columns).position(|(column, stored)| {
            let source = column.expr.downcast_ref::<Column>();
            source.is_some_and(|source| source.index() == table_column) && stored.data_type() == data_type
        })
    }

    /// The same for 3D shapes, if the tree has them just as the table does.
    fn take_space_shapes(&self, positions: &[u32], table_column: usize) -> Option<Result<ArrayRef>> {
        self.columns.iter().zip(&self.tree.columns).find_map(|(column, stored)| {
            let (whole, Part::Space(kind)) = Part::within(&column.expr)? else { return None };
            (whole.downcast_ref::<Column>()?.index() == table_column).then_some(())?;
            Some(kind.assemble(&mut stored.take_numbers(positions)?.into_iter()))
        })
    }

    /// Brings together the positions whose rows lie together in the table, if `columns` must be read from there.
    /// Otherwise each value costs a walk of the page tables.
    pub fn in_table_order(&self, positions: Vec<u32>, columns: &[usize]) -> Vec<u32> {
        if positions.len() < TABLE_PARTS || columns.iter().all(|&column| self.copy_of(column).is_some()) {
            return positions;
        }
        let (row_numbers, shift) =
            (self.tree.layout.row_numbers(), (self.rows.len() / TABLE_PARTS + 1).ilog2() + 1);
        let part = |position: u32| (row_numbers[position as usize] >> shift) as usize;
        let mut starts = vec![0; TABLE_PARTS + 1];
        positions.iter().for_each(|&position| starts[part(position) + 1] += 1);
        (1..starts.len()).for_each(|part| starts[part] += starts[part - 1]);
        let mut ordered = vec![0; positions.len()];
        for position in positions {
            ordered[starts[part(position)]] = position;
            starts[part(position)] += 1;
        }
        ordered
    }

    /// Some of the table's columns, for the rows at some positions in the tree.
    pub fn take(&self, positions: &[u32], columns: &[usize], schema: &SchemaRef) -> Result<RecordBatch> {
        let gather = LazyCell::new(|| self.rows.gatherer(positions.iter().map(|&at| self.row_number(at))));
        let arrays = columns.iter().map(|&column| match self.copy_of(column) {
            Some(copy) => Ok(self.tree.columns[copy].take(positions)),
            None => self.take_space_shapes(positions, column).unwrap_or_else(|| gather(column)),
        });
        batch_of(schema, arrays.collect::<Result<_>>()?, positions.len())
    }
}

impl std::fmt::Debug for Segment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} rows of index {}", self.rows.len(), self.index_name)
    }
}
