//! One query with its tables, and whether Bonsai answers it as stock does.

use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::Volatility;
use tempfile::TempDir;

use super::column::Source;
use super::grammar::Expr;
use super::parquet::Parquet;
use crate::{Cramped, Mode, Outcome, Session, register_product};

/// A join runs once more like this.
const CRAMPED: Cramped = Cramped { bytes: 6000, batch_size: 8 };
const TURNS_TO_CRAMP: usize = 4;

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub source: Source,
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
    /// `None` for a table in memory.
    pub file: Option<Parquet>,
}

/// A session that has a case's tables.
pub struct Opened {
    pub session: Session,
    _files: TempDir,
}

#[derive(Debug, Clone)]
pub struct Case {
    pub settings: Vec<String>,
    pub tables: [Table; 2],
    pub query: Expr,
}

pub enum Verdict {
    Agreed { traversed: bool, pruned: bool, partitioned: bool },
    StockFailed,
    StockUnsure,
    Differed(Difference),
}

pub struct Difference {
    mode: Mode,
    is_cramped: bool,
    stock: String,
    ours: String,
    pub is_error: bool,
}

impl Table {
    fn statements(&self, folder: &str) -> Vec<String> {
        let column = |(index, column): (usize, &Column)| {
            let value = column.source.cast(&format!("column{}", index + 2));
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
        let query = format!(
            "SELECT column1 AS id,\n  {}\nFROM (VALUES\n  {}) WHERE column1 >= 0",
            columns.join(",\n  "),
            rows.join(",\n  ")
        );
        let mut statements = match &self.file {
            Some(file) => file.statements(self.name, &query, folder).to_vec(),
            None => vec![format!("CREATE TABLE {} AS {query}", self.name)],
        };
        statements.extend(self.index.iter().map(|index| format!("CREATE INDEX ON {} {index}", self.name)));
        statements
    }
}

/// DataFusion panics on some values, so each statement gets a task of its own.
pub async fn attempt(session: &Session, sql: &str) -> Result<Outcome> {
    let (session, sql) = (session.clone(), sql.to_owned());
    apart(async move { session.try_run(&sql).await }).await
}

async fn apart(run: impl Future<Output = Result<Outcome>> + Send + 'static) -> Result<Outcome> {
    tokio::spawn(run).await.unwrap_or_else(|panic| Err(DataFusionError::ExecutionJoin(Box::new(panic))))
}

fn sorted_rows(outcome: &Outcome) -> String {
    let mut rows: Vec<String> = outcome.rows().iter().map(|row| format!("({})", row.join(", "))).collect();
    rows.sort_unstable();
    rows.join(" ")
}

impl Case {
    fn setup(&self, folder: &str) -> Vec<String> {
        self.settings
            .iter()
            .cloned()
            .chain(self.tables.iter().flat_map(|table| table.statements(folder)))
            .collect()
    }

    pub fn has_files(&self) -> bool {
        self.tables.iter().any(|table| table.file.is_some())
    }

    pub async fn open(&self) -> Result<Opened> {
        let (session, files) = (Session::default(), TempDir::new()?);
        register_product(&session, "product", Volatility::Immutable, true);
        for statement in self.setup(&files.path().to_string_lossy()) {
            attempt(&session, &statement).await.map_err(|error| error.context(statement))?;
        }
        Ok(Opened { session, _files: files })
    }

    /// `None` if stock fails.
    async fn stock_rows(&self) -> Option<String> {
        let opened = self.open().await.ok()?;
        opened.session.set_mode(Mode::Off);
        attempt(&opened.session, &self.query.to_string()).await.ok().map(|outcome| sorted_rows(&outcome))
    }

    /// `session` holds the tables. Given a `turn`, it runs on one back end, and seldom short of memory.
    pub async fn judge(&self, session: &Session, turn: Option<usize>) -> Verdict {
        let sql = self.query.to_string();
        session.set_mode(Mode::Off);
        let Ok(stock) = attempt(session, &sql).await.map(|outcome| sorted_rows(&outcome)) else {
            return Verdict::StockFailed;
        };
        let (mut traversed, mut pruned, mut partitioned, mut joins) = (true, true, false, false);
        let is_due = |at: usize, among: usize| turn.is_none_or(|turn| turn % among == at);
        let back_ends =
            Mode::BACK_ENDS.into_iter().enumerate().filter(|&(at, _)| is_due(at, Mode::BACK_ENDS.len()));
        let cramped = is_due(0, TURNS_TO_CRAMP).then_some((Mode::Interpreted, true));
        for (mode, is_cramped) in back_ends.map(|(_, mode)| (mode, false)).chain(cramped).collect::<Vec<_>>()
        {
            session.set_mode(mode);
            let outcome = match is_cramped {
                true if !joins => break,
                true => apart(CRAMPED.run(session.clone(), sql.clone())).await,
                false => attempt(session, &sql).await,
            };
            let ours = outcome.as_ref().map_or_else(|error| format!("error: {error}"), sorted_rows);
            match outcome {
                Ok(outcome) if ours == stock && is_cramped => {
                    partitioned = outcome.counter("partitions_joined") > 0
                }
                Ok(outcome) if ours == stock => {
                    joins = outcome.operators().contains(&"BonsaiJoinExec");
                    traversed &= outcome.traversed();
                    pruned &= outcome.counter("nodes_pruned") + outcome.counter("nodes_included") > 0;
                }
                Ok(_)
                    if self.stock_gives_in_memory(&ours).await
                        || self.stock_depends_on_order(&stock).await =>
                {
                    return Verdict::StockUnsure;
                }
                _ => {
                    return Verdict::Differed(Difference {
                        mode,
                        is_cramped,
                        stock,
                        ours,
                        is_error: outcome.is_err(),
                    });
                }
            }
        }
        Verdict::Agreed { traversed, pruned, partitioned }
    }

    /// Stock's own pruning of files loses NaN, and some of Bonsai's plans do without it.
    async fn stock_gives_in_memory(&self, rows: &str) -> bool {
        let mut case = self.clone();
        case.tables.iter_mut().for_each(|table| table.file = None);
        self.has_files() && case.stock_rows().await.is_some_and(|in_memory| in_memory == rows)
    }

    /// Whether stock gives other rows than `usual` when it reads one row at a time, forwards or
    /// backwards. Which NaN a sum of two gives depends on the row's place in its batch, for one.
    async fn stock_depends_on_order(&self, usual: &str) -> bool {
        let mut case = self.clone();
        case.settings.push("SET datafusion.execution.batch_size = 1".to_owned());
        for reversed in [0, 1, 0, 1] {
            case.tables[reversed].rows.reverse();
            if case.stock_rows().await.is_some_and(|rows| rows != usual) {
                return true;
            }
        }
        false
    }

    /// A script for the shell that runs the query with Bonsai off, and then on.
    pub fn script(&self, Difference { mode, is_cramped, stock, ours, .. }: &Difference) -> String {
        let limits = is_cramped.then(|| format!(", {CRAMPED:?}"));
        let runs = [
            "SET bonsai.enabled = false".to_owned(),
            format!("-- Gives {}\n{}", stock.replace('\n', " "), self.query),
            format!(
                "-- {mode:?}{}\nSET bonsai.enabled = true; SET bonsai.force = true; SET bonsai.jit = {}",
                limits.unwrap_or_default(),
                *mode != Mode::Interpreted
            ),
            format!("-- Gives {}\n{}", ours.replace('\n', " "), self.query),
        ];
        self.setup_script() + &runs.map(|statement| statement + ";\n").concat()
    }

    pub fn setup_script(&self) -> String {
        self.setup(".").into_iter().map(|statement| statement + ";\n").collect()
    }
}
