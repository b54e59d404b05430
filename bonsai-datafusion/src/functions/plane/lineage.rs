//! Follows a value back to the columns that it may come from. DataFusion drops a column's mark in `CASE`, `coalesce`,
//! casts, lists, its own aggregates and scalar subqueries.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Cast, Distinct, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, TryCast};

use super::catalogue::Action;
use super::column::is_geometry;
use super::function::PlaneFunction;
use super::georeference::Georeference;

/// The built-in functions that give one of their arguments, or put it in a list or a struct or take it from one. So do those
/// whose names start with `array_`.
const CARRIERS: [&str; 11] = [
    "arrow_cast",
    "coalesce",
    "flatten",
    "greatest",
    "ifnull",
    "least",
    "make_array",
    "nullif",
    "nvl",
    "nvl2",
    "struct",
];

pub(super) fn holds_bytes(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) => holds_bytes(item.data_type()),
        DataType::Struct(fields) => fields.iter().any(|field| holds_bytes(field.data_type())),
        _ => data_type.is_binary(),
    }
}

/// A node, and those above it.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub node: &'a LogicalPlan,
    pub outer: Option<&'a Scope<'a>>,
}

impl Scope<'_> {
    pub fn field_of(self, expr: &Expr) -> Option<FieldRef> {
        let mut schemas = self.node.inputs().into_iter().chain([self.node]).map(LogicalPlan::schema);
        schemas.find_map(|schema| expr.to_field(schema).ok()).map(|(_, field)| field)
    }
}

#[derive(Default)]
pub(super) struct Lineage {
    /// Those that say something of their georeference, each with the member of a struct that it has gone into.
    sources: Vec<(Option<String>, FieldRef)>,
    /// Whether a source's mark is gone by the time the query runs.
    pub has_lost_mark: bool,
}

impl Lineage {
    pub fn sources(&self) -> impl Iterator<Item = &FieldRef> {
        self.sources.iter().map(|(_, source)| source)
    }

    /// The node of `scope` holds `expr`.
    pub fn of(expr: &Expr, scope: Scope<'_>) -> Self {
        let of_all =
            |parts: &mut dyn Iterator<Item = &Expr>| Self::merged(parts.map(|part| Self::of(part, scope)));
        match expr {
            Expr::Column(column) => Self::of_input(column, scope).unwrap_or_default(),
            Expr::Alias(alias) => Self::of(&alias.expr, scope),
            Expr::Cast(Cast { field, .. }) if is_geometry(field) => Self::of_field(field).unmarked(),
            Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. }) => {
                Self::of(expr, scope).unmarked()
            }
            Expr::OuterReferenceColumn(field, column) => {
                let above = std::iter::successors(Some(&scope), |scope| scope.outer);
                let mut beyond =
                    above.skip_while(|scope| !matches!(scope.node, LogicalPlan::Subquery(_))).skip(1);
                match Self::of_field(field) {
                    own if !own.sources.is_empty() => own,
                    _ => {
                        beyond.find_map(|scope| Self::of_input(column, *scope)).unwrap_or_default().unmarked()
                    }
                }
            }
            // The logical plan has its mark, but the physical plan does not.
            Expr::ScalarSubquery(subquery) => {
                Self::of_output(&LogicalPlan::Subquery(subquery.clone()), 0, Some(&scope)).unmarked()
            }
            Expr::Case(case) => {
                let results = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
                of_all(&mut results.map(|result| &**result)).unmarked()
            }
            Expr::AggregateFunction(call) => of_all(&mut call.params.args.iter().take(1)),
            Expr::WindowFunction(call) => of_all(&mut call.params.args.iter().take(1)),
            Expr::ScalarFunction(call) => {
                let own = || scope.field_of(expr).map_or_else(Self::default, |field| Self::of_field(&field));
                Self::of_call(call, scope).filter(|lineage| !lineage.sources.is_empty()).unwrap_or_else(own)
            }
            _ => Self::default(),
        }
    }

    /// `None` if its result's own mark says all.
    fn of_call(call: &ScalarFunction, scope: Scope<'_>) -> Option<Self> {
        let of_all = |parts: &[Expr]| Self::merged(parts.iter().map(|part| Self::of(part, scope)));
        let text = |name: &Expr| Some(name.as_literal()?.try_as_str()??.to_owned());
        match (PlaneFunction::of(&call.func), call.name()) {
            (Some(function), _) if function.keeps_georeference(call.args.len()) => {
                Some(of_all(&call.args[..function.geometries(call.args.len())]))
            }
            (Some(function), _) if matches!(function.action, Action::Parse(_)) => {
                let marked = Self::of(&call.args[0], scope).marked_by(call).ok()?;
                marked.has_lost_mark.then_some(marked)
            }
            (None, "named_struct") => {
                let members = call.args.as_chunks().0.iter().map(|[name, value]| {
                    let mut member = Self::of(value, scope);
                    member.sources.iter_mut().for_each(|(inside, _)| *inside = text(name));
                    member
                });
                Some(Self::merged(members).unmarked())
            }
            (None, "get_field") => {
                let (mut whole, name) = (of_all(&call.args[..1]), text(call.args.get(1)?));
                whole
                    .sources
                    .retain_mut(|(inside, _)| inside.take().is_none_or(|inside| Some(inside) == name));
                Some(whole.unmarked())
            }
            (None, name) if CARRIERS.contains(&name) || name.starts_with("array_") => {
                Some(of_all(&call.args).unmarked())
            }
            _ => None,
        }
    }

    /// What a call that marks its argument makes of each source. An error if it would refuse one.
    pub fn marked_by(self, call: &ScalarFunction) -> Result<Self> {
        let scalar_arguments = &Vec::from_iter(call.args.iter().map(Expr::as_literal));
        let marked = |source: &FieldRef| {
            let arg_fields = &vec![Arc::clone(source); call.args.len()];
            let result =
                call.func.return_field_from_args(ReturnFieldArgs { arg_fields, scalar_arguments })?;
            Ok(Self::of_field(&Arc::new(Georeference::of(&result).wkb_field(source.name()))))
        };
        let all = Self::merged(self.sources().map(marked).collect::<Result<Vec<_>>>()?.into_iter());
        Ok(if self.has_lost_mark { all.unmarked() } else { all })
    }

    fn of_field(field: &FieldRef) -> Self {
        let Georeference { crs, edges } = Georeference::of(field);
        let source = (crs.is_some() || edges.is_some()).then(|| (None, Arc::clone(field)));
        Self { sources: Vec::from_iter(source), has_lost_mark: false }
    }

    fn merged(parts: impl Iterator<Item = Self>) -> Self {
        parts.fold(Self::default(), |mut all, part| {
            all.sources.extend(part.sources);
            Self { has_lost_mark: all.has_lost_mark || part.has_lost_mark, ..all }
        })
    }

    fn unmarked(self) -> Self {
        Self { has_lost_mark: !self.sources.is_empty(), ..self }
    }

    fn of_input(column: &Column, scope: Scope<'_>) -> Option<Self> {
        let find = |input: &LogicalPlan| {
            Some(Self::of_output(input, input.schema().maybe_index_of_column(column)?, Some(&scope)))
        };
        scope.node.inputs().into_iter().find_map(find)
    }

    pub fn of_output(plan: &LogicalPlan, index: usize, outer: Option<&Scope<'_>>) -> Self {
        let Some(field) = plan.schema().fields().get(index) else { return Self::default() };
        let scope = Scope { node: plan, outer };
        let of_expr = |expr: Option<&Expr>| expr.map_or_else(Self::default, |expr| Self::of(expr, scope));
        let of_input = |input: &LogicalPlan, index: usize| Self::of_output(input, index, Some(&scope));
        let passed_on =
            || Self::of_input(&Column::from(plan.schema().qualified_field(index)), scope).unwrap_or_default();
        let earlier = match plan {
            // With no mark, any other encoding is refused.
            _ if !holds_bytes(field.data_type()) => Self::default(),
            LogicalPlan::Projection(projection) => of_expr(projection.expr.get(index)),
            LogicalPlan::Distinct(Distinct::On(distinct)) => of_expr(distinct.select_expr.get(index)),
            LogicalPlan::Aggregate(aggregate) => {
                let call = aggregate.aggr_expr.iter().nth_back(plan.schema().fields().len() - 1 - index);
                of_expr(call.or(aggregate.group_expr.get(index)))
            }
            LogicalPlan::Window(window) => match index.checked_sub(window.input.schema().fields().len()) {
                Some(call) => of_expr(window.window_expr.get(call)),
                None => passed_on(),
            },
            LogicalPlan::Unnest(unnest) => {
                let list = unnest.dependency_indices.get(index);
                list.map_or_else(Self::default, |&list| of_input(&unnest.input, list))
            }
            LogicalPlan::Subquery(subquery) => of_input(&subquery.subquery, index),
            // Each link of a long chain is asked, and must not walk all those before it.
            LogicalPlan::Union(_) if !Self::of_field(field).sources.is_empty() => Self::default(),
            LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::RecursiveQuery(_) => {
                Self::merged(plan.inputs().into_iter().map(|input| of_input(input, index)))
            }
            _ => passed_on(),
        };
        match Self::of_field(field) {
            own if own.sources.is_empty() => earlier.unmarked(),
            _ if earlier.has_lost_mark => earlier,
            own => own,
        }
    }
}
