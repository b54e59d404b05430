//! Plans ASOF and NEAREST joins, and the rows of an ARRAY subquery.
//!
//! Both joins are a search: for each left row, the first few right rows that meet some conditions, in some order. That is
//! a lateral join with a LIMIT.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{
    Column, DFSchema, DataFusionError, JoinType, Result, internal_err, not_impl_err, plan_err,
};
use datafusion::execution::SessionState;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::array_agg;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprFunctionExt, Limit, LogicalPlan, LogicalPlanBuilder, Operator, SortExpr,
    binary_expr, col,
};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, FunctionArguments, Join, JoinConstraint, JoinOperator, SelectItem,
    SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, VisitorMut,
};

use super::forms::is_best_match;
use super::tokens::NEAREST;
use crate::rewrite::{as_lateral, as_outer, columns_of, filtered, named, projected, shared};

pub(super) const ARRAY_ALIAS: &str = "__bonsai_array";

#[derive(Debug)]
pub(super) struct Relations {
    normalizer: IdentNormalizer,
    /// Each table and column that the statement names together. The column is `None` for `table.*`.
    qualified: HashSet<(String, Option<String>)>,
}

struct Search {
    conditions: Vec<Expr>,
    order: SortExpr,
    count: usize,
}

fn type_and_constraint(operator: &JoinOperator) -> Option<(JoinType, &JoinConstraint)> {
    use JoinOperator::*;
    Some(match operator {
        Join(constraint) | Inner(constraint) => (JoinType::Inner, constraint),
        Left(constraint) | LeftOuter(constraint) | AsOf { constraint, .. } => (JoinType::Left, constraint),
        Right(constraint) | RightOuter(constraint) => (JoinType::Right, constraint),
        FullOuter(constraint) => (JoinType::Full, constraint),
        LeftSemi(constraint) => (JoinType::LeftSemi, constraint),
        LeftAnti(constraint) => (JoinType::LeftAnti, constraint),
        RightSemi(constraint) => (JoinType::RightSemi, constraint),
        RightAnti(constraint) => (JoinType::RightAnti, constraint),
        _ => return None,
    })
}

/// The arguments of a NEAREST join's mark, and what it ranks by.
fn nearest(join: &Join) -> Option<(Vec<String>, &ast::Expr)> {
    let (_, JoinConstraint::On(ast::Expr::BinaryOp { left, op: BinaryOperator::Or, right })) =
        type_and_constraint(&join.join_operator)?
    else {
        return None;
    };
    let ast::Expr::Function(call) = &**left else { return None };
    let FunctionArguments::List(list) = &call.args else { return None };
    (call.name.to_string() == NEAREST)
        .then(|| (list.args.iter().map(ToString::to_string).collect(), &**right))
}

pub(super) fn is_nearest(join: &Join) -> bool {
    nearest(join).is_some()
}

impl Relations {
    pub fn new(statement: &mut Statement, state: &SessionState) -> Result<Self> {
        let normalizer = IdentNormalizer::new(state.config_options().sql_parser.enable_ident_normalization);
        let mut relations = Self { normalizer, qualified: HashSet::new() };
        super::visit(statement, &mut relations).map(|()| relations)
    }

    fn best_match(
        &self,
        mut table: TableWithJoins,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<LogicalPlan> {
        let Some(last) = table.joins.last_mut() else { return internal_err!("there is no join") };
        let cross = JoinOperator::CrossJoin(JoinConstraint::None);
        let written = std::mem::replace(
            last,
            Join { relation: last.relation.clone(), global: false, join_operator: cross },
        );
        let pairs =
            context.plan(TableFactor::NestedJoin { table_with_joins: Box::new(table), alias: None })?;
        let (LogicalPlan::Join(sides), Some((join_type, constraint))) =
            (&pairs, type_and_constraint(&written.join_operator))
        else {
            return not_impl_err!("this kind of join cannot be an ASOF join:{written}");
        };
        let (left, right) = (LogicalPlan::clone(&sides.left), LogicalPlan::clone(&sides.right));
        let mut plan = |expr: &ast::Expr| context.sql_to_expr(expr.clone(), pairs.schema());
        if let Some((arguments, rank)) = nearest(&written) {
            let Some(count @ 1..) = arguments.first().and_then(|count| count.parse().ok()) else {
                return plan_err!("NEAREST takes a whole number of rows from 1, not {}", arguments[0]);
            };
            if !matches!(join_type, JoinType::Inner | JoinType::Left) {
                return plan_err!("a NEAREST join must be an inner or a left join, not a {join_type} join");
            }
            let (rank, is_falling) = (plan(rank)?, arguments.get(1).is_some_and(|flag| flag == "true"));
            let order = rank.clone().sort(!is_falling, false);
            return Search { conditions: vec![rank.is_not_null()], order, count }
                .join(left, right, join_type);
        }
        let mut using = Vec::new();
        let mut conditions = match constraint {
            JoinConstraint::On(condition) => split_conjunction_owned(plan(condition)?),
            JoinConstraint::Using(names) => {
                for name in names {
                    let name =
                        name.0.last().and_then(|part| part.as_ident()).cloned().unwrap_or_else(|| "".into());
                    let name = self.normalizer.normalize(name);
                    let [own, other] = [&left, &right]
                        .map(|side| side.schema().qualified_field_with_unqualified_name(&name));
                    using.push((Column::from(own?), Column::from(other?)));
                }
                using.iter().map(|(own, other)| col(own.clone()).eq(col(other.clone()))).collect()
            }
            JoinConstraint::None => Vec::new(),
            JoinConstraint::Natural => return plan_err!("an ASOF join cannot be NATURAL"),
        };
        let order = match &written.join_operator {
            JoinOperator::AsOf { match_condition, .. } => {
                conditions.push(plan(match_condition)?);
                nearest_first(&conditions[conditions.len() - 1..], right.schema())?
            }
            _ => {
                if let Some(((own, other), last)) = using.last().zip(conditions.last_mut()) {
                    *last = binary_expr(col(own.clone()), Operator::GtEq, col(other.clone()));
                }
                nearest_first(&conditions, right.schema())?
            }
        };
        let joined = Search { conditions, order, count: 1 }.join(left, right, join_type)?;
        self.merged(joined, &using, join_type)
    }

    /// Makes one column of each pair that USING names, unless the statement asks for a side's own value where that
    /// would be lost.
    fn merged(
        &self,
        plan: LogicalPlan,
        using: &[(Column, Column)],
        join_type: JoinType,
    ) -> Result<LogicalPlan> {
        let is_named = |column: &Column| {
            let table = column.relation.as_ref().map_or("", |relation| relation.table());
            [None, Some(column.name.clone())]
                .into_iter()
                .any(|name| self.qualified.contains(&(table.to_owned(), name)))
        };
        let keeps_left = matches!(join_type, JoinType::Inner | JoinType::Left);
        let is_merged = |(own, other): &&(Column, Column)| {
            [own, other].iter().all(|column| plan.schema().has_column(column))
                && !is_named(other)
                && (keeps_left || !is_named(own))
        };
        let merged = Vec::from_iter(using.iter().filter(is_merged));
        if merged.is_empty() {
            return Ok(plan);
        }
        let kept = plan
            .schema()
            .columns()
            .into_iter()
            .filter(|column| merged.iter().all(|(_, other)| other != column));
        let value = |column: Column| match merged.iter().find(|(own, _)| *own == column) {
            Some((_, other)) if join_type == JoinType::Right => named(col(other.clone()), column),
            Some((own, other)) if !keeps_left => {
                named(coalesce(vec![col(own.clone()), col(other.clone())]), column)
            }
            _ => Expr::Column(column),
        };
        let exprs = Vec::from_iter(kept.map(value));
        projected(plan, exprs)
    }
}

/// The order in which the first right row is the nearest to meet the one inequality among `conditions`.
fn nearest_first(conditions: &[Expr], right: &DFSchema) -> Result<SortExpr> {
    let is_right = |expr: &Expr| {
        let sides =
            HashSet::<bool>::from_iter(expr.column_refs().into_iter().map(|column| right.has_column(column)));
        (sides.len() == 1).then(|| sides.contains(&true))
    };
    let order = |condition: &Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
        let (key, op) = match (is_right(left)?, is_right(right)?) {
            (true, false) => (left, *op),
            (false, true) => (right, op.swap()?),
            _ => return None,
        };
        let rises = matches!(op, Operator::Gt | Operator::GtEq);
        (rises || matches!(op, Operator::Lt | Operator::LtEq)).then(|| key.clone().sort(rises, false))
    };
    match &Vec::from_iter(conditions.iter().filter_map(order))[..] {
        [order] => Ok(order.clone()),
        found => plan_err!(
            "an ASOF join needs one comparison of its two sides by <, <=, > or >=, but this has {}",
            found.len()
        ),
    }
}

impl Search {
    fn join(self, left: LogicalPlan, right: LogicalPlan, join_type: JoinType) -> Result<LogicalPlan> {
        match join_type {
            JoinType::Inner | JoinType::Left => self.lateral(left, right, join_type),
            // There is a nearest row just if there is any.
            JoinType::LeftSemi | JoinType::LeftAnti => {
                LogicalPlanBuilder::from(left).join_on(right, join_type, self.conditions)?.build()
            }
            _ => self.keeping_right(left, right, join_type),
        }
    }

    fn lateral(self, left: LogicalPlan, right: LogicalPlan, join_type: JoinType) -> Result<LogicalPlan> {
        let conditions = self.conditions.into_iter().map(|test| as_outer(test, left.schema()));
        let matching = filtered(right, conditions.collect::<Result<Vec<_>>>()?)?;
        let order = self.order.with_expr(as_outer(self.order.expr.clone(), left.schema())?);
        let first = LogicalPlanBuilder::from(matching).sort([order])?.limit(0, Some(self.count))?.build()?;
        as_lateral(left, first, join_type)
    }

    /// Each left row finds the number of its right row, and an ordinary join on that keeps those that none found.
    fn keeping_right(
        self,
        left: LogicalPlan,
        right: LogicalPlan,
        join_type: JoinType,
    ) -> Result<LogicalPlan> {
        let [number, found] = ["__bonsai_number", "__bonsai_found"].map(Column::new_unqualified);
        let is_semi = matches!(join_type, JoinType::RightSemi | JoinType::RightAnti);
        let own = columns_of(&left);
        let columns = own.iter().filter(|_| !is_semi).cloned().chain(columns_of(&right)).collect::<Vec<_>>();
        let numbered =
            shared(LogicalPlanBuilder::from(right).window([named(row_number(), number.clone())])?.build()?);
        let matches = self.lateral(left, numbered.clone(), JoinType::Left)?;
        let matches = projected(matches, own.into_iter().chain([named(col(number.clone()), found.clone())]))?;
        let all =
            LogicalPlanBuilder::from(matches).join_on(numbered, join_type, [col(found).eq(col(number))])?;
        projected(all.build()?, columns)
    }
}

/// One row, with a list of the values of `rows` in their order.
fn as_list(rows: LogicalPlan) -> Result<LogicalPlan> {
    let [value] = &columns_of(&rows)[..] else {
        return plan_err!("the subquery of ARRAY must have one column, not {}", rows.schema().fields().len());
    };
    let (mut rows, mut call) = (rows.clone(), array_agg(value.clone()));
    if let LogicalPlan::Limit(limit) = &rows {
        // A projection here drops the columns that only the sort reads.
        let sorted = match &*limit.input {
            LogicalPlan::Projection(select) if select.expr == [value.clone()] => &select.input,
            _ => &limit.input,
        };
        let is_limited = limit.fetch.is_some()
            || !matches!(limit.get_skip_type()?, datafusion::logical_expr::SkipType::Literal(0));
        let (input, order) = match &**sorted {
            LogicalPlan::Sort(sort) => (if is_limited { sorted } else { &sort.input }, sort.expr.clone()),
            _ => (&limit.input, Vec::new()),
        };
        call = if order.is_empty() { call } else { call.order_by(order).build()? };
        let input = Arc::clone(input);
        rows = if is_limited {
            LogicalPlan::Limit(Limit { input, ..limit.clone() })
        } else {
            Arc::unwrap_or_clone(input)
        };
    }
    let list = LogicalPlanBuilder::from(rows).aggregate(Vec::<Expr>::new(), [call.alias("list")])?;
    list.project([coalesce(vec![col("list"), make_array(Vec::new())]).alias("array")])?.build()
}

impl RelationPlanner for Relations {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (plan, alias) = match relation {
            TableFactor::NestedJoin { table_with_joins, alias }
                if table_with_joins.joins.last().is_some_and(is_best_match) =>
            {
                (self.best_match(*table_with_joins, context)?, alias)
            }
            TableFactor::Derived { lateral, subquery, alias: Some(alias), sample }
                if alias.name.value == ARRAY_ALIAS =>
            {
                (
                    as_list(context.plan(TableFactor::Derived {
                        lateral,
                        subquery,
                        alias: None,
                        sample,
                    })?)?,
                    None,
                )
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

impl VisitorMut for Relations {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<DataFusionError> {
        for item in &select.projection {
            if let SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), _) = item
            {
                let table = table.0.last().and_then(|part| part.as_ident());
                self.qualified.extend(table.map(|table| (self.normalizer.normalize(table.clone()), None)));
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<DataFusionError> {
        if let ast::Expr::CompoundIdentifier(parts) = expr {
            let parts = Vec::from_iter(parts.iter().map(|part| self.normalizer.normalize(part.clone())));
            self.qualified.extend(parts.windows(2).map(|pair| (pair[0].clone(), Some(pair[1].clone()))));
        }
        ControlFlow::Continue(())
    }
}
