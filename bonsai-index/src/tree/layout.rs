//! The order of a tree's rows, and the nodes above them.

use bonsai_planner::internal::Kinds;
use rayon::prelude::*;

use super::split::{Entry, Splitter};
use super::{Build, PARALLEL_ROWS, Span, WIDTH};
use crate::column::{Values, with_native};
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

impl Layout {
    /// Orders `rows` rows by median splits on `keys`.
    pub fn new(
        rows: usize,
        keys: &[&Values],
        groups: Option<&Groups>,
        leaf_size: usize,
        build: &Build,
    ) -> Result<Self, IndexError> {
        // Nodes have 32-bit ids too.
        if rows.max(rows / leaf_size * 2) > u32::MAX as usize - 4 * WIDTH {
            return Err(IndexError::TooManyRows(rows));
        }
        let (row_numbers, group_rows) = by_group(rows, groups, build)?;
        let mut layout =
            Self { row_numbers, nodes: Vec::new(), subtrees: Vec::new(), group_starts: vec![0], leaf_size };
        let mut entries = vec![Entry::default(); if keys.is_empty() { 0 } else { rows }];
        build.pieces(&mut entries, 1, &|offset, piece| {
            piece.iter_mut().zip(&layout.row_numbers[offset..]).for_each(|(entry, &row)| entry.row = row);
        })?;

        let irregular = keys.iter().any(|key| key.is_irregular());
        for (group, rows) in group_rows.into_iter().enumerate() {
            build.check()?;
            let mut start = rows.start;
            let sizes =
                if irregular { by_signature(&mut entries[rows.range()], keys) } else { vec![rows.len] };
            for len in sizes.into_iter().filter(|&len| len > 0) {
                layout.add_subtree(group as u32, Span { start, len });
                start += len;
            }
            layout.group_starts.push(layout.subtrees.len() as u32);
        }
        layout.nodes.shrink_to_fit();

        if !keys.is_empty() {
            layout.split_subtrees(&mut entries, keys, build)?;
            build.pieces(&mut layout.row_numbers, 1, &|offset, piece| {
                piece.iter_mut().zip(&entries[offset..]).for_each(|(row, entry)| *row = entry.row);
            })?;
        }
        Ok(layout)
    }

    pub fn rows(&self) -> usize {
        self.row_numbers.len()
    }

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

    fn split_subtrees(
        &self,
        mut entries: &mut [Entry],
        keys: &[&Values],
        build: &Build,
    ) -> Result<(), IndexError> {
        let parallel = build.parallel && entries.len() >= PARALLEL_ROWS;
        let mut parts = Vec::new();
        for subtree in &self.subtrees {
            let (part, rest) = entries.split_at_mut(subtree.rows.len as usize);
            entries = rest;
            parts.extend((part.len() > self.leaf_size).then_some(part));
        }
        let split = |part: &mut [Entry]| {
            let row = part[0].row as usize;
            let numeric = |key: &&Values| with_native!(key.ty(), T => key.kind::<T>(row) == Kinds::NUMBER);
            let keys: Vec<&Values> = keys.iter().copied().filter(numeric).collect();
            Splitter { keys: &keys, leaf_size: self.leaf_size, build }.order(part)
        };
        if parallel {
            parts.into_par_iter().try_for_each(split)
        } else {
            parts.into_iter().try_for_each(split)
        }
    }
}

/// Row numbers sorted by group, and where each group lies among them.
fn by_group(
    rows: usize,
    groups: Option<&Groups>,
    build: &Build,
) -> Result<(Vec<u32>, Vec<Span>), IndexError> {
    let Some(groups) = groups else {
        return Ok(((0..rows as u32).collect(), vec![Span::new(0..rows)]));
    };
    let mut spans = vec![Span::default(); groups.count];
    groups.of_row.iter().for_each(|&group| spans[group as usize].len += 1);
    let mut start = 0;
    for span in &mut spans {
        (*span, start) = (Span { start, len: 0 }, start + span.len);
    }
    let mut row_numbers = vec![0; rows];
    for (row, &group) in groups.of_row.iter().enumerate() {
        if row % PARALLEL_ROWS == 0 {
            build.check()?;
        }
        let span = &mut spans[group as usize];
        row_numbers[span.end() as usize] = row as u32;
        span.len += 1;
    }
    Ok((row_numbers, spans))
}

/// Brings together the rows whose keys are of the same kinds, and gives the size of each run.
fn by_signature(entries: &mut [Entry], keys: &[&Values]) -> Vec<u32> {
    for key in keys.iter().filter(|key| key.is_irregular()) {
        with_native!(key.ty(), T => for entry in entries.iter_mut() {
            let kind = key.kind::<T>(entry.row as usize).bits().trailing_zeros();
            entry.key = entry.key.rotate_left(2) ^ u64::from(kind);
        });
    }
    entries.sort_unstable_by_key(|entry| entry.key);
    entries.chunk_by(|a, b| { a.key } == { b.key }).map(|run| run.len() as u32).collect()
}
