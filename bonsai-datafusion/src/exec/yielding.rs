//! The top of a plan whose pool has a limit. Beneath it, memory that is held unasked gives way to the query's.

use std::fmt;
use std::sync::{Arc, Weak};

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use super::check_children;
use crate::catalog::spare::{Spare, Yielding};
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) struct YieldingExec {
    pub input: Plan,
    pub spare: Weak<dyn Spare>,
}

impl DisplayAs for YieldingExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for YieldingExec {
    fn name(&self) -> &str {
        "YieldingExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        check_children(&*self, &children)?;
        Ok(Arc::new(Self { input: children.remove(0), spare: Weak::clone(&self.spare) }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut runtime = RuntimeEnv::clone(&context.runtime_env());
        runtime.memory_pool = Yielding::view(&runtime.memory_pool, &self.spare);
        let context = TaskContext::new(
            context.task_id(),
            context.session_id(),
            context.session_config().clone(),
            context.scalar_functions().clone(),
            context.higher_order_functions().clone(),
            context.aggregate_functions().clone(),
            context.window_functions().clone(),
            Arc::new(runtime),
        );
        self.input.execute(partition, Arc::new(context))
    }
}
