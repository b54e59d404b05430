//! What a traversal returns. All numbers are positions in the trees.

use bonsai_planner::internal::with_widest_vectors;

use crate::lanes::{Item, Span, WIDTH, count_lanes, list_lanes};

#[derive(Debug, Clone, Default)]
pub struct Pairs {
    pub outer: Vec<u32>,
    pub inner: Vec<u32>,
}

impl Pairs {
    pub fn len(&self) -> usize {
        self.inner.len()
    }

    pub fn is_empty(&self) -> bool {
        self.inner.is_empty()
    }

    #[inline]
    pub fn push(&mut self, outer: u32, inner: u32) {
        self.outer.push(outer);
        self.inner.push(inner);
    }

    /// Adds a pair for each lane in the masks of a batch of items.
    pub(super) fn add_lanes(&mut self, items: &[Item], masks: &[u16]) {
        with_widest_vectors!({
            let mut len = self.len();
            let room = len + count_lanes(masks) as usize + WIDTH;
            self.outer.resize(room, 0);
            self.inner.resize(room, 0);
            let (outer, inner) = (&mut self.outer[..room], &mut self.inner[..room]);
            for (item, &mask) in items.iter().zip(masks) {
                outer[len..len + WIDTH].fill(item.outer);
                list_lanes(mask, item.start, inner[len..].first_chunk_mut().expect("there is room"));
                len += mask.count_ones() as usize;
            }
            self.outer.truncate(len);
            self.inner.truncate(len);
        });
    }

    pub fn clear(&mut self) {
        self.outer.clear();
        self.inner.clear();
    }

    /// Removes and returns up to `limit` pairs.
    pub fn take(&mut self, limit: usize) -> Pairs {
        let rest = self.len().saturating_sub(limit);
        Pairs { outer: self.outer.split_off(rest), inner: self.inner.split_off(rest) }
    }

    /// The pairs at some indexes.
    pub fn select(&self, indexes: &[u32]) -> Pairs {
        let pick = |positions: &[u32]| indexes.iter().map(|&index| positions[index as usize]).collect();
        Pairs { outer: pick(&self.outer), inner: pick(&self.inner) }
    }
}

/// Every outer row here matches every inner row here.
#[derive(Debug, Clone, Copy)]
pub struct Block {
    pub outer: Span,
    pub inner: Span,
    /// The inner node that it was found at.
    pub node: u32,
}

#[derive(Debug, Default)]
pub struct Output {
    pub pairs: Pairs,
    pub blocks: Vec<Block>,
    /// Outer rows and their matches, from a merge that leaves folding to its host.
    pub runs: Vec<(u32, Span)>,
    /// Pairs that kernels could not decide. The host must evaluate the predicate on them.
    pub undecided: Pairs,
}

impl Output {
    /// Moves matches from blocks to `pairs`, until there are `limit` pairs or no blocks.
    pub fn expand(&mut self, limit: usize) {
        while self.pairs.len() < limit
            && let Some(Block { outer, inner, node }) = self.blocks.pop()
        {
            let taken = (inner.len as usize).min(limit - self.pairs.len());
            self.pairs.outer.extend(std::iter::repeat_n(outer.start, taken));
            self.pairs.inner.extend(inner.start..inner.start + taken as u32);
            let later_rows =
                Block { outer: Span { start: outer.start + 1, len: outer.len - 1 }, inner, node };
            let rest_of_row = Block {
                node,
                outer: Span { len: 1, ..outer },
                inner: Span { start: inner.start + taken as u32, len: inner.len - taken as u32 },
            };
            self.blocks
                .extend([later_rows, rest_of_row].into_iter().filter(|b| b.outer.len > 0 && b.inner.len > 0));
        }
    }

    pub fn clear(&mut self) {
        self.pairs.clear();
        self.blocks.clear();
        self.runs.clear();
        self.undecided.clear();
    }
}
