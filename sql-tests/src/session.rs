//! A context with Bonsai, and what its queries did.

use std::sync::Arc;

use bonsai_datafusion::BonsaiExt;
use bonsai_datafusion::internal::prefer_cranelift;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::MemTable;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Off,
    /// Forced, so that small tables use trees.
    Interpreted,
    /// Forced, and by the processor's best generator.
    Compiled,
    /// Forced, and by Cranelift on any processor.
    Cranelift,
    /// The default settings.
    Auto,
}

impl Mode {
    pub const BACK_ENDS: [Mode; 3] = [Mode::Interpreted, Mode::Compiled, Mode::Cranelift];
}

#[derive(Clone)]
pub struct Session {
    pub ctx: SessionContext,
}

pub struct Outcome {
    pub batches: Vec<RecordBatch>,
    pub plan: Arc<dyn ExecutionPlan>,
}

impl Default for Session {
    fn default() -> Self {
        Self::new(SessionContext::new_with_config(Self::config()))
    }
}

impl Session {
    /// The same plans on any machine.
    pub fn config() -> SessionConfig {
        SessionConfig::new().with_target_partitions(3).with_information_schema(true)
    }

    pub fn new(ctx: SessionContext) -> Self {
        Self { ctx: ctx.with_bonsai().expect("Bonsai installs") }
    }

    /// Registers `batch` as a table of two partitions and several batches.
    pub fn register(&self, name: &str, batch: &RecordBatch) {
        let size = batch.num_rows().div_ceil(5).clamp(1, 8192);
        let mut partitions = vec![Vec::new(); 2];
        for (index, start) in (0..batch.num_rows()).step_by(size).enumerate() {
            partitions[index % 2].push(batch.slice(start, size.min(batch.num_rows() - start)));
        }
        self.ctx.deregister_table(name).expect("the schema exists");
        let table = MemTable::try_new(batch.schema(), partitions).expect("the batches share a schema");
        self.ctx.register_table(name, Arc::new(table)).expect("the name is free");
    }

    pub fn set_mode(&self, mode: Mode) {
        let state = self.ctx.state_ref();
        for (name, value) in [
            ("enabled", mode != Mode::Off),
            ("force", mode != Mode::Auto),
            ("jit", mode != Mode::Interpreted),
        ] {
            let set =
                state.write().config_mut().options_mut().set(&format!("bonsai.{name}"), &value.to_string());
            set.expect("the setting exists");
        }
        prefer_cranelift(state.write().config_mut().options_mut(), mode == Mode::Cranelift);
    }

    pub async fn try_run(&self, sql: &str) -> Result<Outcome> {
        let plan = self.ctx.bonsai_sql(sql).await?.create_physical_plan().await?;
        Ok(Outcome { batches: collect(Arc::clone(&plan), self.ctx.task_ctx()).await?, plan })
    }

    pub async fn run(&self, sql: &str) -> Outcome {
        self.try_run(sql).await.unwrap_or_else(|error| panic!("{sql}\n{error}"))
    }

    /// Asserts that `sql` gives stock's rows in `mode`. If that is a back end, the others must give them too.
    pub async fn agree(&self, mode: Mode, sql: &str) -> Outcome {
        self.set_mode(Mode::Off);
        let stock = self.run(sql).await;
        assert!(stock.operators().is_empty());
        let run = async |mode| {
            self.set_mode(mode);
            let ours = self.run(sql).await;
            ours.assert_rows(&stock, &format!("{mode:?}: {sql}"));
            ours
        };
        // It goes first, in case the query is the one that brings an index up to date.
        let ours = run(mode).await;
        for other in
            Mode::BACK_ENDS.into_iter().filter(|&other| other != mode && Mode::BACK_ENDS.contains(&mode))
        {
            run(other).await;
        }
        self.set_mode(mode);
        ours
    }

    /// As [`Session::agree`], and asserts that a traversal gave the rows.
    pub async fn check(&self, mode: Mode, sql: &str) -> Outcome {
        let ours = self.agree(mode, sql).await;
        assert!(ours.traversed(), "{sql}\n{}", ours.explain());
        ours
    }
}

fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options).expect("printable"))
            .collect();
        rows.extend(
            (0..batch.num_rows())
                .map(|row| columns.iter().map(|column| column.value(row).to_string()).collect()),
        );
    }
    rows
}

/// Each row as a line of text, in order of those.
pub fn sorted_lines(batches: &[RecordBatch]) -> Vec<String> {
    let mut lines = Vec::from_iter(cells(batches).iter().map(|row| row.join(" ")));
    lines.sort_unstable();
    lines
}

impl Outcome {
    pub fn rows(&self) -> Vec<Vec<String>> {
        cells(&self.batches)
    }

    /// Each row on a line, with spaces between its values.
    pub fn text(&self) -> String {
        self.rows().iter().map(|row| row.join(" ")).collect::<Vec<_>>().join("\n")
    }

    /// Asserts that the rows are those of `expected`, in any order.
    pub fn assert_rows(&self, expected: &Outcome, sql: &str) {
        let [ours, theirs] = [self, expected].map(|outcome| {
            let mut rows = outcome.rows();
            rows.sort_unstable();
            rows
        });
        if let Some(at) = (0..ours.len().max(theirs.len())).find(|&at| ours.get(at) != theirs.get(at)) {
            let (counts, rows) = ((ours.len(), theirs.len()), (ours.get(at), theirs.get(at)));
            panic!(
                "{sql}\nBonsai and stock have {counts:?} rows, and first differ in {rows:?}\n{}",
                self.explain()
            );
        }
    }

    pub fn explain(&self) -> String {
        displayable(self.plan.as_ref()).indent(false).to_string()
    }

    /// The names of the Bonsai operators in the plan, from the top.
    pub fn operators(&self) -> Vec<&str> {
        self.bonsai_nodes().into_iter().map(ExecutionPlan::name).collect()
    }

    /// Whether any operator has this name, whatever EXPLAIN shows for it.
    pub fn has_operator(&self, name: &str) -> bool {
        matches!(self.plan.exists(|plan| Ok(plan.name() == name)), Ok(true))
    }

    /// Whether a Bonsai operator ran, and did not hand its work back to stock.
    pub fn traversed(&self) -> bool {
        !self.operators().is_empty() && self.counter("fell_back") == 0
    }

    /// A metric, summed over the Bonsai operators.
    pub fn counter(&self, name: &str) -> usize {
        let sets = self.bonsai_nodes().into_iter().filter_map(ExecutionPlan::metrics);
        sets.filter_map(|set| set.sum(|metric| metric.value().name() == name))
            .map(|value| value.as_usize())
            .sum()
    }

    fn bonsai_nodes(&self) -> Vec<&dyn ExecutionPlan> {
        let (mut pending, mut found) = (vec![&self.plan], Vec::new());
        while let Some(plan) = pending.pop() {
            found.extend(plan.name().starts_with("Bonsai").then_some(plan.as_ref()));
            pending.extend(plan.children());
        }
        found
    }
}
