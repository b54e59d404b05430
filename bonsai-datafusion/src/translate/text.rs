//! Bounds on the distances and similarities of strings, from their lengths and their letters.
//!
//! Count the letters that each string has in excess of the other. An edit removes at most one of either's, so the distance
//! is at least both counts. Each count is at least the bits that its signature alone has, and the two differ as the lengths
//! do. Jaro's matches pair equal letters, and so leave the excess out.

use bonsai_planner::internal::{Bitwise, Choice, Op, Proviso, SequenceMetric, Type, Value};
use datafusion::common::ScalarValue;

use super::Translator;
use super::formula::Formula;
use crate::Expr;
use crate::encode::Part;
use crate::eval::{constant, uncast_string};

/// Covers the rounding of a similarity and of its bound.
const SIMILARITY_SLACK: f64 = 1e-9;
/// Winkler's bonus for a common prefix is at most this share of what a score lacks of 1.
const GREATEST_BONUS: f64 = 0.4;

impl<'a> Translator<'a> {
    pub(super) fn length(&self, text: &Expr) -> Option<Formula<'a>> {
        self.sketch(uncast_string(text, self.schema)?, Part::Length)
    }

    pub(super) fn text_metric(&self, metric: SequenceMetric, arguments: &[Expr]) -> Option<Formula<'a>> {
        let least_score = match arguments.get(2).map(constant) {
            None => None,
            Some(Some(&ScalarValue::Float64(Some(least)))) if !least.is_nan() => Some(least),
            Some(_) => return None,
        };
        let sketches = |text| {
            let parts = self.sketches(
                uncast_string(text, self.schema)?,
                [Part::Length, Part::Letters, Part::TextHandle],
            )?;
            Some((parts[0].cast(Type::I64), parts[1], parts[2]))
        };
        let ((a_length, a_letters, a), (b_length, b_letters, b)) =
            (sketches(arguments.first()?)?, sketches(arguments.get(1)?)?);
        let greatest = |a: Formula<'a>, b: Formula<'a>| a.with(Choice::Greatest, b);
        let count = |bits: Formula<'a>| bits.apply(Bitwise::Count).cast(Type::I64);
        let (a_alone, b_alone) = (count(a_letters.without(b_letters)), count(b_letters.without(a_letters)));
        let longer_by = a_length - b_length;
        let excess = [greatest(a_alone, b_alone + longer_by), greatest(b_alone, a_alone - longer_by)];
        let no_limit = a.literal(Value::float(Type::F64, f64::INFINITY));
        if metric.counts_edits() {
            let edits =
                greatest(excess[0], excess[1]).call(metric, &[greatest(a_length, b_length), no_limit, a, b]);
            let is_hamming = metric == SequenceMetric::Hamming;
            return Some(if is_hamming {
                a_length.equals(b_length).call(Proviso::Fallible, &[edits])
            } else {
                edits
            });
        }
        let share = |excess: Formula<'a>, length: Formula<'a>| {
            excess.cast(Type::F64) / length.with(Choice::Greatest, 1).cast(Type::F64)
        };
        let weight = if metric == SequenceMetric::Jaro { 1.0 } else { 1.0 - GREATEST_BONUS } / 3.0;
        let at_most =
            (share(excess[0], a_length) + share(excess[1], b_length)) * -weight + (1.0 + SIMILARITY_SLACK);
        let zero = at_most.constant(0);
        let score = zero.call(metric, &[at_most, no_limit, a, b]);
        Some(least_score.map_or(score, |least| score.lt(least).choose(zero, score)))
    }
}

impl Formula<'_> {
    /// If this counts edits, and is only compared with `limit`, it may stop counting there.
    pub fn measured_up_to(self, limit: Self) -> Self {
        let is_measured = |id| self.arena.borrow().is_costly(id);
        match self.as_call() {
            Some((Op::Cast(ty), operands)) => operands[0].measured_up_to(limit).apply(Op::Cast(ty)),
            Some((Op::SequenceMetric(metric), mut operands))
                if metric.counts_edits() && !limit.id.is_none_or(is_measured) =>
            {
                operands[2] = limit.cast(Type::F64);
                operands[0].call(metric, &operands[1..])
            }
            _ => self,
        }
    }
}
