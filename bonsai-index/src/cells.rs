//! Cells: the spans of a tree's or a list's rows at which a host keeps states of its own.
//!
//! Cells lie in tiers, of which the first is the rows. Each later cell is the disjoint union of its *parts*, which lie in
//! earlier tiers. So a tier's states are made by one vectorised merge, and none is ever subtracted. This relies on `tree`.

use std::sync::Arc;

use crate::lanes::Span;
use crate::tree::Layout;

/// A list's cells grow by this factor from one level to the next.
const FAN_OUT: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    pub tier: u32,
    pub index: u32,
}

impl Cell {
    #[inline]
    pub fn row(position: u32) -> Self {
        Self { tier: 0, index: position }
    }
}

pub struct Cells {
    /// How many cells lie before each tier, and how many there are in all.
    starts: Vec<usize>,
    kind: Kind,
}

enum Kind {
    /// Each node is a cell, in the tier after its highest child's.
    Tree { layout: Arc<Layout>, of_node: Vec<Cell>, nodes: Vec<Vec<u32>> },
    /// Tiers up to `top` are levels of aligned blocks. Above them is a disjoint sparse table of the top level: in tier
    /// `top + k`, cell `i` runs from `i` to the middle of the 2^(k+1) cells that it lies among.
    List { top: u32 },
}

impl Cells {
    pub fn of_tree(layout: &Arc<Layout>) -> Self {
        let (mut of_node, mut nodes) = (Vec::<Cell>::new(), vec![Vec::new()]);
        for (id, node) in (0..).zip(layout.nodes()) {
            let tier = 1 + of_node[node.children.range()].iter().map(|child| child.tier).max().unwrap_or(0);
            nodes.resize_with(nodes.len().max(tier as usize + 1), Vec::new);
            of_node.push(Cell { tier, index: nodes[tier as usize].len() as u32 });
            nodes[tier as usize].push(id);
        }
        let sizes = Vec::from_iter([layout.rows()].into_iter().chain(nodes[1..].iter().map(Vec::len)));
        Self::new(sizes, Kind::Tree { layout: Arc::clone(layout), of_node, nodes })
    }

    /// A table covers any run with two cells, but is larger than what it is made of. It gets at most `table_cells`.
    pub fn of_list(rows: usize, table_cells: usize) -> Self {
        let table_tiers = |cells: usize| cells.next_power_of_two().ilog2().saturating_sub(1) as usize;
        let (mut sizes, mut size) = (vec![rows], rows);
        while size * table_tiers(size) > table_cells {
            size /= FAN_OUT as usize;
            sizes.push(size);
        }
        let top = sizes.len() as u32 - 1;
        sizes.extend(std::iter::repeat_n(size, table_tiers(size)));
        Self::new(sizes, Kind::List { top })
    }

    fn new(sizes: Vec<usize>, kind: Kind) -> Self {
        let mut starts = vec![0];
        sizes.iter().enumerate().for_each(|(tier, size)| starts.push(starts[tier] + size));
        Self { starts, kind }
    }

    pub fn tiers(&self) -> u32 {
        self.starts.len() as u32 - 1
    }

    pub fn in_tier(&self, tier: u32) -> usize {
        self.starts[tier as usize + 1] - self.starts[tier as usize]
    }

    pub fn count(&self) -> usize {
        self.starts[self.starts.len() - 1]
    }

    /// In the order of their numbers.
    pub fn all(&self) -> impl Iterator<Item = Cell> {
        (0..self.tiers())
            .flat_map(|tier| (0..self.in_tier(tier) as u32).map(move |index| Cell { tier, index }))
    }

    /// A number below [`Cells::count`] that no other cell has.
    #[inline]
    pub fn number(&self, cell: Cell) -> usize {
        self.starts[cell.tier as usize] + cell.index as usize
    }

    /// Visits disjoint cells that make up `rows`. In a tree, those must be one row, or the rows of `node`.
    #[inline(always)]
    pub fn cover(&self, rows: Span, node: u32, mut visit: impl FnMut(Cell)) {
        let top = match &self.kind {
            _ if rows.len == 1 => return visit(Cell::row(rows.start)),
            Kind::Tree { of_node, .. } => return visit(of_node[node as usize]),
            Kind::List { top } => *top,
        };
        let (mut start, mut end) = (rows.start, rows.end());
        for tier in 0..top {
            let whole = start.div_ceil(FAN_OUT)..end / FAN_OUT;
            if whole.is_empty() {
                return (start..end).for_each(|index| visit(Cell { tier, index }));
            }
            (start..whole.start * FAN_OUT).for_each(|index| visit(Cell { tier, index }));
            (whole.end * FAN_OUT..end).for_each(|index| visit(Cell { tier, index }));
            (start, end) = (whole.start, whole.end);
        }
        cover_by_table(top, start, end, visit);
    }

    /// Visits the parts of a cell that is not a row.
    #[inline]
    pub fn parts(&self, cell: Cell, mut visit: impl FnMut(Cell)) {
        match self.kind {
            Kind::Tree { ref layout, ref of_node, ref nodes } => {
                let node = layout.nodes()[nodes[cell.tier as usize][cell.index as usize] as usize];
                match node.children.len {
                    0 => (node.rows.start..node.rows.end()).map(Cell::row).for_each(visit),
                    _ => of_node[node.children.range()].iter().copied().for_each(visit),
                }
            }
            Kind::List { top } if cell.tier <= top => (cell.index * FAN_OUT..(cell.index + 1) * FAN_OUT)
                .for_each(|index| visit(Cell { tier: cell.tier - 1, index })),
            Kind::List { top } => {
                let (start, end) = self.in_top_level(top, cell);
                cover_by_table(top, start, end, visit);
            }
        }
    }

    #[inline]
    pub fn rows(&self, cell: Cell) -> Span {
        let (level, (start, end)) = match self.kind {
            Kind::Tree { ref layout, ref nodes, .. } if cell.tier > 0 => {
                return layout.nodes()[nodes[cell.tier as usize][cell.index as usize] as usize].rows;
            }
            Kind::List { top } if cell.tier > top => (top, self.in_top_level(top, cell)),
            _ => (cell.tier, (cell.index, cell.index + 1)),
        };
        let size = FAN_OUT.pow(level);
        Span { start: start * size, len: (end - start) * size }
    }

    /// The cells of the top level that a cell of the table stands for.
    #[inline]
    fn in_top_level(&self, top: u32, Cell { tier, index }: Cell) -> (u32, u32) {
        let half = 1 << (tier - top);
        let first = index & !(half - 1);
        if index & half == 0 {
            (index, (first + half).min(self.in_tier(top) as u32))
        } else {
            (first, index + 1)
        }
    }
}

/// The highest bit in which a run's two ends differ names the one middle that lies between them.
#[inline(always)]
fn cover_by_table(top: u32, start: u32, end: u32, mut visit: impl FnMut(Cell)) {
    if start < end {
        let tier = top + ((start ^ (end - 1)) | 1).ilog2();
        visit(Cell { tier, index: start });
        if start + 1 < end {
            visit(Cell { tier, index: end - 1 });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Build;

    fn rows_by_parts(cells: &Cells, cell: Cell) -> Vec<usize> {
        let mut rows = Vec::new();
        match cell.tier {
            0 => rows.push(cell.index as usize),
            tier => cells.parts(cell, |part| {
                assert!(part.tier < tier && (part.index as usize) < cells.in_tier(part.tier));
                rows.extend(rows_by_parts(cells, part));
            }),
        }
        rows
    }

    #[test]
    fn a_cell_is_its_parts() {
        let layout = Layout::order(700, &[], None, 3, &Build::default()).unwrap().layout;
        for cells in
            [Cells::of_tree(&layout), Cells::of_list(75, 0), Cells::of_list(75, 99), Cells::of_list(75, 999)]
        {
            for (number, cell) in cells.all().enumerate() {
                assert_eq!(cells.number(cell), number);
                assert_eq!(rows_by_parts(&cells, cell), Vec::from_iter(cells.rows(cell).range()));
            }
        }
    }

    #[test]
    fn few_cells_cover_each_row_of_any_run_once() {
        for rows in [1, 2, 3, 4, 5, 16, 17, 75] {
            for (table_cells, most) in [(0, 17), (99, 8), (999, 2)] {
                let cells = Cells::of_list(rows, table_cells);
                for run in (0..rows).flat_map(|start| (start..=rows).map(move |end| start..end)) {
                    let mut cover = Vec::new();
                    cells.cover(Span::new(run.clone()), 0, |cell| cover.push(cell));
                    let mut covered =
                        Vec::from_iter(cover.iter().flat_map(|&cell| rows_by_parts(&cells, cell)));
                    covered.sort_unstable();
                    assert!(cover.len() <= most && covered.into_iter().eq(run));
                }
            }
        }
    }
}
