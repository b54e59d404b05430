//! Both sides of a join on disk, in pieces, and which of those must meet.
//!
//! Each chunk is cut by a tree of its own, so no sample has to foretell the input, and no skew makes a piece large.
//! Sorted files are in pieces already.
//! Neighbouring pieces of the held side then make a *partition*, which meets only its *partners* on the other side.

use bonsai_index::internal::{Build, Pairing, Size};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err, internal_err};

use super::Run;
use super::shelf::{Place, Shelf};
use super::store::Store;
use super::weight::{Weighed, Weigher};
use crate::exec::join::prepare::{Cutter, Order, concat_by_column};
use crate::exec::join::{Both, Hand};
use crate::exec::parquet::{Slice, Slices};
use crate::tasks::{each_in_parallel, index_error};

/// More pieces waste fewer rows at a partition's edge, and each costs a read.
const PIECES_PER_CHUNK: usize = 2048;
const LEAST_PIECE_ROWS: usize = 512;
const LEAST_PIECES_PER_CHUNK: usize = 64;
/// A run of a file costs more to read than a piece of a spill file does.
const PIECES_PER_SLICE: usize = 4;
const FILTERED_SLICES_PER_CHUNK: usize = 32;
const MOST_SLICE_ROWS: usize = 4096;
const SAMPLED_PIECES: usize = 24;
/// Cutting both sides again costs about as much as this many passes over the streamed one.
const MOST_PASSES: f64 = 5.0;

pub(super) struct Shuffle {
    cutter: Cutter,
    pub shelves: Both<Shelf>,
    schemas: Both<SchemaRef>,
}

/// The most that a list of pieces may weigh.
#[derive(Clone, Copy)]
pub(super) struct Budgets {
    /// For a chunk that is cut.
    pub cut: usize,
    pub held: usize,
    pub streamed: usize,
}

/// What is to be joined.
pub(super) struct Agenda {
    pub held: Hand,
    pub partitions: Vec<Vec<u32>>,
    /// For each piece of the streamed side, the number of partitions that it meets.
    pub meetings: Vec<u32>,
    /// `None` if a side is empty.
    pairing: Option<Pairing>,
}

impl Shuffle {
    /// `None` if the host's spill files cannot serve.
    pub fn new(run: &Run, cutter: Cutter) -> Result<Option<Self>> {
        let schemas = Both::new(|hand| run.plan.stock.inputs[hand].schema());
        Ok(spill_files(run)?.map(|shelves| Self { cutter, shelves, schemas }))
    }

    pub fn add(&mut self, hand: Hand, batches: Vec<RecordBatch>, build: &Build) -> Result<()> {
        let batch = concat_by_column(&self.schemas[hand], &batches, build)?;
        drop(batches);
        let rows = batch.num_rows();
        if rows == 0 {
            return Ok(());
        }
        let (layout, spans) = self.cutter.cut(hand, &batch, (piece_rows(rows), Order::ByTree), build)?;
        let Shelf { place: Place::Spilled(store), pieces } = &mut self.shelves[hand] else {
            return internal_err!("rows were added to files that a join reads");
        };
        pieces.extend(store.write(&batch, layout.row_numbers(), &spans, build)?);
        Ok(())
    }

    /// Whether a side that starts with these `batches` comes in an order that makes good pieces.
    pub fn is_clustered(&self, hand: Hand, batches: &[RecordBatch]) -> Result<bool> {
        let rows = slice_rows(batches.iter().map(RecordBatch::num_rows).sum());
        let whole = Vec::from_iter(
            batches
                .iter()
                .flat_map(|batch| (0..batch.num_rows() / rows).map(move |at| batch.slice(at * rows, rows))),
        );
        let some = Vec::from_iter(whole.iter().step_by((whole.len() / SAMPLED_PIECES).max(1)).cloned());
        let sample = concat_by_column(&self.schemas[hand], &some, &Build::default())?;
        Ok(!some.is_empty() && self.cutter.is_clustered(hand, &sample, rows)?)
    }

    /// Makes all of a side's pieces of runs of its files' rows, and writes nothing. A chunk would have `chunk_rows`.
    pub fn add_files(
        &mut self,
        (hand, weigher): (Hand, Weigher),
        files: Slices,
        chunk_rows: usize,
        build: &Build,
    ) -> Result<()> {
        let (piece_rows, mut slices, mut pieces) = (slice_rows(chunk_rows), Vec::new(), Vec::new());
        // Only a slice that loses no row can be cut further, since nothing tells where the others' rows were.
        let share = if files.has_filter() { FILTERED_SLICES_PER_CHUNK } else { 2 * build.threads() };
        for some in files
            .cut((chunk_rows / share).next_multiple_of(piece_rows).max(piece_rows))
            .chunks(build.threads())
        {
            let read = |at: usize| {
                concat_by_column(&self.schemas[hand], &files.read(&some[at..=at])?, &Build::default())
            };
            for (slice, batch) in some.iter().zip(each_in_parallel(some.len(), build, read)?) {
                let (rows, weight) = (batch.num_rows(), weigher.weigh(&batch));
                if rows == 0 {
                    continue;
                }
                let is_whole = rows == slice.rows.len();
                let size = if is_whole { piece_rows } else { rows };
                for span in self.cutter.cut(hand, &batch, (size, Order::AsGiven), build)?.1 {
                    let (start, len) = (slice.rows.start + span.start as usize, span.len as usize);
                    slices.push(Slice {
                        file: slice.file,
                        rows: if is_whole { start..start + len } else { slice.rows.clone() },
                    });
                    pieces.push(Weighed { rows: len, weight: weight.div_ceil(rows) * len });
                }
            }
        }
        self.shelves[hand] = Shelf { place: Place::InFiles(Box::new(files), slices), pieces };
        Ok(())
    }

    /// What it holds in memory.
    pub fn bytes(&self) -> usize {
        self.cutter.bytes() + self.shelves.0.iter().map(|shelf| size_of_val(&shelf.pieces[..])).sum::<usize>()
    }

    /// Call it once both sides are added.
    pub fn agenda(&mut self, run: &Run, budgets: Budgets, build: &Build) -> Result<Agenda> {
        let heavier = Hand::BOTH.into_iter().max_by_key(|&hand| self.shelves[hand].disk_bytes());
        let held = self.cutter.held(heavier);
        let mut most_passes = f64::INFINITY;
        loop {
            let agenda = self.pair(held, budgets.held, build)?;
            let streamed = &self.shelves[held.other()].pieces;
            let rows = |times: &dyn Fn(u32) -> u32| -> f64 {
                streamed
                    .iter()
                    .zip(&agenda.meetings)
                    .map(|(piece, &met)| piece.rows as f64 * f64::from(times(met)))
                    .sum()
            };
            // The pieces of many chunks overlap. If cutting again has helped little, the condition itself is wide.
            let passes = rows(&|met| met) / rows(&|_| 1).max(1.0);
            if passes <= MOST_PASSES || passes > most_passes || !self.has_room_to_copy(run) {
                return Ok(agenda);
            }
            most_passes = passes / 2.0;
            self.cut_again(run, budgets.cut, build)?;
        }
    }

    /// The streamed pieces that a partition meets, in lists of at most `budget`. Ask for the partitions in their order.
    pub fn partners(&self, agenda: &mut Agenda, partition: usize, budget: usize) -> Result<Vec<Vec<u32>>> {
        let Some(pairing) = &mut agenda.pairing else { return Ok(Vec::new()) };
        let partners = self.cutter.partners(pairing, agenda.held, &agenda.partitions[partition])?;
        Ok(self.clusters(agenda.held.other(), partners, budget))
    }

    pub fn clusters(&self, hand: Hand, pieces: Vec<u32>, budget: usize) -> Vec<Vec<u32>> {
        self.cutter.clusters(
            hand,
            pieces,
            &|piece| self.shelves[hand].piece(piece).weight,
            Size::AtMost(budget),
        )
    }

    pub fn read(&self, hand: Hand, pieces: &[u32], build: &Build) -> Result<RecordBatch> {
        concat_by_column(&self.schemas[hand], &self.shelves[hand].read(pieces, build)?, build)
    }

    fn pair(&mut self, held: Hand, budget: usize, build: &Build) -> Result<Agenda> {
        self.shelves.0.iter_mut().try_for_each(Shelf::finish)?;
        self.cutter.finish(build)?;
        let partitions = self.clusters(held, self.shelves[held].all(), budget);
        let mut meetings = vec![0; self.shelves[held.other()].pieces.len()];
        let has_rows = !partitions.is_empty() && !meetings.is_empty();
        let mut pairing = has_rows.then(|| self.cutter.pairing(held)).transpose()?;
        if let Some(pairing) = &mut pairing {
            for partition in &partitions {
                build.check().map_err(index_error)?;
                let partners = self.cutter.partners(pairing, held, partition)?;
                partners.into_iter().for_each(|piece| meetings[piece as usize] += 1);
            }
            pairing.restart();
        }
        Ok(Agenda { held, partitions, meetings, pairing })
    }

    fn has_room_to_copy(&self, run: &Run) -> bool {
        self.shelves.0.iter().all(|shelf| 2 * shelf.disk_bytes() <= run.free_disk())
    }

    /// Cuts chunks of neighbouring pieces, whose own pieces are then narrower.
    fn cut_again(&mut self, run: &Run, budget: usize, build: &Build) -> Result<()> {
        let chunks = Both::new(|hand| self.clusters(hand, self.shelves[hand].all(), budget));
        let new = spill_files(run)?.ok_or_else(|| internal_datafusion_err!("a spill file has no path"))?;
        let old = std::mem::replace(&mut self.shelves, new);
        self.cutter.clear();
        for (hand, shelf) in Hand::BOTH.into_iter().zip(old.0) {
            chunks[hand].iter().try_for_each(|pieces| self.add(hand, shelf.read(pieces, build)?, build))?;
        }
        Ok(())
    }
}

fn piece_rows(chunk_rows: usize) -> usize {
    (chunk_rows / PIECES_PER_CHUNK).max(LEAST_PIECE_ROWS.min(chunk_rows.div_ceil(LEAST_PIECES_PER_CHUNK)))
}

/// A power of two, as an export's subtrees are, and no more than a batch has.
fn slice_rows(chunk_rows: usize) -> usize {
    (PIECES_PER_SLICE * piece_rows(chunk_rows)).next_power_of_two().min(MOST_SLICE_ROWS)
}

fn spill_files(run: &Run) -> Result<Option<Both<Shelf>>> {
    let Run { plan, context, counts, .. } = run;
    let store = |hand| {
        Store::new(plan.stock.inputs[hand].schema(), Weigher::new(plan, hand), context, &counts.spills)
    };
    let Some(left) = store(Hand::Left)? else { return Ok(None) };
    Ok(store(Hand::Right)?.map(|right| Both([left, right].map(|store| Shelf::new(Place::Spilled(store))))))
}
