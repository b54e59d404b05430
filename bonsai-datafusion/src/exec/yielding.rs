//! The top of a plan whose pool has a limit. Beneath it, memory that is held unasked gives way to the query's.

use std::fmt;
use std::sync::{Arc, Weak};

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use super::{check_children, with_pool};
use crate::catalog::pool_view::Granting;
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
        let pool = Yielding(Weak::clone(&self.spare)).view_of(context.memory_pool());
        self.input.execute(partition, with_pool(&context, pool, context.session_config().clone()))
    }
}
