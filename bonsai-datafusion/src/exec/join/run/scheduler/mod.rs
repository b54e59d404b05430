//! Reads the inputs in chunks, and posts a round for each pair of chunks.
//!
//! The side that ends first is *held*, and the other is *streamed* past it. If neither fits in its share of memory,
//! both are `partitioned`. Where that cannot be, each chunk of the left is held in turn, and the right is streamed again from disk.
//! Where the disk may lack room and the left fits the pool, as stock needs, the left is streamed again from memory.

mod partitioned;

use std::sync::Arc;

use bonsai_index::internal::{Build, Span};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, internal_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::physical_plan::replace_children_if_necessary;

use super::reader::Reader;
use super::spill::Spill;
use super::weight::plain_bytes;
use super::{Run, RunEnd, Task};
use crate::Plan;
use crate::encode::is_outline;
use crate::eval::{BatchedRows, with_shared_dictionaries};
use crate::exec::join::fold::Folding;
use crate::exec::join::plan::{JoinGoal, JoinPlan, Terms};
use crate::exec::join::prepare::{
    Chunk, Marks, Method, Preparer, Round, Rows, Sample, are_distinct, concat_by_column, decide, simplified,
};
use crate::exec::join::{BonsaiJoinExec, Both, Hand};
use crate::exec::stock::runnable;
use crate::exec::{pool_limit, with_replaced};
use crate::tasks::in_background;

/// The shares of a limited pool for a held and a streamed chunk, leaving room for other operators.
const HELD_SHARE: usize = 4;
const STREAMED_SHARE: usize = 10;
/// Chunks of this size are ordered in cache. Against a larger side, probes must be as dense as it is.
const STREAMED_ROWS: usize = 1 << 17;
const STREAMED_TREE_ROWS: usize = 1 << 21;
const OUTLINE_BYTES_PER_ROW: usize = 128;
/// Each chunk that is scattered pays for every inner row.
const SCATTERED_ROWS: usize = 1 << 20;
/// Under a LIMIT, chunks start at this size and grow.
const FIRST_LIMITED_ROWS: usize = 1 << 13;
/// A smaller chunk is copied sooner than another thread wakes.
const LEAST_BYTES_FOR_A_THREAD: usize = 1 << 23;
const MOST_MORSEL_ROWS: usize = 1 << 14;
/// The most rows that the searches of one morsel keep.
const MOST_MORSEL_TOP_ROWS: usize = 1 << 14;
const FIRST_GROUPED_ROWS: usize = 1 << 12;
/// A side that is larger still is streamed. Merging the groups then costs little beside the join.
const MOST_ROWS_PER_GROUP: usize = 4;
/// The right side waits for this many of the left's rows, to skip the files that they cannot match.
const MOST_ROWS_TO_FILTER_BY: usize = 1 << 20;

pub(super) struct Scheduler {
    plan: Arc<JoinPlan>,
    run: Arc<Run>,
    /// `None` for a side that a declared index holds.
    readers: Both<Option<Reader>>,
    memory: MemoryReservation,
    pool_limit: Option<usize>,
}

impl Scheduler {
    pub fn new(run: &Arc<Run>) -> Self {
        let memory =
            MemoryConsumer::new("BonsaiJoinExec").with_can_spill(true).register(run.context.memory_pool());
        let pool_limit = pool_limit(&run.context);
        let budget = pool_limit.map_or(usize::MAX, |bytes| bytes / HELD_SHARE);
        let readers = Both::new(|hand| Reader::new(run, hand, memory.new_empty(), budget));
        Self { plan: Arc::clone(&run.plan), run: Arc::clone(run), readers, memory, pool_limit }
    }

    pub async fn schedule(mut self) -> Result<RunEnd> {
        if let (Some(filter), Some(left)) = (&self.run.key_filter, &mut self.readers[Hand::Left]) {
            left.fill(MOST_ROWS_TO_FILTER_BY).await?;
            filter.publish(&self.plan.stock, left.is_complete().then(|| left.batches()))?;
        }
        if let Some(hand) = self.plan.grouped_side()
            && !self.has_whole_groups(hand).await?
        {
            return self.fall_back();
        }
        let held = self.read_until_one_ends().await?;
        let keeps_left = !self.is_complete(held) && self.should_keep_left().await?;
        let held = if keeps_left { Hand::Right } else { held };
        let streamed = held.other();
        let held_rows = self.sample(held)?.len();
        if held_rows == 0 && !self.plan.tracks(streamed) {
            return Ok(RunEnd::Done);
        }
        // A count of distinct values can be finished only in a round that has all the rows.
        let may_settle = |terms: &Arc<Terms>| {
            !terms.groups.exprs.is_empty() && terms.terms.iter().any(|term| terms.may_settle(term))
        };
        if self.plan.terms.as_ref().is_some_and(may_settle) {
            self.read_all().await?;
        }
        let mut full_chunk = STREAMED_ROWS.max(held_rows + held_rows / 4).max(self.rows_for_outlines(held));
        let mut chunk_rows = if self.plan.limited { FIRST_LIMITED_ROWS } else { full_chunk };
        if let Some(reader) = &mut self.readers[streamed] {
            reader.budget = self.pool_limit.map_or(usize::MAX, |bytes| bytes / STREAMED_SHARE);
            reader.fill(chunk_rows).await?;
        }

        let samples = Both::try_new(|hand| self.sample(hand))?;
        if let Some(simpler) = simplified(&self.plan, &samples)? {
            self.plan = Arc::new(simpler);
        }
        let mut decision = decide(&self.plan, &samples, !self.plan.settings.force)?;
        let shuffle = if keeps_left { None } else { self.shuffle(&samples, decision.prefers_stock)? };
        if shuffle.is_some() && decision.prefers_stock {
            decision = decide(&self.plan, &samples, false)?;
        }
        drop(samples);
        // Terms give a group's states in several pieces.
        if self.plan.finals.is_some() && decision.goal != JoinGoal::Aggregates {
            return self.fall_back();
        }
        if let Some(shuffle) = shuffle {
            let preparer = Preparer::new(Arc::clone(&self.plan), decision);
            return self.join_partitions(shuffle, preparer).await;
        }
        let has_disk = self.run.context.runtime_env().disk_manager.tmp_files_enabled();
        let cannot_spill = !(self.is_complete(held) || keeps_left || has_disk);
        if cannot_spill || decision.prefers_stock && self.stock_reads_once() {
            return self.fall_back();
        }

        if decision.inner == streamed {
            // Each chunk is then a tree that the whole held side must search.
            full_chunk = full_chunk.max(STREAMED_TREE_ROWS);
        }
        if decision.inner == held && decision.goal == JoinGoal::Terms(streamed) {
            full_chunk = SCATTERED_ROWS.max(4 * held_rows);
            chunk_rows = full_chunk;
        }
        let mut preparer = Preparer::new(Arc::clone(&self.plan), decision);
        let mut spill = Spill::new(&self.run, streamed, keeps_left, self.memory.new_empty());
        for pass in 0.. {
            let held_chunks =
                self.next_chunks(held, usize::MAX, self.is_one_chunk(streamed) && pass == 0).await?;
            let last_pass = self.is_complete(held);
            for index in 0.. {
                let chunks = if pass == 0 {
                    self.next_chunks(streamed, chunk_rows, self.is_one_chunk(held)).await?
                } else {
                    let (batches, memory) = spill.read(index).await?;
                    self.run.counts.rows_reread.add(batches.iter().map(RecordBatch::num_rows).sum());
                    vec![self.chunk(streamed, batches, memory, spill.chunks[index].marks.clone()).await?]
                };
                chunk_rows = full_chunk.min(4 * chunk_rows);
                for chunk in chunks {
                    if let (0, false, Rows::Batch(batch)) = (pass, last_pass, &chunk.rows) {
                        spill.write(batch.clone(), chunk.marks.clone(), chunk.memory.size()).await?;
                    }
                    for held_chunk in &held_chunks {
                        preparer = self.post_round(preparer, held_chunk, &chunk).await?;
                    }
                    self.retire(chunk, last_pass, &mut preparer).await;
                }
                if if pass == 0 { self.is_complete(streamed) } else { index + 1 == spill.chunks.len() } {
                    break;
                }
            }
            for held_chunk in held_chunks {
                self.retire(held_chunk, true, &mut preparer).await;
            }
            if last_pass {
                break;
            }
        }
        Ok(RunEnd::Done)
    }

    /// Each chunk draws the held side's outlines through the cache again, so it should have rows in proportion.
    fn rows_for_outlines(&self, held: Hand) -> usize {
        let has_outlines = self.plan.condition_keys(held).iter().any(|key| is_outline(&key.expr));
        let batches = self.readers[held].iter().filter(|_| has_outlines).flat_map(Reader::batches);
        (batches.map(|batch| plain_bytes(&batch)).sum::<usize>() / OUTLINE_BYTES_PER_ROW)
            .min(STREAMED_TREE_ROWS)
    }

    /// Or as much as may be held.
    async fn read_all(&mut self) -> Result<()> {
        for reader in self.readers.0.iter_mut().flatten() {
            reader.fill(usize::MAX).await?;
        }
        Ok(())
    }

    /// Whether one round will hold all the pairs of a group, and each is of one row of this side alone.
    async fn has_whole_groups(&mut self, hand: Hand) -> Result<bool> {
        // Most keys that repeat do so early, and then the input need not be held.
        for rows in [FIRST_GROUPED_ROWS, usize::MAX] {
            let Some(reader) = &mut self.readers[hand] else { return Ok(false) };
            reader.fill(rows).await?;
            let (keys, batches, is_all) =
                (self.plan.partition_keys(), reader.batches(), reader.is_complete());
            // A key that fails may do so only on rows that the join drops.
            let check = move |_: &Build| Ok(are_distinct(&keys, &batches).unwrap_or(false));
            if !in_background(false, check).await? {
                return Ok(false);
            }
            if is_all {
                break;
            }
        }
        let most_rows = match &self.readers[hand] {
            Some(groups) if !self.plan.is_window() => STREAMED_ROWS.max(MOST_ROWS_PER_GROUP * groups.rows()),
            _ => usize::MAX,
        };
        if let Some(other) = &mut self.readers[hand.other()] {
            other.fill(most_rows).await?;
        }
        Ok(Hand::BOTH.into_iter().all(|hand| self.is_one_chunk(hand)))
    }

    /// Returns the side to hold, which is complete unless neither side fits.
    async fn read_until_one_ends(&mut self) -> Result<Hand> {
        loop {
            if let Some(hand) = Hand::BOTH.into_iter().find(|&hand| self.is_complete(hand)) {
                return Ok(hand);
            }
            // Reading the shorter side finds the smaller input. With little memory, the left goes
            // first as in stock, so that the operators of both inputs do not compete for it.
            let limited = self.pool_limit.is_some();
            let readers = self.readers.0.iter_mut().flatten().filter(|reader| reader.can_read());
            match readers.min_by_key(|reader| if limited { 0 } else { reader.rows() }) {
                Some(reader) => reader.read().await?,
                None => return Ok(Hand::Left),
            }
        }
    }

    fn is_complete(&self, hand: Hand) -> bool {
        self.readers[hand].as_ref().is_none_or(Reader::is_complete)
    }

    fn is_one_chunk(&self, hand: Hand) -> bool {
        self.is_complete(hand)
            && self.plan.declared[hand].as_ref().is_none_or(|declared| declared.others.is_empty())
    }

    fn sample(&self, hand: Hand) -> Result<Sample> {
        if let Some(declared) = &self.plan.declared[hand] {
            return Ok(Sample::Declared(Arc::clone(declared)));
        }
        let batches = self.readers[hand].as_ref().map_or(Vec::new(), Reader::batches);
        let rows =
            BatchedRows::new(self.plan.stock.inputs[hand].schema(), with_shared_dictionaries(batches)?);
        Ok(Sample::Read { rows, complete: self.is_complete(hand) })
    }

    /// Whether the right may not fit on the disk, and the left's bare rows fit the pool.
    async fn should_keep_left(&mut self) -> Result<bool> {
        let (Some(pool), [Some(left), Some(right)]) = (self.pool_limit, &mut self.readers.0) else {
            return Ok(false);
        };
        Ok(!self.run.may_spill(right.expected_bytes()) && left.ends_within(pool).await?)
    }

    /// A nested-loop join that runs out of memory reads its left input again.
    fn stock_reads_once(&self) -> bool {
        self.is_complete(Hand::Left)
            || self.plan.stock.is_keyed()
            || self.plan.has_indexed_keys
            || matches!(self.run.context.memory_pool().memory_limit(), MemoryLimit::Infinite)
    }

    /// Hands the join back to DataFusion, with the rows that have been read.
    fn fall_back(mut self) -> Result<RunEnd> {
        let Run { plan, partitions, context, metrics, counts, .. } = &*self.run;
        match (plan.has_indexed_keys, plan.grouped_side()) {
            (true, _) => counts.index_skipped.add(1),
            (_, Some(_)) => counts.regrouped.add(1),
            (_, None) => counts.fell_back.add(1),
        }
        let inputs = Both::try_new(|hand| match self.readers[hand].take() {
            Some(reader) => reader.replay(),
            None => Ok(Arc::clone(&plan.stock.inputs[hand])),
        })?;
        let over_inputs = |join: &Plan| match join.downcast_ref::<BonsaiJoinExec>() {
            Some(search) => Ok(search.inside(inputs, metrics)),
            None => replace_children_if_necessary(Arc::clone(join), inputs.0.to_vec()),
        };
        let fragment = with_replaced(&plan.fragment, &|plan| plan.is::<BonsaiJoinExec>(), over_inputs)?;
        runnable(fragment, *partitions, context.session_config().options()).map(RunEnd::Stock)
    }

    /// The next chunk of an input, or one for each segment of an index.
    async fn next_chunks(&mut self, hand: Hand, rows: usize, single_round: bool) -> Result<Vec<Arc<Chunk>>> {
        let tracked = self.plan.tracks(hand);
        let is_in_tree_order = single_round && self.plan.tokens.is_none();
        let marks = |rows| tracked.then(|| Arc::new(Marks::new(rows, is_in_tree_order)));
        if let Some(reader) = &mut self.readers[hand] {
            reader.fill(rows).await?;
            let marks = marks(reader.rows());
            let (batches, memory) = reader.take();
            return Ok(vec![self.chunk(hand, batches, memory, marks).await?]);
        }
        let Some(declared) = &self.plan.declared[hand] else {
            return internal_err!("a join has no {} input", hand.name());
        };
        let chunk = |segment: &Arc<_>| {
            let (rows, memory) = (Rows::Declared(Arc::clone(segment)), self.memory.new_empty());
            let marks = marks(rows.len());
            // The marks are needed whether or not the pool has room.
            let _ = memory.try_grow(marks.as_ref().map_or(0, |_| rows.len() * 33 / 8));
            Arc::new(Chunk { hand, rows, marks, memory })
        };
        Ok(std::iter::once(declared).chain(&declared.others).map(chunk).collect())
    }

    async fn chunk(
        &mut self,
        hand: Hand,
        batches: Vec<RecordBatch>,
        memory: MemoryReservation,
        marks: Option<Arc<Marks>>,
    ) -> Result<Arc<Chunk>> {
        let schema = self.plan.stock.inputs[hand].schema();
        let copy = move |build: &Build| concat_by_column(&schema, &batches, build);
        let batch = match memory.size() < LEAST_BYTES_FOR_A_THREAD {
            true => copy(&Build::default())?,
            false => in_background(self.run.partitions > 1, copy).await?,
        };
        Ok(Arc::new(Chunk { hand, rows: Rows::Batch(batch), marks, memory }))
    }

    async fn post_round(
        &mut self,
        mut preparer: Preparer,
        a: &Arc<Chunk>,
        b: &Arc<Chunk>,
    ) -> Result<Preparer> {
        if a.rows.len() == 0 || b.rows.len() == 0 {
            return Ok(preparer);
        }
        let [outer, inner] = if a.hand == preparer.inner_hand() { [b, a] } else { [a, b] }.map(Arc::clone);
        let Run { partitions, counts, queue, .. } = &*self.run;
        let timer = counts.build_time.timer();
        let prepare = move |build: &Build| Ok((preparer.round(&outer, &inner, build)?, preparer));
        let (round, preparer) = in_background(*partitions > 1, prepare).await?;
        timer.done();
        if let Some(mut round) = round {
            counts.compiling.absorb(&mut round.counters);
            counts.trees_built.add(round.trees_built);
            match round.method {
                Method::Single => counts.single_rounds.add(1),
                Method::Tokens(_) => counts.token_rounds.add(1),
                Method::Dual => counts.dual_rounds.add(1),
                Method::Merge(_) => counts.merged_rounds.add(1),
            }
            queue.emptied().await;
            queue.post(morsels(round, *partitions));
        }
        Ok(preparer)
    }

    /// Lets go of a chunk for this pass, and of its marks too after its `last` one.
    async fn retire(&mut self, chunk: Arc<Chunk>, last: bool, preparer: &mut Preparer) {
        preparer.forget(&chunk);
        if last && chunk.marks.is_some() {
            self.run.queue.post([Task::Release(chunk)]);
        }
        // Otherwise the next round is prepared while this one runs.
        if self.plan.limited || self.pool_limit.is_some() {
            self.run.queue.emptied().await;
        }
    }
}

/// Cuts a round's outer rows at node boundaries, finely enough to keep all partitions busy.
fn morsels(round: Round, partitions: usize) -> Vec<Task> {
    let rows = round.outer.chunk.rows.len();
    let size = (rows / (16 * partitions)).next_power_of_two().min(MOST_MORSEL_ROWS);
    let search_by_row = round.plan.search.as_ref().filter(|search| search.outer.is_some());
    let kept_per_row = search_by_row.map_or(1, |search| search.ranking.k);
    let size = size.min(MOST_MORSEL_TOP_ROWS / kept_per_row.min(round.inner.chunk.rows.len())).max(1);
    let round = Arc::new(round);
    let tasks: Vec<Task> = match (round.goal, &round.plan.terms) {
        (JoinGoal::Terms(folded), Some(terms)) => {
            let folding =
                Arc::new(Folding::new(Arc::clone(&round), Arc::clone(terms), folded, size, partitions));
            folding.morsels().into_iter().map(|rows| Task::Fold(Arc::clone(&folding), rows)).collect()
        }
        _ => {
            let morsel =
                |start: usize| Task::Morsel(Arc::clone(&round), Span::new(start..rows.min(start + size)));
            (0..rows).step_by(size).map(morsel).collect()
        }
    };
    for marks in [&round.outer, &round.inner].into_iter().filter_map(|side| side.chunk.marks.as_ref()) {
        marks.hold(tasks.len());
    }
    tasks
}
