//! Both sides of a join on disk, in pieces, and which of those must meet.
//!
//! Each chunk is cut by a tree of its own, so no sample has to foretell the input, and no skew makes a piece large.
//! Neighbouring pieces of the held side then make a *partition*, which meets only its *partners* on the other side.

use bonsai_index::internal::{Build, Pairing};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err};

use super::Run;
use super::store::Store;
use super::weight::Weigher;
use crate::exec::join::prepare::{Cutter, concat_by_column};
use crate::exec::join::{Both, Hand};
use crate::tasks::index_error;

/// More pieces waste fewer rows at a partition's edge, and each costs a read.
const PIECES_PER_CHUNK: usize = 2048;
const LEAST_PIECE_ROWS: usize = 512;
const LEAST_PIECES_PER_CHUNK: usize = 64;
/// Cutting both sides again costs about as much as this many passes over the streamed one.
const MOST_PASSES: f64 = 5.0;

pub(super) struct Shuffle {
    cutter: Cutter,
    pub stores: Both<Store>,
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
        Ok(stores(run)?.map(|stores| Self { cutter, stores, schemas }))
    }

    pub fn add(&mut self, hand: Hand, batches: Vec<RecordBatch>, build: &Build) -> Result<()> {
        let batch = concat_by_column(&self.schemas[hand], &batches, build)?;
        drop(batches);
        let rows = batch.num_rows();
        if rows == 0 {
            return Ok(());
        }
        let piece_rows =
            (rows / PIECES_PER_CHUNK).max(LEAST_PIECE_ROWS.min(rows.div_ceil(LEAST_PIECES_PER_CHUNK)));
        let (layout, spans) = self.cutter.cut(hand, &batch, piece_rows, build)?;
        self.stores[hand].write(&batch, layout.row_numbers(), &spans, build)
    }

    /// What it holds in memory.
    pub fn bytes(&self) -> usize {
        self.cutter.bytes() + self.stores.0.iter().map(|store| size_of_val(&store.pieces[..])).sum::<usize>()
    }

    /// Call it once both sides are added.
    pub fn agenda(&mut self, run: &Run, budgets: Budgets, build: &Build) -> Result<Agenda> {
        let heavier = Hand::BOTH.into_iter().max_by_key(|&hand| self.stores[hand].disk_bytes());
        // A side whose rows each have a result of their own meets all its partners at once.
        let tracked =
            Hand::BOTH.into_iter().find(|&hand| run.plan.tracks(hand) && !run.plan.tracks(hand.other()));
        let held = run.plan.outer_side().or(tracked).or(heavier).unwrap_or(Hand::Left);
        let mut most_passes = f64::INFINITY;
        loop {
            let agenda = self.pair(held, budgets.held, build)?;
            let streamed = &self.stores[held.other()].pieces;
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
        self.cutter.clusters(hand, pieces, &|piece| self.stores[hand].piece(piece).weight, budget)
    }

    pub fn read(&self, hand: Hand, pieces: &[u32], build: &Build) -> Result<RecordBatch> {
        concat_by_column(&self.schemas[hand], &self.stores[hand].read(pieces, build)?, build)
    }

    fn pair(&mut self, held: Hand, budget: usize, build: &Build) -> Result<Agenda> {
        self.stores.0.iter_mut().try_for_each(Store::finish)?;
        self.cutter.finish(build)?;
        let partitions = self.clusters(held, self.stores[held].all(), budget);
        let mut meetings = vec![0; self.stores[held.other()].pieces.len()];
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
        let disk = &run.context.runtime_env().disk_manager;
        let room = disk.max_temp_directory_size().saturating_sub(disk.used_disk_space());
        self.stores.0.iter().all(|store| 2 * store.disk_bytes() <= room)
    }

    /// Cuts chunks of neighbouring pieces, whose own pieces are then narrower.
    fn cut_again(&mut self, run: &Run, budget: usize, build: &Build) -> Result<()> {
        let chunks = Both::new(|hand| self.clusters(hand, self.stores[hand].all(), budget));
        let new = stores(run)?.ok_or_else(|| internal_datafusion_err!("a spill file has no path"))?;
        let old = std::mem::replace(&mut self.stores, new);
        self.cutter.clear();
        for (hand, store) in Hand::BOTH.into_iter().zip(old.0) {
            chunks[hand].iter().try_for_each(|pieces| self.add(hand, store.read(pieces, build)?, build))?;
        }
        Ok(())
    }
}

fn stores(run: &Run) -> Result<Option<Both<Store>>> {
    let Run { plan, context, counts, .. } = run;
    let store = |hand| {
        Store::new(plan.stock.inputs[hand].schema(), Weigher::new(plan, hand), context, &counts.spills)
    };
    let Some(left) = store(Hand::Left)? else { return Ok(None) };
    Ok(store(Hand::Right)?.map(|right| Both([left, right])))
}
