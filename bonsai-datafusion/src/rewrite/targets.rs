//! Gives rows the columns of what they go into, with Bonsai on or off.
//!
//! DataFusion casts what a statement writes before it binds the parameters. Their own types would then enter the table,
//! and break every later query. And it refuses a recursive query whose two terms differ only in a front end's marks.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::{
    Cast, ColumnarValue, Expr, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility, WriteOp,
};

use super::{columns_of, has_node, named, projected};

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !has_node(&plan, |node| matches!(node, LogicalPlan::Dml(_) | LogicalPlan::RecursiveQuery(_))) {
        return Ok(plan);
    }
    let rewrite = |mut node: LogicalPlan| {
        match &mut node {
            LogicalPlan::Dml(change) if matches!(change.op, WriteOp::Insert(_) | WriteOp::Update) => {
                conform(&mut change.input, change.target.schema().fields(), cast)?;
            }
            LogicalPlan::RecursiveQuery(query) => {
                conform(&mut query.recursive_term, query.static_term.schema().fields(), mark)?
            }
            _ => return Ok(Transformed::no(node)),
        }
        Ok(Transformed::yes(node))
    };
    plan.transform_up_with_subqueries(rewrite).data()
}

/// `change` is given an expression, its field and the one that is wanted. It gives `None` if they agree.
fn conform(
    rows: &mut Arc<LogicalPlan>,
    wanted: &[FieldRef],
    change: fn(&Expr, &Field, &Field) -> Option<Expr>,
) -> Result<()> {
    // An UPDATE's assignments are read from its topmost projection.
    let (mut exprs, input) = match &**rows {
        LogicalPlan::Projection(projection) => (projection.expr.clone(), &*projection.input),
        other => (columns_of(other), other),
    };
    let mut is_changed = false;
    for ((expr, own), (column, wanted)) in
        exprs.iter_mut().zip(rows.schema().fields()).zip(rows.schema().columns().into_iter().zip(wanted))
    {
        if let Some(changed) = change(&expr.clone().unalias(), own, wanted) {
            (*expr, is_changed) = (named(changed, column), true);
        }
    }
    if is_changed {
        *rows = Arc::new(projected(input.clone(), exprs)?);
    }
    Ok(())
}

fn cast(expr: &Expr, own: &Field, wanted: &Field) -> Option<Expr> {
    let differs = !own.data_type().equals_datatype(wanted.data_type());
    differs.then(|| Expr::Cast(Cast::new(Box::new(expr.clone()), wanted.data_type().clone())))
}

/// Other metadata, such as a geometry's, says what the values mean, and must agree.
fn mark(expr: &Expr, own: &Field, wanted: &Field) -> Option<Expr> {
    let keys = || own.metadata().keys().chain(wanted.metadata().keys());
    (keys().next().is_some() && keys().all(|key| key.starts_with("bonsai."))).then(|| {
        let marked = Marked {
            field: own.clone().with_metadata(wanted.metadata().clone()),
            signature: Signature::any(1, Volatility::Immutable),
        };
        ScalarUDF::new_from_impl(marked).call(vec![expr.clone()])
    })
}

/// Gives its operand as it is, with the metadata of a `field`.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Marked {
    field: Field,
    signature: Signature,
}

impl ScalarUDFImpl for Marked {
    fn name(&self) -> &str {
        "marked"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::clone(&args.arg_fields[0]).with_metadata(self.field.metadata().clone())))
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.swap_remove(0))
    }
}
