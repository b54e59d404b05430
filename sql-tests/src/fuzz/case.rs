//! One query with its tables, and whether Bonsai answers it as stock does.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result};

use super::column::from_text;
use super::grammar::Expr;
use crate::{Mode, Outcome, Session};

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub data_type: DataType,
    /// Whether it is the one field of a struct.
    pub is_field: bool,
}

#[derive(Debug, Clone)]
pub struct Table {
    pub name: &'static str,
    pub columns: Vec<Column>,
    /// Each with its id.
    pub rows: Vec<(usize, Vec<String>)>,
    /// What follows `CREATE INDEX ON name`.
    pub index: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Case {
    pub settings: Vec<String>,
    pub tables: [Table; 2],
    pub query: Expr,
}

pub enum Verdict {
    Agreed { traversed: bool, pruned: bool },
    StockFailed,
    StockUnsure,
    Differed(Difference),
}

pub struct Difference {
    mode: Mode,
    stock: String,
    ours: String,
    pub is_error: bool,
}

impl Table {
    fn statements(&self) -> impl Iterator<Item = String> {
        let column = |(index, column): (usize, &Column)| {
            let value = from_text(&format!("CAST(column{} AS VARCHAR)", index + 2), &column.data_type);
            format!(
                "{} AS {}",
                if column.is_field { format!("named_struct('f', {value})") } else { value },
                column.name
            )
        };
        let columns: Vec<String> = self.columns.iter().enumerate().map(column).collect();
        // VALUES cannot be empty, so it has a row that the filter drops.
        let spare = format!("(-1{})", ", NULL".repeat(columns.len()));
        let rows: Vec<String> = self
            .rows
            .iter()
            .map(|(id, values)| format!("({id}, {})", values.join(", ")))
            .chain([spare])
            .collect();
        let create = format!(
            "CREATE TABLE {} AS SELECT column1 AS id,\n  {}\nFROM (VALUES\n  {}) WHERE column1 >= 0",
            self.name,
            columns.join(",\n  "),
            rows.join(",\n  ")
        );
        [create]
            .into_iter()
            .chain(self.index.iter().map(|index| format!("CREATE INDEX ON {} {index}", self.name)))
    }
}

/// DataFusion panics on some values, so each statement gets a task of its own.
pub async fn attempt(session: &Session, sql: &str) -> Result<Outcome> {
    let (session, sql) = (session.clone(), sql.to_owned());
    let task = tokio::spawn(async move { session.try_run(&sql).await });
    task.await.unwrap_or_else(|panic| Err(DataFusionError::ExecutionJoin(Box::new(panic))))
}

fn sorted_rows(outcome: &Outcome) -> String {
    let mut rows: Vec<String> = outcome.rows().iter().map(|row| format!("({})", row.join(", "))).collect();
    rows.sort_unstable();
    rows.join(" ")
}

impl Case {
    fn setup(&self) -> impl Iterator<Item = String> {
        self.settings.iter().cloned().chain(self.tables.iter().flat_map(Table::statements))
    }

    pub async fn open(&self) -> Result<Session> {
        let session = Session::default();
        for statement in self.setup() {
            attempt(&session, &statement).await.map_err(|error| error.context(statement))?;
        }
        Ok(session)
    }

    /// `session` holds the tables.
    pub async fn judge(&self, session: &Session) -> Verdict {
        let sql = self.query.to_string();
        session.set_mode(Mode::Off);
        let Ok(stock) = attempt(session, &sql).await.map(|outcome| sorted_rows(&outcome)) else {
            return Verdict::StockFailed;
        };
        let (mut traversed, mut pruned) = (true, true);
        for mode in [Mode::Interpreted, Mode::Compiled] {
            session.set_mode(mode);
            let outcome = attempt(session, &sql).await;
            let ours = outcome.as_ref().map_or_else(|error| format!("error: {error}"), sorted_rows);
            match outcome {
                Ok(outcome) if ours == stock => {
                    traversed &= outcome.traversed();
                    pruned &= outcome.counter("nodes_pruned") + outcome.counter("nodes_included") > 0;
                }
                Ok(_) if self.stock_depends_on_order(&stock).await => {
                    return Verdict::StockUnsure;
                }
                _ => return Verdict::Differed(Difference { mode, stock, ours, is_error: outcome.is_err() }),
            }
        }
        Verdict::Agreed { traversed, pruned }
    }

    /// Whether stock gives other rows than `usual` when it reads one row at a time, forwards or
    /// backwards. Which NaN a sum of two gives depends on the row's place in its batch, for one.
    async fn stock_depends_on_order(&self, usual: &str) -> bool {
        let mut case = self.clone();
        case.settings.push("SET datafusion.execution.batch_size = 1".to_owned());
        for reversed in [0, 1, 0, 1] {
            case.tables[reversed].rows.reverse();
            let Ok(session) = case.open().await else { continue };
            session.set_mode(Mode::Off);
            if attempt(&session, &self.query.to_string())
                .await
                .is_ok_and(|outcome| sorted_rows(&outcome) != usual)
            {
                return true;
            }
        }
        false
    }

    /// A script for the shell that runs the query with Bonsai off, and then on.
    pub fn script(&self, Difference { mode, stock, ours, .. }: &Difference) -> String {
        let runs = [
            "SET bonsai.enabled = false".to_owned(),
            format!("-- Gives {}\n{}", stock.replace('\n', " "), self.query),
            format!(
                "SET bonsai.enabled = true; SET bonsai.force = true; SET bonsai.jit = {}",
                *mode == Mode::Compiled
            ),
            format!("-- Gives {}\n{}", ours.replace('\n', " "), self.query),
        ];
        self.setup().chain(runs).map(|statement| statement + ";\n").collect()
    }
}
