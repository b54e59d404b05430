//! One thread's progress through a traversal, and the one loop that its hosts run it by.

use std::sync::Arc;

use bonsai_planner::internal::{Best, Field, Measure, with_widest_vectors};

use super::accumulators::stored;
use super::actions::Buffers;
use super::merging::Merging;
use super::queues::Queues;
use super::search::Search;
use super::top_k::TopK;
use super::traversal::{Level, Routine};
use super::{Accumulators, Counters, Output, Pairs, Share, Slots, Traversal};
use crate::column::Packed;
use crate::error::{IndexError, Result};
use crate::kernel::Scratch;
use crate::lanes::{Item, Span};
use crate::merge::Merger;
use crate::tree::{GroupLists, Tree};

/// Items in one call of a kernel.
pub(super) const BATCH: usize = 256;
/// Batches in one call of [`Cursor::advance`]: about a millisecond of interpreting.
const BATCHES_PER_CALL: usize = 32;

pub struct Cursor {
    pub(super) traversal: Arc<Traversal>,
    pub(super) outer: Option<Tree>,
    pub(super) inner: Tree,
    pub(super) inputs: [Inputs; 3],
    pub(super) queues: Queues,
    /// Whether matches go to `output`.
    pub(super) reports: bool,
    pub output: Output,
    pub accumulators: Accumulators,
    pub counters: Counters,
    is_traversing: bool,
    batch: Vec<Item>,
    pub(super) buffers: Buffers,
    pub(super) scratch: Scratch,
    pub(super) search: Option<Search>,
    merging: Option<Merging>,
}

/// Errors of the host's that wait until all other rows have been returned.
///
/// Under a LIMIT, a scan may finish before it reaches a row that fails, while tree order reaches that row first.
pub struct Postponed<E> {
    is_on: bool,
    /// Halves of batches that failed.
    retries: Vec<Pairs>,
    first: Option<E>,
}

impl<E> Postponed<E> {
    pub fn new(is_on: bool) -> Self {
        Self { is_on, retries: Vec::new(), first: None }
    }

    fn postpone(&mut self, mut pairs: Pairs, error: E) -> Result<(), E> {
        match pairs.len() {
            _ if !self.is_on => return Err(error),
            1 => _ = self.first.get_or_insert(error),
            len => self.retries.extend([pairs.take(len / 2), pairs]),
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<(), E> {
        self.first.take().map_or(Ok(()), Err)
    }
}

/// What a level's kernels read.
#[derive(Default)]
pub(super) struct Inputs {
    pub kernel: Vec<Packed>,
    pub refinement: Vec<Packed>,
}

impl Cursor {
    /// The trees' facts must be covered by those that the program was lowered with.
    pub fn new(
        traversal: &Arc<Traversal>,
        outer: Option<&Tree>,
        inner: &Tree,
        share: Share,
        slots: Slots,
    ) -> Result<Self> {
        Self::with_parameters(traversal, [outer, Some(inner), None], share, slots)
    }

    /// `trees` has one for each side that the program reads.
    pub(crate) fn with_parameters(
        traversal: &Arc<Traversal>,
        trees: [Option<&Tree>; 3],
        share: Share,
        slots: Slots,
    ) -> Result<Self> {
        let [outer, Some(inner), _] = trees else {
            return Err(IndexError::Mismatch("there is no tree".to_owned()));
        };
        let mut inputs: [Inputs; 3] = Default::default();
        let find = |field: Field, part| trees[field.side as usize]?.columns.get(field.column)?.part(part);
        for (inputs, routine) in inputs.iter_mut().zip(&traversal.routines) {
            if let Some(Routine { kernel, refinement, .. }) = routine {
                inputs.kernel = kernel.bind(find)?;
                inputs.refinement = refinement.as_ref().map_or(Ok(Vec::new()), |kernel| kernel.bind(find))?;
            }
        }
        check_reductions(traversal, inner)?;
        let search = traversal.program().search.map(|Best { order, k, with_ties }| {
            let outer_rows = outer.filter(|_| slots == Slots::One).map_or(1, |tree| tree.layout.rows());
            let k = k.min(inner.layout.rows().saturating_mul(outer_rows)).max(1);
            Search::new(TopK::new(k, slots, (!with_ties).then(|| order.ties(&traversal.program().arena))))
        });
        if search.is_some() && traversal.is_dual() && slots != Slots::One {
            return Err(IndexError::Mismatch("a dual search has one bound for all outer rows".to_owned()));
        }
        let mut queues =
            Queues::new(share, outer.map(|tree| &*tree.layout), &inner.layout, traversal.is_dual());
        for &field in &traversal.skipped_nulls {
            trees[field.side as usize].inspect(|tree| queues.skip_nulls(field, tree));
        }
        Ok(Self { search, queues, inputs, outer: outer.cloned(), ..Self::idle(traversal, inner, slots) })
    }

    /// For outer `rows` that each search the trees of several groups. The traversal must not be a dual one, nor skip NULLs.
    pub fn in_groups(
        traversal: &Arc<Traversal>,
        (outer, lists): (&Tree, &GroupLists),
        inner: &Tree,
        rows: Span,
        slots: Slots,
    ) -> Result<Self> {
        let unseeded = Self::new(traversal, Some(outer), inner, Share::OuterRows(Span::default()), slots)?;
        Ok(Self { queues: Queues::in_groups(rows, &outer.layout, lists, &inner.layout), ..unseeded })
    }

    /// Gives what `traversal` would for some outer rows, by a merge.
    pub fn merging(
        traversal: &Arc<Traversal>,
        merger: &Arc<Merger>,
        inner: &Tree,
        rows: Span,
        slots: Slots,
    ) -> Self {
        Self { merging: Some(Merging::new(Arc::clone(merger), rows)), ..Self::idle(traversal, inner, slots) }
    }

    fn idle(traversal: &Arc<Traversal>, inner: &Tree, slots: Slots) -> Self {
        Self {
            search: None,
            merging: None,
            queues: Queues::default(),
            reports: traversal.measures.is_empty(),
            accumulators: Accumulators::new(&traversal.measures, slots),
            traversal: Arc::clone(traversal),
            outer: None,
            inner: inner.clone(),
            inputs: Default::default(),
            output: Output::default(),
            counters: Counters::default(),
            is_traversing: true,
            batch: Vec::new(),
            buffers: Buffers::default(),
            scratch: Scratch::default(),
        }
    }

    pub fn measures(&self) -> &[Measure] {
        &self.traversal.measures
    }

    /// Makes a reduction report its matches in `output` as well.
    pub fn report_matches(&mut self) {
        self.reports = true;
    }

    /// Makes a reduction only report its rows, subtrees and runs, for the host to fold into groups.
    pub fn leave_folding_to_host(&mut self) {
        self.report_matches();
        self.accumulators = Accumulators::new(&[], Slots::One);
        self.merging.iter_mut().for_each(|merging| merging.reports_runs = true);
    }

    /// Does a bounded amount of work: it has `decide` pick the matches among a `batch` of undecided pairs, or else
    /// advances until there are `limit` pairs to take. False once neither is left to do.
    pub fn step<E>(
        &mut self,
        limit: usize,
        batch: usize,
        errors: &mut Postponed<E>,
        decide: impl FnOnce(&Pairs) -> Result<Pairs, E>,
    ) -> Result<bool, E> {
        // What is confirmed may prune a search's very next node, and it cannot end without it.
        let least = if self.is_traversing && self.search.is_none() { limit.min(batch) } else { 1 };
        let undecided = &mut self.output.undecided;
        if let Some(pairs) =
            errors.retries.pop().or_else(|| (undecided.len() >= least).then(|| undecided.take(batch)))
        {
            match decide(&pairs) {
                Ok(matches) => self.confirm(matches),
                Err(error) => errors.postpone(pairs, error)?,
            }
        } else if self.is_traversing {
            self.is_traversing = self.advance(limit);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Whether it holds `count` matches outside blocks, or any once the traversal is over.
    pub fn has_matches(&self, count: usize) -> bool {
        self.output.pairs.len() >= if self.is_traversing { count } else { 1 }
    }

    /// The next `count` matches, those in blocks too, or the last few once the traversal is over.
    pub fn take_matches(&mut self, count: usize) -> Option<Pairs> {
        self.output.expand(count);
        self.has_matches(count).then(|| self.output.pairs.take(count))
    }

    fn confirm(&mut self, mut pairs: Pairs) {
        if let Some(search) = &mut self.search {
            let item = |(outer, start)| Item { outer, start, live: 1 };
            return search.confirmed.extend(pairs.outer.into_iter().zip(pairs.inner).map(item));
        }
        self.accumulators.add_rows(&self.inner, &pairs);
        if self.reports {
            self.output.pairs.outer.append(&mut pairs.outer);
            self.output.pairs.inner.append(&mut pairs.inner);
        }
    }

    /// Works until `output` holds a block or `limit` pairs of one sort, or for a short while.
    /// Returns false once the traversal is over; `output` may still hold results.
    pub fn advance(&mut self, limit: usize) -> bool {
        if let Some(merging) = &mut self.merging {
            if merging.reports_runs {
                return merging.list_runs(&mut self.output.runs, limit, &mut self.counters);
            }
            let pairs = self.reports.then_some(&mut self.output.pairs);
            return merging.advance(pairs, limit, &self.inner, &mut self.accumulators, &mut self.counters);
        }
        // Threads share the count of references, so it is not touched for each batch.
        let traversal = Arc::clone(&self.traversal);
        if let Some(mut search) = self.search.take() {
            let mut buffers = std::mem::take(&mut self.buffers);
            let mut more = true;
            for _ in 0..BATCHES_PER_CALL {
                more = with_widest_vectors!(self.step_walkers(&traversal, &mut search, &mut buffers));
                if !more || !self.output.undecided.is_empty() || self.output.pairs.len() >= limit {
                    break;
                }
            }
            (self.search, self.buffers) = (Some(search), buffers);
            return more;
        }
        for _ in 0..BATCHES_PER_CALL {
            let mut filled = |least: usize, level: &Level| self.queues.items(*level).len() >= least;
            if let Some(level) = Level::ALL.into_iter().find(|level| filled(BATCH, level)) {
                self.run_batch(&traversal, level);
            } else if self.queues.waiting.len() >= 4 * BATCH || !self.queues.start_seeds(BATCH) {
                match Level::ALL.into_iter().rfind(|&level| !self.queues.items(level).is_empty()) {
                    Some(level) => self.run_batch(&traversal, level),
                    None if self.queues.waiting.is_empty() => return false,
                    None => self.resume_waiting(),
                }
            }
            if !self.output.blocks.is_empty()
                || self.output.pairs.len().max(self.output.undecided.len()) >= limit
            {
                break;
            }
        }
        true
    }

    /// Tests one batch of a level's items, and performs the actions.
    pub(super) fn run_batch(&mut self, traversal: &Traversal, level: Level) {
        let (mut buffers, mut batch) = (std::mem::take(&mut self.buffers), std::mem::take(&mut self.batch));
        let queue = self.queues.items(level);
        batch.clear();
        batch.extend(queue.drain(queue.len().saturating_sub(BATCH)..));
        with_widest_vectors!(self.test_and_act(traversal, level, &batch, None, &mut buffers));
        (self.buffers, self.batch) = (buffers, batch);
    }
}

fn check_reductions(traversal: &Traversal, inner: &Tree) -> Result<()> {
    for (index, measure) in traversal.measures.iter().enumerate() {
        let &Measure::Of(_, column) = measure else { continue };
        if column >= inner.columns.len() || traversal.reads_stored(index) && stored(inner, *measure).is_none()
        {
            return Err(IndexError::Mismatch(format!("the tree lacks {measure:?}")));
        }
    }
    Ok(())
}
