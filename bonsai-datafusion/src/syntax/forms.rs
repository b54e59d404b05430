//! Rewrites other engines' joins and subqueries in the syntax tree, from the inside out.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Join, JoinConstraint,
    JoinOperator, LimitClause, ObjectName, Offset, OffsetRows, OrderBy, OrderByKind, Query, Select,
    SelectItem, SetExpr, TableAlias, TableFactor, TableWithJoins, Value, VisitorMut, visit_expressions,
};

use super::relations::{ARRAY_ALIAS, is_nearest};
use super::walk::visit_part;
use super::{flow, formula, places, rows, select_from};

pub(super) struct Forms<'a> {
    state: &'a SessionState,
    has_marks: bool,
    /// Whether it has left something for `relations`.
    pub needs_relations: bool,
    /// How many queries lie around the place that it visits.
    depth: usize,
}

impl<'a> Forms<'a> {
    pub fn new(state: &'a SessionState, has_marks: bool) -> Self {
        Self { state, has_marks, needs_relations: false, depth: 0 }
    }

    fn joins(&mut self, table: &mut TableWithJoins) -> Result<()> {
        for mut join in std::mem::take(&mut table.joins) {
            join.global &= self.has_marks;
            join.join_operator = match join.join_operator {
                JoinOperator::Semi(constraint) => JoinOperator::LeftSemi(constraint),
                JoinOperator::Anti(constraint) => JoinOperator::LeftAnti(constraint),
                apply @ (JoinOperator::CrossApply | JoinOperator::OuterApply) => {
                    if let TableFactor::Derived { lateral, .. } = &mut join.relation {
                        *lateral = true;
                    }
                    let always = JoinConstraint::On(Expr::value(Value::Boolean(true)));
                    if apply == JoinOperator::CrossApply {
                        JoinOperator::Inner(always)
                    } else {
                        JoinOperator::Left(always)
                    }
                }
                other => other,
            };
            let is_ours = is_best_match(&join);
            table.joins.push(join);
            // A relation planner sees only a table's factors, so the joins up to here become one.
            if is_ours {
                self.needs_relations = true;
                let table_with_joins = Box::new(table.clone());
                *table = TableWithJoins {
                    relation: TableFactor::NestedJoin { table_with_joins, alias: None },
                    joins: Vec::new(),
                };
            }
        }
        Ok(())
    }

    /// An aggregate in a subquery's WHERE can only be of an outer query. As a subquery of its own, it can be planned.
    fn lift_aggregates(&self, condition: &mut Expr) -> Result<()> {
        struct Lifter<'a>(&'a SessionState, usize);

        impl VisitorMut for Lifter<'_> {
            type Break = DataFusionError;

            fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
                self.1 += 1;
                ControlFlow::Continue(())
            }

            fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
                self.1 -= 1;
                ControlFlow::Continue(())
            }

            fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
                let Expr::Function(call) = &*expr else { return ControlFlow::Continue(()) };
                if self.1 > 0 || call.over.is_some() || !is_aggregate(call, self.0) || !reads_rows(expr) {
                    return ControlFlow::Continue(());
                }
                flow(formula("(SELECT _0)", &[expr]).map(|lifted| *expr = lifted))
            }
        }

        visit_part(condition, &mut Lifter(self.state, 0))
    }

    /// Makes `x IN UNNEST(list)` a subquery of the list's elements.
    fn in_unnest(&self, expr: &mut Expr) -> Result<()> {
        let Expr::InUnnest { expr: value, array_expr: list, negated } = &*expr else { return Ok(()) };
        // These would be computed over the subquery's one row.
        let find_call = |part: &Expr| match part {
            Expr::Function(call)
                if call.over.is_some() || is_aggregate(call, self.state) && !reads_rows(part) =>
            {
                ControlFlow::Break(call.name.clone())
            }
            _ => ControlFlow::Continue(()),
        };
        if let ControlFlow::Break(name) = visit_expressions(list, find_call) {
            return not_impl_err!(
                "IN UNNEST cannot compute {name} in its list; make the list a column of a subquery"
            );
        }
        let form = if *negated { "_0 NOT IN (SELECT unnest(_1))" } else { "_0 IN (SELECT unnest(_1))" };
        *expr = formula(form, &[value, list])?;
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        if let Expr::Function(call) = expr
            && let FunctionArguments::Subquery(rows) = &mut call.args
            && call.name.to_string().eq_ignore_ascii_case("array")
        {
            // DataFusion drops the order of a subquery that has no limit.
            let offset = Some(Offset {
                value: Expr::value(Value::Number("0".to_owned(), false)),
                rows: OffsetRows::None,
            });
            rows.limit_clause.get_or_insert(LimitClause::LimitOffset {
                limit: None,
                offset,
                limit_by: Vec::new(),
            });
            self.needs_relations = true;
            *expr = select_from("*", rows, ARRAY_ALIAS)?;
        } else if let Expr::Array(list) = &*expr
            && self.depth > 1
            && reads_rows(expr)
        {
            // DataFusion looks for no outer column between brackets.
            *expr =
                formula(&format!("make_array({})", places(list.elem.len())), &Vec::from_iter(&list.elem))?;
        } else if let Some(rewritten) = rows::rewritten(expr)? {
            *expr = rewritten;
        }
        Ok(())
    }
}

pub(super) fn is_best_match(join: &Join) -> bool {
    join.global || matches!(join.join_operator, JoinOperator::AsOf { .. }) || is_nearest(join)
}

fn is_aggregate(call: &Function, state: &SessionState) -> bool {
    let name = call.name.to_string().to_lowercase();
    state.aggregate_functions().contains_key(&name) && !state.scalar_functions().contains_key(&name)
}

pub(super) fn reads_rows(expr: &Expr) -> bool {
    let visit = |part: &Expr| match part {
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Subquery(_) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(expr, visit).is_break()
}

/// A bare name in ORDER BY is the select list's. If two of the tables have it, DataFusion looks in the outer query instead.
fn qualify_order(query: &mut Query) {
    let (SetExpr::Select(select), Some(OrderBy { kind: OrderByKind::Expressions(keys), .. })) =
        (&*query.body, &mut query.order_by)
    else {
        return;
    };
    for key in keys {
        let Expr::Identifier(name) = &key.expr else { continue };
        let is_same = |other: &Ident| other.value == name.value && other.quote_style == name.quote_style;
        let mut named = select.projection.iter().filter_map(|item| match item {
            SelectItem::UnnamedExpr(expr @ Expr::CompoundIdentifier(parts)) => {
                parts.last().is_some_and(is_same).then_some(expr)
            }
            SelectItem::ExprWithAlias { expr, alias } => is_same(alias).then_some(expr),
            _ => None,
        });
        if let (Some(column @ Expr::CompoundIdentifier(parts)), None) = (named.next(), named.next())
            && parts.len() == 2
            && is_same(&parts[1])
            && select.from.iter().map(|table| 1 + table.joins.len()).sum::<usize>() > 1
        {
            key.expr = column.clone();
        }
    }
}

/// A table function takes only constants. A series of other rows' values is the list that the scalar function makes.
fn series(
    name: &ObjectName,
    arguments: &[FunctionArg],
    alias: &Option<TableAlias>,
) -> Result<Option<TableFactor>> {
    let name = name.to_string().to_lowercase();
    let arguments = arguments.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    let arguments = arguments.collect::<Option<Vec<_>>>().filter(|all| all.iter().copied().any(reads_rows));
    let Some(arguments) = arguments.filter(|_| name == "generate_series" || name == "range") else {
        return Ok(None);
    };
    let places = places(arguments.len());
    let Expr::Subquery(subquery) =
        formula(&format!("(SELECT unnest({name}({places})) AS value)"), &arguments)?
    else {
        return not_impl_err!("{name} cannot read columns here");
    };
    let own = || TableAlias { explicit: true, name: Ident::new(&name), columns: Vec::new(), at: None };
    Ok(Some(TableFactor::Derived {
        lateral: true,
        subquery,
        alias: Some(alias.clone().unwrap_or_else(own)),
        sample: None,
    }))
}

impl VisitorMut for Forms<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        self.depth += 1;
        if self.depth > 1 {
            qualify_order(query);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<DataFusionError> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        // Otherwise such a column would be named after its rewrite.
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && (matches!(expr, Expr::InUnnest { .. }) || matches!(rows::rewritten(expr), Ok(Some(_))))
            {
                *item = SelectItem::ExprWithAlias {
                    alias: Ident::with_quote('"', expr.to_string()),
                    expr: expr.clone(),
                };
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        if let Some(condition) = select.selection.as_mut().filter(|_| self.depth > 1) {
            flow(self.lift_aggregates(condition))?;
        }
        flow(select.from.iter_mut().try_for_each(|table| self.joins(table)))
    }

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        let series = match factor {
            TableFactor::NestedJoin { table_with_joins, .. } => return flow(self.joins(table_with_joins)),
            TableFactor::Table { name, args: Some(call), alias, with_ordinality: false, .. } => {
                series(name, &call.args, alias)
            }
            TableFactor::Function { name, args, alias, with_ordinality: false, .. } => {
                series(name, args, alias)
            }
            _ => Ok(None),
        };
        flow(series.map(|series| series.into_iter().for_each(|series| *factor = series)))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        flow(self.in_unnest(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        flow(self.expr(expr))
    }
}
