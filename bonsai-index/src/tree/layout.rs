//! The order of a tree's rows, and the nodes above them.

use std::sync::Arc;

use bonsai_planner::internal::Nature;
use bonsai_planner::internal::api::Point3;

use super::branches::grow;
use super::deal::Deal;
use super::nearness_splits::{NearnessSplitter, has_many_dimensions};
use super::order::{Members, Sorted, order};
use super::refinement::Visits;
use super::surface_area::AreaSplitter;
use super::{PROBE_RUN, sampled_row};
use crate::build::Build;
use crate::column::{Nearness, Packed, Solids, Values};
use crate::error::{IndexError, Result};
use crate::lanes::{Span, WIDTH};
use crate::summary::PackedNode;

/// Pairs of rows that are tried, to see whether probes come in a good order already.
const ORDER_SAMPLES: usize = 64;
/// They do if most neighbours are this many times nearer each other, in every key, than other rows are.
const NEIGHBOURS_NEARER: f64 = 32.0;

/// The rows of one group whose keys are alike in which are NULL or NaN.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Subtree {
    pub group: u32,
    /// Which of the finer groups that [`Ordered::regroup`] has merged into its own, counting from 0.
    pub part: u32,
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

/// Any number of groups for each row.
#[derive(Debug, Clone)]
pub struct GroupLists {
    /// Where each row's groups start, and where the last one's end.
    pub starts: Vec<u32>,
    pub groups: Groups,
}

impl GroupLists {
    #[inline]
    pub fn of(&self, row: u32) -> &[u32] {
        &self.groups.of_row[self.starts[row as usize] as usize..self.starts[row as usize + 1] as usize]
    }

    /// The row that each of its entries belongs to.
    pub fn owners(&self) -> Vec<u32> {
        let mut owners = Vec::with_capacity(self.groups.of_row.len());
        (0..).zip(&self.starts[1..]).for_each(|(row, &end)| owners.resize(end as usize, row));
        owners
    }
}

#[derive(Debug)]
pub struct Layout {
    /// For each position in the tree, the row's number in the input.
    pub(super) row_numbers: Vec<u32>,
    /// Children come before their parents.
    pub(crate) nodes: Vec<PackedNode>,
    /// In the order of their rows, and so of their groups.
    pub(crate) subtrees: Vec<Subtree>,
    /// Where each group's subtrees start, and where the last one's end.
    group_starts: Vec<u32>,
    /// No leaf has more rows.
    pub(super) leaf_size: usize,
    pub(super) visits: Option<Box<Visits>>,
}

/// A layout, with what making it has left over for making columns.
#[derive(Debug)]
pub struct Ordered {
    pub layout: Arc<Layout>,
    pub(super) keys: Vec<(Values, Packed)>,
    pub(super) deal: Option<Deal>,
}

impl Ordered {
    /// Moves each group's subtrees to the group that `coarse` gives for it. For a tree that is searched, those must ascend.
    pub fn regroup(&mut self, coarse: &[u32]) {
        let layout = Arc::get_mut(&mut self.layout).expect("the layout is new");
        let mut first_part = 0;
        for subtree in &mut layout.subtrees {
            let (fine, group) = (subtree.group, coarse[subtree.group as usize]);
            if coarse[first_part as usize] != group {
                first_part = fine;
            }
            (subtree.group, subtree.part) = (group, fine - first_part);
        }
        layout.find_groups();
    }

    /// The values of `source` in the layout's order, if they are known already.
    pub(super) fn values_of(&self, source: &Values) -> Option<Packed> {
        self.keys.iter().find(|(key, _)| key.same_as(source)).map(|(_, ordered)| ordered.clone())
    }
}

impl From<Arc<Layout>> for Ordered {
    fn from(layout: Arc<Layout>) -> Self {
        Self { layout, keys: Vec::new(), deal: None }
    }
}

impl Layout {
    /// Orders `rows` rows: by surface area if the one key is of solids that have some, by what varies most if the keys
    /// have many dimensions, and otherwise by median splits.
    pub fn order(
        rows: usize,
        keys: &[&Values],
        groups: Option<&Groups>,
        leaf_size: usize,
        build: &Build,
    ) -> Result<Ordered> {
        Self::order_members(Members::each_row(rows, groups), keys, leaf_size, build)
    }

    /// Orders rows by numbers into a few hundred leaves. If a key is NULL or NaN, it is [`Layout::order`] with `leaf_size`.
    pub fn order_roughly(rows: usize, keys: &[&Values], leaf_size: usize, build: &Build) -> Result<Ordered> {
        check_size(rows, leaf_size)?;
        let places = places(keys);
        let split_on = splitting(&places);
        if rows == 0 || split_on.is_empty() || split_on.iter().any(|key| key.is_irregular()) {
            return Self::order(rows, keys, None, leaf_size, build);
        }
        let deal = Deal::new(rows, &split_on, build)?;
        let (row_numbers, largest) =
            (deal.dealt(build, |row| row as u32)?, deal.sizes().max().unwrap_or(rows));
        let layout = Self::new(row_numbers, vec![(0, Span::new(0..rows))], largest, |layout, _| {
            let mut start = 0;
            for len in deal.sizes().filter(|&len| len > 0) {
                layout
                    .nodes
                    .push(PackedNode { rows: Span::new(start..start + len), children: Span::default() });
                start += len;
            }
            Ok(layout.pack_above(0))
        })?;
        Ok(Ordered { layout: Arc::new(layout), keys: Vec::new(), deal: Some(deal) })
    }

    /// As [`Layout::order`], with a position for each row in each of its groups.
    pub fn order_copies(
        lists: &GroupLists,
        keys: &[&Values],
        leaf_size: usize,
        build: &Build,
    ) -> Result<Ordered> {
        let rows = lists.owners();
        let members = Members { count: rows.len(), groups: Some(&lists.groups), rows: Some(&rows) };
        Self::order_members(members, keys, leaf_size, build)
    }

    fn order_members(
        members: Members<'_>,
        keys: &[&Values],
        leaf_size: usize,
        build: &Build,
    ) -> Result<Ordered> {
        let has_area = |solids: &&Solids| !solids.form.is::<Point3>() && solids.form.nature() != Nature::Ray;
        let solids = keys.first().filter(|_| keys.len() == 1).and_then(|key| key.solids()).filter(has_area);
        let places = if solids.is_some() { vec![keys[0].clone()] } else { places(keys) };
        if solids.is_none() && !has_many_dimensions(keys.iter().map(|key| key.nearness)) {
            return Self::by_medians(members, &places, leaf_size, build);
        }
        check_size(members.count, 1)?;
        let irregular = Vec::from_iter(places.iter().filter(|key| key.is_irregular()));
        let Sorted { row_numbers, subtrees, .. } = order(members, &irregular, usize::MAX, build)?;
        let layout = if let Some(solids) = solids {
            let splitter = AreaSplitter { solids, leaf_size, build };
            Self::new(row_numbers, subtrees, leaf_size, |layout, rows| {
                splitter.grow(&mut layout.row_numbers[rows.range()], rows.start, &mut layout.nodes)
            })
        } else {
            let splitter = NearnessSplitter::new(&Vec::from_iter(&places), leaf_size);
            Self::new(row_numbers, subtrees, leaf_size, |layout, rows| {
                grow(&splitter, &mut layout.row_numbers[rows.range()], rows.start, &mut layout.nodes, build)
            })
        };
        Ok(Arc::new(layout?).into())
    }

    /// As [`Layout::order`], for rows that are in tree order already. If they are not, it only prunes less.
    pub fn keep_order(rows: usize, keys: &[&Values], leaf_size: usize, build: &Build) -> Result<Ordered> {
        check_size(rows, leaf_size)?;
        let places = places(keys);
        let irregular: Vec<&Values> = places.iter().filter(|key| key.is_irregular()).collect();
        let Sorted { row_numbers, subtrees, .. } =
            order(Members::each_row(rows, None), &irregular, usize::MAX, build)?;
        Ok(Arc::new(Self::new(row_numbers, subtrees, leaf_size, |layout, rows| Ok(layout.pack(rows)))?)
            .into())
    }

    /// Orders rows that will search a tree, so that neighbours meet much the same nodes.
    pub fn order_probes(
        rows: usize,
        keys: &[&Values],
        groups: Option<&Groups>,
        build: &Build,
    ) -> Result<Ordered> {
        let is_ordered = rows <= PROBE_RUN
            || keys.iter().all(|key| match key.solids() {
                Some(solids) => solids.columns.iter().all(|column| is_coherent(rows, |row| column[row])),
                None => is_coherent(rows, |row| key.get(row).map_or(0.0, |value| value.as_float())),
            });
        let keys = if is_ordered && groups.is_none() { Vec::new() } else { places(keys) };
        Self::by_medians(Members::each_row(rows, groups), &keys, PROBE_RUN, build)
    }

    /// Rows in some order, with no nodes above them.
    pub fn list(row_numbers: Vec<u32>) -> Self {
        Self {
            row_numbers,
            nodes: Vec::new(),
            subtrees: Vec::new(),
            group_starts: Vec::new(),
            leaf_size: WIDTH,
            visits: None,
        }
    }

    fn by_medians(members: Members<'_>, keys: &[Values], leaf_size: usize, build: &Build) -> Result<Ordered> {
        check_size(members.count, leaf_size)?;
        let keys = &splitting(keys);
        let Sorted { row_numbers, subtrees, keys: ordered } = order(members, keys, leaf_size, build)?;
        let ordered =
            keys.iter().zip(ordered).filter_map(|(&key, ordered)| Some((key.clone(), ordered?))).collect();
        let layout = Self::new(row_numbers, subtrees, leaf_size, |layout, rows| Ok(layout.pack(rows)))?;
        Ok(Ordered { layout: Arc::new(layout), keys: ordered, deal: None })
    }

    /// `add_nodes` adds the nodes of a subtree, and returns the top ones.
    fn new(
        row_numbers: Vec<u32>,
        subtrees: Vec<(u32, Span)>,
        leaf_size: usize,
        add_nodes: impl Fn(&mut Self, Span) -> Result<Span>,
    ) -> Result<Self> {
        let nodes = Vec::with_capacity(subtrees.len() + row_numbers.len() / leaf_size * WIDTH / (WIDTH - 1));
        let placed = Vec::with_capacity(subtrees.len());
        let mut layout = Self { nodes, subtrees: placed, leaf_size, ..Self::list(row_numbers) };
        for (group, rows) in subtrees {
            let top = add_nodes(&mut layout, rows)?;
            layout.subtrees.push(Subtree { group, part: 0, rows, top });
        }
        layout.find_groups();
        layout.nodes.shrink_to_fit();
        Ok(layout)
    }

    pub(super) fn find_groups(&mut self) {
        self.group_starts.clear();
        for (at, subtree) in (0..).zip(&self.subtrees) {
            self.group_starts.resize(self.group_starts.len().max(subtree.group as usize + 1), at);
        }
        self.group_starts.push(self.subtrees.len() as u32);
    }

    pub fn rows(&self) -> usize {
        self.row_numbers.len()
    }

    #[inline]
    pub fn row_numbers(&self) -> &[u32] {
        &self.row_numbers
    }

    #[inline]
    pub fn nodes(&self) -> &[PackedNode] {
        &self.nodes
    }

    /// The group at each position.
    pub fn groups(&self) -> Vec<u32> {
        let mut groups = Vec::with_capacity(self.rows());
        self.subtrees.iter().for_each(|subtree| groups.resize(subtree.rows.end() as usize, subtree.group));
        groups
    }

    /// The highest nodes of the first subtree.
    pub fn top(&self) -> Span {
        self.subtrees.first().map_or(Span::default(), |subtree| subtree.top)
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

    /// The subtrees that hold some of these `rows`.
    pub(crate) fn subtrees_over(&self, rows: Span) -> impl Iterator<Item = &Subtree> {
        let first = self.subtrees.partition_point(|subtree| subtree.rows.end() <= rows.start);
        self.subtrees[first..].iter().take_while(move |subtree| subtree.rows.start < rows.end())
    }

    /// The most parts that the group of any of the `outer` side's `rows` has here.
    pub fn parts_met(&self, outer: &Layout, rows: Span) -> u32 {
        let last = outer.subtrees_over(rows).filter_map(|own| self.subtrees_of(own.group).last());
        last.map(|subtree| subtree.part + 1).max().unwrap_or(0)
    }

    /// A value for each position, given that all of a subtree's rows have the same, as they do a key's kind.
    pub(super) fn of_subtrees(&self, of_row: impl Fn(usize) -> u8) -> Vec<u8> {
        let mut values = Packed::vec(self.rows());
        for Subtree { rows, .. } in &self.subtrees {
            values.resize(rows.end() as usize, of_row(self.row_numbers[rows.start as usize] as usize));
        }
        values
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.row_numbers[..])
            + size_of_val(&self.nodes[..])
            + size_of_val(&self.subtrees[..])
            + size_of_val(&self.group_starts[..])
    }

    /// Packs full leaves and full nodes from the left, which is where splits will cut.
    pub(super) fn pack(&mut self, rows: Span) -> Span {
        let first_leaf = self.nodes.len();
        self.nodes
            .extend(runs(rows, self.leaf_size).map(|rows| PackedNode { rows, children: Span::default() }));
        self.pack_above(first_leaf)
    }

    /// Adds levels above the last, which starts at `level_start`, and returns the top one.
    fn pack_above(&mut self, mut level_start: usize) -> Span {
        while self.nodes.len() - level_start > WIDTH {
            let level = Span::new(level_start..self.nodes.len());
            level_start = self.nodes.len();
            for children in runs(level, WIDTH) {
                let (first, last) =
                    (self.nodes[children.start as usize], self.nodes[children.end() as usize - 1]);
                let rows = Span { start: first.rows.start, len: last.rows.end() - first.rows.start };
                self.nodes.push(PackedNode { rows, children });
            }
        }
        Span::new(level_start..self.nodes.len())
    }
}

fn runs(span: Span, size: usize) -> impl Iterator<Item = Span> {
    span.range().step_by(size).map(move |start| Span::new(start..(start + size).min(span.end() as usize)))
}

/// The keys that are split on. A point's box has one corner, which counts once.
pub(super) fn splitting(keys: &[Values]) -> Vec<&Values> {
    let is_new = |(at, key): &(usize, &Values)| {
        key.nearness != Nearness::Unrelated && !keys[..*at].iter().any(|earlier| earlier.is_shared_with(key))
    };
    keys.iter().enumerate().filter(is_new).map(|(_, key)| key).collect()
}

fn check_size(rows: usize, leaf_size: usize) -> Result<()> {
    // Nodes have 32-bit ids too.
    let fits = rows.max(rows / leaf_size * 2) <= u32::MAX as usize - 4 * WIDTH;
    if fits { Ok(()) } else { Err(IndexError::TooManyRows(rows)) }
}

/// The numbers that median splits go by.
pub(super) fn places(keys: &[&Values]) -> Vec<Values> {
    keys.iter().flat_map(|&key| key.solids().map_or_else(|| vec![key.clone()], Solids::places)).collect()
}

fn is_coherent(rows: usize, number: impl Fn(usize) -> f64) -> bool {
    let row = |sample: usize| sampled_row(sample, rows - 1);
    let is_near = |&sample: &usize| {
        let [own, next, other] = [row(sample), row(sample) + 1, row(sample + 1)].map(&number);
        (next - own).abs() * NEIGHBOURS_NEARER <= (other - own).abs()
    };
    (0..ORDER_SAMPLES).filter(is_near).count() >= ORDER_SAMPLES / 2
}
