//! Executes a search for the best rows, visiting children best bound first.
//!
//! Each *walker* goes depth first for one outer row. Many take their steps together, which keeps
//! kernels' batches full although each walker's next step depends on its last.

use bonsai_planner::internal::with_widest_vectors;

use super::cursor::{BATCH, Buffers, Cursor};
use super::leaders::{Leaders, each_lane, within};
use super::queues::{lanes, push_rows};
use super::traversal::{Action, Level, Routine};
use crate::kernel::Item;
use crate::tree::WIDTH;

/// A walker that goes on for long is not pruning well. It takes one more node at a time for each
/// this many that it has taken, so that it costs no more than a scan.
const NODES_TO_WIDEN: usize = 16;

/// Few enough that their stacks stay in the fastest cache.
const WALKERS: usize = 64;

pub(super) struct Search {
    leaders: Leaders,
    walkers: Vec<Walker>,
    /// The emptied stacks of walkers that have finished.
    spare: Vec<Vec<Frame>>,
    /// Rows that the host has found to qualify.
    pub confirmed: Vec<Item>,
    rows: Vec<Item>,
    nodes: Vec<Item>,
    /// The walker for each of `nodes`.
    owners: Vec<usize>,
}

struct Walker {
    outer: u32,
    frames: Vec<Frame>,
    taken: usize,
}

/// One or more siblings that are yet to be visited, and their best-case scores.
#[repr(C, align(64))]
struct Frame {
    scores: [f64; WIDTH],
    start: u32,
    live: u32,
}

#[inline(always)]
fn least(scores: &[f64; WIDTH]) -> f64 {
    let lesser = |a: f64, b: f64| if a < b { a } else { b };
    let eight: [f64; 8] = std::array::from_fn(|lane| lesser(scores[lane], scores[lane + 8]));
    let four: [f64; 4] = std::array::from_fn(|lane| lesser(eight[lane], eight[lane + 4]));
    lesser(lesser(four[0], four[2]), lesser(four[1], four[3]))
}

impl Walker {
    /// The most promising node of the latest siblings, after pruning by `cutoff`.
    #[inline(always)]
    fn next(&mut self, cutoff: f64, pruned: &mut u64) -> Option<u32> {
        loop {
            let frame = self.frames.last_mut()?;
            let mut scores = frame.scores;
            for (lane, score) in scores.iter_mut().enumerate() {
                *score = if frame.live & 1 << lane != 0 { *score } else { f64::INFINITY };
            }
            let best = least(&scores);
            if best <= cutoff {
                let lane = (frame.live & within(&scores, best)).trailing_zeros();
                let node = frame.start + lane;
                frame.live &= !(1 << lane);
                let is_spent = frame.live == 0;
                self.frames.truncate(self.frames.len() - usize::from(is_spent));
                self.taken += 1;
                return Some(node);
            }
            *pruned += u64::from(frame.live.count_ones());
            self.frames.pop();
        }
    }
}

impl Search {
    pub fn new(leaders: Leaders) -> Self {
        let (confirmed, rows, nodes) = Default::default();
        Self { leaders, walkers: Vec::new(), spare: Vec::new(), confirmed, rows, nodes, owners: Vec::new() }
    }
}

impl Cursor {
    /// Takes one step for every walker. False once the search is over.
    pub(super) fn search_step(&mut self, search: &mut Search, buffers: &mut Buffers) -> bool {
        with_widest_vectors(
            #[inline(always)]
            || self.step_walkers(search, buffers),
        )
    }

    #[inline(always)]
    fn step_walkers(&mut self, search: &mut Search, buffers: &mut Buffers) -> bool {
        for items in std::mem::take(&mut search.confirmed).chunks(BATCH) {
            self.test(Level::RowRows, items, buffers);
            self.refine(Level::RowRows, items, Some(&search.leaders), buffers);
            items
                .iter()
                .enumerate()
                .for_each(|(index, item)| self.offer(&mut search.leaders, item, index, 1));
        }
        self.take_nodes(search);
        // Pairs of nodes wait for the rows' scores, which prune them.
        if search.walkers.is_empty()
            && self.queues.items(Level::RowNodes).is_empty()
            && !self.pair_nodes(search, buffers)
        {
            search.leaders.report(&mut self.found.pairs, true);
            return false;
        }
        while search.walkers.len() < WALKERS {
            let seeds = self.queues.items(Level::RowNodes);
            match seeds.pop() {
                Some(item) => {
                    search.nodes.push(item);
                    search.owners.push(search.walkers.len());
                    search.walkers.push(Walker {
                        outer: item.outer,
                        frames: search.spare.pop().unwrap_or_default(),
                        taken: 0,
                    });
                }
                None if !self.traversal.is_dual() && self.queues.sow(BATCH) => {}
                None => break,
            }
        }

        for items in search.rows.chunks(BATCH) {
            self.search_rows(&mut search.leaders, items, buffers);
        }
        for (items, owners) in search.nodes.chunks(BATCH).zip(search.owners.chunks(BATCH)) {
            self.search_nodes(&mut search.leaders, Level::RowNodes, items, buffers);
            for (index, (item, &owner)) in
                items.iter().zip(owners).enumerate().filter(|(index, _)| buffers.descending[*index] != 0)
            {
                let (scores, live) =
                    (*self.scores(Level::RowNodes, index).0, buffers.descending[index].into());
                search.walkers[owner].frames.push(Frame { scores, start: item.start, live });
            }
        }
        search.leaders.report(&mut self.found.pairs, false);
        true
    }

    /// Lists the next items of every walker, and retires those that have none.
    #[inline(always)]
    fn take_nodes(&mut self, search: &mut Search) {
        let Search { leaders, walkers, spare, rows, nodes, owners, .. } = search;
        rows.clear();
        nodes.clear();
        owners.clear();
        let widest = BATCH / walkers.len().max(1);
        let mut index = 0;
        while let Some(walker) = walkers.get_mut(index) {
            let (outer, taken) = (walker.outer, walker.taken);
            for _ in 0..widest.min(1 + taken / NODES_TO_WIDEN) {
                let Some(node) = walker.next(leaders.cutoff(outer), &mut self.counters.nodes_pruned) else {
                    break;
                };
                let node = self.inner.layout.nodes[node as usize];
                if node.children.len == 0 {
                    push_rows(rows, outer, node.rows);
                } else {
                    nodes.push(Item { outer, start: node.children.start, live: lanes(node.children.len) });
                    owners.push(index);
                }
            }
            if walker.taken > taken {
                index += 1;
            } else {
                spare.push(walkers.swap_remove(index).frames);
            }
        }
    }

    /// Descends some pairs of nodes, or takes more seeds. False if there are neither.
    fn pair_nodes(&mut self, search: &mut Search, buffers: &mut Buffers) -> bool {
        let queue = self.queues.items(Level::NodeNodes);
        // Until there is a cutoff, breadth is wasted.
        let count = if queue.last().is_some_and(|item| search.leaders.cutoff(item.outer) == f64::INFINITY) {
            1
        } else {
            WIDTH
        };
        let mut items = queue.split_off(queue.len().saturating_sub(count));
        let Some(outer) = self.outer.clone().filter(|_| !items.is_empty()) else {
            return self.queues.sow(BATCH);
        };
        self.search_nodes(&mut search.leaders, Level::NodeNodes, &items, buffers);
        items.iter_mut().zip(&buffers.descending).for_each(|(item, &live)| item.live = live.into());
        items.retain(|item| item.live != 0);
        self.queues.descend_either(&items, &outer.layout, &self.inner.layout);
        true
    }

    /// Tests nodes, and sets `buffers.descending` to the lanes that are worth a visit.
    #[inline(always)]
    fn search_nodes(&mut self, leaders: &mut Leaders, level: Level, items: &[Item], buffers: &mut Buffers) {
        let tested = self.test(level, items, buffers);
        self.refine(level, items, Some(leaders), buffers);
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
                    leaders.promise(item.outer, rows, self.scores(level, index).1[lane]);
                }
            }
        }
        let mut kept = 0;
        for (index, item) in items.iter().enumerate() {
            buffers.descending[index] &=
                within(self.scores(level, index).0, leaders.cutoff(item.outer)) as u16;
            kept += u64::from(buffers.descending[index].count_ones());
        }
        self.counters.nodes_visited += tested;
        self.counters.nodes_pruned += tested - kept;
    }

    #[inline(always)]
    fn search_rows(&mut self, leaders: &mut Leaders, items: &[Item], buffers: &mut Buffers) {
        self.counters.rows_tested += self.test(Level::RowRows, items, buffers);
        self.refine(Level::RowRows, items, Some(leaders), buffers);
        let traversal = std::sync::Arc::clone(&self.traversal);
        for (guard, action) in
            traversal.routines[Level::RowRows as usize].iter().flat_map(|routine| &routine.branches)
        {
            buffers.select(guard);
            for (index, item) in items.iter().enumerate() {
                let promising = u32::from(buffers.selected[index])
                    & within(self.scores(Level::RowRows, index).0, leaders.cutoff(item.outer));
                if *action == Action::Defer {
                    self.counters.rows_undecided += u64::from(promising.count_ones());
                    each_lane(promising)
                        .for_each(|lane| self.found.undecided.push(item.outer, item.start + lane as u32));
                } else {
                    self.offer(leaders, item, index, promising);
                }
            }
        }
    }

    #[inline(always)]
    fn offer(&self, leaders: &mut Leaders, item: &Item, index: usize, lanes: u32) {
        let (best, worst) = self.scores(Level::RowRows, index);
        leaders.offer(Item { live: lanes, ..*item }, best, worst);
    }

    fn routine(&self, level: Level) -> Option<&Routine> {
        self.traversal.routines[level as usize].as_ref()
    }

    /// The best-case and worst-case scores for an item of the batch that was last tested. A kernel
    /// gives one column if they are the same, or if nothing reads the second.
    #[inline(always)]
    fn scores(&self, level: Level, index: usize) -> (&[f64; WIDTH], &[f64; WIDTH]) {
        let columns = self.routine(level).map_or(1, |routine| routine.kernel.tape().scores.len());
        (&self.scratch.scores[index * columns], &self.scratch.scores[(index + 1) * columns - 1])
    }
}
