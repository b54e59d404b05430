//! The step of a tape that puts a question about two solids to an answerer.

use std::sync::Arc;

use bonsai_planner::internal::{MOST_NUMBERS, Side};

use super::{Item, Tape};
use crate::column::Packed;
use crate::solid::{Answerer, Place, Source};

#[derive(Clone)]
pub(crate) struct Asking {
    pub answerer: Arc<dyn Answerer>,
    pub solids: [SolidOperand; 2],
}

#[derive(Debug, Clone)]
pub(crate) enum SolidOperand {
    /// The input with this index.
    Stored(usize),
    /// From the numbers that these steps give.
    Made(Vec<usize>),
}

impl Asking {
    /// Sets the lanes of all `items` in `out`. `lanes_of` gives those of an earlier step.
    #[inline(never)]
    pub fn answer<'a>(
        &self,
        tape: &Tape,
        inputs: &'a [Packed],
        items: &[Item],
        lanes_of: impl Fn(usize) -> &'a [u64],
        out: &mut [u64],
    ) {
        let mut columns: [[&[u64]; MOST_NUMBERS]; 2] = [[&[]; MOST_NUMBERS]; 2];
        let mut operands = self.solids.iter().zip(&mut columns).map(|(solid, columns)| match solid {
            SolidOperand::Stored(input) => {
                let numbers = &inputs[*input].solids;
                columns
                    .iter_mut()
                    .zip(numbers.iter())
                    .for_each(|(column, buffer)| *column = buffer.typed_data());
                let place = match tape.inputs[*input].field.side {
                    Side::Outer => Place::Outer,
                    Side::Inner => Place::Inner,
                    Side::Given => Place::Given,
                };
                Source { columns: &columns[..numbers.len()], place }
            }
            SolidOperand::Made(steps) => {
                columns.iter_mut().zip(steps).for_each(|(column, &step)| *column = lanes_of(step));
                let varying = steps.iter().any(|&step| tape.steps[step].varying);
                Source { columns: &columns[..steps.len()], place: Place::Computed { varying } }
            }
        });
        if let Some((a, b)) = operands.next().zip(operands.next()) {
            self.answerer.batch([&a, &b], items, out.as_chunks_mut().0);
        }
    }
}

impl std::fmt::Debug for Asking {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.solids.fmt(f)
    }
}
