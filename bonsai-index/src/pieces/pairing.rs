//! Finds the inner pieces that some outer pieces must meet.
//!
//! A piece is left out only if *maybe* fails on it, or if pieces that are kept surely give all that is sought.

use bonsai_planner::internal::{Arena, Assumptions, Best, ExprId, Field, Side, Stage, analyse, at_stage};

use super::{Pieces, Size};
use crate::error::Result;
use crate::geometry::space::Relations;
use crate::kernel::{Compile, Kernel, Scratch, Tape};
use crate::lanes::{Item, Span, WIDTH};
use crate::summary::Summarised;

/// Outer pieces walk the inner side's levels in bundles of this many. A search must reach as far as its bundle is wide.
const BUNDLE: usize = 8;
const SEARCH_BUNDLE: usize = 2;

/// What is wanted of the pairs that match.
#[derive(Debug, Clone, Copy)]
pub enum Sought {
    All,
    /// One for each outer row.
    Witness,
    /// Those of each outer row, or those of the whole join.
    Best {
        best: Best,
        for_each_row: bool,
    },
}

/// The inner pieces, or nodes above them.
struct Level {
    columns: Vec<Summarised>,
    rows: Vec<u64>,
    /// In the level beneath.
    children: Vec<Span>,
}

pub struct Pairing {
    kernel: Kernel,
    compile: Compile,
    sought: Sought,
    /// From the top down.
    levels: Vec<Level>,
    /// The piece at each place of the last level.
    order: Vec<u32>,
    /// For a search of the whole join: a score that enough pairs have reached, among those paired so far.
    cutoff: f64,
    scratch: Scratch,
}

/// A node on which *maybe* holds.
#[derive(Clone, Copy)]
struct Candidate {
    node: usize,
    always: bool,
    best: f64,
    worst: f64,
}

impl Pairing {
    /// Neither side may be empty. `splits` are the columns that the inner side's trees were ordered by.
    pub fn new(
        mut arena: Arena,
        (predicate, sought): (ExprId, Sought),
        outer: &Pieces,
        (inner, splits): (&Pieces, &[usize]),
        compile: Compile,
    ) -> Result<Self> {
        let column =
            |field: Field| &(if field.side == Side::Inner { inner } else { outer }).columns[field.column];
        let (known, facts) = (|field| column(field).known(), |field, _| column(field).facts);
        let test = analyse(&mut arena, predicate, &known, Assumptions::Facts(&facts))?;
        let mut roots = vec![test.always, test.maybe];
        if let Sought::Best { best, .. } = sought {
            let scores = best.order.scores(&mut arena, &known, Assumptions::Facts(&facts));
            roots.extend([scores.best, scores.worst]);
        }
        let (arena, roots) = at_stage(&arena, &roots, Stage::Unasked).unwrap_or((arena, roots));
        let kernel = Kernel::new(Tape::new(&arena, &roots[..2], &roots[2..], &Relations::new())?);
        let mut order = Vec::from_iter(0..inner.count() as u32);
        let levels = levels(inner, splits, &mut order);
        Ok(Self {
            kernel,
            compile,
            sought,
            levels,
            order,
            cutoff: f64::INFINITY,
            scratch: Scratch::default(),
        })
    }

    /// Forgets what earlier calls have shown, so that the same calls give the same pieces again.
    pub fn restart(&mut self) {
        self.cutoff = f64::INFINITY;
    }

    /// The inner pieces that `some` outer ones must meet, in ascending order. `splits` are as for the inner side.
    pub fn partners(&mut self, (outer, splits): (&Pieces, &[usize]), some: &[u32]) -> Result<Vec<u32>> {
        let mut order = some.to_vec();
        let size = if matches!(self.sought, Sought::Best { .. }) { SEARCH_BUNDLE } else { BUNDLE };
        let runs = outer.cluster(&mut order, splits, &|_| 1, Size::AtMost(size));
        let bundles =
            Vec::from_iter(outer.merged(&order, &runs).columns.iter().map(|column| column.summarised()));
        let mut is_met = vec![false; self.order.len()];
        for bundle in 0..runs.len() as u32 {
            self.walk(&bundles, bundle)?.into_iter().for_each(|at| is_met[self.order[at] as usize] = true);
        }
        Ok((0..).zip(is_met).filter_map(|(piece, is_met)| is_met.then_some(piece)).collect())
    }

    /// The places in the last level that one bundle reaches.
    fn walk(&mut self, bundles: &[Summarised], bundle: u32) -> Result<Vec<usize>> {
        let (mut spans, mut reached) = (vec![Span::new(0..self.levels[0].rows.len())], Vec::new());
        let mut cutoff = self.cutoff;
        for depth in 0..self.levels.len() {
            let mut found = self.test(bundles, bundle, depth, &spans)?;
            let level = &self.levels[depth];
            match self.sought {
                Sought::All => {}
                Sought::Witness => {
                    if let Some(&one) = found.iter().find(|one| one.always) {
                        found = vec![one];
                    }
                }
                Sought::Best { best, .. } => {
                    cutoff = cutoff.min(surely_reached(&found, &level.rows, best.k as u64));
                    found.retain(|one| one.best <= cutoff);
                }
            }
            reached = Vec::from_iter(found.iter().map(|one| one.node));
            spans = reached.iter().filter_map(|&node| level.children.get(node).copied()).collect();
        }
        if matches!(self.sought, Sought::Best { for_each_row: false, .. }) {
            self.cutoff = cutoff;
        }
        Ok(reached)
    }

    fn test(
        &mut self,
        bundles: &[Summarised],
        bundle: u32,
        depth: usize,
        spans: &[Span],
    ) -> Result<Vec<Candidate>> {
        let items = Vec::from_iter(spans.iter().flat_map(|&span| Item::covering(bundle, span)));
        if items.is_empty() {
            return Ok(Vec::new());
        }
        let side = |side| if side == Side::Inner { &self.levels[depth].columns } else { bundles };
        let inputs = self.kernel.bind(|field, part| side(field.side)[field.column].part(part))?;
        let mut masks = vec![0; 2 * items.len()];
        self.kernel.warm(items.len(), self.compile);
        self.kernel.run(&inputs, &items, &mut masks, &mut self.scratch);
        let (has_scores, mut found) = (matches!(self.sought, Sought::Best { .. }), Vec::new());
        for (at, item) in items.iter().enumerate() {
            let (always, maybe) = (masks[at], masks[items.len() + at] & item.live as u16);
            for lane in (0..WIDTH).filter(|lane| maybe >> lane & 1 == 1) {
                let [best, worst] =
                    [0, 1].map(|end| if has_scores { self.scratch.scores[2 * at + end][lane] } else { 0.0 });
                found.push(Candidate {
                    node: item.start as usize + lane,
                    always: always >> lane & 1 == 1,
                    best,
                    worst,
                });
            }
        }
        Ok(found)
    }
}

/// The best score that `k` rows of some nodes are sure to reach, for every outer row.
fn surely_reached(found: &[Candidate], rows: &[u64], k: u64) -> f64 {
    let mut sure =
        Vec::from_iter(found.iter().filter(|one| one.always).map(|one| (one.worst, rows[one.node])));
    sure.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut count = 0;
    let is_enough = |&(_, rows): &(f64, u64)| {
        count += rows;
        count >= k
    };
    sure.into_iter().find(is_enough).map_or(f64::INFINITY, |(worst, _)| worst)
}

/// A tree over some pieces, which are put in its order.
fn levels(pieces: &Pieces, splits: &[usize], order: &mut [u32]) -> Vec<Level> {
    let mut size = 1;
    while size * WIDTH < order.len() {
        size *= WIDTH;
    }
    let (mut runs, mut children) = (vec![vec![Span::new(0..order.len())]], Vec::new());
    for size in std::iter::successors(Some(size), |&size| (size > 1).then_some(size / WIDTH)) {
        let (mut own, mut of_parents) = (Vec::new(), Vec::new());
        for parent in &runs[runs.len() - 1] {
            let parts = match size {
                1 => (0..parent.len).map(|start| Span { start, len: 1 }).collect(),
                _ => pieces.cluster(&mut order[parent.range()], splits, &|_| 1, Size::AtMost(size)),
            };
            of_parents.push(Span::new(own.len()..own.len() + parts.len()));
            own.extend(parts.into_iter().map(|part| Span { start: parent.start + part.start, ..part }));
        }
        runs.push(own);
        children.push(of_parents);
    }
    children.push(Vec::new());
    let level = |(runs, children): (Vec<Span>, Vec<Span>)| {
        let Pieces { columns, rows } = pieces.merged(order, &runs);
        Level { columns: columns.iter().map(|column| column.summarised()).collect(), rows, children }
    };
    runs.into_iter().zip(children).skip(1).map(level).collect()
}
