//! The interactive prompt.

use std::io;

use datafusion::common::{DataFusionError, Result};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Config, Editor, Helper};
use tokio::runtime::Runtime;
use tokio::signal::ctrl_c;

use crate::output::{note, report};
use crate::shell::Shell;
use crate::statements::split;

const HISTORY_FILE: &str = ".bonsai_history";
const HISTORY_ENTRIES: usize = 1000;

const HELP: &str = r"A statement ends with a semicolon, and may take several lines.

\d          list the tables and their indexes
\d NAME     describe a table
\?          show this help
\q          quit, as Ctrl-D does
Ctrl-C      cancel the statement that is running or being typed";

const LIST_TABLES: &str = r#"
    SELECT table_schema AS "schema", table_name AS "name", table_type AS "type",
        string_agg(i.name || ' (' || i.keys || ')', ', ' ORDER BY i.name) AS "indexes"
    FROM information_schema.tables
    LEFT JOIN bonsai_indexes() i ON i."table" = CASE WHEN table_catalog = 'datafusion' AND table_schema = 'public'
        THEN table_name ELSE table_catalog || '.' || table_schema || '.' || table_name END
    WHERE table_schema <> 'information_schema' GROUP BY 1, 2, 3 ORDER BY 1, 2"#;

pub fn run(shell: &Shell, runtime: &Runtime) -> Result<()> {
    let config = Config::builder().max_history_size(HISTORY_ENTRIES).map_err(io::Error::other)?.build();
    let mut editor: Editor<Statements, FileHistory> =
        Editor::with_config(config).map_err(io::Error::other)?;
    editor.set_helper(Some(Statements));
    let mut history = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
    if let Some(Err(error)) =
        history.as_ref().filter(|path| path.exists()).map(|path| editor.load_history(path))
    {
        note(format_args!("History is off, since ~/{HISTORY_FILE} cannot be read: {error}"));
        history = None;
    }
    // Signals have a runtime of their own, which a busy query cannot hold up.
    let signals = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let execute = |sql: &str| signals.block_on(execute_or_cancel(shell, runtime, sql));
    if !shell.quiet {
        note(concat!("Bonsai ", env!("CARGO_PKG_VERSION"), r". Type \? for help."));
    }
    loop {
        let entry = match editor.readline("bonsai> ") {
            Ok(entry) => entry,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(io::Error::other(error).into()),
        };
        let entry = entry.trim();
        editor.add_history_entry(entry).map_err(io::Error::other)?;
        if let Some(Err(error)) = history.as_ref().map(|path| editor.append_history(path)) {
            note(format_args!("History is off, since ~/{HISTORY_FILE} cannot be written: {error}"));
            history = None;
        }
        let command = entry.trim_end_matches(';').trim_end();
        let outcome = match command.split_once(char::is_whitespace).unwrap_or((command, "")) {
            (r"\q", _) => return Ok(()),
            (r"\?", _) => {
                note(HELP);
                Ok(())
            }
            (r"\d", "") => execute(LIST_TABLES),
            (r"\d", table) => execute(&format!("DESCRIBE {table}")),
            (other, _) if other.starts_with('\\') => {
                note(format_args!(r"Unknown command {other}. Type \? for help."));
                Ok(())
            }
            _ => split(entry).statements.into_iter().try_for_each(execute),
        };
        outcome.unwrap_or_else(|error| report(&error));
    }
}

async fn execute_or_cancel(shell: &Shell, runtime: &Runtime, sql: &str) -> Result<()> {
    let (shell, sql) = (shell.clone(), sql.to_owned());
    let mut task = runtime.spawn(async move { shell.execute(&sql).await });
    let finished = tokio::select! {
        finished = &mut task => finished,
        _ = ctrl_c() => {
            task.abort();
            // A second Ctrl-C stops waiting for work that does not yield.
            tokio::select! {
                finished = &mut task => finished,
                _ = ctrl_c() => return Err(cancelled()),
            }
        }
    };
    finished.map_err(|error| {
        if error.is_cancelled() { cancelled() } else { DataFusionError::ExecutionJoin(Box::new(error)) }
    })?
}

fn cancelled() -> DataFusionError {
    DataFusionError::Execution("the statement was cancelled".to_owned())
}

/// Keeps the editor open until a statement ends.
struct Statements;

impl Validator for Statements {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let is_whole =
            context.input().trim_start().starts_with('\\') || split(context.input()).unfinished.is_none();
        Ok(if is_whole { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl Completer for Statements {
    type Candidate = String;
}

impl Hinter for Statements {
    type Hint = String;
}

impl Highlighter for Statements {}

impl Helper for Statements {}
