//! The rows of a pipeline over an indexed table, addressed by their positions in the tree.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use super::{Inlined, Pipeline};
use crate::catalog::Index;

#[derive(Debug, Clone)]
pub(crate) struct IndexedRows {
    pub index: Arc<Index>,
    pub pipeline: Pipeline,
    /// Over the table's schema.
    pub inlined: Inlined,
    scanned: Vec<usize>,
    scanned_schema: SchemaRef,
    /// The table's column for each output, if no output is computed.
    direct: Option<Vec<usize>>,
}

impl IndexedRows {
    pub fn new(
        index: Arc<Index>,
        scanned: Vec<usize>,
        scanned_schema: SchemaRef,
        pipeline: Pipeline,
        inlined: Inlined,
    ) -> Self {
        let direct = inlined.outputs.iter().map(|output| output.downcast_ref().map(Column::index)).collect();
        Self { index, pipeline, inlined, scanned, scanned_schema, direct }
    }

    /// The table's columns that [`IndexedRows::filter`] reads.
    pub fn scanned_columns(&self) -> &[usize] {
        &self.scanned
    }

    /// The table's columns that [`IndexedRows::matches`] reads.
    pub fn columns_of_matches(&self) -> &[usize] {
        self.direct.as_ref().unwrap_or(&self.scanned)
    }

    /// The output for rows that are known to pass the filters.
    pub fn matches(&self, positions: &[u32]) -> Result<RecordBatch> {
        match &self.direct {
            Some(columns) => self.index.take(positions, columns, self.pipeline.schema()),
            None => self.pipeline.project(self.index.take(positions, &self.scanned, &self.scanned_schema)?),
        }
    }

    /// The output for those rows that pass, and their indexes in `positions`.
    pub fn filter(&self, positions: &[u32]) -> Result<(RecordBatch, Vec<u32>)> {
        self.pipeline.filter(self.index.take(positions, &self.scanned, &self.scanned_schema)?)
    }
}
