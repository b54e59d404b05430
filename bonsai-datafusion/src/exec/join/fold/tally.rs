//! One morsel's running states. A *slot* is a class of the folded side, with a kept row or, in a scatter, any inner cell.

use std::sync::Arc;

use bonsai_index::internal::{Cell, Counters, Span};
use datafusion::common::Result;
use datafusion::common::hash_utils::RandomState;
use hashbrown::HashMap;

use super::folds::{Folds, Hits, MIXED};
use crate::exec::aggregate::{Running, States, interleaved};

/// A table with a place for every slot that there could be has at most this many.
const MOST_DENSE_SLOTS: usize = 1 << 20;
const HITS_AT_ONCE: usize = 1 << 13;
/// A gather's states are output once it has this many slots, or lists this many distinct values.
const MOST_SLOTS: usize = 1 << 16;
const MOST_LISTED_VALUES: usize = 1 << 20;
const MOST_SET_HITS: usize = 1 << 21;

/// Numbers slots in the order in which they are met.
struct SlotMap {
    classes: usize,
    /// Each slot's number plus 1. It is empty if `sparse` is used.
    dense: Vec<u32>,
    sparse: HashMap<u64, u32, RandomState>,
    keys: Vec<(Cell, u32)>,
}

impl SlotMap {
    fn new(cells: usize, classes: usize) -> Self {
        let size = Some(cells.saturating_mul(classes)).filter(|&size| size <= MOST_DENSE_SLOTS);
        Self { classes, dense: vec![0; size.unwrap_or(0)], sparse: HashMap::default(), keys: Vec::new() }
    }

    /// `number` tells the `cell` from all others.
    #[inline(always)]
    fn slot(&mut self, cell: Cell, number: usize, class: u32) -> usize {
        let known = match self.dense.is_empty() {
            false => &mut self.dense[number * self.classes + class as usize],
            true => self.sparse.entry((number as u64) << 32 | u64::from(class)).or_default(),
        };
        if *known == 0 {
            self.keys.push((cell, class));
            *known = self.keys.len() as u32;
        }
        *known as usize - 1
    }
}

pub(super) struct Tally {
    pub folds: Arc<Folds>,
    /// The morsel's outer rows.
    rows: Span,
    /// The one that matches are being added to.
    window: usize,
    slots: SlotMap,
    /// In place of the map, every cell and class may have a slot. This is then their number.
    all_slots: Option<usize>,
    /// For each window, each slot's number of folded rows.
    times: Vec<Vec<u64>>,
    running: Vec<Running>,
    hits: Hits,
    /// Inner cells of several classes, each with its outer row.
    mixed: Vec<(u32, Cell)>,
    set_hits: Vec<Vec<(u32, Cell)>>,
    /// At most this many values lie in the cells of `set_hits`.
    values: usize,
}

/// The sums for each kept row and class that have a pair.
pub(super) struct Totals {
    /// Positions.
    pub kept: Vec<u32>,
    pub classes: Vec<u32>,
    /// For each window.
    pub times: Vec<Vec<u64>>,
    /// For each fold.
    pub states: Vec<States>,
    /// For each set, some of these rows and a cell of values that it has.
    pub set_hits: Vec<Vec<(u32, Cell)>>,
}

impl Tally {
    pub fn new(folds: Arc<Folds>, rows: Span, windows: usize, window: usize) -> Result<Self> {
        let cells = if folds.is_scatter { folds.cells.count() } else { rows.len as usize };
        let is_repaid =
            |&slots: &usize| folds.is_scatter && slots <= (rows.len as usize).min(MOST_DENSE_SLOTS);
        let all_slots = Some(cells.saturating_mul(folds.class_count())).filter(is_repaid);
        Ok(Self {
            rows,
            window,
            slots: SlotMap::new(if all_slots.is_some() { 0 } else { cells }, folds.class_count()),
            all_slots,
            times: (0..windows).map(|_| vec![0; all_slots.unwrap_or(0)]).collect(),
            running: folds.folds.iter().map(|fold| fold.reducer.start(0)).collect::<Result<_>>()?,
            hits: Hits::default(),
            mixed: Vec::new(),
            set_hits: vec![Vec::new(); folds.sets.len()],
            values: 0,
            folds,
        })
    }

    fn slot_count(&self) -> usize {
        self.all_slots.unwrap_or(self.slots.keys.len())
    }

    pub fn window(&self) -> usize {
        self.window
    }

    /// It must have no work waiting.
    pub fn next_window(&mut self) {
        self.window += 1;
    }

    /// Whether it should [fold](Tally::fold) before it is given more.
    pub fn is_busy(&self) -> bool {
        self.hits.len() + self.mixed.len() >= HITS_AT_ONCE
    }

    pub fn has_work(&self) -> bool {
        self.hits.len() + self.mixed.len() > 0
    }

    /// Whether its states should be output before it goes on. `lists_values` says whether its sets would be listed.
    pub fn is_full(&self, lists_values: bool) -> bool {
        self.slots.keys.len() >= if self.folds.is_scatter { MOST_DENSE_SLOTS } else { MOST_SLOTS }
            || lists_values && self.values >= MOST_LISTED_VALUES
            || self.set_hits.iter().any(|hits| hits.len() >= MOST_SET_HITS)
    }

    /// Adds the pairs of outer rows with inner ones, which are one row, a run, or those of a node.
    #[inline(always)]
    pub fn add(&mut self, matches: impl Iterator<Item = (u32, Span, u32)>) {
        let Self { folds, slots, mixed, rows, all_slots, .. } = self;
        let (cells, times) = (&folds.cells, &mut self.times[self.window]);
        // As a local, its lengths stay in registers.
        let mut hits = std::mem::take(&mut self.hits);
        if folds.is_scatter {
            let (classes, first) =
                (folds.classes.as_ref().map(|classes| &classes.of_cell[..]), hits.rows.len());
            let class_count = folds.class_count();
            for (outer, inner, node) in matches {
                let class = classes.map_or(0, |classes| classes[outer as usize]);
                cells.cover(
                    inner,
                    node,
                    #[inline(always)]
                    |cell| {
                        let slot = match all_slots {
                            Some(_) => cells.number(cell) * class_count + class as usize,
                            None => slots.slot(cell, cells.number(cell), class),
                        };
                        hits.add(Cell::row(outer), slot);
                    },
                );
            }
            times.resize(all_slots.unwrap_or(slots.keys.len()), 0);
            hits.row_slots[first..].iter().for_each(|&slot| times[slot] += 1);
        } else if folds.classes.is_some() {
            matches
                .for_each(|(outer, inner, node)| cells.cover(inner, node, |cell| mixed.push((outer, cell))));
        } else {
            for (outer, inner, node) in matches {
                let slot = slots.slot(Cell::row(outer), (outer - rows.start) as usize, 0);
                count(times, slot, inner.len);
                cells.cover(
                    inner,
                    node,
                    #[inline(always)]
                    |cell| hits.add(cell, slot),
                );
            }
        }
        self.hits = hits;
    }

    /// Does a bounded part of the work that is waiting.
    pub fn fold(&mut self, counters: &mut Counters) -> Result<()> {
        let Folds { cells, classes, folds, sets, .. } = &*self.folds;
        while self.hits.len() < HITS_AT_ONCE
            && let Some(((outer, cell), classes)) = self.mixed.pop().zip(classes.as_ref())
        {
            match classes.of_cell[cells.number(cell)] {
                MIXED => cells.parts(cell, |part| self.mixed.push((outer, part))),
                class => {
                    let slot = self.slots.slot(Cell::row(outer), (outer - self.rows.start) as usize, class);
                    count(&mut self.times[self.window], slot, cells.rows(cell).len);
                    self.hits.add(cell, slot);
                }
            }
        }
        let slot_count = self.slot_count();
        for (fold, running) in
            folds.iter().zip(&mut self.running).filter(|(fold, _)| fold.window == self.window)
        {
            running.grow(slot_count)?;
            self.hits.fold(fold, running)?;
        }
        let Hits { rows, row_slots, cells: larger, cell_slots } = &self.hits;
        for ((_, set), all) in
            sets.iter().zip(&mut self.set_hits).filter(|((window, _), _)| *window == self.window)
        {
            all.extend(row_slots.iter().zip(rows).map(|(&slot, &row)| (slot as u32, Cell::row(row))));
            self.values += rows.len();
            for (&slot, &(tier, index)) in cell_slots.iter().zip(larger) {
                let cell = Cell { tier: tier as u32, index: index as u32 };
                self.values += set.count().min(cells.rows(cell).len as usize);
                all.push((slot as u32, cell));
            }
        }
        counters.rows_folded += rows.len() as u64;
        counters.states_merged += larger.len() as u64;
        self.hits.clear();
        Ok(())
    }

    /// Takes out all that has been folded.
    pub fn totals(&mut self, counters: &mut Counters) -> Result<Totals> {
        let fresh = Self::new(Arc::clone(&self.folds), self.rows, self.times.len(), self.window)?;
        let slot_count = self.slot_count();
        let Self { slots, all_slots, mut times, running, set_hits, mixed, .. } =
            std::mem::replace(self, fresh);
        self.mixed = mixed;
        let (mut keys, folds) = (slots.keys, &*self.folds);
        times.iter_mut().for_each(|times| times.resize(slot_count, 0));
        let finish = |mut running: Running| running.grow(slot_count).and_then(|()| running.finish());
        let mut states = running.into_iter().map(finish).collect::<Result<_>>()?;
        if folds.is_scatter {
            let classes = 0..all_slots.map_or(0, |_| folds.class_count() as u32);
            let every = folds
                .cells
                .all()
                .take(all_slots.unwrap_or(0))
                .flat_map(|cell| classes.clone().map(move |class| (cell, class)));
            let is_used = |(slot, _): &(usize, _)| times.iter().any(|times| times[*slot] > 0);
            let used = Vec::from_iter(keys.iter().copied().chain(every).enumerate().filter(is_used));
            (keys, times, states) = push_down(folds, &used, times, states, counters)?;
        }
        let (kept, classes) = keys.iter().map(|&(cell, class)| (cell.index, class)).unzip();
        Ok(Totals { kept, classes, times, states, set_hits })
    }
}

#[inline(always)]
fn count(times: &mut Vec<u64>, slot: usize, more: u32) {
    if slot >= times.len() {
        times.resize(2 * slot + 1, 0);
    }
    times[slot] += u64::from(more);
}

type Slots = (Vec<(Cell, u32)>, Vec<Vec<u64>>, Vec<States>);

/// Adds each cell's states to those of its parts, from the highest tier down, and gives the rows' slots.
fn push_down(
    folds: &Folds,
    used: &[(usize, (Cell, u32))],
    times: Vec<Vec<u64>>,
    states: Vec<States>,
    counters: &mut Counters,
) -> Result<Slots> {
    let cells = &folds.cells;
    // For each window or fold, what was added directly, and then the sums of each tier so far.
    let mut times = Vec::from_iter(times.into_iter().map(|direct| vec![direct]));
    let mut states = Vec::from_iter(states.into_iter().map(|direct| vec![direct]));
    let mut waiting = vec![(Vec::new(), Vec::new()); cells.tiers() as usize];
    let wait = |waiting: &mut [(Vec<_>, Vec<_>)], cell: Cell, class: u32, place: (usize, usize)| {
        waiting[cell.tier as usize].0.push((cell, class));
        waiting[cell.tier as usize].1.push(place);
    };
    used.iter().for_each(|&(slot, (cell, class))| wait(&mut waiting, cell, class, (0, slot)));
    loop {
        let (targets, places) = waiting.pop().unwrap_or_default();
        let tier = waiting.len() as u32;
        let mut map =
            SlotMap::new(if places.is_empty() { 0 } else { cells.in_tier(tier) }, folds.class_count());
        let slots =
            Vec::from_iter(targets.iter().map(|&(cell, class)| map.slot(cell, cell.index as usize, class)));
        counters.states_merged += slots.len() as u64;
        for earlier in &mut times {
            let mut sums = vec![0; map.keys.len()];
            slots.iter().zip(&places).for_each(|(&slot, &(source, row))| sums[slot] += earlier[source][row]);
            earlier.push(sums);
        }
        for (fold, earlier) in folds.folds.iter().zip(&mut states) {
            let mut running = fold.reducer.start(map.keys.len())?;
            running.merge(&interleaved(earlier, &places)?, &slots)?;
            earlier.push(running.finish()?);
        }
        if tier == 0 {
            let times = times.iter_mut().filter_map(Vec::pop).collect();
            return Ok((map.keys, times, states.iter_mut().filter_map(Vec::pop).collect()));
        }
        let source = (cells.tiers() - tier) as usize;
        for (slot, &(cell, class)) in map.keys.iter().enumerate() {
            cells.parts(cell, |part| wait(&mut waiting, part, class, (source, slot)));
        }
    }
}
