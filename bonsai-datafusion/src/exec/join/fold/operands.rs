//! Computes a term's operands for the rows of a round, in the order of their positions.

use std::sync::atomic::{AtomicU32, Ordering};

use bonsai_index::internal::{Build, Postponed, Slots, Span};
use datafusion::arrow::array::{BooleanArray, UInt32Array, new_null_array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::Result;

use crate::Expr;
use crate::eval::batch_of;
use crate::exec::aggregate::{Arguments, Operand};
use crate::exec::join::prepare::{IndexedChunk, Round, Rows};
use crate::exec::join::{Both, Hand};
use crate::tasks::{each_in_parallel, index_error};

const OUTER_ROWS_AT_ONCE: usize = 1 << 12;
const PAIRS_AT_ONCE: usize = 1 << 13;

/// The positions on each side that have a pair in a window.
pub(super) fn reached(round: &Round, window: usize, build: &Build) -> Result<Both<BooleanBuffer>> {
    // For each position, the furthest end of a span of matches that starts there.
    let ends = Both::new(|hand| Vec::from_iter((0..round.side(hand).positions()).map(|_| AtomicU32::new(0))));
    let note = |hand: Hand, span: Span| {
        let end = &ends[hand][span.start as usize];
        if end.load(Ordering::Relaxed) < span.end() {
            end.fetch_max(span.end(), Ordering::Relaxed);
        }
    };
    let (outer, inner, one) =
        (round.outer.chunk.hand, round.inner.chunk.hand, |start| Span { start, len: 1 });
    let rows = ends[outer].len();
    each_in_parallel(rows.div_ceil(OUTER_ROWS_AT_ONCE), build, |piece| {
        let share = Span::new(piece * OUTER_ROWS_AT_ONCE..rows.min((piece + 1) * OUTER_ROWS_AT_ONCE));
        let (mut cursor, mut errors) = (round.cursor(window, share, Slots::One)?, Postponed::new(false));
        cursor.leave_folding_to_host();
        while cursor.step(PAIRS_AT_ONCE, PAIRS_AT_ONCE, &mut errors, |pairs| round.matching(window, pairs))? {
            build.check().map_err(index_error)?;
            let found = &mut cursor.output;
            let pairs = found.pairs.outer.drain(..).map(one).zip(found.pairs.inner.drain(..).map(one));
            let runs = found.runs.drain(..).map(|(row, run)| (one(row), run));
            for (own, other) in
                pairs.chain(runs).chain(found.blocks.drain(..).map(|block| (block.outer, block.inner)))
            {
                note(outer, own);
                note(inner, other);
            }
        }
        Ok(())
    })?;
    Ok(Both::new(|hand| {
        let mut until = 0;
        BooleanBuffer::collect_bool(ends[hand].len(), |position| {
            until = until.max(ends[hand][position].load(Ordering::Relaxed));
            position < until as usize
        })
    }))
}

/// With `reached`, it is computed only there, and other rows do not pass. A declared index needs that, since its
/// table's own filters may guard its columns.
pub(super) fn by_position(
    side: &IndexedChunk,
    operand: &Operand,
    reached: Option<&BooleanBuffer>,
) -> Result<Arguments> {
    let order = side.tree.layout.row_numbers();
    if operand.exprs().next().is_none() {
        return Ok(Arguments { values: Vec::new(), filter: None });
    }
    if let (None, Rows::Batch(batch)) = (reached, &side.chunk.rows) {
        let computed = operand.evaluate(batch)?;
        let is_in_place = order.len() == batch.num_rows() && order.is_sorted_by(|a, b| a < b);
        return if is_in_place { Ok(computed) } else { computed.take(&order.to_vec().into()) };
    }
    let reached = reached.cloned().unwrap_or_else(|| BooleanBuffer::new_set(order.len()));
    let (positions, schema) = (Vec::from_iter(reached.set_indices_u32()), side.chunk.rows.schema());
    if positions.is_empty() {
        let nulls = |value: &Expr| Ok(new_null_array(&value.data_type(&schema)?, order.len()));
        let values = operand.values.iter().map(nulls).collect::<Result<_>>()?;
        return Ok(Arguments { values, filter: Some(BooleanArray::new(reached, None)) });
    }
    let columns = side.take(&positions, &Vec::from_iter(0..schema.fields().len()))?;
    let computed = operand.evaluate(&batch_of(&schema, columns, positions.len())?)?;
    let mut places = vec![0; order.len()];
    (0..).zip(&positions).for_each(|(place, &position)| places[position as usize] = place);
    let spread = computed.take(&UInt32Array::new(places.into(), Some(NullBuffer::new(reached.clone()))))?;
    let passing = spread.filter.map_or(reached.clone(), |filter| filter.values() & &reached);
    Ok(Arguments { values: spread.values, filter: Some(BooleanArray::new(passing, None)) })
}
