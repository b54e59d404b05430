//! The order in which a search visits nodes: best score first. Which to skip is for the TTIR's cut-off to say.
//!
//! Each *walker* goes depth first for one outer row. Many take their steps together, which keeps
//! kernels' batches full although each walker's next step depends on its last.

use super::actions::Buffers;
use super::cursor::BATCH;
use super::top_k::TopK;
use super::traversal::Level;
use super::{Cursor, Traversal};
use crate::lanes::{Item, Span, WIDTH, lanes_where, least};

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
    #[inline(always)]
    pub(super) fn step_walkers(
        &mut self,
        traversal: &Traversal,
        search: &mut Search,
        buffers: &mut Buffers,
    ) -> bool {
        for items in std::mem::take(&mut search.confirmed).chunks(BATCH) {
            self.test(Level::RowRows, items, buffers);
            self.refine(Level::RowRows, items, Some(&search.top_k), buffers);
            self.offer(items, &mut search.top_k, &[1; BATCH][..items.len()]);
        }
        self.take_nodes(search);
        // Pairs of nodes wait for the rows' scores, which prune them.
        if search.busy.is_empty()
            && self.queues.items(Level::RowNodes).is_empty()
            && self.queues.items(Level::RowRows).is_empty()
            && !self.pair_nodes(traversal, search, buffers)
        {
            self.counters.nodes_pruned += std::mem::take(&mut search.passed_over);
            search.top_k.report(&mut self.output.pairs, true);
            return false;
        }
        while search.busy.len() < WALKERS {
            match self.queues.items(Level::RowNodes).pop() {
                Some(item) => search.start_walker(item),
                None if self.queues.items(Level::RowRows).len() >= BATCH => break,
                None if !self.traversal.is_dual() && self.queues.start_seeds(BATCH) => {}
                None => break,
            }
        }
        search.rows.append(self.queues.items(Level::RowRows));

        for items in search.rows.chunks(BATCH) {
            self.test_and_act(traversal, Level::RowRows, items, Some(&mut search.top_k), buffers);
        }
        for (items, owners) in search.nodes.chunks(BATCH).zip(search.owners.chunks(BATCH)) {
            search.passed_over +=
                self.test_and_act(traversal, Level::RowNodes, items, Some(&mut search.top_k), buffers);
            let tested = items.iter().zip(self.scores(Level::RowNodes)).zip(&buffers.descending);
            for (&owner, ((item, (scores, _)), &live)) in owners.iter().zip(tested) {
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
        let (widest, layout) = (BATCH / busy.len().max(1), &*self.inner.layout);
        let all = layout.nodes();
        for &index in busy.iter() {
            let walker = &mut walkers[usize::from(index)];
            let (outer, mut wanted) = (walker.outer, widest.min(1 + walker.taken / NODES_TO_WIDEN));
            loop {
                let id = walker.take();
                let node = all[id as usize];
                layout.note_visit(id);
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
    fn pair_nodes(&mut self, traversal: &Traversal, search: &mut Search, buffers: &mut Buffers) -> bool {
        let queue = self.queues.items(Level::NodeNodes);
        // Until there is a cutoff, breadth is wasted.
        let is_open = queue.last().is_some_and(|item| search.top_k.cutoff(item.outer) == f64::INFINITY);
        let count = if is_open { 1 } else { WIDTH };
        let mut items = queue.split_off(queue.len().saturating_sub(count));
        let Some(outer) = self.outer.clone().filter(|_| !items.is_empty()) else {
            return self.queues.start_seeds(BATCH);
        };
        let tested = self.test_and_act(traversal, Level::NodeNodes, &items, Some(&mut search.top_k), buffers);
        let left = self.cut_off(Level::NodeNodes, &items, &search.top_k, &mut buffers.descending);
        self.counters.nodes_pruned += tested - left;
        items.iter_mut().zip(&buffers.descending).for_each(|(item, &live)| item.live = live.into());
        items.retain(|item| item.live != 0);
        self.queues.descend_either(&items, &outer.layout, &self.inner.layout);
        true
    }
}

/// The frames that are looked at together. Few walks have more.
const WINDOW: usize = 8;

/// Siblings that are yet to be visited, and their best-case scores.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
struct Frame {
    scores: [f64; WIDTH],
    start: u32,
    live: u32,
}

/// One outer row's walk. Which way it goes cannot be predicted, so little here branches on it.
#[derive(Default)]
#[repr(align(64))]
struct Walker {
    pub outer: u32,
    /// How many nodes it has visited.
    pub taken: usize,
    /// How many frames are in use.
    depth: usize,
    frames: Box<[Frame]>,
    /// A window's worth of NaN, and then each frame's least score. That is NaN for a spent frame.
    leasts: Box<[f64]>,
}

impl Walker {
    pub fn restart(&mut self, outer: u32) {
        (self.outer, self.taken, self.depth) = (outer, 0, 0);
        if self.frames.is_empty() {
            self.grow();
        }
    }

    #[cold]
    fn grow(&mut self) {
        let more = self.frames.len().max(WINDOW);
        self.frames = [&self.frames[..], &vec![Frame::default(); more]].concat().into();
        let mut leasts = self.leasts.to_vec();
        leasts.resize(WINDOW + self.frames.len(), f64::NAN);
        self.leasts = leasts.into();
    }

    #[inline(always)]
    pub fn push(&mut self, scores: &[f64; WIDTH], start: u32, live: u32) {
        if self.depth == self.frames.len() {
            self.grow();
        }
        self.frames[self.depth] = Frame { scores: *scores, start, live };
        self.leasts[WINDOW + self.depth] = least(scores, live);
        self.depth += usize::from(live != 0);
    }

    /// Drops the latest frames that have nothing within `cutoff`. False if none is left.
    #[inline(always)]
    pub fn unwind(&mut self, cutoff: f64) -> bool {
        loop {
            let is_deep = self.depth > WINDOW;
            let window: &[f64; WINDOW] = self.leasts[self.depth..].first_chunk().expect("it is padded");
            let promising = lanes_where(|lane| lane < WINDOW && window[lane] <= cutoff) as u8;
            self.depth = self.depth.saturating_sub(promising.leading_zeros() as usize);
            if !is_deep || promising != 0 {
                return promising != 0;
            }
        }
    }

    /// The most promising node of the latest frame. Call it after [`Walker::unwind`] has found one.
    #[inline(always)]
    pub fn take(&mut self) -> u32 {
        let (frame, held) = (&mut self.frames[self.depth - 1], &mut self.leasts[WINDOW + self.depth - 1]);
        let lane = (frame.live & !lanes_where(|lane| frame.scores[lane] > *held)).trailing_zeros();
        frame.live &= !(1 << lane);
        *held = least(&frame.scores, frame.live);
        self.taken += 1;
        frame.start + lane
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_deeper_than_the_window_takes_the_best_of_the_latest_frame_that_has_any() {
        let mut walker = Walker::default();
        walker.restart(0);
        for depth in 0..30 {
            let worst = if depth == 2 { 16.0 } else { f64::INFINITY };
            walker.push(&std::array::from_fn(|lane| worst - lane as f64), 100 * depth, 0b1000_0011);
        }
        let mut visit = |cutoff| walker.unwind(cutoff).then(|| walker.take());
        assert_eq!([visit(f64::INFINITY), visit(f64::INFINITY)], [Some(2900), Some(2901)]);
        assert_eq!([15.0; 3].map(&mut visit), [Some(207), Some(201), None]);
        assert_eq!(visit(f64::INFINITY), None);
    }
}
