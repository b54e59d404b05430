//! Which side of a join each column of a schema comes from.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::joins::utils::ColumnIndex;

use crate::Expr;
use crate::exec::batch_of;
use crate::join::Hand;
use crate::translate::{is_portable, substitute};

#[derive(Debug, Clone)]
pub(crate) struct Wiring {
    pub schema: SchemaRef,
    /// The side and its column; `None` for the mark of a mark join.
    sources: Vec<Option<(Hand, usize)>>,
    /// The same, as expressions over that side.
    definitions: Vec<Expr>,
}

/// An expression over one side's schema. Without a side, it reads no column.
#[derive(Debug, Clone)]
pub(crate) struct OneSided {
    pub hand: Option<Hand>,
    pub expr: Expr,
}

impl Wiring {
    pub fn new<'a>(schema: SchemaRef, columns: impl IntoIterator<Item = &'a ColumnIndex>) -> Self {
        let source = |column: &ColumnIndex| match column.side {
            JoinSide::Left => Some((Hand::Left, column.index)),
            JoinSide::Right => Some((Hand::Right, column.index)),
            JoinSide::None => None,
        };
        let sources: Vec<_> = columns.into_iter().map(source).collect();
        let define = |(field, source): (&Arc<Field>, &Option<(Hand, usize)>)| {
            Arc::new(Column::new(field.name(), source.map_or(0, |(_, index)| index))) as Expr
        };
        Self { definitions: schema.fields().iter().zip(&sources).map(define).collect(), schema, sources }
    }

    /// The columns that it takes from a side.
    pub fn columns_of(&self, hand: Hand) -> Vec<usize> {
        self.sources.iter().flatten().filter(|(side, _)| *side == hand).map(|(_, index)| *index).collect()
    }

    /// `expr` over one side, if it reads no other and can be computed apart from the join.
    pub fn one_sided(&self, expr: &Expr) -> Option<OneSided> {
        let mut hand = None;
        for column in collect_columns(expr) {
            let (side, _) = (*self.sources.get(column.index())?)?;
            if hand.replace(side).is_some_and(|earlier| earlier != side) {
                return None;
            }
        }
        is_portable(expr).then(|| Some(OneSided { hand, expr: substitute(expr, &self.definitions).ok()? }))?
    }

    /// Makes a batch. `side` gives the arrays for [`Wiring::columns_of`], and `mark` the mark.
    pub fn assemble(
        &self,
        rows: usize,
        mut side: impl FnMut(Hand, &[usize]) -> Result<Vec<ArrayRef>>,
        mark: Option<ArrayRef>,
    ) -> Result<RecordBatch> {
        let mut arrays = [
            side(Hand::Left, &self.columns_of(Hand::Left))?,
            side(Hand::Right, &self.columns_of(Hand::Right))?,
        ]
        .map(Vec::into_iter);
        let column = |source: &Option<(Hand, usize)>| match source {
            Some((hand, _)) => arrays[*hand as usize].next(),
            None => mark.clone(),
        };
        batch_of(&self.schema, self.sources.iter().filter_map(column).collect(), rows)
    }
}
