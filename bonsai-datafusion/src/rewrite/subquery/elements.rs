//! A subquery that looks for a value among a list's elements can hold only where the list has it. Saying so gives a join tokens.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DFSchema, JoinType, Result};
use datafusion::functions_nested::array_has::{array_has, array_has_any, array_has_udf};
use datafusion::functions_nested::string::string_to_array_udf;
use datafusion::logical_expr::expr::{Exists, InSubquery, Unnest};
use datafusion::logical_expr::utils::{
    conjunction, merge_schema, split_conjunction, split_conjunction_owned,
};
use datafusion::logical_expr::{ColumnUnnestList, Expr, ExprSchemable, Filter, Join, LogicalPlan};

use super::conditions::conjuncts_of;
use super::expressions::is_fallible;
use super::pairs::{Opened, as_equality};
use crate::rewrite::scope::{as_own, free_columns, holds, is_input_of};
use crate::rewrite::{columns_of, contains, has_node, is_simple};

/// `plan`, with what each such subquery implies beside it.
pub(super) fn with_lists_tested(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !has_node(&plan, |node| matches!(node, LogicalPlan::Unnest(_))) {
        return Ok(plan);
    }
    let narrow = |node: LogicalPlan| {
        let (LogicalPlan::Filter(Filter { predicate, .. })
        | LogicalPlan::Join(Join { filter: Some(predicate), .. })) = &node
        else {
            return Ok(Transformed::no(node));
        };
        let tests = split_conjunction(predicate).into_iter().map(|test| implied_by(test, &node));
        let Some(implied) = conjunction(tests.collect::<Result<Vec<_>>>()?.concat()) else {
            return Ok(Transformed::no(node));
        };
        let predicate = implied.and(predicate.clone());
        Ok(Transformed::yes(match node {
            LogicalPlan::Join(join) => LogicalPlan::Join(Join { filter: Some(predicate), ..join }),
            _ => LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(node.inputs()[0].clone()))?),
        }))
    };
    plan.transform_up_with_subqueries(narrow).data()
}

/// The columns of a plan, and conditions that all its rows meet. An element of a list stands as `Expr::Unnest`.
#[recursive::recursive]
fn outputs_and_conditions(plan: &LogicalPlan) -> Result<(Vec<Expr>, Vec<Expr>)> {
    let own = Opened::new(plan)?;
    let mut conditions = own.conditions;
    let (outputs, mut beneath) = match own.core {
        LogicalPlan::Subquery(lateral) => outputs_and_conditions(&lateral.subquery)?,
        LogicalPlan::Unnest(unnest) if unnest.struct_type_columns.is_empty() => {
            let (mut outputs, conditions) = outputs_and_conditions(&unnest.input)?;
            let [(at, ColumnUnnestList { depth: 1, .. })] = &unnest.list_type_columns[..] else {
                return Ok((columns_of(plan), conditions));
            };
            outputs[*at] = Expr::Unnest(Unnest::new(outputs[*at].clone()));
            (outputs, conditions)
        }
        LogicalPlan::Join(join) if has_independent_sides(join) => {
            conditions.extend(conjuncts_of(join));
            let (left, right) = (outputs_and_conditions(&join.left)?, outputs_and_conditions(&join.right)?);
            ([left.0, right.0].concat(), [left.1, right.1].concat())
        }
        _ => (columns_of(own.core), Vec::new()),
    };
    let core = Opened { core: own.core, outputs, conditions: Vec::new() };
    beneath.extend(core.inline_all(conditions, own.core)?);
    Ok((core.inline_all(own.outputs, own.core)?, beneath))
}

fn has_independent_sides(join: &Join) -> bool {
    join.join_type == JoinType::Inner
        && join.on.is_empty()
        && !free_columns(&join.right).iter().any(|column| holds(join.left.schema(), column))
}

/// Tests of lists that are true wherever `test`, a condition of `node`, is.
fn implied_by(test: &Expr, node: &LogicalPlan) -> Result<Vec<Expr>> {
    let (subquery, sought) = match test {
        Expr::Exists(Exists { subquery, negated: false }) => (subquery, None),
        Expr::InSubquery(InSubquery { expr, subquery, negated: false }) => (subquery, Some(&**expr)),
        _ => return Ok(Vec::new()),
    };
    // What reads the subquery's own tables cannot be said outside it.
    let outside = |expr: Expr| {
        (!expr.any_column_refs() && is_simple(&expr))
            .then(|| as_own(expr, |column| is_input_of(node, column)))
    };
    let (outputs, conditions) = outputs_and_conditions(&subquery.subquery)?;
    let mut tests = conditions
        .into_iter()
        .flat_map(split_conjunction_owned)
        .filter_map(outside)
        .collect::<Result<Vec<_>>>()?;
    if let (Some(sought), [output]) = (sought, &outputs[..]) {
        tests.extend(outside(output.clone()).transpose()?.map(|output| output.eq(sought.clone())));
    }
    let schema = merge_schema(&node.inputs());
    Ok(tests.iter().filter_map(|test| as_test_of_lists(test, &schema)).collect())
}

fn as_test_of_lists(test: &Expr, schema: &DFSchema) -> Option<Expr> {
    let list_of = |element: &Expr| match element {
        Expr::Unnest(list) => Some(Expr::clone(&list.expr)),
        _ => None,
    };
    let (list, other, is_list) = match test {
        Expr::ScalarFunction(call) if call.func == array_has_udf() => {
            (list_of(call.args.get(1)?)?, call.args[0].clone(), true)
        }
        _ => as_equality(test).find_map(|(element, other)| match list_of(other) {
            Some(other) => Some((list_of(element)?, other, true)),
            None => Some((list_of(element)?, other.clone(), false)),
        })?,
    };
    // A hash join serves a constant list better.
    let is_constant = |list: &Expr| !list.any_column_refs() && !list.contains_outer();
    if is_constant(&list) || is_list && is_constant(&other) {
        return None;
    }
    // These will be computed for rows that never reached the subquery.
    let is_unsafe = |part: &Expr| match part {
        Expr::ScalarFunction(call) if call.func == string_to_array_udf() => false,
        _ => is_fallible(part) || matches!(part, Expr::Unnest(_)),
    };
    if [&list, &other].iter().any(|expr| !is_simple(expr) || expr.is_volatile() || contains(expr, is_unsafe))
    {
        return None;
    }
    let element_type = |list: &Expr| match list.get_type(schema).ok()? {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Some(item.data_type().clone())
        }
        _ => None,
    };
    let types =
        [element_type(&list)?, if is_list { element_type(&other)? } else { other.get_type(schema).ok()? }];
    // A list's functions and `=` agree on these, as they may not on floats, or on a number and a string.
    let compare_alike = types.iter().all(DataType::is_signed_integer)
        || types.iter().all(DataType::is_string)
        || types[0] == types[1] && (types[0].is_integer() || types[0] == DataType::Date32);
    let implied = if is_list { array_has_any(list, other) } else { array_has(list, other) };
    (compare_alike && implied.get_type(schema).is_ok()).then_some(implied)
}
