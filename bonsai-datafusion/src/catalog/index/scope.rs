//! A segment's columns as the fields of a query.

use bonsai_planner::internal::{Arena, Choice, Compare, ExprId, Field, Logic, Side, Source, Type, Value};

use super::{Awaited, Segment};
use crate::Expr;
use crate::encode::{Texts, held_type};
use crate::eval::{has_late_value, is_text, is_uniform, label};
use crate::translate::{Scope, translate_all};

impl Segment {
    /// All that the tree keeps, with its columns named in `arena`.
    pub fn source(&self, arena: &mut Arena) -> Source {
        let scope = IndexScope::alone(self, false);
        (0..self.columns.len()).for_each(|column| _ = scope.stored_field(arena, column));
        Source::tree(self.tree.summaries())
    }
}

pub(crate) struct IndexScope<'a> {
    segment: &'a Segment,
    /// In a join: its side, and how many fields come before the index's.
    place: Option<(Side, usize)>,
    /// Values that arrive late. Without this list, they have no rule.
    awaited: Option<Vec<Awaited>>,
}

impl<'a> IndexScope<'a> {
    /// If it `awaits` the values that arrive late, they become fields of the outer side.
    pub fn alone(segment: &'a Segment, awaits: bool) -> Self {
        Self { segment, place: None, awaited: awaits.then(Vec::new) }
    }

    pub fn beside(segment: &'a Segment, side: Side, earlier_fields: usize) -> Self {
        Self { segment, place: Some((side, earlier_fields)), awaited: None }
    }

    /// Translates the filters on the table's rows. Rows that have left the table pass none.
    pub fn filter(&mut self, predicates: &[Expr], arena: &mut Arena) -> ExprId {
        let segment = self.segment;
        let all = translate_all(predicates, segment.rows.schema(), arena, self);
        if segment.is_whole() {
            return all;
        }
        let flag = self.stored_field(arena, segment.columns.len() - 1);
        let zero = arena.literal(Value::whole(Type::U8, 0));
        let is_live = arena.call(Compare::Lt.into(), &[zero, flag]).expect("flags are bytes");
        arena.call(Logic::And.into(), &[is_live, all]).expect("both are conditions")
    }

    fn stored_field(&self, arena: &mut Arena, column: usize) -> ExprId {
        let Segment { index_name, columns, tree, .. } = self.segment;
        let (name, ty) = (&columns[column].name, tree.columns[column].facts().range.lo.ty());
        let Some((side, earlier)) = self.place else {
            return arena.field(Field { side: Side::Inner, column }, name, ty);
        };
        arena.field(Field { side, column: earlier + column }, &format!("{index_name}.{name}"), ty)
    }

    fn awaited_field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        let awaited = self.awaited.as_mut().filter(|_| is_uniform(expr) && has_late_value(expr))?;
        let data_type = expr.data_type(self.segment.rows.schema()).ok()?;
        let ty = held_type(&data_type)?;
        let mut field = |is_greatest| {
            let new = Awaited { expr: expr.clone(), is_greatest };
            let column = awaited
                .iter()
                .position(|known| known.expr.eq(expr) && known.is_greatest == is_greatest)
                .unwrap_or_else(|| {
                    awaited.push(new);
                    awaited.len() - 1
                });
            arena.field(Field { side: Side::Outer, column }, &label(expr), ty)
        };
        if !is_text(&data_type) {
            return Some(field(false));
        }
        let ends = [false, true].map(field);
        arena.call(Choice::Between.into(), &ends).ok()
    }

    /// The value of each field of the outer side.
    pub fn into_awaited(self) -> Vec<Awaited> {
        self.awaited.unwrap_or_default()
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
