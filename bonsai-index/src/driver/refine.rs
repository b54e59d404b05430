//! Asks about shapes and sequences themselves, on the lanes that their bounds and the other terms leave open.

use super::Cursor;
use super::actions::Buffers;
use super::top_k::TopK;
use super::traversal::{Action, Level, Routine};
use crate::kernel::Scratch;
use crate::lanes::{Item, count_lanes, each_lane};

#[derive(Default)]
pub(super) struct Refining {
    open: Vec<u16>,
    items: Vec<Item>,
    masks: Vec<u16>,
    scratch: Scratch,
}

impl Cursor {
    /// Improves the masks and scores of the batch that was just tested. A search passes its `top_k`.
    pub(super) fn refine(
        &mut self,
        level: Level,
        items: &[Item],
        top_k: Option<&TopK>,
        buffers: &mut Buffers,
    ) {
        let Some(Routine { refinement: Some(kernel), branches, .. }) =
            &self.traversal.routines[level as usize]
        else {
            return;
        };
        let mut refining = std::mem::take(&mut buffers.refining);
        let Refining { open, items: chosen, masks, scratch } = &mut refining;
        open.clear();
        open.resize(items.len(), 0);
        // In a search, a row that surely qualifies still needs its score.
        let is_open = |action: &Action| top_k.is_some() || matches!(action, Action::Descend | Action::Defer);
        for (guard, _) in branches.iter().filter(|(_, action)| is_open(action)) {
            buffers.select(guard);
            open.iter_mut().zip(&buffers.selected).for_each(|(open, selected)| *open |= selected);
        }
        let columns = kernel.tape().scores.len();
        top_k.into_iter().for_each(|top_k| _ = self.cut_off(level, items, top_k, open));
        let indexes = || (0..items.len()).filter(|&index| open[index] != 0);
        chosen.clear();
        chosen.extend(indexes().map(|index| Item { live: open[index].into(), ..items[index] }));
        self.counters.shapes_tested += count_lanes(open);

        let outputs = kernel.tape().outputs.len();
        masks.resize(outputs * chosen.len(), 0);
        kernel.run(&self.inputs[level as usize].refinement, chosen, masks, scratch);
        for (place, index) in indexes().enumerate() {
            // Shapes are asked about on open lanes alone, so the others keep what they had.
            for output in 0..outputs {
                let mask = &mut buffers.masks[output * items.len() + index];
                *mask = *mask & !open[index] | masks[output * chosen.len() + place] & open[index];
            }
            for (column, lane) in
                (0..columns).flat_map(|column| each_lane(open[index].into()).map(move |lane| (column, lane)))
            {
                self.scratch.scores[index * columns + column][lane] =
                    scratch.scores[place * columns + column][lane];
            }
        }
        buffers.refining = refining;
    }
}
