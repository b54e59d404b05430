//! Runs a query as if almost nothing fitted in memory, so that even a join of tiny tables is partitioned.

use std::fmt;
use std::sync::Arc;

use bonsai_datafusion::BonsaiExt;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;

use crate::{Outcome, Session};

/// The memory that a query is told that it has, and the size of its batches.
#[derive(Debug, Clone, Copy)]
pub struct Cramped {
    pub bytes: usize,
    pub batch_size: usize,
}

/// It claims a limit and refuses nothing, so that DataFusion's own operators go on as usual.
#[derive(Debug)]
struct BluffingPool(UnboundedMemoryPool, usize);

impl fmt::Display for BluffingPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl MemoryPool for BluffingPool {
    fn name(&self) -> &str {
        "bluffing"
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.0.grow(reservation, additional);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        self.0.try_grow(reservation, additional)
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.0.shrink(reservation, shrink);
    }

    fn reserved(&self) -> usize {
        self.0.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.1)
    }
}

impl Cramped {
    pub async fn run(self, session: Session, sql: String) -> Result<Outcome> {
        let plan = session.ctx.bonsai_sql(&sql).await?.create_physical_plan().await?;
        let runtime = RuntimeEnvBuilder::from_runtime_env(&session.ctx.runtime_env())
            .with_memory_pool(Arc::new(BluffingPool(UnboundedMemoryPool::default(), self.bytes)))
            .build_arc()?;
        let config = session.ctx.copied_config().with_batch_size(self.batch_size);
        let context = TaskContext::from(&session.ctx).with_runtime(runtime).with_session_config(config);
        Ok(Outcome { batches: collect(Arc::clone(&plan), Arc::new(context)).await?, plan })
    }
}
