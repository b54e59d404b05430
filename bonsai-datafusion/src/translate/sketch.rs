//! The sketches of a value as formulas, and what signatures say of their sets.

use std::sync::Arc;

use bonsai_index::internal::Build;
use bonsai_planner::internal::{Bitwise, Type, Value};
use datafusion::arrow::datatypes::Schema;

use super::Translator;
use super::formula::Formula;
use crate::Expr;
use crate::encode::{Part, SequenceValues, held_type, numbers};
use crate::eval::{batch_of, constant, evaluate};

impl<'a> Translator<'a> {
    /// `None` unless the value is a constant, or the scope holds each of these parts of it.
    pub(super) fn sketches(
        &self,
        whole: &Expr,
        parts: impl IntoIterator<Item = Part>,
    ) -> Option<Vec<Formula<'a>>> {
        let parts = parts.into_iter().map(|part| part.of(whole));
        if constant(whole).is_none() {
            return parts.map(|part| self.field(&part)).collect();
        }
        let one_row = [batch_of(&Arc::new(Schema::empty()), Vec::new(), 1).ok()?];
        let mut sequences = SequenceValues::new(self.schema, &one_row);
        let literal = |part: Expr| {
            let values = match sequences.of(&part, &Build::default()).ok()? {
                Some(values) => values,
                None => numbers(&evaluate(&part, &one_row[0]).ok()?).ok()?,
            };
            let ty = held_type(&self.data_type(&part)?)?;
            Some(self.formula(|arena| match (values.get(0), values.sequences()) {
                (None, _) => arena.null(ty),
                (_, Some(sequences)) => arena.sequence(Arc::clone(sequences) as _),
                (Some(value), None) => arena.literal(value),
            }))
        };
        parts.map(literal).collect()
    }

    pub(super) fn sketch(&self, whole: &Expr, part: Part) -> Option<Formula<'a>> {
        self.sketches(whole, [part])?.pop()
    }
}

impl Formula<'_> {
    /// The bits of this signature that the `other` lacks.
    pub fn without(self, other: Self) -> Self {
        let all = self.literal(Value::int(Type::U64, u64::MAX.into()));
        self.with(Bitwise::And, other.with(Bitwise::Xor, all))
    }
}
