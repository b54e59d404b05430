//! Some rows of one side, held in memory.

use std::sync::Arc;

use bonsai_index::internal::{Build, Tree};
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::expressions::Column;

use super::Marks;
use crate::eval::{batch_of, concatenated, null_column, with_shared_dictionaries};
use crate::exec::join::Hand;
use crate::exec::join::plan::{Declared, Encoding, JoinPlan};
use crate::tasks::index_error;

pub(crate) struct Chunk {
    pub hand: Hand,
    pub rows: Rows,
    /// Present if the join tracks this side.
    pub marks: Option<Arc<Marks>>,
    /// Covers the rows and the tree that is built on them.
    pub memory: MemoryReservation,
}

/// A row's *address* is its number in a batch, or its position in a declared tree.
#[derive(Clone)]
pub(crate) enum Rows {
    Batch(RecordBatch),
    Declared(Arc<Declared>),
}

impl Rows {
    pub fn declared(&self) -> Option<Arc<Declared>> {
        if let Rows::Declared(declared) = self { Some(Arc::clone(declared)) } else { None }
    }

    pub fn len(&self) -> usize {
        match self {
            Rows::Batch(batch) => batch.num_rows(),
            Rows::Declared(declared) => declared.tree.layout.rows(),
        }
    }

    pub fn schema(&self) -> SchemaRef {
        match self {
            Rows::Batch(batch) => batch.schema(),
            Rows::Declared(declared) => Arc::clone(declared.rows.pipeline.schema()),
        }
    }

    /// Some columns of some rows, all of which pass this side's own filters.
    pub fn take(&self, addresses: &UInt32Array, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        match self {
            _ if columns.is_empty() => Ok(Vec::new()),
            Rows::Batch(batch) => {
                columns.iter().map(|&column| Ok(take(batch.column(column), addresses, None)?)).collect()
            }
            Rows::Declared(declared) => {
                Ok(declared.rows.matches(addresses.values())?.project(columns)?.columns().to_vec())
            }
        }
    }

    /// The indexes of the rows that pass this side's own filters; `None` if it has none.
    pub fn passing(&self, addresses: &[u32]) -> Result<Option<Vec<u32>>> {
        match self {
            Rows::Declared(declared) if declared.rows.has_filter() => {
                Ok(Some(declared.rows.filter(addresses)?.1))
            }
            _ => Ok(None),
        }
    }
}

/// A chunk with a tree on it.
#[derive(Clone)]
pub(crate) struct IndexedChunk {
    pub chunk: Arc<Chunk>,
    pub tree: Tree,
    /// For each of the side's columns, the tree's copy of it, which is read in order.
    copies: Vec<Option<usize>>,
}

impl IndexedChunk {
    pub fn new(plan: &JoinPlan, chunk: &Arc<Chunk>, tree: Tree) -> Self {
        let copy_of = |(column, field): (usize, &FieldRef)| {
            plan.keys(chunk.hand).iter().zip(&tree.columns).position(|(key, stored)| {
                let is_column =
                    key.expr.downcast_ref::<Column>().is_some_and(|source| source.index() == column);
                is_column && key.encoding == Encoding::Plain && stored.data_type() == field.data_type()
            })
        };
        let copies =
            plan.stock.inputs[chunk.hand].schema().fields().iter().enumerate().map(copy_of).collect();
        if let (Some(marks), Rows::Batch(_)) = (&chunk.marks, &chunk.rows) {
            marks.set_order(&tree.layout);
        }
        Self { chunk: Arc::clone(chunk), tree, copies }
    }

    /// How many it has. With tokens, a row may have several, or none.
    pub fn positions(&self) -> usize {
        self.tree.layout.rows()
    }

    fn address(&self, position: u32) -> u32 {
        match self.chunk.rows {
            Rows::Batch(_) => self.tree.layout.row_numbers()[position as usize],
            Rows::Declared(_) => position,
        }
    }

    pub fn addresses(&self, positions: &[u32]) -> UInt32Array {
        UInt32Array::from_iter_values(positions.iter().map(|&position| self.address(position)))
    }

    pub fn take(&self, positions: &[u32], columns: &[usize]) -> Result<Vec<ArrayRef>> {
        let uncopied: Vec<usize> =
            columns.iter().copied().filter(|&column| self.copies[column].is_none()).collect();
        let addresses = self.addresses(if uncopied.is_empty() { &[] } else { positions });
        let mut gathered = self.chunk.rows.take(&addresses, &uncopied)?.into_iter();
        let column = |&column: &usize| {
            self.copies[column]
                .map(|copy| self.tree.columns[copy].take(positions))
                .or_else(|| gathered.next())
        };
        Ok(columns.iter().filter_map(column).collect())
    }

    /// Marks those of the positions from `first` whose `counts` are not 0.
    pub fn mark_counted(&self, first: u32, counts: &[u64]) {
        match &self.chunk.marks {
            Some(marks) if marks.is_in_tree_order() => marks.set_counted(first, counts),
            _ => self
                .mark((first..).zip(counts).filter(|(_, count)| **count > 0).map(|(position, _)| position)),
        }
    }

    pub fn mark(&self, positions: impl IntoIterator<Item = u32>) {
        match &self.chunk.marks {
            Some(marks) if marks.is_in_tree_order() => marks.set(positions.into_iter()),
            Some(marks) => marks.set(positions.into_iter().map(|position| self.address(position))),
            None => {}
        }
    }
}

/// As `concat_batches`, but threads share the columns, and it can be cancelled between them.
pub(crate) fn concat_by_column(
    schema: &SchemaRef,
    batches: &[RecordBatch],
    build: &Build,
) -> Result<RecordBatch> {
    let batches = with_shared_dictionaries(batches.to_vec())?;
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    let mut columns: Vec<_> =
        schema.fields().iter().map(|field| Ok(null_column(field.data_type(), 0))).collect();
    let copied = build.pieces(&mut columns, rows.max(1), &|first, columns| {
        for (index, column) in (first..).zip(columns).filter(|_| !batches.is_empty()) {
            *column =
                concatenated(&Vec::from_iter(batches.iter().map(|batch| Arc::clone(batch.column(index)))));
        }
    });
    copied.map_err(index_error)?;
    batch_of(schema, columns.into_iter().collect::<Result<_, _>>()?, rows)
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{Array, AsArray, DictionaryArray, StructArray};
    use datafusion::arrow::compute::like;
    use datafusion::arrow::datatypes::{Field, Int32Type};

    use super::*;
    use crate::eval::BatchedRows;

    #[test]
    fn rows_that_are_all_null_keep_dictionaries_that_like_can_read() {
        let batches = ["a", "b"].map(|text| {
            let own: ArrayRef =
                Arc::new(DictionaryArray::<Int32Type>::from_iter([None, Some(text)]).slice(0, 1));
            let field = Arc::new(Field::new("f", own.data_type().clone(), true));
            let nested: ArrayRef = Arc::new(StructArray::from(vec![(field, Arc::clone(&own))]));
            RecordBatch::try_from_iter([("own", own), ("nested", nested)]).unwrap()
        });
        let joined = concat_by_column(batches[0].schema_ref(), &batches, &Build::default()).unwrap();
        let gathered = BatchedRows::new(batches[0].schema(), batches.to_vec()).take(&[1, 0]).unwrap();
        for rows in [joined, gathered] {
            assert_eq!(like(rows.column(0), rows.column(1).as_struct().column(0)).unwrap().null_count(), 2);
        }
    }
}
