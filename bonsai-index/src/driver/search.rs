//! Executes a search for the best rows, visiting children best bound first.
//!
//! Each *walker* goes depth first for one outer row. Many take their steps together, which keeps
//! kernels' batches full although each walker's next step depends on its last.

use bonsai_planner::internal::with_widest_vectors;

use super::cursor::{BATCH, Buffers};
use super::top_k::{TopK, within};
use super::traversal::{Action, Level, Routine};
use super::walker::Walker;
use super::{Cursor, Traversal};
use crate::lanes::{Item, Span, WIDTH, each_lane};

/// A walker that goes on for long is not pruning well. It takes one more node at a time for each
/// this many that it has taken, so that it costs no more than a scan.
const NODES_TO_WIDEN: usize = 16;

/// Few enough that their stacks stay in the fastest cache.
const WALKERS: usize = 64;

pub(super) struct Search {
    top_k: TopK,
    walkers: Vec<Walker>,
    /// Indexes of walkers.
    busy: Picked<u8>,
    idle: Picked<u8>,
    /// Rows that the host has found to qualify.
    pub confirmed: Vec<Item>,
    /// Each with its outer row.
    leaves: Picked<(u32, Span)>,
    rows: Vec<Item>,
    nodes: Picked<Item>,
    /// The walker for each of `nodes`.
    owners: Picked<u8>,
    /// Nodes that walkers have tested, less those that they have visited.
    passed_over: u64,
}

/// A list that is added to without a branch. It holds one step's items, and each new walker's first.
struct Picked<T> {
    room: Box<[T; 2 * BATCH]>,
    len: usize,
}

impl<T: Copy + Default> Default for Picked<T> {
    fn default() -> Self {
        Self { room: Box::new([T::default(); 2 * BATCH]), len: 0 }
    }
}

impl<T> Picked<T> {
    #[inline(always)]
    fn push_if(&mut self, is_wanted: bool, value: T) {
        debug_assert!(self.len < self.room.len());
        self.room[self.len % (2 * BATCH)] = value;
        self.len += usize::from(is_wanted);
    }
}

impl<T> std::ops::Deref for Picked<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.room[..self.len]
    }
}

impl Search {
    pub fn new(top_k: TopK) -> Self {
        let (walkers, busy, idle, confirmed, leaves, rows, nodes, owners, passed_over) = Default::default();
        Self { top_k, walkers, busy, idle, confirmed, leaves, rows, nodes, owners, passed_over }
    }

    #[inline(always)]
    fn start_walker(&mut self, item: Item) {
        if self.idle.is_empty() {
            self.idle.push_if(true, self.walkers.len() as u8);
            self.walkers.push(Walker::default());
        }
        self.idle.len -= 1;
        let index = self.idle.room[self.idle.len];
        self.walkers[usize::from(index)].restart(item.outer);
        self.busy.push_if(true, index);
        self.nodes.push_if(true, item);
        self.owners.push_if(true, index);
    }
}

impl Cursor {
    /// Takes one step for every walker. False once the search is over.
    pub(super) fn search_step(
        &mut self,
        traversal: &Traversal,
        search: &mut Search,
        buffers: &mut Buffers,
    ) -> bool {
        with_widest_vectors(
            #[inline(always)]
            || self.step_walkers(traversal, search, buffers),
        )
    }

    #[inline(always)]
    fn step_walkers(&mut self, traversal: &Traversal, search: &mut Search, buffers: &mut Buffers) -> bool {
        for items in std::mem::take(&mut search.confirmed).chunks(BATCH) {
            self.test(Level::RowRows, items, buffers);
            self.refine(Level::RowRows, items, Some(&search.top_k), buffers);
            items.iter().enumerate().for_each(|(index, item)| self.offer(&mut search.top_k, item, index, 1));
        }
        self.take_nodes(search);
        // Pairs of nodes wait for the rows' scores, which prune them.
        if search.busy.is_empty()
            && self.queues.items(Level::RowNodes).is_empty()
            && !self.pair_nodes(search, buffers)
        {
            self.counters.nodes_pruned += std::mem::take(&mut search.passed_over);
            search.top_k.report(&mut self.output.pairs, true);
            return false;
        }
        while search.busy.len() < WALKERS {
            match self.queues.items(Level::RowNodes).pop() {
                Some(item) => search.start_walker(item),
                None if !self.traversal.is_dual() && self.queues.sow(BATCH) => {}
                None => break,
            }
        }

        for items in search.rows.chunks(BATCH) {
            self.search_rows(traversal, &mut search.top_k, items, buffers);
        }
        for (items, owners) in search.nodes.chunks(BATCH).zip(search.owners.chunks(BATCH)) {
            search.passed_over += self.search_nodes(&mut search.top_k, Level::RowNodes, items, buffers);
            let scores = self.scratch.scores.iter().step_by(self.score_columns(Level::RowNodes));
            for (((item, &owner), scores), &live) in
                items.iter().zip(owners).zip(scores).zip(&buffers.descending)
            {
                search.walkers[usize::from(owner)].push(scores, item.start, live.into());
            }
        }
        search.top_k.report(&mut self.output.pairs, false);
        true
    }

    /// Lists the next items of every walker, and retires those that have none.
    #[inline(always)]
    fn take_nodes(&mut self, search: &mut Search) {
        let Search { top_k, walkers, busy, idle, leaves, rows, nodes, owners, passed_over, .. } = search;
        for at in 0..std::mem::take(&mut busy.len) {
            let (index, walker) = (busy.room[at], &mut walkers[usize::from(busy.room[at])]);
            let goes_on = walker.unwind(top_k.cutoff(walker.outer));
            busy.push_if(goes_on, index);
            idle.push_if(!goes_on, index);
        }
        (leaves.len, nodes.len, owners.len) = (0, 0, 0);
        let (widest, all) = (BATCH / busy.len().max(1), self.inner.layout.nodes());
        for &index in busy.iter() {
            let walker = &mut walkers[usize::from(index)];
            let (outer, mut wanted) = (walker.outer, widest.min(1 + walker.taken / NODES_TO_WIDEN));
            loop {
                let node = all[walker.take() as usize];
                let is_leaf = node.children.len == 0;
                leaves.push_if(is_leaf, (outer, node.rows));
                nodes.push_if(!is_leaf, Item::new(outer, node.children));
                owners.push_if(!is_leaf, index);
                wanted -= 1;
                if wanted == 0 || !walker.unwind(top_k.cutoff(outer)) {
                    break;
                }
            }
        }
        *passed_over -= (leaves.len() + nodes.len()) as u64;
        rows.clear();
        for &(outer, leaf) in leaves.iter() {
            Item::covering(outer, leaf).for_each(|item| rows.push(item));
        }
    }

    /// Descends some pairs of nodes, or takes more seeds. False if there are neither.
    fn pair_nodes(&mut self, search: &mut Search, buffers: &mut Buffers) -> bool {
        let queue = self.queues.items(Level::NodeNodes);
        // Until there is a cutoff, breadth is wasted.
        let count = if queue.last().is_some_and(|item| search.top_k.cutoff(item.outer) == f64::INFINITY) {
            1
        } else {
            WIDTH
        };
        let mut items = queue.split_off(queue.len().saturating_sub(count));
        let Some(outer) = self.outer.clone().filter(|_| !items.is_empty()) else {
            return self.queues.sow(BATCH);
        };
        let tested = self.search_nodes(&mut search.top_k, Level::NodeNodes, &items, buffers);
        for (index, (item, &live)) in items.iter_mut().zip(&buffers.descending).enumerate() {
            item.live = u32::from(live)
                & within(self.scores(Level::NodeNodes, index).0, search.top_k.cutoff(item.outer));
        }
        self.counters.nodes_pruned +=
            tested - items.iter().map(|item| u64::from(item.live.count_ones())).sum::<u64>();
        items.retain(|item| item.live != 0);
        self.queues.descend_either(&items, &outer.layout, &self.inner.layout);
        true
    }

    /// Tests nodes, and sets `buffers.descending` to the lanes that may hold a match. Returns how many it tested.
    #[inline(always)]
    fn search_nodes(&mut self, top_k: &mut TopK, level: Level, items: &[Item], buffers: &mut Buffers) -> u64 {
        let tested = self.test(level, items, buffers);
        self.refine(level, items, Some(top_k), buffers);
        buffers.descending.clear();
        buffers.descending.resize(items.len(), 0);
        for (guard, action) in self.routine(level).iter().flat_map(|routine| &routine.branches) {
            buffers.select(guard);
            if *action == Action::Descend {
                buffers.descending.iter_mut().zip(&buffers.selected).for_each(|(all, lanes)| *all |= lanes);
                continue;
            }
            for (index, item) in items.iter().enumerate() {
                for lane in each_lane(buffers.selected[index].into()) {
                    let rows = self.inner.layout.nodes[item.start as usize + lane].rows.len;
                    top_k.promise(item.outer, rows, self.scores(level, index).1[lane]);
                }
            }
        }
        self.counters.nodes_visited += tested;
        tested
    }

    #[inline(always)]
    fn search_rows(
        &mut self,
        traversal: &Traversal,
        top_k: &mut TopK,
        items: &[Item],
        buffers: &mut Buffers,
    ) {
        self.counters.rows_tested += self.test(Level::RowRows, items, buffers);
        self.refine(Level::RowRows, items, Some(top_k), buffers);
        for (guard, action) in
            traversal.routines[Level::RowRows as usize].iter().flat_map(|routine| &routine.branches)
        {
            buffers.select(guard);
            let (mut promising, mut count) = ([(0, 0); BATCH], 0);
            let scores = self.scratch.scores.iter().step_by(self.score_columns(Level::RowRows));
            for (index, ((item, &selected), scores)) in
                items.iter().zip(&buffers.selected).zip(scores).enumerate()
            {
                let lanes = selected & within(scores, top_k.cutoff(item.outer)) as u16;
                promising[count] = (index as u16, lanes);
                count += usize::from(lanes != 0);
            }
            for &(index, lanes) in &promising[..count] {
                let item = &items[usize::from(index)];
                if *action == Action::Defer {
                    self.counters.rows_undecided += u64::from(lanes.count_ones());
                    each_lane(lanes.into())
                        .for_each(|lane| self.output.undecided.push(item.outer, item.start + lane as u32));
                } else {
                    self.offer(top_k, item, index.into(), lanes.into());
                }
            }
        }
    }

    #[inline(always)]
    fn offer(&self, top_k: &mut TopK, item: &Item, index: usize, lanes: u32) {
        let (best, worst) = self.scores(Level::RowRows, index);
        top_k.offer(Item { live: lanes, ..*item }, best, worst);
    }

    fn routine(&self, level: Level) -> Option<&Routine> {
        self.traversal.routines[level as usize].as_ref()
    }

    /// A kernel gives one column if the best and worst cases are the same, or if nothing reads the second.
    #[inline(always)]
    fn score_columns(&self, level: Level) -> usize {
        self.routine(level).map_or(1, |routine| routine.kernel.tape().scores.len())
    }

    /// The best-case and worst-case scores for an item of the batch that was last tested.
    #[inline(always)]
    fn scores(&self, level: Level, index: usize) -> (&[f64; WIDTH], &[f64; WIDTH]) {
        let columns = self.score_columns(level);
        (&self.scratch.scores[index * columns], &self.scratch.scores[(index + 1) * columns - 1])
    }
}
