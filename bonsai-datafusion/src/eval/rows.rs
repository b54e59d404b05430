//! Rows that lie in many batches, addressed by one row number.

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;

use super::{batch_of, null_column, with_a_value};

/// Rows in a stride, for which [`BatchedRows`] notes the first batch.
const STRIDE: usize = 4096;

pub(crate) struct BatchedRows {
    schema: SchemaRef,
    /// None is empty.
    batches: Vec<RecordBatch>,
    /// Each batch's first row, then the number of rows.
    starts: Vec<usize>,
    first_batch_of_stride: Vec<usize>,
}

impl BatchedRows {
    pub fn new(schema: SchemaRef, mut batches: Vec<RecordBatch>) -> Self {
        batches.retain(|batch| batch.num_rows() > 0);
        let mut starts = vec![0];
        let mut first_batch_of_stride = Vec::new();
        for (index, batch) in batches.iter().enumerate() {
            starts.push(starts[index] + batch.num_rows());
            first_batch_of_stride.resize(starts[index + 1].div_ceil(STRIDE), index);
        }
        first_batch_of_stride.push(batches.len().saturating_sub(1));
        Self { schema, batches, starts, first_batch_of_stride }
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }

    pub fn len(&self) -> usize {
        self.starts[self.batches.len()]
    }

    #[inline]
    pub fn batch_holding(&self, row: usize) -> usize {
        let [first, last] = [0, 1].map(|next| self.first_batch_of_stride[row / STRIDE + next]);
        first + self.starts[first + 1..=last].partition_point(|&start| start <= row)
    }

    /// Finds these rows once, and returns what reads a column of them from just the batches that hold them.
    pub fn gatherer(&self, row_numbers: impl Iterator<Item = u32>) -> impl Fn(usize) -> Result<ArrayRef> {
        let mut used = vec![usize::MAX; self.batches.len()];
        let mut batches = Vec::new();
        let places = row_numbers.map(|row| {
            let row = row as usize;
            let batch = self.batch_holding(row);
            if used[batch] == usize::MAX {
                used[batch] = batches.len();
                batches.push(&self.batches[batch]);
            }
            (used[batch], row - self.starts[batch])
        });
        let places: Vec<_> = places.collect();
        move |column| {
            if places.is_empty() {
                return Ok(null_column(self.schema.field(column).data_type(), 0));
            }
            let arrays: Vec<&dyn Array> = batches.iter().map(|batch| batch.column(column).as_ref()).collect();
            with_a_value(&interleave(&arrays, &places)?)
        }
    }

    pub fn take(&self, row_numbers: &[u32]) -> Result<RecordBatch> {
        let columns = (0..self.schema.fields().len()).map(self.gatherer(row_numbers.iter().copied()));
        batch_of(&self.schema, columns.collect::<Result<_>>()?, row_numbers.len())
    }
}

/// Whether rows of this type from any batches can share one array. A dictionary with short keys,
/// for one, may have no room for the values of several.
pub(crate) fn can_gather(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Dictionary(key, _) => key.primitive_width().is_some_and(|bytes| bytes >= 4),
        List(item)
        | LargeList(item)
        | FixedSizeList(item, _)
        | ListView(item)
        | LargeListView(item)
        | Map(item, _) => can_gather(item.data_type()),
        Struct(fields) => fields.iter().all(|field| can_gather(field.data_type())),
        Union(..) | RunEndEncoded(..) => false,
        _ => true,
    }
}
