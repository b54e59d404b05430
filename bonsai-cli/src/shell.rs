//! The session that statements run in.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::time::Instant;

use bonsai_datafusion::BonsaiExt;
use bonsai_datafusion::internal::{Planned, Progress, StatementCache, index_unasked, progress_of};
use bonsai_files::internal::excerpt;
use datafusion::common::{DataFusionError, Diagnostic, Result};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::TryStreamExt;

use crate::arguments::{Arguments, MemoryLimit};
use crate::cluster::{Roster, coordinator};
use crate::output::{Format, HELPED, Printer, is_closed_pipe, note};
use crate::progress::StatusLine;

#[derive(Clone)]
pub struct Shell {
    statements: Arc<StatementCache>,
    progress: Arc<Progress>,
    roster: Option<Roster>,
    format: Format,
    maxrows: usize,
    memory_limit: Option<MemoryLimit>,
    pub quiet: bool,
}

impl Shell {
    pub fn new(arguments: &Arguments, resources: Arc<RuntimeEnv>) -> Result<Self> {
        let notify = |surprise: String| note(format_args!("Note: {surprise}"));
        let config = SessionConfig::from_env()?.with_information_schema(true);
        let workers = (&arguments.workers[..], arguments.tls_ca.as_deref());
        let (ctx, roster) = match arguments.workers.is_empty() {
            true => (SessionContext::new_with_config_rt(config, resources), None),
            false => {
                coordinator(config, resources, workers, notify).map(|(ctx, roster)| (ctx, Some(roster)))?
            }
        };
        let ctx = ctx.with_bonsai()?;
        index_unasked(ctx.state_ref().write().config_mut().options_mut());
        let progress = progress_of(&ctx).unwrap_or_default();
        bonsai_files::internal::install(&ctx, notify)?;
        Ok(Self {
            statements: Arc::new(StatementCache::new(ctx)),
            progress,
            roster,
            format: arguments.format,
            maxrows: arguments.maxrows,
            memory_limit: arguments.memory_limit,
            quiet: arguments.quiet,
        })
    }

    /// Runs one statement and prints its result.
    pub async fn execute(&self, sql: &str) -> Result<()> {
        let (start, mut has_printed, mut retries) = (Instant::now(), false, 0);
        loop {
            match (self.attempt(sql, start, &mut has_printed).await, &self.roster) {
                (Err(error), Some(_)) if has_printed && !is_closed_pipe(&error) => {
                    return Err(error.context("The rows that were printed are not the whole result"));
                }
                (Err(_), Some(roster)) if !has_printed && roster.should_retry(retries).await => retries += 1,
                (outcome, _) => return outcome.map_err(|error| self.with_help(error, sql)),
            }
        }
    }

    fn with_help(&self, error: DataFusionError, sql: &str) -> DataFusionError {
        // Some operators keep only the text of the pool's error.
        let help = match self.memory_limit.filter(|_| error.to_string().contains("Resources exhausted")) {
            Some(MemoryLimit { bytes, has_unit: false }) => Some(format!(
                "The memory limit has no unit, and so is {bytes} bytes. Add one, as in -m 512m or -m 2g."
            )),
            _ => excerpt(&error, sql),
        };
        let Some(help) = help else { return error };
        error.with_diagnostic(Diagnostic::new_error(HELPED, None).with_help(help, None))
    }

    async fn attempt(&self, sql: &str, start: Instant, has_printed: &mut bool) -> Result<()> {
        let mut status = (!self.quiet).then(|| StatusLine::start(&self.progress)).flatten();
        let planned = self.statements.sql(sql, None).await?;
        // Bonsai's own row comes last.
        let is_plan = matches!(&planned, Planned::Frame(frame) if matches!(frame.logical_plan(), LogicalPlan::Explain(_)));
        let is_change =
            matches!(&planned, Planned::Frame(frame) if matches!(frame.logical_plan(), LogicalPlan::Dml(_)));
        let maxrows = if is_plan { usize::MAX } else { self.maxrows };
        let mut batches = planned.stream().await?;
        let mut printer = Printer::new(self.format, maxrows, batches.schema());
        while let Some(batch) = batches.try_next().await? {
            // Only a table waits for its last row.
            status.take_if(|_| self.format != Format::Table && io::stdout().is_terminal());
            // A change has been made once its count comes.
            *has_printed |= (is_change || self.format != Format::Table) && batch.num_rows() > 0;
            printer.print(&batch)?;
        }
        let elapsed = start.elapsed();
        drop(status);
        printer.finish()?;
        if !self.quiet {
            note(format_args!("Elapsed {:.6} seconds.", elapsed.as_secs_f64()));
        }
        Ok(())
    }
}
