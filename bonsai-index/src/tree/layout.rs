//! The order of a tree's rows, and the nodes above them.

use std::sync::Arc;

use super::order::{Order, order};
use super::{Build, Span, WIDTH};
use crate::column::{Packed, Values};
use crate::error::IndexError;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Node {
    pub rows: Span,
    /// Empty for a leaf. Siblings are all leaves or all not.
    pub children: Span,
}

/// The rows of one group whose keys are alike in which are NULL or NaN.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Subtree {
    pub group: u32,
    pub rows: Span,
    /// Its highest level of nodes, at most [`WIDTH`] of them.
    pub top: Span,
}

/// Each row's equality key, as a number below `count`. It makes a forest: a tree for each group.
#[derive(Debug, Clone)]
pub struct Groups {
    pub of_row: Vec<u32>,
    pub count: usize,
}

#[derive(Debug)]
pub struct Layout {
    /// For each position in the tree, the row's number in the input.
    row_numbers: Vec<u32>,
    /// Children come before their parents.
    pub(crate) nodes: Vec<Node>,
    /// In the order of their rows, and so of their groups.
    pub(crate) subtrees: Vec<Subtree>,
    /// Where each group's subtrees start, and where the last one's end.
    group_starts: Vec<u32>,
    leaf_size: usize,
}

/// A layout, with what making it has left over for making columns.
#[derive(Debug)]
pub struct Ordered {
    pub layout: Arc<Layout>,
    keys: Vec<(Values, Packed)>,
}

impl Ordered {
    /// The values of `source` in the layout's order, if they are known already.
    pub(super) fn values_of(&self, source: &Values) -> Option<Packed> {
        self.keys.iter().find(|(key, _)| key.same_as(source)).map(|(_, ordered)| ordered.clone())
    }
}

impl From<Arc<Layout>> for Ordered {
    fn from(layout: Arc<Layout>) -> Self {
        Self { layout, keys: Vec::new() }
    }
}

impl Layout {
    /// Orders `rows` rows by median splits on `keys`.
    pub fn order(
        rows: usize,
        keys: &[&Values],
        groups: Option<&Groups>,
        leaf_size: usize,
        build: &Build,
    ) -> Result<Ordered, IndexError> {
        // Nodes have 32-bit ids too.
        if rows.max(rows / leaf_size * 2) > u32::MAX as usize - 4 * WIDTH {
            return Err(IndexError::TooManyRows(rows));
        }
        // Outlines' numbers have no order, and a point's box has one corner.
        let is_new = |(at, key): &(usize, &&Values)| {
            key.outlines().is_none() && !keys[..*at].iter().any(|earlier| earlier.is_shared_with(key))
        };
        let keys = &keys.iter().enumerate().filter(is_new).map(|(_, &key)| key).collect::<Vec<_>>();
        let Order { row_numbers, subtrees, keys: ordered } = order(rows, keys, groups, leaf_size, build)?;
        let ordered =
            keys.iter().zip(ordered).filter_map(|(&key, ordered)| Some((key.clone(), ordered?))).collect();
        let (nodes, group_starts) = (Vec::with_capacity(rows / leaf_size * WIDTH / (WIDTH - 1)), Vec::new());
        let mut layout = Self { row_numbers, nodes, subtrees: Vec::new(), group_starts, leaf_size };
        for (group, rows) in subtrees {
            layout.group_starts.resize(group as usize + 1, layout.subtrees.len() as u32);
            layout.add_subtree(group, rows);
        }
        layout.group_starts.push(layout.subtrees.len() as u32);
        layout.nodes.shrink_to_fit();
        Ok(Ordered { layout: Arc::new(layout), keys: ordered })
    }

    pub fn rows(&self) -> usize {
        self.row_numbers.len()
    }

    #[inline]
    pub fn row_numbers(&self) -> &[u32] {
        &self.row_numbers
    }

    pub fn leaf_size(&self) -> usize {
        self.leaf_size
    }

    pub(crate) fn subtrees_of(&self, group: u32) -> &[Subtree] {
        match self.group_starts.get(group as usize..group as usize + 2) {
            Some(&[start, end]) => &self.subtrees[start as usize..end as usize],
            _ => &[],
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.row_numbers[..])
            + size_of_val(&self.nodes[..])
            + size_of_val(&self.subtrees[..])
            + size_of_val(&self.group_starts[..])
    }

    /// Packs full leaves and full nodes from the left, which is where splits will cut.
    fn add_subtree(&mut self, group: u32, rows: Span) {
        let runs = |span: Span, size: usize| {
            span.range()
                .step_by(size)
                .map(move |start| Span::new(start..(start + size).min(span.end() as usize)))
        };
        let mut level_start = self.nodes.len();
        self.nodes.extend(runs(rows, self.leaf_size).map(|rows| Node { rows, children: Span::default() }));
        while self.nodes.len() - level_start > WIDTH {
            let level = Span::new(level_start..self.nodes.len());
            level_start = self.nodes.len();
            for children in runs(level, WIDTH) {
                let (first, last) =
                    (self.nodes[children.start as usize], self.nodes[children.end() as usize - 1]);
                let rows = Span { start: first.rows.start, len: last.rows.end() - first.rows.start };
                self.nodes.push(Node { rows, children });
            }
        }
        self.subtrees.push(Subtree { group, rows, top: Span::new(level_start..self.nodes.len()) });
    }
}
