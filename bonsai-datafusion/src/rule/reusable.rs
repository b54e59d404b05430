//! A traversal that is lowered once, for a scan whose conditions hold parameters. Those are its one outer row.

use std::sync::Arc;

use bonsai_index::internal::{Build, Compile, Layout, Ordered, Traversal, Tree, Values};
use bonsai_planner::internal::{Assumptions, Facts, Field, Side, Source};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;

use super::request::Asked;
use crate::catalog::index::{Awaited, IndexScope};
use crate::decline::Attempt;
use crate::eval::batch_of;
use crate::exec::IndexedRows;
use crate::exec::scan::{ScanOutput, ScanPlan};

/// For one segment.
pub(crate) struct Reusable {
    rows: IndexedRows,
    output: ScanOutput,
    asked: Asked,
    awaited: Vec<Awaited>,
    compile: Compile,
    one_row: (RecordBatch, Ordered),
    /// With what it assumes of the parameters. Values beyond that have it lowered again, for a wider range.
    lowered: Option<(Vec<Facts>, Arc<ScanPlan>)>,
}

impl Reusable {
    /// One for each segment of the index. The parameters must have no values yet.
    pub fn all(rows: &IndexedRows, output: &ScanOutput, compile: Compile) -> Option<Vec<Self>> {
        let segments = [rows.clone()].into_iter().chain(rows.other_segments());
        segments.map(|rows| Self::new(rows, output.clone(), compile).ok()).collect()
    }

    fn new(rows: IndexedRows, mut output: ScanOutput, compile: Compile) -> Attempt<Self> {
        let mut scope = IndexScope::alone(&rows.segment, true);
        let mut asked = Asked::new(&rows, &mut output, &mut scope)?;
        asked.request.outer = Some(Source::default());
        let awaited = scope.into_awaited();
        let one_row =
            (batch_of(&Arc::new(Schema::empty()), Vec::new(), 1)?, Arc::new(Layout::list(vec![0])).into());
        Ok(Self { rows, output, asked, awaited, compile, one_row, lowered: None })
    }

    /// The traversal for the parameters' present values, and those as a list. `None` if a tree cannot hold one of them.
    pub fn bind(&mut self) -> Option<(Arc<ScanPlan>, Tree)> {
        let value = |awaited: &Awaited| awaited.value(&self.one_row.0, &self.rows.segment.texts);
        let values: Vec<Values> = self.awaited.iter().map(value).collect::<Option<_>>()?;
        let list = Tree::new(&self.one_row.1, &values, None, &Build::default()).ok()?;
        let covers =
            |assumed: &[Facts]| assumed.iter().zip(&values).all(|(facts, value)| facts.covers(value.facts()));
        if !self.lowered.as_ref().is_some_and(|(assumed, _)| covers(assumed)) {
            let wider = |(at, value): (usize, &Values)| {
                self.lowered
                    .iter()
                    .fold(value.facts().loosened(), |facts, (assumed, _)| facts.union(assumed[at]))
            };
            let assumed = Vec::from_iter(values.iter().enumerate().map(wider));
            let plan = self.lower(&assumed).ok()?;
            self.lowered = Some((assumed, Arc::new(plan)));
        }
        Some((Arc::clone(&self.lowered.as_ref()?.1), list))
    }

    fn lower(&self, assumed: &[Facts]) -> Attempt<ScanPlan> {
        let facts = |field: Field, _| match field.side {
            Side::Inner => self.rows.segment.tree.columns[field.column].facts(),
            _ => assumed[field.column],
        };
        let Asked { arena, request, goal, .. } = &self.asked;
        let program = request.lower(arena.clone(), goal.clone(), Assumptions::Facts(&facts))?;
        let (rows, output, traversal) =
            (self.rows.clone(), self.output.clone(), Traversal::new(program, self.compile)?);
        Ok(ScanPlan {
            rows,
            output,
            traversal: Arc::new(traversal),
            limited: false,
            expected_rows: 1,
            others: Vec::new(),
        })
    }
}
