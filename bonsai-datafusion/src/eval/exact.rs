//! Exact evaluation, by DataFusion, of the rows that kernels leave undecided.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{and_kleene, or_kleene};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{ColumnarValue, Operator};
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use datafusion::physical_expr::{PhysicalExpr, conjunction, split_conjunction};

use super::evaluate;
use super::lists::keeping_null_lists;
use super::regexes::keeping_regexes;
use crate::Expr;

/// The indexes of the rows for which `predicate` is true.
pub(crate) fn passing(predicate: &Expr, batch: &RecordBatch) -> Result<Vec<u32>> {
    let truths = evaluate(predicate, batch)?;
    Ok(rows_that_are(as_boolean_array(&truths)?, true).set_indices_u32().collect())
}

fn rows_that_are(truths: &BooleanArray, truth: bool) -> BooleanBuffer {
    let values = if truth { truths.values().clone() } else { !truths.values() };
    truths.nulls().map_or(values.clone(), |nulls| &values & nulls.inner())
}

/// Makes every AND and OR short-circuit for each row.
///
/// Stock does so only for batches where few rows pass. Pruning changes what is in a batch, so
/// without this, a guard that protects stock could fail to protect Bonsai. For the same reason,
/// tests of lists are made to ignore the rest of their batch.
pub(crate) fn guarded(expr: &Expr) -> Result<Expr> {
    let guard = |expr: Expr| {
        Ok(match expr.downcast_ref::<BinaryExpr>() {
            Some(binary) if matches!(binary.op(), Operator::And | Operator::Or) => {
                Transformed::yes(Arc::new(ShortCircuit(binary.clone())) as Expr)
            }
            _ => keeping_null_lists(&expr)?
                .or_else(|| keeping_regexes(&expr))
                .map_or(Transformed::no(expr), Transformed::yes),
        })
    };
    Arc::clone(expr).transform_up(guard).data()
}

/// As [`guarded`], for a filter. NULL rejects a row as false does, so it too guards what follows.
pub(crate) fn guarded_filter(predicate: &Expr) -> Result<Expr> {
    let is_true = |part: &Expr| {
        Ok(Arc::new(BinaryExpr::new(Arc::clone(part), Operator::IsNotDistinctFrom, lit(true))) as Expr)
    };
    let mut parts = split_conjunction(predicate);
    let last = parts.pop().cloned().map(Ok);
    guarded(&conjunction(parts.into_iter().map(is_true).chain(last).collect::<Result<Vec<_>>>()?))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ShortCircuit(BinaryExpr);

impl fmt::Display for ShortCircuit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({})", self.0)
    }
}

impl PhysicalExpr for ShortCircuit {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.0.nullable(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let is_or = *self.0.op() == Operator::Or;
        let left = evaluate(self.0.left(), batch)?;
        let left = as_boolean_array(&left)?;
        let open = BooleanArray::new(!&rows_that_are(left, is_or), None);
        // The right side is NULL where it was skipped, and the left side decides there.
        let right = self.0.right().evaluate_selection(batch, &open)?.into_array(batch.num_rows())?;
        let right = as_boolean_array(&right)?;
        let combine = if is_or { or_kleene } else { and_kleene };
        Ok(ColumnarValue::Array(Arc::new(combine(left, right)?)))
    }

    fn children(&self) -> Vec<&Expr> {
        self.0.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Expr>) -> Result<Expr> {
        Ok(Arc::new(Self(BinaryExpr::new(Arc::clone(&children[0]), *self.0.op(), Arc::clone(&children[1])))))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt_sql(f)
    }
}
