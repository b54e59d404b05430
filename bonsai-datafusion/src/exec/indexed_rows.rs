//! The rows of a pipeline over an indexed table, addressed by their positions in the tree.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use crate::Expr;
use crate::catalog::index::Segment;
use crate::eval::{Inlined, Pipeline, substitute};

#[derive(Debug, Clone)]
pub(crate) struct IndexedRows {
    pub segment: Arc<Segment>,
    /// The index's smaller segments, which hold the rest of the rows.
    others: Vec<Arc<Segment>>,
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
        segments: &[Arc<Segment>],
        scanned: Vec<usize>,
        scanned_schema: SchemaRef,
        pipeline: Pipeline,
        inlined: Inlined,
    ) -> Self {
        let direct = inlined.outputs.iter().map(|output| output.downcast_ref().map(Column::index)).collect();
        let (segment, others) = (Arc::clone(&segments[0]), segments[1..].to_vec());
        Self { segment, others, pipeline, inlined, scanned, scanned_schema, direct }
    }

    pub fn other_segments(&self) -> impl Iterator<Item = Self> {
        self.others.iter().map(|segment| Self {
            segment: Arc::clone(segment),
            others: Vec::new(),
            ..self.clone()
        })
    }

    /// Whether [`IndexedRows::filter`] can reject a row.
    pub fn has_filter(&self) -> bool {
        self.pipeline.has_filter() || !self.segment.is_whole()
    }

    /// The tree's column for an expression over the pipeline's output.
    pub fn column_of(&self, expr: &Expr) -> Option<usize> {
        self.segment.column_of(&substitute(expr, &self.inlined.outputs).ok()?)
    }

    /// For EXPLAIN.
    pub fn index_label(&self) -> String {
        match self.others.len() {
            0 => self.segment.index_name.clone(),
            others => format!("{} ({} segments)", self.segment.index_name, others + 1),
        }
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
            Some(columns) => self.segment.take(positions, columns, self.pipeline.schema()),
            None => self.pipeline.project(self.scan(positions)?),
        }
    }

    fn scan(&self, positions: &[u32]) -> Result<RecordBatch> {
        self.segment.take(positions, &self.scanned, &self.scanned_schema)
    }

    /// The output for those rows that pass, and their indexes in `positions`.
    pub fn filter(&self, positions: &[u32]) -> Result<(RecordBatch, Vec<u32>)> {
        let Some(live) = self.segment.surviving(positions) else {
            return self.pipeline.filter(self.scan(positions)?);
        };
        let positions: Vec<u32> = live.iter().map(|&index| positions[index as usize]).collect();
        let (batch, passed) = self.pipeline.filter(self.scan(&positions)?)?;
        Ok((batch, passed.into_iter().map(|index| live[index as usize]).collect()))
    }
}
