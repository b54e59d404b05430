//! Rough trees, whose large leaves are split once queries have come to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use super::layout::splitting;
use super::order::{Members, order};
use super::{Groups, Layout, Ordered, Tree, TreeColumn};
use crate::build::Build;
use crate::column::{Nearness, Values};
use crate::error::Result;
use crate::lanes::Span;
use crate::summary::{PackedNode, Summaries};

/// Splitting costs about as much as testing every row of the tree this many times.
const TESTS_TO_REPAY: usize = 8;

/// What traversals have spent in a rough tree's large leaves.
#[derive(Debug)]
pub(super) struct Visits {
    /// A leaf with more rows is large.
    fine_size: usize,
    of_node: Vec<AtomicU32>,
    rows: AtomicUsize,
}

impl Ordered {
    /// Has it count the visits to its leaves of more than `fine_size` rows, if it has any.
    pub fn rough(mut self, fine_size: usize) -> Self {
        Arc::get_mut(&mut self.layout).expect("the layout is new").watch(fine_size);
        self
    }
}

impl Layout {
    fn watch(&mut self, fine_size: usize) {
        let is_large = |node: &PackedNode| node.children.len == 0 && node.rows.len as usize > fine_size;
        self.visits = self.nodes.iter().any(is_large).then(|| {
            let of_node = self.nodes.iter().map(|_| AtomicU32::new(0)).collect();
            Box::new(Visits { fine_size, of_node, rows: AtomicUsize::new(0) })
        });
        self.leaf_size = if self.visits.is_some() { self.leaf_size } else { self.leaf_size.min(fine_size) };
    }

    #[inline(always)]
    pub(crate) fn note_visit(&self, id: u32) {
        let Some(visits) = &self.visits else { return };
        let node = self.nodes[id as usize];
        if node.children.len == 0 && node.rows.len as usize > visits.fine_size {
            visits.of_node[id as usize].fetch_add(1, Ordering::Relaxed);
            visits.rows.fetch_add(node.rows.len as usize, Ordering::Relaxed);
        }
    }

    pub fn is_rough(&self) -> bool {
        self.visits.is_some()
    }

    /// Whether traversals have spent as long in its large leaves as splitting them would take.
    pub fn repays_refining(&self) -> bool {
        self.visits
            .as_ref()
            .is_some_and(|visits| visits.rows.load(Ordering::Relaxed) > TESTS_TO_REPAY * self.rows())
    }
}

impl Tree {
    /// A copy in which the large leaves that have been visited have subtrees. It keeps a column for each of `summaries`,
    /// and `keys` has the nearness of those that it is split on. None may hold solids.
    pub fn refined(&self, keys: &[Nearness], summaries: &[Summaries], build: &Build) -> Result<Self> {
        let (old, columns) = (&*self.layout, &self.columns[..summaries.len()]);
        let Some(visits) = &old.visits else { return Ok(Self { columns: columns.to_vec(), ..self.clone() }) };
        let mut sources = Vec::from_iter(columns.iter().map(|column| TreeColumn::as_source(column)));
        sources.iter_mut().zip(keys).for_each(|(source, &nearness)| source.nearness = nearness);

        let is_visited = |id: &usize| visits.of_node[*id].load(Ordering::Relaxed) > 0;
        let leaves = Vec::from_iter((0..old.nodes.len()).filter(is_visited));
        let (mut positions, mut of_row) = (Vec::new(), Vec::new());
        for (group, rows) in (0..).zip(leaves.iter().map(|&id| old.nodes[id].rows)) {
            positions.extend(rows.start..rows.end());
            of_row.resize(positions.len(), group);
        }
        let groups = Groups { of_row, count: leaves.len() };
        let members = Members { count: positions.len(), groups: Some(&groups), rows: Some(&positions) };
        let split_on: Vec<&Values> = splitting(&sources[..keys.len()]);
        let moved = order(members, &split_on, visits.fine_size, build)?.row_numbers;
        // For each position, the one that its row had.
        let mut before = Vec::from_iter(0..old.rows() as u32);
        positions.into_iter().zip(moved).for_each(|(position, from)| before[position as usize] = from);

        let mut layout = Layout::list(before);
        layout.leaf_size = visits.fine_size;
        let tops = Vec::from_iter(leaves.iter().map(|&id| layout.pack(old.nodes[id].rows)));
        let added = layout.nodes.len() as u32;
        let shifted = |nodes: Span| Span { start: nodes.start + added, ..nodes };
        layout
            .nodes
            .extend(old.nodes.iter().map(|node| PackedNode { children: shifted(node.children), ..*node }));
        leaves.iter().zip(tops).for_each(|(&id, top)| layout.nodes[added as usize + id].children = top);
        layout.subtrees.clone_from(&old.subtrees);
        layout.subtrees.iter_mut().for_each(|subtree| subtree.top = shifted(subtree.top));
        layout.find_groups();

        let ordered = Ordered::from(Arc::new(layout));
        let columns = Tree::new(&ordered, &sources, Some(summaries), build)?.columns;
        let mut layout = Arc::into_inner(ordered.layout).expect("columns do not keep their layout");
        build.pieces(&mut layout.row_numbers, 1, &|_, piece| {
            piece.iter_mut().for_each(|number| *number = old.row_numbers[*number as usize]);
        })?;
        layout.leaf_size = old.leaf_size;
        layout.watch(visits.fine_size);
        Ok(Self { layout: Arc::new(layout), columns })
    }
}
