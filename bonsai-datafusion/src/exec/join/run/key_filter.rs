//! Tells a scan of files on the right which equality keys the left has, as a hash join does, so
//! that it can skip row groups.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{JoinType, Result};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::conjunction;
use datafusion::physical_expr::expressions::{BinaryExpr, DynamicFilterPhysicalExpr, lit};

use crate::eval::evaluate;
use crate::exec::join::Hand;
use crate::exec::join::plan::StockJoin;
use crate::exec::stock::reads_files;
use crate::{Expr, Plan};

#[derive(Debug, Clone)]
pub(crate) struct KeyFilter(Arc<DynamicFilterPhysicalExpr>);

impl KeyFilter {
    /// `None` if it would be wrong, or of no use. A right row outside the range of the left's keys matches nothing,
    /// so it may be skipped just where the join drops such rows.
    pub fn new(join: &StockJoin, right: &Plan) -> Option<Self> {
        use JoinType::*;
        let drops_unmatched =
            matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
                && !join.nulls_are_equal;
        let keys = join.equality_keys[Hand::Right].clone();
        let is_useful = drops_unmatched && !keys.is_empty() && reads_files(right);
        is_useful.then(|| Self(Arc::new(DynamicFilterPhysicalExpr::new(keys, lit(true)))))
    }

    pub fn from_expr(expr: &Expr) -> Option<Self> {
        (Arc::clone(expr) as Arc<dyn std::any::Any + Send + Sync>).downcast().ok().map(Self)
    }

    pub fn expr(&self) -> Expr {
        Arc::clone(&self.0) as Expr
    }

    /// `left` holds all of that side's rows, or is `None` if they are not known.
    pub fn publish(&self, join: &StockJoin, left: Option<Vec<RecordBatch>>) -> Result<()> {
        let Some(batches) = left else { return self.0.update(lit(true)) };
        let mut bounds: Vec<Expr> = Vec::new();
        for (key, other) in join.equality_keys[Hand::Left].iter().zip(&join.equality_keys[Hand::Right]) {
            let ty = key.data_type(&join.inputs[Hand::Left].schema())?;
            // Parquet's statistics leave out NaN.
            if !(ty.is_integer() || ty.is_string() || ty.is_temporal() || ty.is_decimal()) {
                continue;
            }
            let (mut least, mut greatest) = (MinAccumulator::try_new(&ty)?, MaxAccumulator::try_new(&ty)?);
            for batch in &batches {
                let values = [evaluate(key, batch)?];
                least.update_batch(&values)?;
                greatest.update_batch(&values)?;
            }
            for (op, end) in [(Operator::GtEq, least.evaluate()?), (Operator::LtEq, greatest.evaluate()?)] {
                bounds.push(Arc::new(BinaryExpr::new(Arc::clone(other), op, lit(end))));
            }
        }
        self.0.update(conjunction(bounds))
    }
}
