//! One partition's work on the terms for some of a round's outer rows.
//!
//! States for every cell repay their making only if rows have many matches, which no sample can rule out. So a morsel
//! first tries to list its pairs. If they pass a few for each row, it drops them, has the round's states made, and folds.

use std::sync::Arc;

use bonsai_index::internal::{Counters, Cursor, Postponed, Slots, Span};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use super::folds::Folds;
use super::output::{states_of_rows, states_of_totals};
use super::tally::Tally;
use crate::exec::join::Hand;
use crate::exec::join::plan::Terms;
use crate::exec::join::prepare::{Method, Round};
use crate::tasks::in_background;

/// Up to this many pairs for each row of the two sides, listing them is cheaper.
const LISTED_PAIRS_PER_ROW: usize = 4;
const MOST_TRIED_PAIRS: usize = 1 << 18;
/// A morsel that finishes counts of distinct values holds all of its rows' cells.
const MOST_SETTLING_ROWS: usize = 1 << 10;
/// A scatter's morsel may always give this many rows, however small its chunk.
const LEAST_SCATTERED_ROWS: usize = 1 << 16;

type Making = Shared<BoxFuture<'static, Result<Option<Arc<Folds>>, Arc<DataFusionError>>>>;

/// A round of terms, and its folds, which are made when a morsel first waits for them.
pub(crate) struct Folding {
    pub round: Arc<Round>,
    terms: Arc<Terms>,
    is_scatter: bool,
    morsel_rows: usize,
    folds: Making,
}

impl Folding {
    /// Other rounds' morsels have `usual_rows`.
    pub fn new(
        round: Arc<Round>,
        terms: Arc<Terms>,
        folded: Hand,
        usual_rows: usize,
        partitions: usize,
    ) -> Self {
        let [outer, inner] = [&round.outer, &round.inner].map(|side| side.positions());
        let is_scatter = folded == round.outer.chunk.hand;
        // A scatter pays for each inner row and class in every morsel, and may give a row for each.
        let area = inner.saturating_mul(round.classes.as_ref().map_or(1, |classes| classes.count));
        let room = outer.max(LEAST_SCATTERED_ROWS);
        let morsel_rows = match round.method {
            _ if !is_scatter && round.whole_groups.is_some() => usual_rows.min(MOST_SETTLING_ROWS),
            _ if !is_scatter => usual_rows,
            _ if area > room => (room / inner).max(1),
            Method::Merge(_) => outer.div_ceil(partitions).max(area),
            Method::Single | Method::Dual | Method::Tokens(_) => usual_rows.max(area),
        };
        let shared = (Arc::clone(&round), Arc::clone(&terms));
        let make =
            move |build: &_| Ok(Folds::new(&shared.0, &shared.1, folded, morsel_rows, build)?.map(Arc::new));
        let folds = in_background(partitions > 1, make).map(|made| made.map_err(Arc::new)).boxed().shared();
        Self { round, terms, is_scatter, morsel_rows, folds }
    }

    /// The outer rows of each morsel. None cuts through a whole group.
    pub fn morsels(&self) -> Vec<Span> {
        let (order, mut morsels, mut start) = (self.round.outer.tree.layout.row_numbers(), Vec::new(), 0);
        while start < order.len() {
            let mut end = order.len().min(start + self.morsel_rows);
            if let Some(groups) = &self.round.whole_groups {
                let group = |row: &u32| groups.of_row[*row as usize];
                end += order[end..].iter().take_while(|row| group(row) == group(&order[end - 1])).count();
            }
            morsels.push(Span::new(std::mem::replace(&mut start, end)..end));
        }
        morsels
    }
}

pub(crate) struct FoldingMorsel {
    pub folding: Arc<Folding>,
    rows: Span,
    cursor: Cursor,
    is_traversing: bool,
    stage: Stage,
    /// Whether it holds all of its groups' pairs, and has output none of them.
    is_whole: bool,
    pub is_finished: bool,
}

enum Stage {
    /// With how many of the cursor's blocks have been counted, and their pairs.
    Trying {
        blocks: usize,
        in_blocks: usize,
    },
    Waiting,
    Listing,
    Folding(Box<Tally>),
}

impl FoldingMorsel {
    pub fn new(folding: Arc<Folding>, rows: Span) -> Result<Self> {
        let round = &folding.round;
        // A scatter into a sorted list takes two steps for a row, whatever it matches.
        let is_sure = round.plan.settings.force
            || folding.folds.peek().is_some()
            || folding.is_scatter && matches!(round.method, Method::Merge(_));
        Ok(Self {
            rows,
            cursor: round.cursor(0, rows, Slots::One)?,
            is_traversing: true,
            stage: if is_sure { Stage::Waiting } else { Stage::Trying { blocks: 0, in_blocks: 0 } },
            is_whole: round.whole_groups.is_some(),
            is_finished: false,
            folding,
        })
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.cursor.counters
    }

    /// Waits for the round's folds, if it needs them to go on.
    pub async fn be_ready(&mut self) -> Result<()> {
        if matches!(self.stage, Stage::Waiting) {
            self.stage = match self.folding.folds.clone().await.map_err(DataFusionError::Shared)? {
                Some(folds) => {
                    self.start(0)?;
                    Stage::Folding(Box::new(Tally::new(
                        folds,
                        self.rows,
                        self.folding.terms.windows.len(),
                        0,
                    )?))
                }
                None => Stage::Listing,
            };
        }
        Ok(())
    }

    fn start(&mut self, window: usize) -> Result<()> {
        let counters = std::mem::take(&mut self.cursor.counters);
        (self.cursor, self.is_traversing) = (self.folding.round.cursor(window, self.rows, Slots::One)?, true);
        self.cursor.leave_folding_to_host();
        self.cursor.counters = counters;
        Ok(())
    }

    fn advance(&mut self, window: usize, limit: usize, batch_size: usize) -> Result<()> {
        let decide = |pairs: &_| self.folding.round.matching(window, pairs);
        self.is_traversing = self.cursor.step(limit, batch_size, &mut Postponed::new(false), decide)?;
        Ok(())
    }

    /// Does a bounded amount of work.
    pub fn step(&mut self, batch_size: usize) -> Result<Option<RecordBatch>> {
        match self.stage {
            Stage::Trying { blocks, in_blocks } => {
                self.try_listing(blocks, in_blocks, batch_size).map(|()| None)
            }
            Stage::Waiting => Ok(None),
            Stage::Listing => self.list(batch_size),
            Stage::Folding(_) => self.fold(batch_size),
        }
    }

    fn try_listing(&mut self, blocks: usize, mut in_blocks: usize, batch_size: usize) -> Result<()> {
        let [outer, inner] =
            [&self.folding.round.outer, &self.folding.round.inner].map(|side| side.positions());
        let share = self.rows.len as usize * (outer + inner) / outer;
        let most = (LISTED_PAIRS_PER_ROW * share).min(MOST_TRIED_PAIRS);
        self.advance(0, most + 1, batch_size)?;
        let found = &self.cursor.output;
        in_blocks += found.blocks[blocks..]
            .iter()
            .map(|block| block.outer.len as usize * block.inner.len as usize)
            .sum::<usize>();
        self.stage = match self.is_traversing {
            _ if in_blocks + found.pairs.len() > most => Stage::Waiting,
            true => Stage::Trying { blocks: found.blocks.len(), in_blocks },
            false => Stage::Listing,
        };
        Ok(())
    }

    fn list(&mut self, batch_size: usize) -> Result<Option<RecordBatch>> {
        let Some(pairs) = self.cursor.take_matches(batch_size) else {
            self.is_finished = !self.is_traversing;
            return self.advance(0, batch_size, batch_size).map(|()| None);
        };
        let Folding { round, terms, .. } = &*self.folding;
        round.mark(&pairs);
        self.cursor.counters.rows_folded += pairs.len() as u64;
        states_of_rows(terms, &round.gather(&terms.columns, &pairs)?, &round.plan.fragment.schema()).map(Some)
    }

    fn fold(&mut self, batch_size: usize) -> Result<Option<RecordBatch>> {
        let Stage::Folding(tally) = &mut self.stage else { return Ok(None) };
        let (Folding { round, terms, is_scatter, .. }, window) = (&*self.folding, tally.window());
        if !tally.is_busy() {
            take_matches(&mut self.cursor, tally, round, *is_scatter);
        }
        let is_drained = !self.is_traversing && self.cursor.output.blocks.is_empty();
        if tally.is_busy() || is_drained && tally.has_work() {
            tally.fold(&mut self.cursor.counters)?;
            let lists_values = !self.is_whole
                || terms
                    .terms
                    .iter()
                    .any(|term| terms.calls[term.call].is_distinct() && !terms.may_settle(term));
            if !tally.is_full(lists_values) {
                return Ok(None);
            }
            self.is_whole = false;
        } else if !is_drained {
            return self.advance(window, batch_size, batch_size).map(|()| None);
        } else if window + 1 < terms.windows.len() {
            tally.next_window();
            return self.start(window + 1).map(|()| None);
        } else {
            self.is_finished = true;
        }
        let totals = tally.totals(&mut self.cursor.counters)?;
        if *is_scatter { &round.inner } else { &round.outer }.mark(totals.kept.iter().copied());
        (!totals.kept.is_empty())
            .then(|| states_of_totals(round, terms, &tally.folds, &totals, self.is_whole))
            .transpose()
    }
}

/// Moves the cursor's pairs and runs to the tally, and blocks until that is busy. It marks the folded side's rows.
fn take_matches(cursor: &mut Cursor, tally: &mut Tally, round: &Round, is_scatter: bool) {
    let (found, marks) = (&mut cursor.output, tally.window() == 0);
    match (marks, is_scatter) {
        (true, true) => {
            round.outer.mark(found.runs.iter().map(|run| run.0).chain(found.pairs.outer.iter().copied()))
        }
        (true, false) => round.inner.mark(found.pairs.inner.iter().copied()),
        (false, _) => {}
    }
    let pairs = found.pairs.outer.drain(..).zip(found.pairs.inner.drain(..));
    tally.add(pairs.map(|(outer, start)| (outer, Span { start, len: 1 }, 0)));
    tally.add(found.runs.drain(..).map(|(outer, run)| (outer, run, 0)));
    while !tally.is_busy()
        && let Some(block) = found.blocks.pop()
    {
        let outer = block.outer.start..block.outer.end();
        match (marks, is_scatter) {
            (true, true) => round.outer.mark(outer.clone()),
            (true, false) => round.mark_block(block.inner),
            (false, _) => {}
        }
        tally.add(outer.map(|outer| (outer, block.inner, block.node)));
    }
}
