//! DataFusion's joins that Bonsai replaces, seen as one.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinType, NullEquality};
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::joins::utils::{JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};

use super::Wiring;
use crate::join::Both;
use crate::{Expr, Plan};

#[derive(Debug, Clone)]
pub(crate) struct StockJoin {
    pub inputs: Both<Plan>,
    pub join_type: JoinType,
    pub equality_keys: Both<Vec<Expr>>,
    pub nulls_are_equal: bool,
    /// Whether it is the join for NOT IN, where a NULL key affects other rows.
    pub null_aware: bool,
    pub filter: Expr,
    pub filter_columns: Wiring,
    pub output: Wiring,
}

impl StockJoin {
    /// `None` unless `plan` is a nested-loop or hash join with a filter.
    pub fn of(plan: &Plan) -> Option<Self> {
        Self::of_any(plan).filter(Self::has_filter)
    }

    /// A cross join too, and those with no filter.
    pub fn of_any(plan: &Plan) -> Option<Self> {
        if plan.is::<CrossJoinExec>() {
            return Some(Self::new(plan, JoinType::Inner, None, None));
        }
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            return Some(Self::new(plan, *join.join_type(), join.filter(), join.projection().as_deref()));
        }
        let join = plan.downcast_ref::<HashJoinExec>().filter(|_| plan.fetch().is_none())?;
        let may_be_null = |(left, right): &(Expr, Expr)| {
            left.nullable(&join.left().schema()).unwrap_or(true)
                || right.nullable(&join.right().schema()).unwrap_or(true)
        };
        let (left, right) = join.on().iter().cloned().unzip();
        Some(Self {
            equality_keys: Both([left, right]),
            nulls_are_equal: join.null_equality() == NullEquality::NullEqualsNull,
            null_aware: join.null_aware && join.on().iter().any(may_be_null),
            ..Self::new(plan, *join.join_type(), join.filter(), join.projection.as_deref())
        })
    }

    fn new(
        plan: &Plan,
        join_type: JoinType,
        filter: Option<&JoinFilter>,
        projection: Option<&[usize]>,
    ) -> Self {
        let filter = filter
            .cloned()
            .unwrap_or_else(|| JoinFilter::new(lit(true), Vec::new(), Arc::new(Schema::empty())));
        let inputs = Both::new(|hand| Arc::clone(plan.children()[hand as usize]));
        let (_, columns) = build_join_schema(&inputs.0[0].schema(), &inputs.0[1].schema(), &join_type);
        let output = match projection {
            Some(indexes) => Wiring::new(plan.schema(), indexes.iter().map(|&index| &columns[index])),
            None => Wiring::new(plan.schema(), &columns),
        };
        Self {
            inputs,
            join_type,
            equality_keys: Both::default(),
            nulls_are_equal: false,
            null_aware: false,
            filter: Arc::clone(filter.expression()),
            filter_columns: Wiring::new(Arc::clone(filter.schema()), filter.column_indices()),
            output,
        }
    }

    pub fn has_filter(&self) -> bool {
        *self.filter != *lit(true)
    }

    pub fn is_keyed(&self) -> bool {
        !self.equality_keys.0[0].is_empty()
    }
}
