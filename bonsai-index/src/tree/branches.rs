//! Grows a tree from the top by cuts that may be uneven, so that its leaves lie at different depths.

use crate::build::Build;
use crate::error::Result;
use crate::lanes::{Span, WIDTH};
use crate::summary::PackedNode;

/// Where in a tree some entries lie.
#[derive(Clone, Copy, Default)]
pub(super) struct Depth {
    pub nodes: usize,
    pub cuts: usize,
}

pub(super) trait Splitter: Sync {
    type Entry: Send;

    fn leaf_size(&self) -> usize;

    /// Moves some of the entries to the front, but not all, and counts them.
    fn cut(&self, entries: &mut [Self::Entry], depth: Depth) -> usize;

    /// A node's part with the greatest is cut first, and of equals the longest.
    fn weight(&self, _entries: &[Self::Entry], _depth: Depth) -> f64 {
        0.0
    }

    /// A node of this many rows cuts no part that is as short as the result.
    fn child_size(&self, _rows: usize) -> usize {
        self.leaf_size()
    }
}

/// Some consecutive entries.
struct Slice<'a, Entry> {
    entries: &'a mut [Entry],
    start: u32,
    weight: f64,
    depth: Depth,
}

struct Branch {
    rows: Span,
    children: Vec<Branch>,
}

/// Reorders `entries`, which start at position `start`, and adds their nodes. Returns the top ones.
pub(super) fn grow<S: Splitter>(
    splitter: &S,
    entries: &mut [S::Entry],
    start: u32,
    nodes: &mut Vec<PackedNode>,
    build: &Build,
) -> Result<Span> {
    let top = branches(splitter, Slice { entries, start, weight: 0.0, depth: Depth::default() }, build)?;
    Ok(add_nodes(&top, nodes))
}

/// Cuts the heaviest part until there are enough for a node.
fn branches<S: Splitter>(splitter: &S, whole: Slice<'_, S::Entry>, build: &Build) -> Result<Vec<Branch>> {
    let child_size = splitter.child_size(whole.entries.len());
    let mut parts = vec![whole];
    while parts.len() < WIDTH {
        build.check()?;
        let size = |at: &usize| (parts[*at].weight.to_bits(), parts[*at].entries.len());
        let divisible = (0..parts.len()).filter(|&at| parts[at].entries.len() > child_size);
        let Some(at) = divisible.max_by_key(size) else { break };
        let Slice { entries, start, depth, .. } = parts.remove(at);
        let cut = splitter.cut(entries, depth);
        let ((low, high), depth) = (entries.split_at_mut(cut), Depth { cuts: depth.cuts + 1, ..depth });
        let halves = [(low, start), (high, start + cut as u32)].map(|(entries, start)| Slice {
            weight: splitter.weight(entries, depth),
            entries,
            start,
            depth,
        });
        parts.splice(at..at, halves);
    }
    descend(splitter, parts, build)
}

fn descend<S: Splitter>(
    splitter: &S,
    mut parts: Vec<Slice<'_, S::Entry>>,
    build: &Build,
) -> Result<Vec<Branch>> {
    let rows: usize = parts.iter().map(|part| part.entries.len()).sum();
    if parts.len() > 1 {
        let later = parts.split_off(parts.len() / 2);
        let (first, second) =
            build.both(4 * rows, || descend(splitter, parts, build), || descend(splitter, later, build));
        return Ok(first?.into_iter().chain(second?).collect());
    }
    let branch = |mut part: Slice<'_, S::Entry>| -> Result<Branch> {
        let span = Span { start: part.start, len: rows as u32 };
        part.depth.nodes += 1;
        let children =
            if rows > splitter.leaf_size() { branches(splitter, part, build)? } else { Vec::new() };
        Ok(Branch { rows: span, children })
    };
    parts.into_iter().map(branch).collect()
}

/// Adds siblings side by side, after all that lies beneath them.
fn add_nodes(siblings: &[Branch], nodes: &mut Vec<PackedNode>) -> Span {
    let node =
        |branch: &Branch| PackedNode { rows: branch.rows, children: add_nodes(&branch.children, nodes) };
    let siblings: Vec<PackedNode> = siblings.iter().map(node).collect();
    let span = Span::new(nodes.len()..nodes.len() + siblings.len());
    nodes.extend(siblings);
    span
}
