//! Computes a formula for many rows, as ordinals.

use arrow::buffer::NullBuffer;
use bonsai_planner::internal::{Formula, Merge, Side, Step, Type};

use crate::column::{Native, Values, with_native};

/// Rows computed at a time, so that every step's results stay in the fastest cache.
pub(super) const PIECE: usize = 1024;

#[derive(Default)]
pub(super) struct Evaluator {
    steps: Vec<Vec<u64>>,
}

impl Evaluator {
    /// A row with a NULL gets some ordinal or other.
    pub fn evaluate(
        &mut self,
        formula: &Formula,
        columns: &[Values],
        rows: impl ExactSizeIterator<Item = usize> + Clone,
        ordinals: &mut Vec<u64>,
    ) {
        self.steps.resize_with(self.steps.len().max(formula.steps.len()), Vec::new);
        for (at, step) in formula.steps.iter().enumerate() {
            let (earlier, later) = self.steps.split_at_mut(at);
            let lanes = &mut later[0];
            lanes.clear();
            match step {
                Step::Lane(lane) => lanes.resize(rows.len(), *lane),
                &Step::Column(column) => with_native!(columns[column].ty(), T => {
                    let values = columns[column].slice::<T>();
                    lanes.extend(rows.clone().map(|row| values[row].lane()));
                }),
                Step::Call(op, ty, operands) => {
                    lanes.resize(rows.len(), 0);
                    op.evaluate(*ty, &Vec::from_iter(operands.iter().map(|&at| &earlier[at][..])), lanes);
                }
            }
        }
        std::mem::swap(ordinals, &mut self.steps[formula.steps.len() - 1]);
        match formula.ty {
            Type::U64 => {}
            Type::F32 | Type::F64 => {
                ordinals.iter_mut().for_each(|lane| *lane = f64::from_lane(*lane).ordinal())
            }
            _ => ordinals.iter_mut().for_each(|lane| *lane = i64::from_lane(*lane).ordinal()),
        }
    }
}

/// The least and the greatest ordinal of a float's equals. They differ for the zeros.
#[inline]
pub(super) fn equal_ordinals(ordinal: u64) -> [u64; 2] {
    let zeros = [-0.0_f64, 0.0].map(Native::ordinal);
    if zeros.contains(&ordinal) { zeros } else { [ordinal; 2] }
}

/// A row that is NULL in one of these matches nothing.
pub(super) fn nulls_of<'a>(
    merge: &'a Merge,
    side: Side,
    columns: &'a [Values],
) -> impl Iterator<Item = &'a NullBuffer> {
    merge
        .columns
        .iter()
        .filter(move |field| field.side == side)
        .filter_map(|field| columns[field.column].nulls())
}
