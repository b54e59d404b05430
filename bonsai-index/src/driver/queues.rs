//! The items that a cursor has yet to test, and how descending makes more.

use bonsai_planner::internal::{Field, Side};

use super::traversal::Level;
use super::{Pairs, Share};
use crate::lanes::{Item, Span, WIDTH, each_lane};
use crate::tree::{GroupLists, Layout, Tree};

/// An outer node that may match more inner siblings than this is large beside them, and is the one
/// to descend. This compares their sizes without comparing extents.
const MOST_LANES_TO_DESCEND_INNER: u32 = 3;

/// Stacks, so that memory grows with the trees' depth and not their breadth.
#[derive(Debug, Default)]
pub(super) struct Queues {
    levels: [Vec<Item>; 3],
    /// Inner nodes that passed their test, and wait to see if an earlier sibling makes them needless.
    pub waiting: Vec<Item>,
    /// Outer rows or nodes, with the inner siblings where they start.
    seeds: Vec<Seed>,
}

#[derive(Debug, Clone, Copy)]
struct Seed {
    level: Level,
    outer: Span,
    inner: Item,
}

impl Queues {
    pub fn new(share: Share, outer: Option<&Layout>, inner: &Layout, dual: bool) -> Self {
        let mut queues = Self::default();
        match (share, outer) {
            (Share::OuterRows(rows) | Share::OuterRowsInPart(rows, _), Some(outer)) => {
                for subtree in outer.subtrees_over(rows) {
                    let mut met = inner.subtrees_of(subtree.group);
                    if let Share::OuterRowsInPart(_, part) = share {
                        met = &met[met.partition_point(|own| own.part < part)
                            ..met.partition_point(|own| own.part <= part)];
                    }
                    for top in met.iter().map(|subtree| subtree.top) {
                        let seed = Seed { level: Level::RowNodes, outer: rows, inner: Item::new(0, top) };
                        match dual {
                            true => queues.seed_nodes(seed, outer, subtree.top),
                            false => {
                                queues.seeds.push(Seed { outer: rows.intersection(subtree.rows), ..seed })
                            }
                        }
                    }
                }
            }
            (Share::OfInner { index, count }, _) => queues.seed_share(inner, index, count),
            (_, None) => {}
        }
        queues.seeds.reverse();
        queues
    }

    /// Each of the outer `rows` starts in the trees of all its groups. Most are one leaf, whose node is not worth a test.
    pub fn in_groups(rows: Span, outer: &Layout, lists: &GroupLists, inner: &Layout) -> Self {
        let mut queues = Self::default();
        for position in rows.range().rev() {
            let outer_row = Span::new(position..position + 1);
            for subtree in
                lists.of(outer.row_numbers()[position]).iter().flat_map(|&group| inner.subtrees_of(group))
            {
                let (level, lanes) = match subtree.rows.len as usize <= WIDTH {
                    true => (Level::RowRows, subtree.rows),
                    false => (Level::RowNodes, subtree.top),
                };
                queues.seeds.push(Seed { level, outer: outer_row, inner: Item::new(0, lanes) });
            }
        }
        queues
    }

    /// Seeds the highest outer nodes that lie within the seed's rows.
    fn seed_nodes(&mut self, seed: Seed, outer: &Layout, nodes: Span) {
        for (id, node) in nodes.range().zip(&outer.nodes[nodes.range()]) {
            let common = node.rows.intersection(seed.outer);
            if common == node.rows {
                self.seeds.push(Seed { level: Level::NodeNodes, outer: Span::new(id..id + 1), ..seed });
            } else if common.len > 0 && node.children.len > 0 {
                self.seed_nodes(seed, outer, node.children);
            } else if common.len > 0 {
                self.seeds.push(Seed { outer: common, ..seed });
            }
        }
    }

    /// Deals out the nodes of a level that is wide enough to balance the shares.
    fn seed_share(&mut self, inner: &Layout, index: usize, count: usize) {
        for subtree in &inner.subtrees {
            let mut level = vec![subtree.top];
            while !level.is_empty() {
                let is_wide = level.len() >= 4 * (count - 1);
                for span in std::mem::take(&mut level) {
                    let is_dealt = |id: &usize| is_wide || inner.nodes[*id].children.len == 0;
                    level.extend(span.range().filter(|id| !is_dealt(id)).map(|id| inner.nodes[id].children));
                    let own = span.range().filter(|id| is_dealt(id) && id % count == index);
                    let live = own.fold(0, |live, id| live | 1 << (id - span.start as usize));
                    let inner = Item { outer: 0, start: span.start, live };
                    let seed = Seed { level: Level::RowNodes, outer: Span::new(0..1), inner };
                    self.seeds.extend((live != 0).then_some(seed));
                }
            }
        }
    }

    /// Drops the seeds where `field`, a column of `tree`, is NULL. Each lies within one subtree of each side.
    pub fn skip_nulls(&mut self, field: Field, tree: &Tree) {
        let first_row = |node: u32| tree.layout.nodes[node as usize].rows.start;
        let row_of = |seed: &Seed| match (field.side, seed.level) {
            (Side::Inner, Level::RowRows) => seed.inner.start,
            (Side::Inner, _) => first_row(seed.inner.start),
            (_, Level::NodeNodes) => first_row(seed.outer.start),
            _ => seed.outer.start,
        };
        self.seeds
            .retain(|seed| seed.outer.len > 0 && !tree.columns[field.column].is_null(row_of(seed) as usize));
    }

    pub fn items(&mut self, level: Level) -> &mut Vec<Item> {
        &mut self.levels[level as usize]
    }

    /// Turns up to `limit` seeds into items. False if there were none.
    pub fn start_seeds(&mut self, mut limit: usize) -> bool {
        let any = !self.seeds.is_empty();
        while limit > 0
            && let Some(seed) = self.seeds.pop()
        {
            let len = (seed.outer.len as usize).min(limit) as u32;
            let outers = seed.outer.start..seed.outer.start + len;
            self.items(seed.level).extend(outers.map(|outer| Item { outer, ..seed.inner }));
            let rest = Span { start: seed.outer.start + len, len: seed.outer.len - len };
            self.seeds.extend((rest.len > 0).then_some(Seed { outer: rest, ..seed }));
            limit -= len as usize;
        }
        any
    }

    /// Descends the inner node of each pair, for an outer row.
    #[inline(always)]
    pub fn descend_inner(&mut self, pairs: &Pairs, inner: &Layout) {
        let [rows, nodes, _] = &mut self.levels;
        // A batch is mostly of one depth, and so of one sort.
        let is_leaf = |&node: &u32| inner.nodes[node as usize].children.len == 0;
        let are_leaves = pairs.inner.first().is_some_and(is_leaf);
        let (queue, mut are_alike) = (if are_leaves { &mut *rows } else { &mut *nodes }, true);
        let before = queue.len();
        if !are_leaves || inner.leaf_size() <= WIDTH {
            queue.extend(pairs.outer.iter().zip(&pairs.inner).map(|(&outer, &id)| {
                let node = &inner.nodes[id as usize];
                are_alike &= is_leaf(&id) == are_leaves;
                Item::new(outer, if are_leaves { node.rows } else { node.children })
            }));
            if are_alike {
                return;
            }
            queue.truncate(before);
        }
        for (&outer, &node) in pairs.outer.iter().zip(&pairs.inner) {
            inner.note_visit(node);
            let node = inner.nodes[node as usize];
            if node.children.len > 0 {
                nodes.push(Item::new(outer, node.children));
            } else {
                Item::covering(outer, node.rows).for_each(|item| rows.push(item));
            }
        }
    }

    /// Descends one side of each item of an outer node and inner nodes.
    pub fn descend_either(&mut self, items: &[Item], outer: &Layout, inner: &Layout) {
        let [_, row_nodes, node_nodes] = &mut self.levels;
        for &item in items {
            let children = |lane: usize| inner.nodes[item.start as usize + lane].children;
            let mut live = item.live;
            if live.count_ones() <= MOST_LANES_TO_DESCEND_INNER {
                for lane in each_lane(live).filter(|&lane| children(lane).len > 0) {
                    node_nodes.push(Item::new(item.outer, children(lane)));
                    live &= !(1 << lane);
                }
            }
            if live != 0 {
                let node = outer.nodes[item.outer as usize];
                let (queue, span) = match node.children.len {
                    0 => (&mut *row_nodes, node.rows),
                    _ => (&mut *node_nodes, node.children),
                };
                queue.extend((span.start..span.end()).map(|outer| Item { outer, live, ..item }));
            }
        }
    }
}

/// Moves the lowest live lane of each item to `pairs`, and drops the items that have no more.
///
/// How many lanes an item has is unpredictable, so no branch here depends on it.
pub(super) fn take_first_lanes(items: &mut Vec<Item>, pairs: &mut Pairs) {
    pairs.outer.extend(items.iter().map(|item| item.outer));
    pairs.inner.extend(items.iter().map(|item| item.start + item.live.trailing_zeros()));
    let mut kept = 0;
    for index in 0..items.len() {
        let item = items[index];
        let live = item.live & (item.live - 1);
        items[kept] = Item { live, ..item };
        kept += usize::from(live != 0);
    }
    items.truncate(kept);
}
