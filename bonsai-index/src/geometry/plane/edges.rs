//! A hierarchy of boxes on a shape's edges. Consecutive edges lie together, so it needs no sorting.

use geo::{Coord, Line};
use smallvec::SmallVec;

use super::figure::Path;
use super::{Extent, Outline, PlaneShape, Role};

/// The most edges of a leaf, and children of another node.
const FAN_OUT: usize = 8;

#[derive(Debug, Clone, Copy)]
pub(super) struct EdgeNode {
    pub extent: Extent,
    /// A leaf's first vertex, or another node's first child.
    first: u32,
    count: u8,
    /// Only a leaf has one.
    role: Option<Role>,
    starts_path: bool,
}

/// The root is last. Small shapes are many, and need no block of memory for it.
pub(super) type EdgeNodes = SmallVec<[EdgeNode; 1]>;

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub line: Line,
    /// The number of its first vertex in the shape.
    pub at: u32,
    pub role: Role,
}

pub(super) fn hierarchy(vertices: &[Coord], paths: &[Path]) -> EdgeNodes {
    let leaves: usize =
        paths.iter().map(|path| ((path.end - path.start - 1) as usize).div_ceil(FAN_OUT).max(1)).sum();
    let levels = std::iter::successors(Some(leaves), |&count| (count > 1).then(|| count.div_ceil(FAN_OUT)));
    let mut nodes = EdgeNodes::with_capacity(levels.sum());
    for &Path { role, start, end } in paths {
        for first in (start..(end - 1).max(start + 1)).step_by(FAN_OUT) {
            let run = &vertices[first as usize..(end as usize).min(first as usize + FAN_OUT + 1)];
            let extent = enclosing(run.iter().copied().map(Extent::of_point));
            let (count, starts_path) = (run.len() as u8, first == start);
            nodes.push(EdgeNode { extent, first, count, role: Some(role), starts_path });
        }
    }
    if paths.len() > FAN_OUT {
        // Separate paths may come in any order.
        bring_together(&mut nodes);
    }
    let mut level = 0..nodes.len();
    while level.len() > 1 {
        for first in level.clone().step_by(FAN_OUT) {
            let children = &nodes[first..level.end.min(first + FAN_OUT)];
            let extent = enclosing(children.iter().map(|child| child.extent));
            let (first, count) = (first as u32, children.len() as u8);
            nodes.push(EdgeNode { extent, first, count, role: None, starts_path: false });
        }
        level = level.end..nodes.len();
    }
    nodes
}

fn enclosing(extents: impl Iterator<Item = Extent>) -> Extent {
    extents.reduce(Extent::union).expect("no node is empty")
}

/// Median splits on the longer side, at the boundaries of the nodes to come.
fn bring_together(leaves: &mut [EdgeNode]) {
    if leaves.len() > FAN_OUT {
        let all = enclosing(leaves.iter().map(|leaf| Extent::of_point(leaf.extent.min)));
        let axis = usize::from(all.max.x - all.min.x < all.max.y - all.min.y);
        let cut = leaves.len().next_power_of_two() / 2;
        leaves.select_nth_unstable_by(cut, |a, b| {
            a.extent.on_axis(axis).0.total_cmp(&b.extent.on_axis(axis).0)
        });
        let (low, high) = leaves.split_at_mut(cut);
        bring_together(low);
        bring_together(high);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Edges<'a> {
    pub vertices: &'a [Coord],
    pub nodes: &'a [EdgeNode],
}

impl<'a> Edges<'a> {
    /// Calls `work` on a shape's edges, unless it is empty.
    pub fn of<T>(shape: PlaneShape<&Outline>, work: impl FnOnce(Edges<'_>) -> T) -> Option<T> {
        match shape {
            PlaneShape::Empty => None,
            PlaneShape::Point(point) => {
                let (extent, role) = (Extent::of_point(point), Some(Role::Point));
                let leaf = EdgeNode { extent, first: 0, count: 1, role, starts_path: true };
                Some(work(Edges { vertices: &[point], nodes: &[leaf] }))
            }
            PlaneShape::Outline(outline) => Some(work(outline.figure().edges())),
        }
    }

    pub fn root(self) -> &'a EdgeNode {
        &self.nodes[self.nodes.len() - 1]
    }

    fn children(self, node: &EdgeNode) -> &'a [EdgeNode] {
        &self.nodes[node.first as usize..][..node.count.into()]
    }

    fn run(self, leaf: &EdgeNode) -> &'a [Coord] {
        &self.vertices[leaf.first as usize..][..leaf.count.into()]
    }

    /// A lone vertex counts as an edge of no length.
    fn in_leaf(self, leaf: &EdgeNode) -> impl Iterator<Item = Line> {
        let run = self.run(leaf);
        run.iter().zip(&run[1.min(run.len() - 1)..]).map(|(&start, &end)| Line { start, end })
    }

    /// Whether `test` is true of some edge whose box meets `window`.
    pub fn any_near(self, window: Extent, mut test: impl FnMut(Line, Role) -> bool) -> bool {
        self.any_leaf(self.root(), window, &mut |leaf, role| {
            self.in_leaf(leaf).any(|edge| Extent::of_edge(edge).meets(window) && test(edge, role))
        })
    }

    /// The same for runs of consecutive vertices, each with fewer than 32. Others than those near may come too.
    pub fn any_run(self, window: Extent, mut test: impl FnMut(&[Coord], Role) -> bool) -> bool {
        self.any_leaf(self.root(), window, &mut |leaf, role| test(self.run(leaf), role))
    }

    /// All of them, if they are too few for a hierarchy.
    pub fn few(self) -> Option<impl Iterator<Item = Line>> {
        (self.nodes.len() == 1).then(|| self.in_leaf(self.root()))
    }

    /// Whether `test` is true of the first vertex of some path. A path that starts outside `window`
    /// may be skipped.
    pub fn any_start(self, window: Extent, mut test: impl FnMut(Coord) -> bool) -> bool {
        self.any_leaf(self.root(), window, &mut |leaf, _| {
            leaf.starts_path && test(self.vertices[leaf.first as usize])
        })
    }

    fn any_leaf(
        self,
        node: &EdgeNode,
        window: Extent,
        test: &mut impl FnMut(&EdgeNode, Role) -> bool,
    ) -> bool {
        match node.role {
            Some(role) => test(node, role),
            None => self
                .children(node)
                .iter()
                .any(|child| child.extent.meets(window) && self.any_leaf(child, window, test)),
        }
    }

    /// Whether `test` is true of an edge of each shape whose boxes meet each other and `window`.
    pub fn any_pair(self, other: Self, window: Extent, mut test: impl FnMut(Edge, Edge) -> bool) -> bool {
        self.any_pair_beneath(other, [self.root(), other.root()], window, &mut test)
    }

    fn any_pair_beneath(
        self,
        other: Self,
        [a, b]: [&EdgeNode; 2],
        window: Extent,
        test: &mut impl FnMut(Edge, Edge) -> bool,
    ) -> bool {
        if !(a.extent.meets(b.extent) & a.extent.meets(window) & b.extent.meets(window)) {
            return false;
        }
        let Some((own_role, others_role)) = a.role.zip(b.role) else {
            return match opens_first(a, b) {
                true => self.children(a).iter().any(|a| self.any_pair_beneath(other, [a, b], window, test)),
                false => other.children(b).iter().any(|b| self.any_pair_beneath(other, [a, b], window, test)),
            };
        };
        // Which boxes meet is hard to predict, so those are found with no branch.
        let (mut boxes, mut near) = ([window; FAN_OUT], [0; 2]);
        for (at, edge) in other.in_leaf(b).enumerate() {
            boxes[at] = Extent::of_edge(edge);
            near[1] |= u32::from(boxes[at].meets(a.extent) & boxes[at].meets(window)) << at;
        }
        for (at, edge) in self.in_leaf(a).map(Extent::of_edge).enumerate() {
            near[0] |= u32::from(edge.meets(b.extent) & edge.meets(window)) << at;
        }
        each_bit(near[0]).any(|at| {
            let first = self.edge(a, at, own_role);
            let extent = Extent::of_edge(first.line);
            let met = (0..FAN_OUT).fold(0, |met, at| met | u32::from(boxes[at].meets(extent)) << at);
            each_bit(met & near[1]).any(|at| test(first, other.edge(b, at, others_role)))
        })
    }

    fn edge(self, leaf: &EdgeNode, at: usize, role: Role) -> Edge {
        let run = self.run(leaf);
        Edge { line: Line::new(run[at], run[(at + 1).min(run.len() - 1)]), at: leaf.first + at as u32, role }
    }

    /// The least `cost` of an edge of each shape, or `ceiling` if that is less. No pair of edges in
    /// two boxes may cost less than their `floor`.
    pub fn least(
        self,
        other: Edges<'_>,
        ceiling: f64,
        floor: impl Fn(Extent, Extent) -> f64,
        cost: impl FnMut(Line, Line) -> f64,
    ) -> f64 {
        let mut search = PairSearch { a: self, b: other, best: ceiling, floor, cost };
        search.visit(self.root(), other.root());
        search.best
    }
}

/// Of two nodes that are not both leaves.
fn opens_first(a: &EdgeNode, b: &EdgeNode) -> bool {
    a.role.is_none() && (b.role.is_some() || a.extent.half_perimeter() > b.extent.half_perimeter())
}

pub(super) fn each_bit(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let at = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        at
    })
}

struct PairSearch<'a, Floor, Cost> {
    a: Edges<'a>,
    b: Edges<'a>,
    best: f64,
    floor: Floor,
    cost: Cost,
}

impl<'a, Floor: Fn(Extent, Extent) -> f64, Cost: FnMut(Line, Line) -> f64> PairSearch<'a, Floor, Cost> {
    fn visit(&mut self, a: &'a EdgeNode, b: &'a EdgeNode) {
        if a.role.and(b.role).is_some() {
            return self.visit_leaves(a, b);
        }
        let opens_a = opens_first(a, b);
        let (mut pairs, mut count) = ([(0.0, a, b); FAN_OUT], 0);
        for child in if opens_a { self.a.children(a) } else { self.b.children(b) } {
            let (a, b) = if opens_a { (child, b) } else { (a, child) };
            pairs[count] = ((self.floor)(a.extent, b.extent), a, b);
            count += usize::from(pairs[count].0 < self.best);
        }
        pairs[..count].sort_unstable_by(|first, second| first.0.total_cmp(&second.0));
        for &(floor, a, b) in &pairs[..count] {
            if floor < self.best {
                self.visit(a, b);
            }
        }
    }

    fn visit_leaves(&mut self, a: &EdgeNode, b: &EdgeNode) {
        for first in self.a.in_leaf(a) {
            let extent = Extent::of_edge(first);
            if (self.floor)(extent, b.extent) < self.best {
                for second in self.b.in_leaf(b) {
                    if (self.floor)(extent, Extent::of_edge(second)) < self.best {
                        self.best = self.best.min((self.cost)(first, second));
                    }
                }
            }
        }
    }
}
