//! Gives one type to the decimals that are compared or chosen between, where `round` has left two.
//!
//! Its result's scale depends on the number of places, if that is a literal. DataFusion coerces while a cast hides the literal,
//! and then folds the cast away. The comparison then fails on some batches or on all, and a join's keys never match.
//! Outside a comparison no expression's type is changed, since that would show.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Case, Cast, Expr, ExprSchemable, LogicalPlan, TryCast, cast};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::scope::map_parts;
use super::{has_node, has_part};
use crate::eval::scale_of;
use crate::settings::Settings;

#[derive(Debug)]
pub(crate) struct RoundedDecimals;

impl OptimizerRule for RoundedDecimals {
    fn name(&self) -> &str {
        "bonsai_rounding"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if !Settings::of(&config.options()).enabled || !has_node(&plan, rounds_decimal) {
            return Ok(Transformed::no(plan));
        }
        plan.transform_up_with_subqueries(|mut node| {
            let mut scope = Scope { schema: merge_schema(&node.inputs()), is_changed: false };
            match &mut node {
                LogicalPlan::Join(join) => join.on.iter_mut().for_each(|(a, b)| scope.compare(vec![a, b])),
                LogicalPlan::TableScan(scan) => {
                    scope.schema =
                        DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?;
                }
                _ => {}
            }
            let mended = map_parts(node.clone(), |part| Ok(scope.mended(part)))?;
            Ok(if scope.is_changed { Transformed::yes(mended) } else { Transformed::no(node) })
        })
    }
}

/// A scan's filters read columns that no input has, so a call of unknown type counts too.
fn rounds_decimal(node: &LogicalPlan) -> bool {
    has_part(node, |part| {
        matches!(part, Expr::ScalarFunction(call) if call.name() == "round" && call.args.len() == 2)
            && part.get_type(&merge_schema(&node.inputs())).ok().is_none_or(|own| own.is_decimal())
    })
}

struct Scope {
    schema: DFSchema,
    is_changed: bool,
}

impl Scope {
    fn mended(&mut self, mut expr: Expr) -> Expr {
        match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
                self.compare(vec![left, right]);
            }
            Expr::InList(InList { expr, list, .. }) => {
                self.compare([&mut **expr].into_iter().chain(list).collect())
            }
            Expr::Case(case) => {
                if let Some(operand) = &mut case.expr {
                    let whens = case.when_then_expr.iter_mut().map(|(when, _)| when);
                    self.compare([operand].into_iter().chain(whens).map(|value| &mut **value).collect());
                }
                self.follow_first(branches(case));
            }
            _ => {}
        }
        expr
    }

    fn compare(&mut self, mut operands: Vec<&mut Expr>) {
        operands.iter_mut().for_each(|operand| self.mend_choices(operand));
        self.unify(operands);
    }

    /// Of a value that is one of several.
    #[recursive::recursive]
    fn mend_choices(&mut self, value: &mut Expr) {
        match value {
            Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })
                if field.data_type().is_numeric() =>
            {
                self.mend_choices(expr);
            }
            Expr::Case(case) => self.compare(branches(case)),
            Expr::ScalarFunction(call) if matches!(call.name(), "greatest" | "least" | "nullif") => {
                self.compare(call.args.iter_mut().collect());
            }
            _ => {}
        }
    }

    /// Casts each branch to the type of the first, which is that of their `CASE`, if it loses no digit.
    fn follow_first(&mut self, branches: Vec<&mut Expr>) {
        let Some(types) = self.decimal_types(&branches) else { return };
        for (branch, own) in branches.into_iter().zip(&types) {
            if *own != types[0] && (is_null(branch) || scale_of(own) < scale_of(&types[0])) {
                (*branch, self.is_changed) = (cast(std::mem::take(branch), types[0].clone()), true);
            }
        }
    }

    fn decimal_types(&self, values: &[&mut Expr]) -> Option<Vec<DataType>> {
        values.iter().map(|value| value.get_type(&self.schema).ok().filter(DataType::is_decimal)).collect()
    }

    /// Casts `values` to one type, if they are decimals of several. A constant NULL has no say in which.
    fn unify(&mut self, values: Vec<&mut Expr>) {
        let Some(types) = self.decimal_types(&values) else { return };
        let voters = values.iter().zip(&types).filter(|(value, _)| !is_null(value));
        let wider = |a: Option<DataType>, b: Option<DataType>| comparison_coercion(&a?, &b?);
        let Some(common) = voters.map(|(_, own)| Some(own.clone())).reduce(wider).flatten() else { return };
        for (value, _) in values.into_iter().zip(types).filter(|(_, own)| *own != common) {
            (*value, self.is_changed) = (cast(std::mem::take(value), common.clone()), true);
        }
    }
}

fn branches(case: &mut Case) -> Vec<&mut Expr> {
    let thens = case.when_then_expr.iter_mut().map(|(_, then)| then);
    thens.chain(&mut case.else_expr).map(|branch| &mut **branch).collect()
}

fn is_null(value: &Expr) -> bool {
    value.as_literal().is_some_and(|literal| literal.is_null())
}
