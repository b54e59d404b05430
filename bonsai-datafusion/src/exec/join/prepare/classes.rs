//! Numbers the classes of a side's rows: those that agree on all that the join's groups read of them.

use std::sync::Arc;

use bonsai_index::internal::{Build, Groups};
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use datafusion::physical_expr::utils::collect_columns;

use super::groups::numbered;
use crate::Expr;
use crate::eval::{batch_of, decoded, evaluate, guarded, null_column};
use crate::exec::join::Hand;
use crate::exec::join::plan::JoinPlan;

fn values(parts: &[Expr], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    parts.iter().map(|part| decoded(&evaluate(&guarded(part)?, batch)?)).collect()
}

/// Classes may be finer than groups, since the final aggregate joins them again. `None` if there are no `parts`.
pub(super) fn classes(parts: &[Expr], batch: &RecordBatch, build: &Build) -> Option<Groups> {
    let rows = batch.num_rows();
    // A part may fail only on rows that the join drops. Rows with the same columns still agree on it.
    let by_columns = |_| {
        let columns = parts.iter().flat_map(collect_columns);
        columns.map(|column| decoded(batch.column(column.index()))).collect()
    };
    let found = || values(parts, batch).or_else(by_columns).and_then(|values| numbered(values, build));
    (!parts.is_empty())
        .then(|| found().unwrap_or_else(|_| Groups { of_row: (0..rows as u32).collect(), count: rows }))
}

/// Each outer row's group, if a count of distinct values could be finished for each one from that side's rows alone.
pub(super) fn whole_groups(
    plan: &JoinPlan,
    outer: Hand,
    batch: &RecordBatch,
    build: &Build,
) -> Option<Groups> {
    let (terms, inner) = (plan.terms.as_ref()?, outer.other());
    let mut counted = terms.distinct_terms(inner).filter(|term| terms.may_settle(term)).peekable();
    counted.peek()?;
    // An unmatched inner row has a value, and joins the group of NULLs.
    if !terms.has_plain_groups || !terms.classes[inner].is_empty() || plan.tracks(inner) {
        return None;
    }
    let keys = values(&terms.classes[outer], batch).ok()?;
    (!keys.is_empty() && keys.iter().all(|key| !key.data_type().is_nested())).then_some(())?;
    let groups = numbered(keys.iter().map(normalize_float_zero).collect(), build).ok()?;
    // An unmatched outer row is output apart from the rest of its group.
    let adds_no_value = |value: &Expr| {
        let padded = null_row(&plan.stock.inputs[inner].schema()).and_then(|row| evaluate(value, &row));
        padded.is_ok_and(|padded| padded.logical_null_count() == 1)
    };
    let is_whole = groups.count == batch.num_rows()
        || !plan.tracks(outer)
        || counted.all(|term| term.operands[inner].values.iter().all(adds_no_value));
    is_whole.then_some(groups)
}

fn null_row(schema: &Schema) -> Result<RecordBatch> {
    let fields =
        Vec::from_iter(schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)));
    let nulls = fields.iter().map(|field| null_column(field.data_type(), 1)).collect();
    batch_of(&Arc::new(Schema::new(fields)), nulls, 1)
}

/// Rows that agree on an equality key and a class, for a forest with a tree for each such part.
pub(super) struct Parts {
    pub groups: Groups,
    /// Each part's equality key.
    pub keys: Vec<u32>,
}

impl Parts {
    /// They are in the order of their keys, or else of their classes.
    pub fn new(keys: Option<&Groups>, classes: &Groups, by_key: bool, build: &Build) -> Result<Self> {
        let Some(keys) = keys else {
            return Ok(Self { groups: classes.clone(), keys: vec![0; classes.count] });
        };
        let shifts = if by_key { [32, 0] } else { [0, 32] };
        let code = |(&key, &class): (&u32, &u32)| u64::from(key) << shifts[0] | u64::from(class) << shifts[1];
        let codes = UInt64Array::from_iter_values(keys.of_row.iter().zip(&classes.of_row).map(code));
        let mut groups = numbered(vec![Arc::new(codes.clone())], build)?;
        let mut order = vec![(0, 0); groups.count];
        groups
            .of_row
            .iter()
            .zip(codes.values())
            .for_each(|(&part, &code)| order[part as usize] = (code, part));
        order.sort_unstable();
        let mut places = vec![0; groups.count];
        (0..).zip(&order).for_each(|(place, &(_, part))| places[part as usize] = place);
        groups.of_row.iter_mut().for_each(|part| *part = places[*part as usize]);
        Ok(Self { groups, keys: order.iter().map(|(code, _)| (code >> shifts[0]) as u32).collect() })
    }
}
