//! A session: its tables, and its statements.

use std::sync::Arc;

use bonsai_datafusion::BonsaiExt;
use bonsai_datafusion::internal::{Planned, StatementCache, index_unasked};
use datafusion::catalog::MemTable;
use datafusion::common::{TableReference, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::common::collect;
use datafusion::prelude::{SessionConfig, SessionContext};
use pyo3::prelude::*;

use crate::Error;
use crate::import::{Stream, stream_of};
use crate::parameters::arguments;
use crate::query::Query;
use crate::tables::{make_replaceable, replace};
use crate::waiting::{Notes, wait};

#[pyclass(frozen)]
pub struct Session {
    statements: Arc<StatementCache>,
    notes: Notes,
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>) -> PyResult<Self> {
        let notes = Notes::default();
        let noted = notes.clone();
        let ctx = wait(py, &notes, async {
            let config = SessionConfig::from_env()?.with_information_schema(true);
            let resources = bonsai_files::internal::resources().build_arc()?;
            let ctx = SessionContext::new_with_config_rt(config, resources).with_bonsai()?;
            index_unasked(ctx.state_ref().write().config_mut().options_mut());
            make_replaceable(&ctx)?;
            bonsai_files::internal::install(&ctx, move |note| noted.add(note))?;
            Ok(ctx)
        })?;
        Ok(Self { statements: Arc::new(StatementCache::new(ctx)), notes })
    }

    fn register_stream(&self, py: Python<'_>, name: String, data: &Bound<'_, PyAny>) -> PyResult<()> {
        let unreadable = |error| Error::new_err(format!("reading the data of '{name}': {error}"));
        let mut stream = Stream::open(stream_of(data)?).map_err(unreadable)?;
        let (size, mut batches) = (self.statements.context().copied_config().batch_size(), Vec::new());
        // Some producers work only on the thread that made them.
        while let Some(batch) = py.detach(|| stream.next_batch()).map_err(unreadable)? {
            py.check_signals()?;
            let rows = batch.num_rows();
            batches.extend((0..rows).step_by(size).map(|start| batch.slice(start, size.min(rows - start))));
        }
        let (statements, schema) = (Arc::clone(&self.statements), stream.schema());
        wait(py, &self.notes, async move {
            replace(&statements, &name, Arc::new(MemTable::try_new(schema, vec![batches])?)).await
        })
    }

    fn register_path(&self, py: Python<'_>, name: String, path: String) -> PyResult<()> {
        let statements = Arc::clone(&self.statements);
        wait(py, &self.notes, async move {
            let reference = TableReference::bare(path.as_str());
            match statements.context().state().schema_for_ref(reference)?.table(&path).await? {
                Some(table) => replace(&statements, &name, table).await,
                None => plan_err!("cannot read '{path}' as Parquet, Arrow, CSV or JSON"),
            }
        })
    }

    /// `as_row` makes a batch of one row of any `parameters` that are not plain values.
    fn sql(
        &self,
        py: Python<'_>,
        sql: &str,
        parameters: &Bound<'_, PyAny>,
        as_row: &Bound<'_, PyAny>,
    ) -> PyResult<Query> {
        let mut arguments = arguments(parameters, as_row)?;
        if let Some(bound) =
            arguments.as_mut().and_then(|arguments| self.statements.bind_again(sql, arguments))
        {
            return Ok(Query::new(Planned::Bound(bound), self.notes.clone()));
        }
        let (statements, sql) = (Arc::clone(&self.statements), sql.to_owned());
        let planned = wait(py, &self.notes, async move {
            use LogicalPlan::{Analyze, Copy, DescribeTable, Dml, Explain};
            let is_eager = |plan: &LogicalPlan| {
                matches!(plan, Analyze(_) | Copy(_) | DescribeTable(_) | Dml(_) | Explain(_))
            };
            let stream = match statements.sql(&sql, arguments).await? {
                Planned::Frame(frame) if is_eager(frame.logical_plan()) => frame.execute_stream().await?,
                lazy => return Ok(lazy),
            };
            let rows = MemTable::try_new(stream.schema(), vec![collect(stream).await?])?;
            Ok(Planned::Frame(Box::new(statements.context().read_table(Arc::new(rows))?)))
        })?;
        Ok(Query::new(planned, self.notes.clone()))
    }
}
