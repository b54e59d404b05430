//! Runs one arm on a batch of items: its kernel, and then each action on the lanes that select it.
//!
//! It does not choose the batch. The cursor takes the latest items from its queues, and a search the most promising.

use super::cursor::BATCH;
use super::queues::take_first_lanes;
use super::refine::Refining;
use super::top_k::TopK;
use super::traversal::{Action, Guard, Level, Routine};
use super::{Block, Cursor, Pairs, Traversal};
use crate::lanes::{Item, Span, WIDTH, count_lanes, each_lane};
use crate::scores::within;

#[derive(Default)]
pub(super) struct Buffers {
    live: Vec<u16>,
    pub masks: Vec<u16>,
    pub selected: Vec<u16>,
    /// In a search, the lanes that may hold a match.
    pub descending: Vec<u16>,
    chosen: Vec<Item>,
    pairs: Pairs,
    pub refining: Refining,
}

impl Cursor {
    /// A search passes its accumulator, and is left to descend. Returns how many lanes were tested.
    #[inline(always)]
    pub(super) fn test_and_act(
        &mut self,
        traversal: &Traversal,
        level: Level,
        items: &[Item],
        mut top_k: Option<&mut TopK>,
        buffers: &mut Buffers,
    ) -> u64 {
        let tested = self.test(level, items, buffers);
        self.refine(level, items, top_k.as_deref(), buffers);
        buffers.descending.clear();
        buffers.descending.resize(if top_k.is_some() { items.len() } else { 0 }, 0);
        let mut acted = 0;
        for (guard, action) in traversal.branches(level) {
            let mut lanes = buffers.select(guard);
            // A node meets the cut-off when its turn comes, and by then that is tighter.
            if let Some(top_k) =
                top_k.as_deref().filter(|_| guard.has_cutoff && level == Level::RowRows && lanes > 0)
            {
                lanes = self.cut_off(level, items, top_k, &mut buffers.selected);
            }
            acted += lanes;
            match (action, top_k.as_deref_mut()) {
                _ if lanes == 0 => {}
                (Action::Descend, None) => self.descend(level, guard.must_improve, items, buffers),
                (Action::Descend, Some(_)) => buffers
                    .descending
                    .iter_mut()
                    .zip(&buffers.selected)
                    .for_each(|(all, lanes)| *all |= lanes),
                (Action::Tighten, top_k) => {
                    top_k.into_iter().for_each(|top_k| self.tighten(level, items, top_k, &buffers.selected))
                }
                (Action::Include { .. }, Some(top_k)) => self.offer(items, top_k, &buffers.selected),
                (Action::Include { .. }, None) if level == Level::RowRows => {
                    self.include_rows(items, buffers)
                }
                (Action::Include { scanned }, None) => {
                    self.counters.nodes_included += lanes;
                    self.include_nodes(level, scanned, items, buffers);
                }
                (Action::Defer, _) => {
                    self.counters.rows_undecided += lanes;
                    self.output.undecided.add_lanes(items, &buffers.selected);
                }
            }
        }
        if level == Level::RowRows {
            self.counters.rows_tested += tested;
        } else {
            self.counters.nodes_visited += tested;
            self.counters.nodes_pruned += if top_k.is_some() { 0 } else { tested - acted };
        }
        tested
    }

    /// Runs a level's kernel on at most a batch of items. Returns how many lanes are live.
    #[inline(always)]
    pub(super) fn test(&mut self, level: Level, items: &[Item], buffers: &mut Buffers) -> u64 {
        buffers.live.clear();
        buffers.live.extend(items.iter().map(|item| item.live as u16));
        if let Some(Routine { kernel, .. }) = &self.traversal.routines[level as usize] {
            if let Some(made) = kernel.warm(items.len(), self.traversal.compile) {
                self.counters.compiled(made);
            }
            buffers.masks.resize(kernel.tape().outputs.len() * items.len(), 0);
            kernel.run(&self.inputs[level as usize].kernel, items, &mut buffers.masks, &mut self.scratch);
        }
        count_lanes(&buffers.live)
    }

    #[inline(always)]
    fn descend(&mut self, level: Level, must_improve: bool, items: &[Item], buffers: &mut Buffers) {
        match (level, &self.outer) {
            (Level::NodeNodes, Some(outer)) => {
                self.queues.descend_either(buffers.choose(items), &outer.layout, &self.inner.layout);
            }
            _ if must_improve => {
                buffers.choose(items);
                self.descend_first_improving(buffers);
            }
            _ => self.queues.descend_inner(buffers.list(items), &self.inner.layout),
        }
    }

    /// Descends one sibling of each chosen item. What it finds may make the others needless.
    fn descend_first_improving(&mut self, buffers: &mut Buffers) {
        buffers.chosen.retain_mut(|item| {
            let first = |item: &Item| item.start + item.live.trailing_zeros();
            while item.live != 0 && !self.accumulators.improved_by(&self.inner, item.outer, first(item)) {
                item.live &= item.live - 1;
                self.counters.nodes_pruned += 1;
            }
            item.live != 0
        });
        buffers.pairs.clear();
        take_first_lanes(&mut buffers.chosen, &mut buffers.pairs);
        self.queues.descend_inner(&buffers.pairs, &self.inner.layout);
        self.queues.waiting.append(&mut buffers.chosen);
    }

    pub(super) fn resume_waiting(&mut self) {
        let mut buffers = std::mem::take(&mut self.buffers);
        let waiting = &mut self.queues.waiting;
        buffers.chosen.clear();
        buffers.chosen.extend(waiting.drain(waiting.len().saturating_sub(BATCH)..));
        self.descend_first_improving(&mut buffers);
        self.buffers = buffers;
    }

    #[inline(always)]
    fn include_rows(&mut self, items: &[Item], buffers: &mut Buffers) {
        if self.accumulators.only_counts(&self.inner) {
            let counts =
                items.iter().zip(&buffers.selected).map(|(item, mask)| (item.outer, mask.count_ones()));
            self.accumulators.add_counts(counts);
        } else {
            self.accumulators.add_rows(&self.inner, buffers.list(items));
        }
        if self.reports {
            self.output.pairs.add_lanes(items, &buffers.selected);
        }
    }

    fn include_nodes(&mut self, level: Level, scanned: &[usize], items: &[Item], buffers: &mut Buffers) {
        let outer = self.outer.as_ref().filter(|_| level == Level::NodeNodes).map(|tree| &*tree.layout);
        let pairs = buffers.list(items);
        self.accumulators.add_nodes(&self.inner, pairs, outer, scanned);
        if self.reports {
            self.output.blocks.extend(pairs.outer.iter().zip(&pairs.inner).map(|(&id, &node)| Block {
                outer: outer.map_or(Span { start: id, len: 1 }, |layout| layout.nodes[id as usize].rows),
                inner: self.inner.layout.nodes[node as usize].rows,
                node,
            }));
        }
    }

    /// The best-case and worst-case scores for each item of the batch that was last tested.
    #[inline(always)]
    pub(super) fn scores(&self, level: Level) -> impl Iterator<Item = (&[f64; WIDTH], &[f64; WIDTH])> {
        let of_items = self.scratch.scores.chunks_exact(self.traversal.score_columns(level));
        of_items.map(|columns| (&columns[0], &columns[columns.len() - 1]))
    }

    /// Clears the lanes whose scores are beyond the cut-off, and counts the rest.
    #[inline(always)]
    pub(super) fn cut_off(&self, level: Level, items: &[Item], top_k: &TopK, lanes: &mut [u16]) -> u64 {
        for ((item, lanes), (best, _)) in items.iter().zip(lanes.iter_mut()).zip(self.scores(level)) {
            *lanes &= within(best, top_k.cutoff(item.outer)) as u16;
        }
        count_lanes(lanes)
    }

    fn tighten(&self, level: Level, items: &[Item], top_k: &mut TopK, selected: &[u16]) {
        for ((item, &lanes), (_, worst)) in items.iter().zip(selected).zip(self.scores(level)) {
            for lane in each_lane(lanes.into()) {
                let rows = self.inner.layout.nodes[item.start as usize + lane].rows;
                top_k.promise(item.outer, rows.len, worst[lane]);
            }
        }
    }

    #[inline(always)]
    pub(super) fn offer(&self, items: &[Item], top_k: &mut TopK, selected: &[u16]) {
        // Which items have any lanes left is unpredictable, so they are listed without a branch.
        let (mut promising, mut count) = ([0_u16; BATCH], 0);
        for (index, &lanes) in selected.iter().enumerate() {
            promising[count] = index as u16;
            count += usize::from(lanes != 0);
        }
        let (scores, columns) = (&self.scratch.scores, self.traversal.score_columns(Level::RowRows));
        for index in promising[..count].iter().map(|&index| usize::from(index)) {
            let item = Item { live: selected[index].into(), ..items[index] };
            top_k.offer(item, &scores[index * columns], &scores[(index + 1) * columns - 1]);
        }
    }
}

impl Buffers {
    /// Sets `selected` to the lanes that pass `guard`, and counts them.
    #[inline(always)]
    pub fn select(&mut self, guard: &Guard) -> u64 {
        let count = self.live.len();
        let output = |index: usize| &self.masks[index * count..][..count];
        self.selected.clone_from(&self.live);
        for &index in &guard.all {
            self.selected.iter_mut().zip(output(index)).for_each(|(lanes, mask)| *lanes &= mask);
        }
        for indexes in &guard.unless {
            let lanes = self.selected.iter_mut();
            match indexes[..] {
                [index] => lanes.zip(output(index)).for_each(|(lanes, mask)| *lanes &= !mask),
                _ => lanes.enumerate().for_each(|(item, lanes)| {
                    *lanes &= !indexes.iter().fold(u16::MAX, |all, &index| all & output(index)[item]);
                }),
            }
        }
        count_lanes(&self.selected)
    }

    /// The items that have selected lanes, with only those live.
    #[inline(always)]
    fn choose(&mut self, items: &[Item]) -> &mut Vec<Item> {
        self.chosen.resize(items.len(), Item::default());
        let mut kept = 0;
        for (&item, &lanes) in items.iter().zip(&self.selected) {
            self.chosen[kept] = Item { live: lanes.into(), ..item };
            kept += usize::from(lanes != 0);
        }
        self.chosen.truncate(kept);
        &mut self.chosen
    }

    /// A pair for each selected lane.
    fn list(&mut self, items: &[Item]) -> &Pairs {
        self.pairs.clear();
        self.pairs.add_lanes(items, &self.selected);
        &self.pairs
    }
}
