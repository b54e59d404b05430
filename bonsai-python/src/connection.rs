//! A session: its tables, and its statements.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use bonsai_datafusion::BonsaiExt;
use bonsai_datafusion::internal::{Planned, StatementCache, index_unasked, parse_size};
use bonsai_files::internal::{excerpt, missing};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{DataFusionError, Result, TableReference};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::common::collect;
use datafusion::prelude::{SessionConfig, SessionContext};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::Error;
use crate::categories::{InOrderOfCategories, marked};
use crate::import::{Stream, stream_of};
use crate::parameters::arguments;
use crate::query::Query;
use crate::tables::{Replaceable, replace};
use crate::variables::{unknown_tables, with_variables};
use crate::waiting::{Notes, wait};

#[pyclass(frozen)]
pub struct Session {
    statements: Arc<StatementCache>,
    tables: Arc<Replaceable>,
    notes: Notes,
}

impl Session {
    fn table_of(
        &self,
        py: Python<'_>,
        name: &str,
        data: &Bound<'_, PyAny>,
    ) -> PyResult<Arc<dyn TableProvider>> {
        let unreadable = |error: DataFusionError| {
            Error::new_err(format!("reading the data of '{name}': {}", error.message()))
        };
        let mut stream = Stream::open(stream_of(data)?).map_err(|error| unreadable(error.into()))?;
        let (size, mut whole) = (self.statements.context().copied_config().batch_size(), Vec::new());
        // Some producers work only on the thread that made them.
        while let Some(batch) = py.detach(|| stream.next_batch()).map_err(|error| unreadable(error.into()))? {
            py.check_signals()?;
            whole.push(batch);
        }
        let (schema, mut batches) = (marked(&stream.schema(), &whole), Vec::new());
        for batch in whole {
            let (rows, columns) = (batch.num_rows(), batch.columns().to_vec());
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            let batch = RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)
                .map_err(|error| unreadable(error.into()))?;
            batches.extend((0..rows).step_by(size).map(|start| batch.slice(start, size.min(rows - start))));
        }
        Ok(Arc::new(MemTable::try_new(schema, vec![batches]).map_err(unreadable)?))
    }

    fn replace(
        &self,
        py: Python<'_>,
        name: String,
        table: impl Future<Output = Result<Arc<dyn TableProvider>>> + Send + 'static,
    ) -> PyResult<()> {
        let (statements, tables) = (Arc::clone(&self.statements), Arc::clone(&self.tables));
        wait(py, &self.notes, async move {
            replace(&statements, &name, table.await?).await.map(|()| tables.note_spelling(&name))
        })
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>, memory_limit: Option<&str>) -> PyResult<Self> {
        let invalid = |cause| PyValueError::new_err(format!("memory_limit: {cause}"));
        let (limit, notes) = (memory_limit.map(parse_size).transpose().map_err(invalid)?, Notes::default());
        let noted = notes.clone();
        let (ctx, tables) = wait(py, &notes, async move {
            let resources =
                limit.into_iter().fold(bonsai_files::internal::resources(), |resources, bytes| {
                    resources.with_memory_limit(bytes, 1.0)
                });
            let mut builder = SessionStateBuilder::new_with_default_features()
                .with_config(SessionConfig::from_env()?.with_information_schema(true))
                .with_runtime_env(resources.build_arc()?);
            // Bonsai's rewrites must see the ranks.
            builder.analyzer().get_or_insert_default().rules.insert(0, Arc::new(InOrderOfCategories));
            let ctx = SessionContext::new_with_state(builder.build()).with_bonsai()?;
            index_unasked(ctx.state_ref().write().config_mut().options_mut());
            let tables = Replaceable::install(&ctx)?;
            bonsai_files::internal::install(&ctx, move |note| noted.add(note))?;
            Ok((ctx, tables))
        })?;
        Ok(Self { statements: Arc::new(StatementCache::new(ctx)), tables, notes })
    }

    fn register_stream(&self, py: Python<'_>, name: String, data: &Bound<'_, PyAny>) -> PyResult<()> {
        let table = self.table_of(py, &name, data)?;
        self.replace(py, name, std::future::ready(Ok(table)))
    }

    fn register_path(&self, py: Python<'_>, name: String, path: String) -> PyResult<()> {
        let state = self.statements.context().state();
        self.replace(py, name, async move {
            let table = state.schema_for_ref(TableReference::bare(path.as_str()))?.table(&path).await?;
            table.ok_or_else(|| missing(&path))
        })
    }

    /// Each as it is written, and as SQL folds it. A statement that does not parse has none.
    fn unknown_tables(&self, py: Python<'_>, sql: String) -> PyResult<Vec<(String, String)>> {
        let ctx = self.statements.context().clone();
        wait(py, &self.notes, async move { Ok(unknown_tables(&ctx, &sql).unwrap_or_default()) })
    }

    /// `as_row` makes a batch of one row of any `parameters` that are not plain values. The `variables` are tables for this statement alone.
    #[pyo3(signature = (sql, parameters, as_row, variables = None))]
    fn sql(
        &self,
        py: Python<'_>,
        sql: &str,
        parameters: &Bound<'_, PyAny>,
        as_row: &Bound<'_, PyAny>,
        variables: Option<HashMap<String, Bound<'_, PyAny>>>,
    ) -> PyResult<Query> {
        let mut arguments = arguments(parameters, as_row)?;
        if let Some(bound) =
            arguments.as_mut().and_then(|arguments| self.statements.bind_again(sql, arguments))
        {
            return Ok(Query::new(Planned::Bound(bound), self.notes.clone()));
        }
        let (mut statements, sql) = (Arc::clone(&self.statements), sql.to_owned());
        if let Some(variables) = variables {
            let tables =
                variables.iter().map(|(name, data)| Ok((name.clone(), self.table_of(py, name, data)?)));
            statements = Arc::new(StatementCache::new(with_variables(
                statements.context(),
                tables.collect::<PyResult<_>>()?,
            )));
        }
        let planned = wait(py, &self.notes, async move {
            use LogicalPlan::{Analyze, Copy, DescribeTable, Dml, Explain};
            let is_eager = |plan: &LogicalPlan| {
                matches!(plan, Analyze(_) | Copy(_) | DescribeTable(_) | Dml(_) | Explain(_))
            };
            let stream = match statements.sql(&sql, arguments).await {
                Ok(Planned::Frame(frame)) if is_eager(frame.logical_plan()) => frame.execute_stream().await?,
                Ok(lazy) => return Ok(Ok(lazy)),
                Err(error) => {
                    return Ok(Err([error.strip_backtrace()]
                        .into_iter()
                        .chain(excerpt(&error, &sql))
                        .collect::<Vec<_>>()
                        .join("\n")));
                }
            };
            let rows = MemTable::try_new(stream.schema(), vec![collect(stream).await?])?;
            Ok(Ok(Planned::Frame(Box::new(statements.context().read_table(Arc::new(rows))?))))
        })?;
        Ok(Query::new(planned.map_err(Error::new_err)?, self.notes.clone()))
    }
}
