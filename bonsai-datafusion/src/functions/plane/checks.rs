//! Keeps a plan from changing what a geometry means.
//!
//! DataFusion sees only types, and in UNION, INSERT and UPDATE would relabel a CRS, take lines for points, or store
//! the bytes of WKT as WKB. It drops a column's mark in `CASE`, `coalesce`, casts, lists, aggregates and scalar
//! subqueries, so a value's [`Lineage`] follows it back to the columns that it may come from.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{
    Cast, Distinct, DmlStatement, Expr, ExprSchemable, LogicalPlan, TryCast, Union, WriteOp, cast,
};
use datafusion::optimizer::AnalyzerRule;

use super::{Georeference, Merger, PlaneFunction, is_geometry, parse_function};
use crate::eval::is_text;

#[derive(Debug)]
pub(crate) struct GeometryChecks;

impl AnalyzerRule for GeometryChecks {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let check = |node| match node {
            LogicalPlan::Union(ref union) => check_union(union).map(|()| Transformed::no(node)),
            LogicalPlan::Dml(change) if writes_geometry(&change) => {
                checked_change(change).map(Transformed::yes)
            }
            _ => check_calls(&node).map(|()| Transformed::no(node)),
        };
        plan.transform_up_with_subqueries(check).data()
    }

    fn name(&self) -> &str {
        "bonsai_geometry_checks"
    }
}

/// Functions check marked arguments themselves. This does it for those that have lost their marks.
fn check_calls(node: &LogicalPlan) -> Result<()> {
    let check = |expr: &Expr| {
        if let Expr::ScalarFunction(call) = expr
            && let Some(function) = PlaneFunction::of(&call.func)
        {
            let arguments: Vec<_> = call.args.iter().map(|argument| Lineage::of(argument, node)).collect();
            if arguments.iter().any(|argument| argument.has_lost_mark) {
                function
                    .check_sources(&Vec::from_iter(arguments.into_iter().map(|argument| argument.sources)))?;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    };
    node.apply_expressions(|root| root.apply(check)).map(drop)
}

fn check_union(union: &Union) -> Result<()> {
    (0..union.schema.fields().len()).try_for_each(|column| {
        let mut merger = Merger::default();
        for (part, input) in (1..).zip(&union.inputs) {
            let Some(field) = input.schema().fields().get(column) else { continue };
            let place = || format!("{} in part {part} of the UNION", field.name());
            add_value(&mut merger, place, field, Lineage::of_output(input, column))?;
        }
        Ok(())
    })
}

/// A value that has lost its mark stands for each column that it may come from.
fn add_value(merger: &mut Merger, place: impl Fn() -> String, field: &Field, lineage: Lineage) -> Result<()> {
    if lineage.has_lost_mark {
        let add = |source: &FieldRef| merger.add(place(), "wkb", Georeference::of(source));
        return lineage.sources.iter().try_for_each(add);
    }
    if is_geometry(field) { merger.add_field(place(), field) } else { Ok(()) }
}

fn writes_geometry(change: &DmlStatement) -> bool {
    matches!(change.op, WriteOp::Insert(_) | WriteOp::Update)
        && change.target.schema().fields().iter().any(|field| is_geometry(field))
}

/// The input is a projection that gives each of the table's columns, perhaps over VALUES.
fn checked_change(change: DmlStatement) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(mut projection) = change.input.as_ref().clone() else {
        return Ok(LogicalPlan::Dml(change));
    };
    let (table, mut source) = (change.target.schema(), projection.input.as_ref().clone());
    for (target, output) in
        table.fields().iter().zip(&mut projection.expr).filter(|(target, _)| is_geometry(target))
    {
        match (&mut source, uncast(output)) {
            (LogicalPlan::Values(values), Expr::Column(column)) => {
                let index = values.schema.index_of_column(column)?;
                values.values.iter_mut().try_for_each(|row| {
                    check_value(&mut row[index], &DFSchema::empty(), &change.input, target)
                })?;
            }
            _ => check_value(output, projection.input.schema(), &change.input, target)?,
        }
    }
    projection.input = Arc::new(source);
    Ok(LogicalPlan::Dml(DmlStatement { input: Arc::new(LogicalPlan::Projection(projection)), ..change }))
}

fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => uncast(&alias.expr),
        Expr::Cast(cast) => &cast.expr,
        _ => expr,
    }
}

/// Geometry must fit the column. Text and binary are parsed, if the column is of WKB.
fn check_value(value: &mut Expr, schema: &DFSchema, node: &LogicalPlan, target: &Field) -> Result<()> {
    if let Expr::Alias(alias) = value {
        return check_value(&mut alias.expr, schema, node, target);
    }
    let (_, given) = uncast(value).to_field(schema)?;
    let mut merger = Merger::default();
    merger.add_field(format!("column {}", target.name()), target)?;
    add_value(&mut merger, || "its new value".to_owned(), &given, Lineage::of(uncast(value), node))?;
    if !is_geometry(&given) && is_text(given.data_type()) && target.data_type().is_binary() {
        *value = cast(parse_function().call(vec![uncast(value).clone()]), target.data_type().clone());
    }
    Ok(())
}

/// The built-in functions that give one of their arguments, or put it in a list or take it from one.
const CARRIERS: [&str; 10] = [
    "array_element",
    "arrow_cast",
    "coalesce",
    "greatest",
    "ifnull",
    "least",
    "make_array",
    "nullif",
    "nvl",
    "nvl2",
];

fn holds_bytes(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) => holds_bytes(item.data_type()),
        _ => data_type.is_binary(),
    }
}

#[derive(Default)]
struct Lineage {
    /// Those that say something of their georeference.
    sources: Vec<FieldRef>,
    /// Whether a source's mark is gone by the time the query runs.
    has_lost_mark: bool,
}

impl Lineage {
    /// `node` holds `expr`.
    fn of(expr: &Expr, node: &LogicalPlan) -> Self {
        let of_all =
            |parts: &mut dyn Iterator<Item = &Expr>| Self::merged(parts.map(|part| Self::of(part, node)));
        match expr {
            Expr::Column(column) => Self::of_input(column, node),
            Expr::Alias(alias) => Self::of(&alias.expr, node),
            Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. }) => {
                Self::of(expr, node).unmarked()
            }
            Expr::OuterReferenceColumn(field, _) => Self::of_field(field),
            // The logical plan has its mark, but the physical plan does not.
            Expr::ScalarSubquery(subquery) => Self::of_output(&subquery.subquery, 0).unmarked(),
            Expr::Case(case) => {
                let results = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
                of_all(&mut results.map(|result| &**result)).unmarked()
            }
            Expr::AggregateFunction(call) => of_all(&mut call.params.args.iter().take(1)),
            Expr::WindowFunction(call) => of_all(&mut call.params.args.iter().take(1)),
            Expr::ScalarFunction(call) => match PlaneFunction::of(&call.func) {
                Some(function) if function.keeps_georeference(call.args.len()) => {
                    Self::of(&call.args[0], node)
                }
                None if CARRIERS.contains(&call.name()) => of_all(&mut call.args.iter()).unmarked(),
                _ => {
                    let mut schemas = node.inputs().into_iter().chain([node]).map(LogicalPlan::schema);
                    let field = schemas.find_map(|schema| expr.to_field(schema).ok());
                    field.map_or_else(Self::default, |(_, field)| Self::of_field(&field))
                }
            },
            _ => Self::default(),
        }
    }

    fn of_field(field: &FieldRef) -> Self {
        let Georeference { crs, edges } = Georeference::of(field);
        let source = (crs.is_some() || edges.is_some()).then(|| Arc::clone(field));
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

    fn of_input(column: &Column, node: &LogicalPlan) -> Self {
        let find =
            |input: &LogicalPlan| Some(Self::of_output(input, input.schema().maybe_index_of_column(column)?));
        node.inputs().into_iter().find_map(find).unwrap_or_default()
    }

    fn of_output(plan: &LogicalPlan, index: usize) -> Self {
        let Some(field) = plan.schema().fields().get(index) else { return Self::default() };
        let of_expr = |expr: Option<&Expr>| expr.map_or_else(Self::default, |expr| Self::of(expr, plan));
        let passed_on = || Self::of_input(&Column::from(plan.schema().qualified_field(index)), plan);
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
                list.map_or_else(Self::default, |&list| Self::of_output(&unnest.input, list))
            }
            LogicalPlan::Subquery(subquery) => Self::of_output(&subquery.subquery, index),
            // Each link of a long chain is asked, and must not walk all those before it.
            LogicalPlan::Union(_) if !Self::of_field(field).sources.is_empty() => Self::default(),
            LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::RecursiveQuery(_) => {
                Self::merged(plan.inputs().into_iter().map(|input| Self::of_output(input, index)))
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
