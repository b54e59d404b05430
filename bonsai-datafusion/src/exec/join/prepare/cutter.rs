//! Cuts the chunks of sides that do not fit into pieces, and says which pieces must meet.
//!
//! A hash of the equality keys is one more column of each piece, after the condition's keys.

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_index::internal::{Build, Groups, Layout, Pairing, Pieces, Size, Span, Summaries, Tree, Values};
use bonsai_planner::internal::Side;
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, ScalarValue};

use super::Sample;
use super::cost::choose_splits;
use super::groups::EqualityKeys;
use super::keys::{KeyValues, compute};
use super::locator::ranked_pairs;
use crate::encode::{Ranker, numbers};
use crate::eval::{compacted, concatenated};
use crate::exec::join::plan::{Encoding, JoinPlan, Key};
use crate::exec::join::{Both, Hand};
use crate::tasks::index_error;

const LEAST_WIDTHS_IF_CLUSTERED: f64 = 4.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    ByTree,
    AsGiven,
}

pub(crate) struct Cutter {
    /// It has no tokens, which belong to one pair of chunks.
    pub(super) plan: JoinPlan,
    /// The columns that each side is ordered by.
    pub(super) splits: Both<Vec<usize>>,
    pub(super) pieces: Both<Pieces>,
    /// For each ranked key, each piece's least and greatest value. Ranks hold only within a chunk.
    ranked_ends: Both<HashMap<usize, Vec<ArrayRef>>>,
    /// By hash, the equality keys of the pieces that have one hash. `None` once a hash has been of two, or if nothing asks.
    sole_keys: Option<HashMap<u64, Vec<ScalarValue>>>,
}

impl Cutter {
    /// `None` if no bounds could keep two pieces apart.
    pub fn new(plan: &JoinPlan, samples: &Both<Sample>) -> Result<Option<Self>> {
        let plan = plan.without_tokens();
        let has_bounds = plan.can_prune() || plan.search.is_some();
        let mut splits = Both::try_new(|hand| match has_bounds {
            true => choose_splits(&plan, hand, samples),
            false => Ok(Vec::new()),
        })?;
        if plan.stock.is_keyed() {
            Hand::BOTH.into_iter().for_each(|hand| splits[hand].insert(0, plan.condition_keys(hand).len()));
        }
        let sole_keys = (plan.search.is_some() || plan.stock.sought().is_some()).then(HashMap::new);
        let (pieces, ranked_ends) = Default::default();
        let is_useful = splits.0.iter().all(|splits| !splits.is_empty());
        Ok(is_useful.then_some(Self { plan, splits, pieces, ranked_ends, sole_keys }))
    }

    /// Whether runs of `piece_rows` are narrow as they come, as those of a sorted file are.
    pub fn is_clustered(&self, hand: Hand, sample: &RecordBatch, piece_rows: usize) -> Result<bool> {
        let (plan, splits, (pieces, ranked_ends, sole_keys)) =
            (self.plan.clone(), self.splits.clone(), Default::default());
        let mut trial = Self { plan, splits, pieces, ranked_ends, sole_keys };
        trial.cut(hand, sample, (piece_rows, Order::AsGiven), &Build::default())?;
        Ok(trial.pieces[hand].widths_across(&self.splits[hand]) >= LEAST_WIDTHS_IF_CLUSTERED)
    }

    /// Adds pieces of at most `piece_rows`. It gives an order of the rows, and each piece's place in that.
    pub fn cut(
        &mut self,
        hand: Hand,
        batch: &RecordBatch,
        (piece_rows, order): (usize, Order),
        build: &Build,
    ) -> Result<(Arc<Layout>, Vec<Span>)> {
        let (plan, rows, reorders) = (&self.plan, batch.num_rows(), order == Order::ByTree);
        let keys = plan.condition_keys(hand);
        let mut values = KeyValues::of_condition(plan, hand, batch.clone(), None, build)?.values;
        let mut summaries = Vec::from_iter(keys.iter().map(|key| key.summaries(Side::Outer)));
        let equality =
            plan.stock.is_keyed().then(|| EqualityKeys::new(&plan.stock, hand, batch)).transpose()?;
        let hashes = equality.as_ref().map(EqualityKeys::all_hashes).transpose()?;
        let groups = hashes
            .as_ref()
            .filter(|_| reorders)
            .map(|hashes| hash_ranges(hashes.iter(), rows.div_ceil(piece_rows)));
        let splits =
            Vec::from_iter(self.splits[hand].iter().filter_map(|&key| values.get(key).filter(|_| reorders)));
        let ordered =
            Layout::order(rows, &splits, groups.as_ref(), piece_rows, build).map_err(index_error)?;
        if let Some(hashes) = &hashes {
            values.push(numbers(&(Arc::new(hashes.clone()) as ArrayRef))?);
            summaries.push(Summaries::interval());
        }
        let tree = Tree::new(&ordered, &values, Some(&summaries), build).map_err(index_error)?;
        let spans = self.pieces[hand].add(&tree);
        let pieces = || spans.iter().map(|span| &tree.layout.row_numbers()[span.range()]);

        for (at, key) in
            keys.iter().enumerate().filter(|(_, key)| matches!(key.encoding, Encoding::RankedWith(_)))
        {
            let ends = extreme_values(key, batch, &values[at], pieces(), build)?;
            self.ranked_ends[hand].entry(at).or_default().extend(ends);
        }
        if let (Some(known), Some(equality), Some(hashes)) = (&mut self.sole_keys, &equality, &hashes) {
            let mut are_sole = true;
            for rows in pieces() {
                let hash = hashes.value(rows[0] as usize);
                if hashes.is_valid(rows[0] as usize)
                    && rows.iter().all(|&row| hashes.value(row as usize) == hash)
                {
                    let key = equality.sole_value(rows)?;
                    are_sole &=
                        key.is_some_and(|key| *known.entry(hash).or_insert_with(|| key.clone()) == key);
                }
            }
            self.sole_keys.take_if(|_| !are_sole);
        }
        Ok((tree.layout, spans))
    }

    /// Ranks the ends of both sides' pieces alike. Call it once all chunks are cut.
    pub fn finish(&mut self, build: &Build) -> Result<()> {
        for columns in ranked_pairs(&self.plan).map(Both) {
            let key = &self.plan.condition_keys(Hand::Left)[columns[Hand::Left]];
            let ends = Both::try_new(|hand| -> Result<_> {
                let arrays =
                    self.ranked_ends[hand].remove(&columns[hand]).filter(|arrays| !arrays.is_empty());
                let ends = arrays.map(|arrays| concatenated(&arrays)).transpose()?;
                Ok(ends.filter(|ends| ends.len() == 2 * self.pieces[hand].count()))
            })?;
            let ranks = match ends.0 {
                [Some(left), Some(right)] => {
                    let (ranker, ends) = (Ranker::new(&left)?, Both([left, right]));
                    Both::try_new(|hand| numbers(&ranker.rank(&ends[hand], build)?))?
                }
                _ => Both::new(|_| Values::failed(key.ty, 0)),
            };
            Hand::BOTH.into_iter().for_each(|hand| self.pieces[hand].renumber(columns[hand], &ranks[hand]));
        }
        Ok(())
    }

    /// Forgets all pieces, so that the sides can be cut again.
    pub fn clear(&mut self) {
        (self.pieces, self.ranked_ends) = Default::default();
    }

    pub fn bytes(&self) -> usize {
        let ends = self.ranked_ends.0.iter().flat_map(HashMap::values).flatten();
        self.pieces.0.iter().map(Pieces::bytes).chain(ends.map(|ends| ends.get_array_memory_size())).sum()
    }

    /// Some of a side's pieces, in lists of neighbours. Each list ascends.
    pub fn clusters(
        &self,
        hand: Hand,
        mut pieces: Vec<u32>,
        weight: &dyn Fn(u32) -> usize,
        size: Size,
    ) -> Vec<Vec<u32>> {
        let runs = self.pieces[hand].cluster(&mut pieces, &self.splits[hand], weight, size);
        let mut clusters = Vec::from_iter(runs.iter().map(|run| pieces[run.range()].to_vec()));
        clusters.iter_mut().for_each(|cluster| cluster.sort_unstable());
        clusters
    }

    /// The side to make partitions of. One whose rows each have a result of their own meets all its partners at once.
    pub fn held(&self, otherwise: Option<Hand>) -> Hand {
        let plan = &self.plan;
        let tracked = Hand::BOTH.into_iter().find(|&hand| plan.tracks(hand) && !plan.tracks(hand.other()));
        tracked.or(plan.outer_side()).or(otherwise).unwrap_or(Hand::Left)
    }

    /// For the pieces of the `held` side. Neither side may be empty.
    pub fn pairing(&self, held: Hand) -> Result<Pairing> {
        let (arena, question) = self.plan.of_pieces(held.other(), self.sole_keys.is_some());
        let inner = (&self.pieces[held.other()], &self.splits[held.other()][..]);
        Pairing::new(arena, question, &self.pieces[held], inner, self.plan.settings.compile())
            .map_err(index_error)
    }

    /// The other side's pieces that `some` of the `held` side must meet.
    pub fn partners(&self, pairing: &mut Pairing, held: Hand, some: &[u32]) -> Result<Vec<u32>> {
        pairing.partners((&self.pieces[held], &self.splits[held]), some).map_err(index_error)
    }
}

/// Groups rows by equal ranges of their hashes. Those that have none come last.
fn hash_ranges(hashes: impl Iterator<Item = Option<u64>> + Clone, ranges: usize) -> Groups {
    let (least, greatest) =
        hashes.clone().flatten().fold((u64::MAX, 0), |(lo, hi), hash| (lo.min(hash), hi.max(hash)));
    // Ranges of a power of two are the same in all chunks. Most of them fill a piece or two.
    let bits = (ranges / 2).max(1).ilog2();
    let shift = (u64::BITS - (least ^ greatest).leading_zeros()).saturating_sub(bits);
    let range = |hash: u64| (hash.unbounded_shr(shift) & ((1 << bits) - 1)) as u32;
    Groups { of_row: hashes.map(|hash| hash.map_or(1 << bits, range)).collect(), count: (1 << bits) + 1 }
}

/// The values of a key that have each piece's least and greatest rank. `None` if the key fails.
fn extreme_values<'a>(
    key: &Key,
    batch: &RecordBatch,
    ranks: &Values,
    pieces: impl Iterator<Item = &'a [u32]>,
    build: &Build,
) -> Result<Option<ArrayRef>> {
    let Some(values) = compute(key, batch, build)? else { return Ok(None) };
    let ends = |rows: &'a [u32]| {
        let ranked = rows.iter().filter_map(|&row| Some((ranks.get(row as usize)?.as_int(), row)));
        [ranked.clone().min(), ranked.max()].map(|end| end.map_or(rows[0], |(_, row)| row))
    };
    compacted(&take(&values, &UInt32Array::from_iter_values(pieces.flat_map(ends)), None)?).map(Some)
}
