//! The order in which a search visits nodes: best score first. Which to skip is for the TTIR's cut-off to say.
//!
//! Each *walker* goes depth first for one outer row. Many take their steps together, which keeps
//! kernels' batches full although each walker's next step depends on its last.

use bonsai_planner::internal::with_widest_vectors;

use super::actions::Buffers;
use super::cursor::BATCH;
use super::top_k::TopK;
use super::traversal::Level;
use super::{Cursor, Traversal};
use crate::lanes::{Item, Span, WIDTH};
use crate::scores::{best_lane, within};
use crate::tree::Layout;

/// A walker that goes on for long is not pruning well. It takes one more node at a time for each
/// this many that it has taken, so that it costs no more than a scan.
const NODES_TO_WIDEN: usize = 16;

/// Enough to repay the calls of each step, and few enough that their stacks stay in cache.
const WALKERS: usize = 128;
/// Few walks need more.
const FIRST_FRAMES: usize = 7;

pub(super) struct Search {
    top_k: TopK,
    walkers: Box<[Walker; WALKERS]>,
    /// Indexes of walkers.
    busy: Picked<u8>,
    idle: Picked<u8>,
    /// Those whose latest frame is yet to be compared with the cut-off.
    unwinding: Picked<u8>,
    /// Rows that the host has found to qualify.
    pub confirmed: Vec<Item>,
    /// The nodes of this step, each with its walker.
    taken: Picked<(u32, u8)>,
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
    fn push(&mut self, value: T) {
        self.room[self.len] = value;
        self.len += 1;
    }

    #[inline(always)]
    fn filling(&mut self) -> Filling<'_, T> {
        Filling { room: &mut self.room, len: self.len, list_len: &mut self.len }
    }
}

/// Keeps a list's length in a register while a loop adds to it.
struct Filling<'a, T> {
    room: &'a mut [T; 2 * BATCH],
    len: usize,
    list_len: &'a mut usize,
}

impl<T> Filling<'_, T> {
    #[inline(always)]
    fn push_if(&mut self, is_wanted: bool, value: T) {
        debug_assert!(self.len < self.room.len());
        self.room[self.len % (2 * BATCH)] = value;
        self.len += usize::from(is_wanted);
    }
}

impl<T> Drop for Filling<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        *self.list_len = self.len;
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
        let (busy, unwinding, confirmed, taken, leaves, rows, nodes, owners, passed_over) =
            Default::default();
        let (walkers, mut idle) = (Box::new(std::array::from_fn(|_| Walker::default())), Picked::default());
        (0..WALKERS).rev().for_each(|index| idle.push(index as u8));
        Self {
            top_k,
            walkers,
            busy,
            idle,
            unwinding,
            confirmed,
            taken,
            leaves,
            rows,
            nodes,
            owners,
            passed_over,
        }
    }

    #[inline(always)]
    fn start_walker(&mut self, item: Item) {
        self.idle.len -= 1;
        let index = self.idle.room[self.idle.len];
        self.walkers[usize::from(index) % WALKERS].restart(item.outer);
        self.busy.push(index);
        self.nodes.push(item);
        self.owners.push(index);
    }

    /// Drops each walker's frames until one has a node within the cut-off, and retires the walkers that have none.
    #[inline(never)]
    fn unwind(&mut self) {
        let Self { top_k, walkers, busy, idle, unwinding, .. } = self;
        std::mem::swap(busy, unwinding);
        with_widest_vectors!({
            let (walkers, mut goes_on, mut retired) = (&mut **walkers, busy.filling(), idle.filling());
            let mut count = std::mem::take(&mut unwinding.len);
            let (unwinding, mut outcomes) = (&mut *unwinding.room, [[false; 2]; WALKERS]);
            while count > 0 {
                for (&index, outcome) in unwinding[..count].iter().zip(&mut outcomes) {
                    let walker = &mut walkers[usize::from(index) % WALKERS];
                    *outcome = [walker.narrow(top_k.cutoff(walker.outer)), walker.depth == 0];
                }
                for (at, &[is_promising, is_done]) in
                    outcomes[..std::mem::take(&mut count)].iter().enumerate()
                {
                    let index = unwinding[at];
                    goes_on.push_if(is_promising, index);
                    retired.push_if(is_done, index);
                    unwinding[count % WALKERS] = index;
                    count += usize::from(!(is_promising | is_done));
                }
            }
        });
    }

    /// Lists the next items of every walker.
    #[inline(never)]
    fn take_nodes(&mut self, layout: &Layout) {
        let Self { top_k, walkers, busy, taken, leaves, rows, nodes, owners, passed_over, .. } = self;
        (taken.len, leaves.len, nodes.len, owners.len) = (0, 0, 0, 0);
        with_widest_vectors!({
            let (walkers, mut taken, mut longest) = (&mut **walkers, taken.filling(), 0);
            for &index in busy.iter() {
                let walker = &mut walkers[usize::from(index) % WALKERS];
                longest = longest.max(walker.taken);
                taken.push_if(true, (walker.take(), index));
            }
            for &index in &busy[..if longest >= NODES_TO_WIDEN { busy.len() } else { 0 }] {
                let walker = &mut walkers[usize::from(index) % WALKERS];
                let mut more = ((walker.taken - 1) / NODES_TO_WIDEN).min(BATCH / busy.len() - 1);
                while more > 0 && walker.unwind(top_k.cutoff(walker.outer)) {
                    taken.push_if(true, (walker.take(), index));
                    more -= 1;
                }
            }
        });
        taken.iter().for_each(|&(id, _)| layout.note_visit(id));
        *passed_over -= taken.len() as u64;
        let (all, mut items, mut owned, mut found) =
            (layout.nodes(), nodes.filling(), owners.filling(), leaves.filling());
        for &(id, index) in taken.iter() {
            let (node, outer) = (&all[id as usize], walkers[usize::from(index) % WALKERS].outer);
            let is_leaf = node.children.len == 0;
            found.push_if(is_leaf, (outer, node.rows));
            items.push_if(!is_leaf, Item::new(outer, node.children));
            owned.push_if(!is_leaf, index);
        }
        drop(found);
        rows.clear();
        match layout.leaf_size() <= WIDTH {
            true => rows.extend(leaves.iter().map(|&(outer, leaf)| Item::new(outer, leaf))),
            false => leaves.iter().for_each(|&(outer, leaf)| rows.extend(Item::covering(outer, leaf))),
        }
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
        search.unwind();
        search.take_nodes(&self.inner.layout);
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
                search.walkers[usize::from(owner) % WALKERS].push(scores, item.start, live.into());
            }
        }
        search.top_k.report(&mut self.output.pairs, false);
        true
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
struct Walker {
    pub outer: u32,
    /// How many nodes it has visited.
    pub taken: usize,
    /// How many frames are in use. The others have no live lanes.
    depth: usize,
    frames: Box<[Frame]>,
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
        let more = self.frames.len().max(FIRST_FRAMES);
        self.frames = [&self.frames[..], &vec![Frame::default(); more]].concat().into();
    }

    #[inline(always)]
    pub fn push(&mut self, scores: &[f64; WIDTH], start: u32, live: u32) {
        if self.depth == self.frames.len() {
            self.grow();
        }
        self.frames[self.depth] = Frame { scores: *scores, start, live };
        self.depth += usize::from(live != 0);
    }

    /// Drops the lanes of the latest frame that are beyond `cutoff`, and the frame if that is all. False unless some are left.
    #[inline(always)]
    pub fn narrow(&mut self, cutoff: f64) -> bool {
        let frame = &mut self.frames[self.depth.saturating_sub(1)];
        frame.live &= within(&frame.scores, cutoff);
        self.depth = self.depth.saturating_sub(usize::from(frame.live == 0));
        frame.live != 0
    }

    /// Narrows frames until one has lanes left. False if none does.
    #[inline(always)]
    pub fn unwind(&mut self, cutoff: f64) -> bool {
        while self.depth > 0 && !self.narrow(cutoff) {}
        self.depth > 0
    }

    /// The most promising node of the latest frame. Call it after [`Walker::narrow`] has found one.
    #[inline(always)]
    pub fn take(&mut self) -> u32 {
        let frame = &mut self.frames[self.depth - 1];
        let lane = best_lane(&frame.scores, frame.live);
        frame.live &= !(1 << lane);
        self.depth -= usize::from(frame.live == 0);
        self.taken += 1;
        frame.start + lane
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deep_walk_takes_the_best_of_the_latest_frame_that_has_any() {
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
