//! A side of a join that a declared index already holds.

use std::sync::Arc;

use bonsai_index::internal::Tree;
use bonsai_planner::internal::{Arena, ExprId, Field, Side};

use super::keys::{Encoding, Key};
use crate::Expr;
use crate::catalog::IndexScope;
use crate::exec::IndexedRows;
use crate::translate::{substitute, translate_all};

#[derive(Debug)]
pub(crate) struct Declared {
    pub rows: IndexedRows,
    /// The index's tree, with a column for each of the join's keys, and then all of its own.
    pub tree: Tree,
    /// The index's column for each of the join's keys.
    key_columns: Vec<usize>,
}

impl Declared {
    /// `None` unless the index holds every key, and its filters all have bound rules.
    pub(super) fn new(rows: IndexedRows, keys: &[Key]) -> Option<Self> {
        let index = Arc::clone(&rows.index);
        let column_of = |key: &Key| {
            let over_table = substitute(&key.expr, &rows.inlined.outputs).ok()?;
            index.column_of(&over_table).filter(|_| key.encoding == Encoding::Plain)
        };
        let key_columns: Vec<usize> = keys.iter().map(column_of).collect::<Option<_>>()?;
        let columns = key_columns.iter().copied().chain(0..index.columns.len());
        let columns = columns.map(|column| Arc::clone(&index.tree.columns[column])).collect();
        let declared =
            Self { tree: Tree { layout: Arc::clone(&index.tree.layout), columns }, rows, key_columns };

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
        joined.iter().all(|&column| column < self.rows.index.key_count)
            && (0..self.rows.index.key_count).all(is_tested)
    }

    /// What a field of [`Declared::filter`] holds.
    pub(super) fn expr_of(&self, field: Field) -> &Expr {
        &self.rows.index.columns[field.column - self.key_columns.len()].expr
    }

    /// The filters between the table and the join, if there are any.
    pub(super) fn filter(&self, arena: &mut Arena, side: Side) -> Option<ExprId> {
        let (index, predicates) = (&self.rows.index, &self.rows.inlined.predicates);
        let mut scope = IndexScope::beside(index, side, self.key_columns.len());
        (!predicates.is_empty()).then(|| translate_all(predicates, index.rows.schema(), arena, &mut scope))
    }
}
