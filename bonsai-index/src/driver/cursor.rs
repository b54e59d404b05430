//! One thread's progress through a traversal.

use std::sync::Arc;

use bonsai_planner::internal::{Best, with_widest_vectors};

use super::queues::{Queues, take_first_lanes};
use super::refine::Refining;
use super::search::Search;
use super::top_k::TopK;
use super::traversal::{Action, Guard, Level, Routine};
use super::{Accumulators, Block, Counters, Output, Pairs, Share, Slots, Traversal};
use crate::column::Packed;
use crate::error::{IndexError, Result};
use crate::kernel::{Kernel, Scratch};
use crate::lanes::{Item, Span, count_lanes};
use crate::tree::{Measure, Tree};

/// Items in one call of a kernel.
pub(super) const BATCH: usize = 256;
/// Batches in one call of [`Cursor::advance`]: about a millisecond of interpreting.
const BATCHES_PER_CALL: usize = 32;

pub struct Cursor {
    pub(super) traversal: Arc<Traversal>,
    pub(super) outer: Option<Tree>,
    pub(super) inner: Tree,
    pub(super) inputs: [Inputs; 3],
    pub(super) queues: Queues,
    /// Whether matches go to `output`.
    pub(super) reports: bool,
    pub output: Output,
    pub accumulators: Accumulators,
    pub counters: Counters,
    buffers: Buffers,
    pub(super) scratch: Scratch,
    pub(super) refining: Refining,
    pub(super) search: Option<Search>,
}

/// What a level's kernels read.
#[derive(Default)]
pub(super) struct Inputs {
    kernel: Vec<Packed>,
    pub refinement: Vec<Packed>,
}

#[derive(Default)]
pub(super) struct Buffers {
    batch: Vec<Item>,
    live: Vec<u16>,
    pub masks: Vec<u16>,
    pub selected: Vec<u16>,
    pub descending: Vec<u16>,
    chosen: Vec<Item>,
    pairs: Pairs,
}

impl Cursor {
    /// The trees' facts must be covered by those that the program was lowered with.
    pub fn new(
        traversal: &Arc<Traversal>,
        outer: Option<&Tree>,
        inner: &Tree,
        share: Share,
        slots: Slots,
    ) -> Result<Self> {
        Self::with_parameters(traversal, [outer, Some(inner), None], share, slots)
    }

    /// `trees` has one for each side that the program reads.
    pub(crate) fn with_parameters(
        traversal: &Arc<Traversal>,
        trees: [Option<&Tree>; 3],
        share: Share,
        slots: Slots,
    ) -> Result<Self> {
        let [outer, Some(inner), _] = trees else {
            return Err(IndexError::Mismatch("there is no tree".to_owned()));
        };
        let mut inputs: [Inputs; 3] = Default::default();
        for (inputs, routine) in inputs.iter_mut().zip(&traversal.routines) {
            if let Some(routine) = routine {
                inputs.kernel = bind(&routine.kernel, trees)?;
                if let Some(refinement) = &routine.refinement {
                    inputs.refinement = bind(refinement, trees)?;
                }
            }
        }
        check_reductions(traversal, inner)?;
        let search = traversal.program().search.map(|Best { order, k, with_ties }| {
            let outer_rows = outer.filter(|_| slots == Slots::One).map_or(1, |tree| tree.layout.rows());
            let k = k.min(inner.layout.rows().saturating_mul(outer_rows)).max(1);
            Search::new(TopK::new(k, slots, (!with_ties).then(|| order.ties(&traversal.program().arena))))
        });
        if search.is_some() && traversal.is_dual() && slots != Slots::One {
            return Err(IndexError::Mismatch("a dual search has one bound for all outer rows".to_owned()));
        }
        Ok(Self {
            search,
            queues: Queues::new(share, outer.map(|tree| &*tree.layout), &inner.layout, traversal.is_dual()),
            reports: traversal.measures.is_empty(),
            accumulators: Accumulators::new(&traversal.measures, slots),
            traversal: Arc::clone(traversal),
            outer: outer.cloned(),
            inner: inner.clone(),
            inputs,
            output: Output::default(),
            counters: Counters::default(),
            buffers: Buffers::default(),
            scratch: Scratch::default(),
            refining: Refining::default(),
        })
    }

    /// Makes a reduction report its matches in `output` as well.
    pub fn report_matches(&mut self) {
        self.reports = true;
    }

    /// Makes a reduction only report its rows and subtrees, for the host to fold into groups.
    pub fn leave_folding_to_host(&mut self) {
        self.report_matches();
        self.accumulators = Accumulators::new(&[], Slots::One);
    }

    /// Takes back those of the undecided pairs that match. A search cannot end before it has them.
    pub fn confirm(&mut self, mut pairs: Pairs) {
        if let Some(search) = &mut self.search {
            let item = |(outer, start)| Item { outer, start, live: 1 };
            return search.confirmed.extend(pairs.outer.into_iter().zip(pairs.inner).map(item));
        }
        self.accumulators.add_rows(&self.inner, &pairs);
        if self.reports {
            self.output.pairs.outer.append(&mut pairs.outer);
            self.output.pairs.inner.append(&mut pairs.inner);
        }
    }

    pub fn is_search(&self) -> bool {
        self.search.is_some()
    }

    /// Works until `output` holds a block or `limit` pairs of one sort, or for a short while.
    /// Returns false once the traversal is over; `output` may still hold results.
    pub fn advance(&mut self, limit: usize) -> bool {
        // Threads share the count of references, so it is not touched for each batch.
        let traversal = Arc::clone(&self.traversal);
        if let Some(mut search) = self.search.take() {
            let mut buffers = std::mem::take(&mut self.buffers);
            let mut more = true;
            for _ in 0..BATCHES_PER_CALL {
                more = self.search_step(&traversal, &mut search, &mut buffers);
                // What the host confirms may prune the very next node.
                if !more || !self.output.undecided.is_empty() || self.output.pairs.len() >= limit {
                    break;
                }
            }
            (self.search, self.buffers) = (Some(search), buffers);
            return more;
        }
        for _ in 0..BATCHES_PER_CALL {
            let mut filled = |least: usize, level: &Level| self.queues.items(*level).len() >= least;
            if let Some(level) = Level::ALL.into_iter().find(|level| filled(BATCH, level)) {
                self.step(&traversal, level);
            } else if self.queues.waiting.len() >= 4 * BATCH || !self.queues.sow(BATCH) {
                match Level::ALL.into_iter().rfind(|&level| !self.queues.items(level).is_empty()) {
                    Some(level) => self.step(&traversal, level),
                    None if self.queues.waiting.is_empty() => return false,
                    None => self.resume_waiting(),
                }
            }
            if !self.output.blocks.is_empty()
                || self.output.pairs.len().max(self.output.undecided.len()) >= limit
            {
                break;
            }
        }
        true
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

    /// Tests one batch of a level's items, and performs the actions.
    pub(super) fn step(&mut self, traversal: &Traversal, level: Level) {
        with_widest_vectors(
            #[inline(always)]
            || self.test_and_act(traversal, level),
        );
    }

    #[inline(always)]
    fn test_and_act(&mut self, traversal: &Traversal, level: Level) {
        let mut buffers = std::mem::take(&mut self.buffers);
        let (mut batch, queue) = (std::mem::take(&mut buffers.batch), self.queues.items(level));
        batch.clear();
        batch.extend(queue.drain(queue.len().saturating_sub(BATCH)..));
        let tested = self.test(level, &batch, &mut buffers);
        self.refine(level, &batch, None, &mut buffers);
        buffers.batch = batch;

        let mut acted = 0;
        for (guard, action) in traversal.routines[level as usize].iter().flat_map(|routine| &routine.branches)
        {
            let lanes = buffers.select(guard);
            acted += lanes;
            match action {
                _ if lanes == 0 => {}
                // Only a search has a bound.
                Action::Tighten => {}
                Action::Descend => self.descend(level, guard.must_improve, &mut buffers),
                Action::Include { .. } if level == Level::RowRows => self.include_rows(&mut buffers),
                Action::Include { scanned } => {
                    self.counters.nodes_included += lanes;
                    self.include_nodes(level, scanned, &mut buffers);
                }
                Action::Defer => {
                    self.counters.rows_undecided += lanes;
                    self.output.undecided.add_lanes(&buffers.batch, &buffers.selected);
                }
            }
        }
        if level == Level::RowRows {
            self.counters.rows_tested += tested;
        } else {
            self.counters.nodes_visited += tested;
            self.counters.nodes_pruned += tested - acted;
        }
        self.buffers = buffers;
    }

    #[inline(always)]
    fn descend(&mut self, level: Level, must_improve: bool, buffers: &mut Buffers) {
        match (level, &self.outer) {
            (Level::NodeNodes, Some(outer)) => {
                self.queues.descend_either(buffers.choose(), &outer.layout, &self.inner.layout);
            }
            _ if must_improve => {
                buffers.choose();
                self.descend_first_improving(buffers);
            }
            _ => self.queues.descend_inner(buffers.list(), &self.inner.layout),
        }
    }

    /// Descends one sibling of each chosen item. What it finds may make the others needless.
    fn descend_first_improving(&mut self, buffers: &mut Buffers) {
        buffers.chosen.retain_mut(|item| {
            while item.live != 0
                && !self.accumulators.improved_by(
                    &self.inner,
                    item.outer,
                    item.start + item.live.trailing_zeros(),
                )
            {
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

    fn resume_waiting(&mut self) {
        let mut buffers = std::mem::take(&mut self.buffers);
        let waiting = &mut self.queues.waiting;
        buffers.chosen.clear();
        buffers.chosen.extend(waiting.drain(waiting.len().saturating_sub(BATCH)..));
        self.descend_first_improving(&mut buffers);
        self.buffers = buffers;
    }

    #[inline(always)]
    fn include_rows(&mut self, buffers: &mut Buffers) {
        if self.accumulators.only_counts(&self.inner) {
            let counts = buffers
                .batch
                .iter()
                .zip(&buffers.selected)
                .map(|(item, mask)| (item.outer, mask.count_ones()));
            self.accumulators.add_counts(counts);
        } else {
            self.accumulators.add_rows(&self.inner, buffers.list());
        }
        if self.reports {
            self.output.pairs.add_lanes(&buffers.batch, &buffers.selected);
        }
    }

    fn include_nodes(&mut self, level: Level, scanned: &[usize], buffers: &mut Buffers) {
        let outer = self.outer.as_ref().filter(|_| level == Level::NodeNodes).map(|tree| &*tree.layout);
        let pairs = buffers.list();
        self.accumulators.add_nodes(&self.inner, pairs, outer, scanned);
        if self.reports {
            self.output.blocks.extend(pairs.outer.iter().zip(&pairs.inner).map(|(&id, &node)| Block {
                outer: outer.map_or(Span { start: id, len: 1 }, |layout| layout.nodes[id as usize].rows),
                inner: self.inner.layout.nodes[node as usize].rows,
                node,
            }));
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
    fn choose(&mut self) -> &mut Vec<Item> {
        self.chosen.resize(self.batch.len(), Item::default());
        let mut kept = 0;
        for (&item, &lanes) in self.batch.iter().zip(&self.selected) {
            self.chosen[kept] = Item { live: lanes.into(), ..item };
            kept += usize::from(lanes != 0);
        }
        self.chosen.truncate(kept);
        &mut self.chosen
    }

    /// A pair for each selected lane.
    fn list(&mut self) -> &Pairs {
        self.pairs.clear();
        self.pairs.add_lanes(&self.batch, &self.selected);
        &self.pairs
    }
}

fn bind(kernel: &Kernel, trees: [Option<&Tree>; 3]) -> Result<Vec<Packed>> {
    let bound = kernel.tape().inputs.iter().map(|input| {
        let tree = trees[input.field.side as usize];
        let packed = tree.and_then(|tree| tree.columns.get(input.field.column)?.part(input.part));
        let packed = packed.filter(|packed| packed.ty() == input.ty).cloned();
        packed.ok_or_else(|| IndexError::Mismatch(format!("the tree lacks {input:?}")))
    });
    bound.collect()
}

fn check_reductions(traversal: &Traversal, inner: &Tree) -> Result<()> {
    for (index, measure) in traversal.measures.iter().enumerate() {
        let &Measure::Of(fold, column) = measure else { continue };
        let reads_stored = traversal.reads_stored(index);
        if !inner.columns.get(column).is_some_and(|column| !reads_stored || column.stored(fold).is_some()) {
            return Err(IndexError::Mismatch(format!("the tree lacks {measure:?}")));
        }
    }
    Ok(())
}
