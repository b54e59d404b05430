//! A side of a join that a declared index already holds.

use std::sync::Arc;

use bonsai_index::internal::Tree;
use bonsai_planner::internal::{Arena, ExprId, Field, Side};

use super::keys::{Encoding, Key};
use crate::Expr;
use crate::catalog::IndexScope;
use crate::exec::IndexedRows;

#[derive(Debug)]
pub(crate) struct Declared {
    pub rows: IndexedRows,
    /// The index's tree, with a column for each of the join's keys, and then all of its own.
    pub tree: Tree,
    /// The index's column for each of the join's keys.
    key_columns: Vec<usize>,
    /// The same for the index's smaller segments.
    pub others: Vec<Arc<Declared>>,
}

impl Declared {
    /// `None` unless the index holds every key, and its filters all have bound rules.
    pub(super) fn new(rows: IndexedRows, keys: &[Key]) -> Option<Self> {
        let segment = Arc::clone(&rows.segment);
        let column_of = |key: &Key| rows.column_of(&key.expr).filter(|_| key.encoding == Encoding::Plain);
        let key_columns: Vec<usize> = keys.iter().map(column_of).collect::<Option<_>>()?;
        let columns = key_columns.iter().copied().chain(0..segment.columns.len());
        let columns = columns.map(|column| Arc::clone(&segment.tree.columns[column])).collect();
        let others =
            rows.other_segments().map(|rows| Self::new(rows, keys).map(Arc::new)).collect::<Option<_>>()?;
        let declared = Self {
            tree: Tree { layout: Arc::clone(&segment.tree.layout), columns },
            rows,
            key_columns,
            others,
        };

        // A row is read once for each of its matches.
        let repeatable = declared.rows.pipeline.is_repeatable();
        let mut arena = Arena::default();
        let ruled = declared.filter(&mut arena, Side::Inner).is_none_or(|filter| !arena.has_opaque(filter));
        (repeatable && ruled).then_some(declared)
    }

    /// Whether the index splits on just the columns that the join's first `condition_keys` keys and
    /// its own filters test. If not, a new tree would prune better.
    pub(super) fn fits(&self, condition_keys: usize) -> bool {
        let mut arena = Arena::default();
        let filtered = self.filter(&mut arena, Side::Inner).map_or(Vec::new(), |filter| arena.fields(filter));
        let joined = &self.key_columns[..condition_keys];
        let is_tested = |column| {
            joined.contains(&column)
                || filtered.iter().any(|field| field.column == self.key_columns.len() + column)
        };
        joined.iter().all(|&column| column < self.rows.segment.key_count)
            && (0..self.rows.segment.key_count).all(is_tested)
    }

    /// What a field of [`Declared::filter`] holds.
    pub(super) fn expr_of(&self, field: Field) -> &Expr {
        &self.rows.segment.columns[field.column - self.key_columns.len()].expr
    }

    /// The filters between the table and the join, if there are any.
    pub(super) fn filter(&self, arena: &mut Arena, side: Side) -> Option<ExprId> {
        let mut scope = IndexScope::beside(&self.rows.segment, side, self.key_columns.len());
        self.rows.has_filter().then(|| scope.filter(&self.rows.inlined.predicates, arena))
    }
}
