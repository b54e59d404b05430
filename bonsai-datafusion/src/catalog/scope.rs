//! An index's columns, as the fields of a query.

use bonsai_planner::internal::{Arena, ExprId, Field, Side};

use super::Segment;
use crate::Expr;
use crate::encode::{Texts, held_type};
use crate::translate::{Scope, has_subquery, is_uniform, label, translate_all};

pub(crate) struct IndexScope<'a> {
    segment: &'a Segment,
    /// In a join: its side, and how many fields come before the index's.
    place: Option<(Side, usize)>,
    /// Values that wait for a subquery. Without this list, they have no rule.
    awaited: Option<Vec<Expr>>,
}

impl<'a> IndexScope<'a> {
    /// If `awaits_subqueries`, their values become fields of the outer side.
    pub fn alone(segment: &'a Segment, awaits_subqueries: bool) -> Self {
        Self { segment, place: None, awaited: awaits_subqueries.then(Vec::new) }
    }

    pub fn beside(segment: &'a Segment, side: Side, earlier_fields: usize) -> Self {
        Self { segment, place: Some((side, earlier_fields)), awaited: None }
    }

    /// Translates the filters on the table's rows.
    pub fn filter(&mut self, predicates: &[Expr], arena: &mut Arena) -> ExprId {
        let segment = self.segment;
        let all = translate_all(predicates, segment.rows.schema(), arena, self);
        segment.among_live(all, arena, |arena, column| self.stored_field(arena, column))
    }

    fn stored_field(&self, arena: &mut Arena, column: usize) -> ExprId {
        let segment = self.segment;
        let Some((side, earlier)) = self.place else { return segment.field(arena, column) };
        let name = format!("{}.{}", segment.index_name, segment.columns[column].name);
        let ty = segment.tree.columns[column].facts().range.lo.ty();
        arena.field(Field { side, column: earlier + column }, &name, ty)
    }

    fn awaited_field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        let awaited = self.awaited.as_mut().filter(|_| is_uniform(expr) && has_subquery(expr))?;
        let ty = held_type(&expr.data_type(self.segment.rows.schema()).ok()?)?;
        let column = awaited.iter().position(|known| known == expr).unwrap_or_else(|| {
            awaited.push(expr.clone());
            awaited.len() - 1
        });
        Some(arena.field(Field { side: Side::Outer, column }, &label(expr), ty))
    }
}

impl Scope for IndexScope<'_> {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        match self.segment.column_of(expr) {
            Some(column) => Some(self.stored_field(arena, column)),
            None => self.awaited_field(arena, expr),
        }
    }

    fn texts(&self) -> Option<&Texts> {
        Some(&self.segment.texts)
    }
}
