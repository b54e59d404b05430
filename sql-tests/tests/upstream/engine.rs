//! Runs one file, and records what each of its statements did.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bonsai_sql_tests::{Mode, Outcome, Session};
use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{DataFusionError, TableReference};
use datafusion::physical_plan::collect;
use datafusion_sqllogictest::{
    DFColumnType, DFOutput, DFSqlLogicTestError, TestContext, convert_batches, convert_schema_to_types,
    df_value_validator, is_spark_path, setup_scratch_dir, value_normalizer,
};
use sqllogictest::{AsyncDB, DBOutput, Record, Runner, parse_file};

use crate::files::FOLDER;

pub struct Ran {
    pub place: String,
    pub sql: String,
    /// The rows, or the error.
    pub result: Result<Vec<Vec<String>>, String>,
    /// Whether the file lists rows for it, and these are they.
    pub gave_listed_rows: bool,
    pub used_bonsai: bool,
}

pub async fn run_file(path: &Path, with_bonsai: bool) -> Vec<Ran> {
    let Some(context) = TestContext::try_new_for_test_file(path).await else { return Vec::new() };
    setup_scratch_dir(path).expect("the scratch folder can be made");
    let session = Session::new(context.session_ctx().clone());
    session.set_mode(if with_bonsai { Mode::Compiled } else { Mode::Off });
    let engine = Engine {
        session,
        is_spark: is_spark_path(path),
        indexed: with_bonsai.then(Arc::default),
        last: Arc::default(),
    };
    let mut runner = Runner::new(|| std::future::ready(Ok(engine.clone())));
    runner.with_normalizer(value_normalizer);
    runner.with_validator(df_value_validator);

    let mut all = Vec::new();
    for record in parse_file::<DFColumnType>(Path::new(FOLDER).join(path)).expect("the file parses") {
        let (place, lists_rows) = match &record {
            Record::Halt { .. } => break,
            Record::System { .. } => continue,
            Record::Statement { loc, .. } => (format!("{}:{}", loc.file(), loc.line()), false),
            Record::Query { loc, .. } => (format!("{}:{}", loc.file(), loc.line()), true),
            _ => Default::default(),
        };
        let passed = runner.run_async(record).await.is_ok();
        all.extend(engine.last.lock().unwrap().take().map(|ran| Ran {
            place,
            gave_listed_rows: lists_rows && passed,
            ..ran
        }));
    }
    all
}

/// The rows that each table had when it was indexed.
type Indexed = tokio::sync::Mutex<HashMap<TableReference, Vec<RecordBatch>>>;

#[derive(Clone)]
struct Engine {
    session: Session,
    is_spark: bool,
    indexed: Option<Arc<Indexed>>,
    last: Arc<Mutex<Option<Ran>>>,
}

impl Engine {
    async fn execute(self, sql: String) -> Result<(DFOutput, bool), DFSqlLogicTestError> {
        self.index_new_tables().await?;
        let frame = self.session.ctx.sql(&sql).await?;
        let (task, plan) = (Arc::new(frame.task_ctx()), frame.create_physical_plan().await?);
        let (schema, outcome) =
            (plan.schema(), Outcome { batches: collect(Arc::clone(&plan), task).await?, plan });
        let used_bonsai = outcome.traversed();
        let (types, rows) = (
            convert_schema_to_types(schema.fields()),
            convert_batches(&schema, outcome.batches, self.is_spark)?,
        );
        Ok((
            if types.is_empty() && rows.is_empty() {
                DBOutput::StatementComplete(0)
            } else {
                DBOutput::Rows { types, rows }
            },
            used_bonsai,
        ))
    }

    async fn index_new_tables(&self) -> Result<(), DataFusionError> {
        let (Some(indexed), ctx) = (&self.indexed, &self.session.ctx) else { return Ok(()) };
        let mut indexed = indexed.lock().await;
        for (catalog_name, catalog) in
            ctx.catalog_names().into_iter().filter_map(|name| Some((name.clone(), ctx.catalog(&name)?)))
        {
            for (schema_name, schema) in catalog
                .schema_names()
                .into_iter()
                .filter_map(|name| Some((name.clone(), catalog.schema(&name)?)))
            {
                for name in schema.table_names() {
                    let provider = schema.table(&name).await?;
                    let Some(table) = provider.as_ref().and_then(|table| table.downcast_ref::<MemTable>())
                    else {
                        continue;
                    };
                    let mut batches = Vec::new();
                    for partition in &table.batches {
                        batches.extend_from_slice(&partition.read().await);
                    }
                    let name = TableReference::full(catalog_name.as_str(), schema_name.as_str(), name);
                    if !indexed.get(&name).is_some_and(|held| are_the_same(held, &batches)) {
                        self.index(&name, table).await;
                        indexed.insert(name, batches);
                    }
                }
            }
        }
        Ok(())
    }

    /// On every column that an index can take.
    async fn index(&self, name: &TableReference, table: &MemTable) {
        let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
        let (index, table_name) = (
            quoted(&name.to_string()),
            name.to_vec().iter().map(|part| quoted(part)).collect::<Vec<_>>().join("."),
        );
        let mut columns: Vec<String> = Vec::new();
        let create = async |columns: &[String]| {
            let _ = self.session.try_run(&format!("DROP INDEX IF EXISTS {index}")).await;
            self.session
                .try_run(&format!(
                    "CREATE INDEX {index} ON {table_name} ({}) WITH (leaf_size = 2)",
                    columns.join(", ")
                ))
                .await
                .is_ok()
        };
        let all: Vec<String> = table.schema().fields().iter().map(|field| quoted(field.name())).collect();
        if !create(&all).await {
            for column in all {
                if create(std::slice::from_ref(&column)).await {
                    columns.push(column);
                }
            }
            create(&columns).await;
        }
    }
}

fn are_the_same(held: &[RecordBatch], now: &[RecordBatch]) -> bool {
    let columns = |batches: &[RecordBatch]| {
        batches
            .iter()
            .flat_map(RecordBatch::columns)
            .map(|column| Arc::as_ptr(column).cast::<()>())
            .collect::<Vec<_>>()
    };
    columns(held) == columns(now)
}

#[async_trait]
impl AsyncDB for Engine {
    type Error = DFSqlLogicTestError;
    type ColumnType = DFColumnType;

    async fn run(&mut self, sql: &str) -> Result<DFOutput, DFSqlLogicTestError> {
        let task = tokio::spawn(self.clone().execute(sql.to_owned()));
        let outcome = task.await.unwrap_or_else(|panic| Err(DFSqlLogicTestError::Other(panic.to_string())));
        let result = match &outcome {
            Ok((DBOutput::Rows { rows, .. }, _)) => Ok(rows.clone()),
            Ok(_) => Ok(Vec::new()),
            Err(error) => Err(error.to_string()),
        };
        let used_bonsai = matches!(outcome, Ok((_, true)));
        *self.last.lock().unwrap() = Some(Ran {
            place: String::new(),
            sql: sql.to_owned(),
            result,
            gave_listed_rows: false,
            used_bonsai,
        });
        outcome.map(|(output, _)| output)
    }

    fn engine_name(&self) -> &str {
        "DataFusion"
    }

    async fn shutdown(&mut self) {}
}
