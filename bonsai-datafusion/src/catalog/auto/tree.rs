//! One automatic index: what it is made from, and how it is built and kept fresh.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, Weak};

use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::{Result, exec_err, internal_datafusion_err};
use futures::FutureExt;

use super::files::{FileCopy, Reading, stamps};
use super::wishes::Shape;
use crate::catalog::index::{Index, Segment};
use crate::catalog::pool_view::Pool;
use crate::catalog::spare::Allowance;
use crate::catalog::table::{Table, TableVersion};
use crate::formats::FileTable;

/// A statement itself sorts new rows, if they are at most one in this many of the table's. That takes under half a scan.
const ROWS_PER_ROW_SORTED_AT_ONCE: usize = 32;

/// Which table something is of.
#[derive(Debug, Clone)]
pub(super) enum Source {
    Memory(Weak<dyn TableProvider>),
    Files(Reading),
}

impl Source {
    pub fn of(table: &Table) -> Option<Self> {
        match FileTable::of(table.as_ref()) {
            Some(files) => Reading::of(files).map(Source::Files),
            None => table.is::<MemTable>().then(|| Source::Memory(Arc::downgrade(table))),
        }
    }

    pub fn is_gone(&self) -> bool {
        matches!(self, Source::Memory(table) if table.strong_count() == 0)
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Source::Memory(a), Source::Memory(b)) => std::ptr::addr_eq(a.as_ptr(), b.as_ptr()),
            (Source::Files(a), Source::Files(b)) => a == b,
            _ => false,
        }
    }
}

pub(crate) struct AutoTree {
    pub(super) source: Source,
    pub(super) shape: Shape,
    pub index: Index,
    pub allowance: Arc<Allowance>,
    pub(super) copy: OnceLock<FileCopy>,
    /// Held by whoever changes the index's segments.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// The last statement that wished for it, and how many in a row have without using it.
    pub(super) wished_at: AtomicU64,
    pub(super) misses: AtomicU64,
    pub(super) uses_seen: AtomicU64,
}

/// How an index stands to its table.
pub(super) enum Standing {
    Current(Vec<Arc<Segment>>),
    /// It is being changed.
    Busy,
    /// It has more rows to sort than a statement should wait for.
    Behind,
    /// Following the table would be no cheaper than a new build.
    Outdated,
}

impl AutoTree {
    /// Whether a scan of these columns of `source` can read it.
    pub(super) fn can_give(&self, source: &Source, columns: &[usize]) -> bool {
        self.source == *source && (matches!(source, Source::Memory(_)) || self.shape.reads_all(columns))
    }

    /// What its rows are now. `None` if they are a copy of files that have changed.
    pub(super) async fn version(&self, table: &Table, session: &dyn Session) -> Option<Arc<TableVersion>> {
        let rows = match (self.copy.get(), FileTable::of(table.as_ref())) {
            (Some(copy), Some(files)) => {
                (stamps(files, session).await.ok()? == copy.stamps).then_some(&copy.table)?
            }
            (_, files) => files.is_none().then_some(table)?,
        };
        self.index.watch.lock().await.version(rows, session).await.ok()
    }

    pub(super) async fn follow_briefly(
        &self,
        version: &Arc<TableVersion>,
        session: &dyn Session,
    ) -> Standing {
        if let Some(segments) = self.index.segments_if_current(version) {
            return Standing::Current(segments);
        }
        let Ok(_turn) = self.turn.try_lock() else { return Standing::Busy };
        let rows: usize = version.batches().map(|batch| batch.num_rows()).sum();
        match self.index.rows_to_sort(version) {
            loose if loose <= rows / ROWS_PER_ROW_SORTED_AT_ONCE => {
                failing_on_panic(self.index.segments(version, session))
                    .await
                    .map_or(Standing::Outdated, Standing::Current)
            }
            loose if loose <= rows / 2 => Standing::Behind,
            _ => Standing::Outdated,
        }
    }

    /// Builds it, or brings it up to its table.
    pub(super) async fn build(&self, table: Table, least_rows: usize, session: &dyn Session) -> Result<()> {
        let _turn = self.turn.lock().await;
        if let Some(files) = FileTable::of(table.as_ref()) {
            let pool: Pool = self.allowance.clone();
            let _ = self.copy.set(FileCopy::load(files, &self.shape.columns, &pool, session).await?);
        }
        let version = self.version(&table, session).await;
        // Only its batches are needed, and the table must be free to go.
        drop(table);
        let version = version.ok_or_else(|| internal_datafusion_err!("the files have changed"))?;
        if version.batches().map(|batch| batch.num_rows()).sum::<usize>() < least_rows {
            return exec_err!("the table is too small to repay an index");
        }
        failing_on_panic(self.index.segments(&version, session)).await.map(drop)
    }

    pub(super) async fn refine(&self, session: &dyn Session) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.index.refine(session).await
    }
}

/// A key is computed on rows that the queries guard against, and some of DataFusion's functions panic on those.
async fn failing_on_panic<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| exec_err!("computing a key panicked"))
}
