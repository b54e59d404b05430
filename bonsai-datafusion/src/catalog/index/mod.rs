//! An index, and how its segments follow its table. It relies on `table`.
//!
//! New batches make a new segment, which takes in any that is not much larger. So there are few
//! segments, and a row is sorted again only a few times for each fourfold growth of the table.

mod awaited;
mod build;
mod definition;
mod kept_states;
mod scope;
mod segment;

use std::mem::take;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use parking_lot::Mutex;

use super::pool_view::Pool;
use super::table::{BatchSet, Table, TableVersion, TableWatch, is_same_table};
use crate::formats::TreeOrder;
pub(crate) use awaited::Awaited;
use build::{IndexBuilder, Means};
pub(crate) use definition::{Definition, quoted, unqualified};
pub(crate) use kept_states::{Identity, NodeStates};
pub(crate) use scope::IndexScope;
pub(crate) use segment::Segment;

/// A segment is merged with new rows once it is at most this many times as large.
const MERGE_RATIO: usize = 4;
/// One this small is built sooner than a query would plan for it.
const LEAST_WEIGHT: usize = 4096;
/// Building spends as long on a batch as on this many rows.
const WEIGHT_OF_BATCH: usize = 64;
/// A segment is built again once one in this many of its rows has left the table.
const ROWS_PER_DEAD_ROW: usize = 4;

pub(crate) struct Index {
    pub name: String,
    pub definition: Definition,
    first_table: Weak<dyn TableProvider>,
    pub watch: Arc<TableWatch>,
    version: Mutex<Option<IndexVersion>>,
    uses: Arc<AtomicU64>,
    /// The pool of an automatic index.
    allowance: Option<Pool>,
}

#[derive(Clone)]
struct IndexVersion {
    builder: Arc<IndexBuilder>,
    /// The largest comes first.
    segments: Vec<Arc<Segment>>,
    /// What the segments cover. It is dangling while some are being built.
    table_version: Weak<TableVersion>,
}

fn weight<'a>(batches: impl Iterator<Item = &'a RecordBatch>) -> usize {
    batches.map(|batch| batch.num_rows() + WEIGHT_OF_BATCH).sum()
}

impl Index {
    pub fn new(definition: Definition, table: &Table, watch: Arc<TableWatch>) -> Self {
        let (name, first_table) = (definition.name(), Arc::downgrade(table));
        let (version, uses, allowance) = Default::default();
        Self { name, definition, first_table, watch, version, uses, allowance }
    }

    pub fn automatic(definition: Definition, table: &Table, watch: Arc<TableWatch>, allowance: Pool) -> Self {
        Self { allowance: Some(allowance), ..Self::new(definition, table, watch) }
    }

    pub fn uses(&self) -> u64 {
        self.uses.load(Ordering::Relaxed)
    }

    /// The segments as they were last brought up to the table.
    pub fn last_segments(&self) -> Vec<Arc<Segment>> {
        self.version.lock().as_ref().map_or(Vec::new(), |version| version.segments.clone())
    }

    pub fn segments_if_current(&self, table_version: &Arc<TableVersion>) -> Option<Vec<Arc<Segment>>> {
        let is_current =
            |version: &&IndexVersion| version.table_version.as_ptr() == Arc::as_ptr(table_version);
        self.version.lock().as_ref().filter(is_current).map(|version| version.segments.clone())
    }

    /// How many rows [`Index::segments`] would put in a new segment.
    pub fn rows_to_sort(&self, table_version: &TableVersion) -> usize {
        let Some(version) = self.version.lock().clone() else { return usize::MAX };
        sift(version.segments, &version.table_version, table_version)
            .1
            .iter()
            .map(RecordBatch::num_rows)
            .sum()
    }

    pub fn repays_refining(&self) -> bool {
        let version = self.version.lock();
        version
            .iter()
            .flat_map(|version| &version.segments)
            .any(|segment| segment.tree.layout.repays_refining())
    }

    /// Splits the large leaves that queries have spent long in. Nothing else may change the index meanwhile.
    pub async fn refine(&self, session: &dyn Session) -> Result<()> {
        let Some(mut version) = self.version.lock().clone() else { return Ok(()) };
        for segment in version.segments.iter_mut().filter(|segment| segment.tree.layout.repays_refining()) {
            *segment = Arc::new(version.builder.refined(Arc::clone(segment), &self.means(session)).await?);
        }
        *self.version.lock() = Some(version);
        Ok(())
    }

    fn means(&self, session: &dyn Session) -> Means {
        Means {
            pool: self.allowance.clone().unwrap_or_else(|| self.watch.pool(session)),
            is_parallel: session.config().target_partitions() > 1,
            is_automatic: self.allowance.is_some(),
            uses: Arc::clone(&self.uses),
        }
    }

    pub fn was_made_on(&self, table: &Table) -> bool {
        is_same_table(&self.first_table, table)
    }

    pub fn forget_if_table_is_gone(&self) {
        if self.watch.forget_if_gone() {
            self.forget();
        }
    }

    pub fn forget(&self) {
        *self.version.lock() = None;
    }

    /// At least one segment. Their live rows are just those of `table_version`. Nothing else may change the index meanwhile:
    /// for a declared one, the caller holds the table's lock.
    pub async fn segments(
        &self,
        table_version: &Arc<TableVersion>,
        session: &dyn Session,
    ) -> Result<Vec<Arc<Segment>>> {
        Ok(self.follow(table_version, session).await?.segments)
    }

    /// Merges all segments into one.
    pub async fn merged(&self, table: &Table, session: &dyn Session) -> Result<(Arc<Segment>, TreeOrder)> {
        let mut guard = self.watch.lock().await;
        let table_version = &guard.version(table, session).await?;
        let mut version = self.follow(table_version, session).await?;
        if !matches!(&version.segments[..], [only] if only.is_whole()) {
            version.segments.clear();
            self.forget();
            version = self.follow(table_version, session).await?;
        }
        Ok((version.segments.swap_remove(0), self.order(&version.builder)))
    }

    fn order(&self, builder: &IndexBuilder) -> TreeOrder {
        TreeOrder { keys: self.definition.key_labels(), leaf_size: builder.leaf_size }
    }

    async fn follow(&self, table_version: &Arc<TableVersion>, session: &dyn Session) -> Result<IndexVersion> {
        let schema = table_version.source.original_schema();
        let earlier = {
            let mut version = self.version.lock();
            version.take_if(|version| version.builder.schema != schema);
            version.clone()
        };
        let mut version = match earlier {
            Some(version) if version.table_version.as_ptr() == Arc::as_ptr(table_version) => {
                return Ok(version);
            }
            Some(version) => version,
            None => {
                let builder = Arc::new(IndexBuilder::new(&self.definition, schema, session)?);
                IndexVersion { builder, segments: Vec::new(), table_version: Weak::new() }
            }
        };
        let (kept, loose) =
            sift(take(&mut version.segments), &take(&mut version.table_version), table_version);
        // The others' memory is free for the build.
        version.segments = kept.iter().map(|(segment, _)| Arc::clone(segment)).collect();
        *self.version.lock() = Some(version.clone());

        let means = self.means(session);
        for ((segment, survivors), slot) in kept.into_iter().zip(&mut version.segments) {
            if (0..).zip(&survivors).any(|(batch, &survives)| segment.has_batch(batch) != survives) {
                *slot = Arc::new(means.run(move |build| segment.with_only(survivors, build)).await?);
            }
        }
        if !loose.is_empty() || version.segments.is_empty() {
            let rows: usize = loose.iter().map(RecordBatch::num_rows).sum();
            let is_in_order =
                version.builder.is_packed && table_version.are_in(&self.order(&version.builder), &loose);
            let _step = (!means.is_automatic)
                .then(|| self.watch.progress.step(format!("Building index {} on {rows} rows", self.name)));
            version.segments.push(Arc::new(version.builder.build(loose, is_in_order, &means).await?));
            self.watch.progress.count_sorted(if is_in_order { 0 } else { rows });
        }
        version.segments.sort_by_key(|segment| std::cmp::Reverse(segment.rows.len()));
        version.table_version = Arc::downgrade(table_version);
        *self.version.lock() = Some(version.clone());
        Ok(version)
    }
}

/// A segment, and which of its batches are in the table.
type Kept = (Arc<Segment>, Vec<bool>);

/// The segments that stay, and the batches that need a new one.
fn sift(
    segments: Vec<Arc<Segment>>,
    covered: &Weak<TableVersion>,
    table_version: &TableVersion,
) -> (Vec<Kept>, Vec<RecordBatch>) {
    let as_before = |segment: &Arc<Segment>| {
        let survivors = (0..segment.rows.batches().len()).map(|batch| segment.has_batch(batch));
        (Arc::clone(segment), survivors.collect())
    };
    let (mut kept, mut loose) = match table_version.added_since(covered) {
        Some(added) => (segments.iter().map(as_before).collect(), added.to_vec()),
        None => claim(segments, table_version),
    };
    let weight_of = |segment: &Segment| weight(segment.rows.batches().iter());
    kept.sort_by_key(|(segment, _)| std::cmp::Reverse(weight_of(segment)));
    let takes_in = |loose: usize, segment: &Segment| {
        loose > 0 && weight_of(segment) <= LEAST_WEIGHT.max(MERGE_RATIO * loose)
    };
    while let Some((segment, survivors)) = kept.pop_if(|(segment, _)| takes_in(weight(loose.iter()), segment))
    {
        let live = segment.rows.batches().iter().zip(survivors).filter(|(_, survives)| *survives);
        loose.splice(..0, live.map(|(batch, _)| batch.clone()));
    }
    (kept, loose)
}

/// As [`sift`] after any change at all, but it merges none.
fn claim(segments: Vec<Arc<Segment>>, table_version: &TableVersion) -> (Vec<Kept>, Vec<RecordBatch>) {
    let (mut loose, mut kept) = (BatchSet::new(table_version.batches()), Vec::new());
    for segment in segments {
        let claimed: Vec<_> = segment.rows.batches().iter().map(|batch| loose.claim(batch)).collect();
        let dead = segment.rows.batches().iter().zip(&claimed).filter(|(_, claim)| claim.is_none());
        if dead.map(|(batch, _)| batch.num_rows()).sum::<usize>() * ROWS_PER_DEAD_ROW < segment.rows.len() {
            kept.push((segment, claimed.iter().map(Option::is_some).collect()));
        } else {
            loose.release(claimed);
        }
    }
    (kept, loose.unclaimed().cloned().collect())
}

impl std::fmt::Debug for Index {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "index {} on {}", self.name, self.watch.table)
    }
}
