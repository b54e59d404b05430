//! Schedules a join of which neither side fits: both go to disk in pieces, and each partition then meets its partners.

use std::sync::Arc;

use bonsai_index::internal::Build;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::Scheduler;
use crate::eval::{can_compact, short_capacity};
use crate::exec::join::prepare::{Chunk, Cutter, Marks, Preparer, Rows, Sample};
use crate::exec::join::run::RunEnd;
use crate::exec::join::run::reader::MOST_OFFSET_BYTES;
use crate::exec::join::run::shuffle::{Budgets, Shuffle};
use crate::exec::join::run::weight::Weigher;
use crate::exec::join::{Both, Hand};
use crate::exec::parquet::Slices;
use crate::tasks::in_background;

/// The shares of the pool, in twelfths, for a chunk that is cut, a partition, and some of its partners.
const SHARES: [usize; 3] = [5, 2, 4];
/// For a left side of no more chunks, reading the right again for each costs less than cutting both.
const MOST_CHUNKS_TO_LOOP: usize = 2;

impl Scheduler {
    /// `None` if the sides should not be cut into pieces, or cannot be.
    pub(super) fn shuffle(&self, samples: &Both<Sample>, prefers_stock: bool) -> Result<Option<Shuffle>> {
        let (Some(pool), [Some(left), Some(right)]) = (self.pool_limit, &self.readers.0) else {
            return Ok(None);
        };
        let schemas = self.plan.stock.inputs.0.each_ref().map(|input| input.schema());
        let is_possible = self.run.free_disk() > 0
            && samples.0.iter().all(|sample| matches!(sample, Sample::Read { complete: false, .. }))
            && schemas.iter().flat_map(|schema| schema.fields()).all(|field| can_regroup(field.data_type()));
        // Under a LIMIT, the first chunks may give all the rows that are wanted.
        if !is_possible || self.plan.limited {
            return Ok(None);
        }
        let bytes =
            left.expected_bytes().zip(right.expected_bytes()).map(|(left, right)| left.saturating_add(right));
        let is_repaid = match (prefers_stock, self.plan.stock.is_keyed()) {
            // A hash join holds its left side, and cannot spill it.
            (true, true) => left.expected_bytes().is_none_or(|bytes| bytes > pool / 2),
            (true, false) => false,
            (false, _) => left.expected_rows().is_none_or(|rows| rows > MOST_CHUNKS_TO_LOOP * left.rows()),
        };
        if !self.run.may_spill(bytes) || !(is_repaid || self.plan.settings.force) {
            return Ok(None);
        }
        Cutter::new(&self.plan, samples)?.map_or(Ok(None), |cutter| Shuffle::new(&self.run, cutter))
    }

    pub(super) async fn join_partitions(
        mut self,
        shuffle: Shuffle,
        mut preparer: Preparer,
    ) -> Result<RunEnd> {
        let (mut shuffle, budgets) = self.cut_inputs(shuffle).await?;
        let run = Arc::clone(&self.run);
        let plan = move |build: &Build| Ok((shuffle.agenda(&run, budgets, build)?, Arc::new(shuffle)));
        let (mut agenda, shuffle) = in_background(self.run.partitions > 1, plan).await?;
        // Between rounds, a sort above would take it all. A partition cannot be made smaller by now.
        let _ = self.memory.try_grow(budgets.held + budgets.streamed);
        let (held, streamed) = (agenda.held, agenda.held.other());
        // A piece's marks are complete once every partition that it meets has let go of them.
        let of_piece = |(piece, &meetings): (u32, &u32)| {
            Arc::new(Marks::shared(shuffle.shelves[streamed].piece(piece).rows, meetings.max(1) as usize))
        };
        let marks =
            self.plan.tracks(streamed).then(|| Vec::from_iter((0..).zip(&agenda.meetings).map(of_piece)));
        // They are needed whether or not the pool has room.
        let _ = self.memory.try_grow(marks.iter().flatten().map(|marks| marks.bytes()).sum());
        let marks_of = |pieces: &[u32]| {
            marks.as_ref().map(|marks| Marks::of_pieces(pieces.iter().map(|&piece| &marks[piece as usize])))
        };

        for partition in 0..agenda.partitions.len() {
            let (shared, partners);
            shared = Arc::clone(&shuffle);
            let find =
                move |_: &Build| Ok((shared.partners(&mut agenda, partition, budgets.streamed)?, agenda));
            (partners, agenda) = in_background(false, find).await?;
            if partners.is_empty() && !self.plan.tracks(held) {
                continue;
            }
            let pieces = agenda.partitions[partition].clone();
            let rows = shuffle.shelves[held].rows(&pieces);
            let own_marks = self.plan.tracks(held).then(|| Marks::new(rows, false));
            let held_chunk = self.gather(&shuffle, held, pieces, own_marks).await?;
            self.run.counts.partitions.add(1);
            for pieces in partners {
                let marks = marks_of(&pieces);
                let chunk = self.gather(&shuffle, streamed, pieces, marks).await?;
                preparer = self.post_round(preparer, &held_chunk, &chunk).await?;
                self.retire(chunk, true, &mut preparer).await;
            }
            self.retire(held_chunk, true, &mut preparer).await;
        }
        if marks.is_some() {
            let unmet = (0..).zip(&agenda.meetings).filter_map(|(piece, &met)| (met == 0).then_some(piece));
            for pieces in shuffle.clusters(streamed, unmet.collect(), budgets.streamed) {
                let marks = marks_of(&pieces);
                let chunk = self.gather(&shuffle, streamed, pieces, marks).await?;
                self.retire(chunk, true, &mut preparer).await;
            }
        }
        Ok(RunEnd::Done)
    }

    async fn cut_inputs(&mut self, mut shuffle: Shuffle) -> Result<(Shuffle, Budgets)> {
        let shares = SHARES.map(|share| (self.pool_limit.unwrap_or(0) / 12 * share).min(MOST_OFFSET_BYTES));
        let mut heaviest_batch = 0;
        let mut in_files = Vec::new();
        for hand in Hand::BOTH {
            if let (Some(reader), Some(input)) = (&mut self.readers[hand], &self.run.inputs[hand])
                && shuffle.is_clustered(hand, &reader.batches())?
                && let Some(files) = Slices::of(input, &self.run.context).await
            {
                heaviest_batch = heaviest_batch.max(reader.heaviest_batch);
                let weigher = Weigher::new(&self.plan, hand);
                let weight: usize = reader.batches().iter().map(|batch| weigher.weigh(batch)).sum();
                let chunk_rows = shares[0].max(heaviest_batch) / weight.div_ceil(reader.rows()).max(1);
                in_files.push(((hand, weigher), files, chunk_rows.max(1)));
                self.readers[hand] = None;
            }
        }
        // What has been read of the right makes room first.
        for (hand, is_all) in [(Hand::Right, false), (Hand::Left, true), (Hand::Right, true)] {
            while let Some(reader) = self.readers[hand].as_mut().filter(|reader| !reader.is_spent()) {
                reader.budget = shares[0];
                if is_all {
                    reader.fill(usize::MAX).await?;
                }
                heaviest_batch = heaviest_batch.max(reader.heaviest_batch);
                let (batches, _memory) = reader.take();
                let _timer = self.run.counts.build_time.timer();
                let add = move |build: &Build| shuffle.add(hand, batches, build).map(|()| shuffle);
                shuffle = in_background(self.run.partitions > 1, add).await?;
                let _ = self.memory.try_resize(shuffle.bytes());
                if !is_all {
                    break;
                }
            }
        }
        for (side, files, chunk_rows) in in_files {
            let (_timer, memory) = (self.run.counts.build_time.timer(), self.memory.new_empty());
            let _ = memory.try_grow(shares[0]);
            let add =
                move |build: &Build| shuffle.add_files(side, files, chunk_rows, build).map(|()| shuffle);
            shuffle = in_background(self.run.partitions > 1, add).await?;
            let _ = self.memory.try_resize(shuffle.bytes());
        }
        // However small the pool, a join takes a batch at a time.
        let [cut, held, streamed] = shares.map(|share| share.max(heaviest_batch.min(MOST_OFFSET_BYTES)));
        Ok((shuffle, Budgets { cut, held, streamed }))
    }

    async fn gather(
        &mut self,
        shuffle: &Arc<Shuffle>,
        hand: Hand,
        pieces: Vec<u32>,
        marks: Option<Marks>,
    ) -> Result<Arc<Chunk>> {
        let (shuffle, memory) = (Arc::clone(shuffle), self.memory.new_empty());
        let batch =
            in_background(self.run.partitions > 1, move |build| shuffle.read(hand, &pieces, build)).await?;
        self.run.counts.rows_reread.add(batch.num_rows());
        Ok(Arc::new(Chunk { hand, rows: Rows::Batch(batch), marks: marks.map(Arc::new), memory }))
    }
}

/// Rows from all over an input may have more values than a dictionary with keys of one byte can hold.
fn can_regroup(data_type: &DataType) -> bool {
    can_compact(data_type) && short_capacity(data_type).is_none_or(|values| values > 1 << 8)
}
