//! Runs sqllogictest scripts with Bonsai off, interpreted and compiled.

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, exec_err};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::{Mode, Session};

/// With Bonsai on, every query must run as a traversal, unless `expects_stock` says it must not.
pub async fn run_script(name: &str, script: &str, expects_stock: fn(&str) -> bool) {
    for mode in [Mode::Off, Mode::Interpreted, Mode::Compiled] {
        let connect = || async move {
            let session = Session::default();
            session.set_mode(mode);
            Ok(Engine { session, mode, expects_stock })
        };
        let mut runner = Runner::new(connect);
        if mode != Mode::Off {
            runner.add_label("bonsai");
        }
        if let Err(error) = runner.run_script_with_name_async(script, name).await {
            panic!("{mode:?}: {error}");
        }
    }
}

struct Engine {
    session: Session,
    mode: Mode,
    expects_stock: fn(&str) -> bool,
}

#[async_trait]
impl AsyncDB for Engine {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let outcome = self.session.try_run(sql).await?;
        let columns = outcome.plan.schema().fields().len();
        if columns == 0 {
            return Ok(DBOutput::StatementComplete(0));
        }
        if ["SELECT", "WITH"].iter().any(|keyword| sql.starts_with(keyword)) {
            if outcome.traversed() != (self.mode != Mode::Off && !(self.expects_stock)(sql)) {
                return exec_err!("the query ran on the wrong engine:\n{}", outcome.explain());
            }
            let busy = outcome.counter("nodes_visited") > 0;
            // Kernels that call the host are always interpreted.
            let compiles = self.mode == Mode::Compiled && !sql.contains("-- interpreted");
            if busy && (outcome.counter("kernels_compiled") > 0) != compiles {
                return exec_err!("the query ran on the wrong back end");
            }
        }
        let named = |value: String| if value.is_empty() { "(empty)".to_owned() } else { value };
        let rows = outcome.rows().into_iter().map(|row| row.into_iter().map(named).collect()).collect();
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; columns], rows })
    }

    async fn shutdown(&mut self) {}
}
