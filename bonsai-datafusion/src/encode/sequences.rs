//! The fields of strings and vectors that are no plain expressions, and what a tree should make of each sketch.

use std::sync::Arc;

use bonsai_index::internal::{Build, Nearness, Sequences, Values};
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;

use super::vectors::PreparedVectors;
use super::{Part, SHAPE_COST, VectorPart};
use crate::Expr;
use crate::eval::{as_strings, concatenated, decoded, evaluate, guarded};
use crate::tasks::each_in_parallel;

/// Stock spends at least this many times as long on a search of a string or a list as on a comparison of numbers.
const SEARCH_COST: usize = 8;

pub(crate) fn is_sketch(expr: &Expr) -> bool {
    use Part::*;
    matches!(Part::within(expr), Some((_, Length | Letters | TextHandle | Vector(_) | Members)))
}

pub(crate) fn nearness(expr: &Expr) -> Nearness {
    match Part::within(expr).map(|(_, part)| part) {
        Some(Part::Letters | Part::PatternLetters | Part::Members | Part::Member) => Nearness::Bits,
        Some(Part::Element(_) | Part::Vector(VectorPart::Coordinate(_) | VectorPart::Direction(_))) => {
            Nearness::Coordinate
        }
        Some(Part::Vector(VectorPart::Norm)) => Nearness::Number,
        Some(Part::TextHandle | Part::Vector(_) | Part::Reach | Part::ReachIfUnusual) => Nearness::Unrelated,
        _ if super::is_outline(expr) => Nearness::Unrelated,
        _ => Nearness::Number,
    }
}

/// What stock spends on a row, in a condition that reads this field. Comparing numbers costs 1.
pub(crate) fn sketch_cost(expr: &Expr) -> usize {
    match Part::within(expr) {
        Some((_, Part::TextHandle | Part::Vector(_))) => SHAPE_COST,
        Some((_, Part::Letters | Part::Members)) => SEARCH_COST,
        _ => 1,
    }
}

/// Computes handles, and the parts of vectors. Each vector is prepared once.
pub(crate) struct SequenceValues<'a> {
    schema: &'a Schema,
    batches: &'a [RecordBatch],
    prepared: Vec<(Expr, PreparedVectors)>,
}

impl<'a> SequenceValues<'a> {
    pub fn new(schema: &'a Schema, batches: &'a [RecordBatch]) -> Self {
        Self { schema, batches, prepared: Vec::new() }
    }

    /// `None` if `expr` is no such field.
    pub fn of(&mut self, expr: &Expr, build: &Build) -> Result<Option<Values>> {
        match Part::within(expr) {
            Some((text, Part::TextHandle)) => {
                let texts =
                    as_strings(&self.evaluate(text, |array| Ok(Arc::new(as_strings(array)?)), build)?)?;
                let nulls = texts.nulls().cloned();
                Ok(Some(Values::handles(Arc::new(Sequences::Texts(texts)), nulls)))
            }
            Some((list, Part::Vector(part))) => {
                let at =
                    self.prepared.iter().position(|(known, _)| known == list).unwrap_or(self.prepared.len());
                if at == self.prepared.len() {
                    let vectors = PreparedVectors::new(&self.evaluate(list, decoded, build)?, build)?;
                    self.prepared.push((Arc::clone(list), vectors));
                }
                self.prepared[at].1.values(part).map(Some)
            }
            _ => Ok(None),
        }
    }

    fn evaluate(
        &self,
        whole: &Expr,
        convert: impl Fn(&ArrayRef) -> Result<ArrayRef> + Sync,
        build: &Build,
    ) -> Result<ArrayRef> {
        if self.batches.is_empty() {
            return convert(&new_empty_array(&whole.data_type(self.schema)?));
        }
        let whole = guarded(whole)?;
        concatenated(&each_in_parallel(self.batches.len(), build, |at| {
            convert(&evaluate(&whole, &self.batches[at])?)
        })?)
    }
}
