//! An index's columns, as the fields of a query.

use bonsai_planner::internal::{Arena, ExprId, Field, Side};

use super::Index;
use crate::Expr;
use crate::encode::{Texts, held_type};
use crate::translate::{Scope, has_subquery, is_uniform, label};

pub(crate) struct IndexScope<'a> {
    index: &'a Index,
    /// In a join: its side, and how many fields come before the index's.
    place: Option<(Side, usize)>,
    /// Values that wait for a subquery. Without this list, they have no rule.
    awaited: Option<Vec<Expr>>,
}

impl<'a> IndexScope<'a> {
    /// If `awaits_subqueries`, their values become fields of the outer side.
    pub fn alone(index: &'a Index, awaits_subqueries: bool) -> Self {
        Self { index, place: None, awaited: awaits_subqueries.then(Vec::new) }
    }

    pub fn beside(index: &'a Index, side: Side, earlier_fields: usize) -> Self {
        Self { index, place: Some((side, earlier_fields)), awaited: None }
    }

    fn awaited_field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        let awaited = self.awaited.as_mut().filter(|_| is_uniform(expr) && has_subquery(expr))?;
        let ty = held_type(&expr.data_type(self.index.rows.schema()).ok()?)?;
        let column = awaited.iter().position(|known| known == expr).unwrap_or_else(|| {
            awaited.push(expr.clone());
            awaited.len() - 1
        });
        Some(arena.field(Field { side: Side::Outer, column }, &label(expr), ty))
    }
}

impl Scope for IndexScope<'_> {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        let index = self.index;
        let Some(column) = index.column_of(expr) else { return self.awaited_field(arena, expr) };
        let Some((side, earlier)) = self.place else { return Some(index.field(arena, column)) };
        let name = format!("{}.{}", index.name, index.columns[column].name);
        let ty = index.tree.columns[column].facts().range.lo.ty();
        Some(arena.field(Field { side, column: earlier + column }, &name, ty))
    }

    fn texts(&self) -> Option<&Texts> {
        Some(&self.index.texts)
    }
}
