//! A prepared statement, for programs in Rust.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{ParamValues, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::common::collect;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::SessionContext;

use super::cache::{Planned, StatementCache};
use super::statements::sql_with_parameters;
use crate::prepared::Arguments;
use crate::syntax;

/// A statement with parameters, from [`bonsai_prepare`](crate::BonsaiExt::bonsai_prepare). Clones and threads share its plans.
///
/// Each run sees the session's tables, functions and settings as they are then.
///
/// ```
/// use bonsai_datafusion::BonsaiExt;
/// use datafusion::prelude::SessionContext;
/// use datafusion::scalar::ScalarValue;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let ctx = SessionContext::new().with_bonsai()?;
/// ctx.sql("CREATE TABLE t AS SELECT value AS x FROM range(1000)").await?;
/// ctx.bonsai_sql("CREATE INDEX ON t (x)").await?;
/// let near = ctx.bonsai_prepare("SELECT x FROM t WHERE abs(x - $1) < 2")?;
/// for centre in [10_i64, 500, 900] {
///     let batches = near.collect(vec![ScalarValue::from(centre)]).await?;
///     assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 3);
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Prepared {
    sql: Arc<str>,
    cache: Arc<StatementCache>,
}

impl Prepared {
    pub(super) fn new(ctx: &SessionContext, sql: &str) -> Result<Self> {
        syntax::parse(sql, &ctx.state())?;
        Ok(Self { sql: sql.into(), cache: Arc::new(StatementCache::new(ctx.clone())) })
    }

    /// Runs it, and gives all its rows. A list of `parameters` is bound to `$1`, `$2` and so on, and a map to `$name`.
    ///
    /// # Errors
    ///
    /// If the statement cannot be planned or fails, or a placeholder has no value.
    pub async fn collect(&self, parameters: impl Into<ParamValues>) -> Result<Vec<RecordBatch>> {
        collect(self.stream(parameters).await?).await
    }

    /// As [`Prepared::collect`], a batch at a time. Dropping the stream cancels the run.
    ///
    /// # Errors
    ///
    /// As [`Prepared::collect`].
    pub async fn stream(&self, parameters: impl Into<ParamValues>) -> Result<SendableRecordBatchStream> {
        let parameters = parameters.into();
        let Some(mut arguments) = Arguments::of(&parameters) else {
            let frame =
                Box::pin(sql_with_parameters(self.cache.context(), &self.sql, Some(parameters))).await?;
            return Box::pin(frame.execute_stream()).await;
        };
        let planned = match self.cache.bind_again(&self.sql, &mut arguments) {
            Some(bound) => Planned::Bound(bound),
            None => Box::pin(self.cache.sql(&self.sql, Some(arguments))).await?,
        };
        planned.stream().await
    }
}

impl Planned {
    /// Runs it. A small traversal is over before this returns, and has needed no other thread.
    pub async fn stream(self) -> Result<SendableRecordBatchStream> {
        let bound = match self {
            Planned::Frame(frame) => return Box::pin(frame.execute_stream()).await,
            Planned::Bound(bound) => bound,
        };
        match bound.look_up() {
            Some(rows) => {
                Ok(Box::pin(RecordBatchStreamAdapter::new(rows.schema(), futures::stream::iter([Ok(rows)]))))
            }
            None => Box::pin(bound.stream()).await,
        }
    }
}

impl std::fmt::Debug for Prepared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Prepared").field(&self.sql).finish()
    }
}
