//! Translates a search for the best rows.

use bonsai_planner::internal::{Arena, Best, Order, Type, Value};
use datafusion::arrow::datatypes::Schema;
use datafusion::physical_expr::PhysicalSortExpr;

use super::{Scope, translate};

#[derive(Debug, Clone)]
pub(crate) struct Ranking {
    /// `None` if any rows will do.
    pub key: Option<PhysicalSortExpr>,
    pub k: usize,
    pub with_ties: bool,
}

impl Ranking {
    /// `None` if the key has no bounds.
    pub fn translate(&self, schema: &Schema, arena: &mut Arena, scope: &mut dyn Scope) -> Option<Best> {
        let (metric, options) = match &self.key {
            Some(key) => (
                translate(&key.expr, schema, arena, scope).filter(|&metric| !arena.has_opaque(metric))?,
                key.options,
            ),
            None => (arena.literal(Value::int(Type::U8, 0)), Default::default()),
        };
        let order = Order { metric, descending: options.descending, nulls_first: options.nulls_first };
        Some(Best { order, k: self.k, with_ties: self.with_ties })
    }
}

impl std::fmt::Display for Ranking {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let key = self.key.as_ref().map_or(String::new(), |key| format!(" by {key}"));
        write!(f, "[{}{}{key}]", self.k, if self.with_ties { " with ties" } else { "" })
    }
}
