//! Keeps a plan from changing what a geometry means.
//!
//! DataFusion sees only types, and in UNION, INSERT and UPDATE would relabel a CRS, take lines for points, or store
//! the bytes of WKT as WKB. Where it drops a mark, a value's [`Lineage`] says what that was.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    Cast, DmlStatement, Expr, ExprSchemable, LogicalPlan, Projection, Union, WindowFunctionDefinition,
    WriteOp, cast, lit,
};
use datafusion::optimizer::AnalyzerRule;

use super::aggregates::PlaneAggregate;
use super::catalogue::{Action, OnArcs, parse_function, plane_function};
use super::column::is_geometry;
use super::crs::Crs;
use super::function::PlaneFunction;
use super::georeference::{Georeference, Merger};
use super::lineage::{Lineage, Scope, holds_bytes};
use crate::eval::is_text;

#[derive(Debug)]
pub(crate) struct GeometryChecks;

impl AnalyzerRule for GeometryChecks {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let is_outer_bytes = |part: &Expr| {
            Ok(matches!(part, Expr::OuterReferenceColumn(field, _) if holds_bytes(field.data_type())))
        };
        let stop_if = |found: bool| if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
        let search = plan.apply_with_subqueries(|node| {
            node.apply_expressions(|expr| expr.exists(is_outer_bytes).map(stop_if))
        })?;
        checked(plan, None, search == TreeNodeRecursion::Stop).data()
    }

    fn name(&self) -> &str {
        "bonsai_geometry_checks"
    }
}

/// From the leaves up. Only if it `looks_outward` are the nodes above kept, since that copies them.
#[recursive::recursive]
fn checked(
    plan: LogicalPlan,
    outer: Option<&Scope<'_>>,
    looks_outward: bool,
) -> Result<Transformed<LogicalPlan>> {
    let copy = looks_outward.then(|| plan.clone());
    let scope = copy.as_ref().map(|node| Scope { node, outer });
    let beneath = |plan| checked(plan, scope.as_ref(), looks_outward);
    plan.map_subqueries(beneath)?.transform_sibling(|plan| plan.map_children(beneath))?.transform_parent(
        |node| match node {
            LogicalPlan::Union(union) => with_one_mark(union, outer),
            LogicalPlan::Dml(change) if writes_geometry(&change) => {
                checked_change(change).map(Transformed::yes)
            }
            _ => with_marks_restored(node, outer),
        },
    )
}

/// `shape`, marked as being in `georeference`.
fn marked(shape: Expr, georeference: &Georeference) -> Expr {
    let text =
        |crs: &Crs| lit(crs.as_json().as_str().map_or_else(|| crs.as_json().to_string(), str::to_owned));
    let function = plane_function(if georeference.edges.is_some() { "st_togeography" } else { "st_setsrid" });
    function.call(vec![shape, georeference.crs.as_ref().map_or(lit(0), text)])
}

/// Checks each call, and marks its arguments again where its result depends on that.
fn with_marks_restored(node: LogicalPlan, outer: Option<&Scope<'_>>) -> Result<Transformed<LogicalPlan>> {
    let mut changes = false;
    node.apply_expressions(|root| {
        root.apply(|expr| {
            changes |= remarked(expr, Scope { node: &node, outer })?.is_some();
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    if !changes {
        return Ok(Transformed::no(node));
    }
    let (old, names) = (node.clone(), NamePreserver::new(&node));
    let has_names = !matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    node.map_expressions(|root| {
        let name = (has_names && !matches!(root, Expr::GroupingSet(_))).then(|| names.save(&root));
        let mark = |expr: Expr| {
            Ok(remarked(&expr, Scope { node: &old, outer })?.map_or(Transformed::no(expr), Transformed::yes))
        };
        Ok(root
            .transform_up(mark)?
            .update_data(|root| name.into_iter().fold(root, |root, name| name.restore(root))))
    })
}

/// `None` if it may stay as it is. Functions check marked arguments themselves, and this does it for the rest.
fn remarked(expr: &Expr, scope: Scope<'_>) -> Result<Option<Expr>> {
    let (aggregate, arguments) = match expr {
        Expr::ScalarFunction(call) => return Ok(remarked_call(call, scope)?.map(Expr::ScalarFunction)),
        Expr::AggregateFunction(call) => (&call.func, &call.params.args),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(aggregate) => (aggregate, &call.params.args),
            WindowFunctionDefinition::WindowUDF(_) => return Ok(None),
        },
        // A bare cast would take the letters of WKT for WKB.
        Expr::Cast(Cast { expr: text, field }) if is_geometry(field) => {
            let is_text = scope.field_of(text).is_some_and(|given| given.data_type().is_string());
            let parsed = || Box::new(parse_function().call(vec![Expr::clone(text)]));
            return Ok(is_text.then(|| Expr::Cast(Cast { expr: parsed(), field: Arc::clone(field) })));
        }
        _ => return Ok(None),
    };
    if let (Some(aggregate), [shape]) = (aggregate.inner().downcast_ref::<PlaneAggregate>(), &arguments[..]) {
        Lineage::of(shape, scope).sources().try_for_each(|source| aggregate.check_source(source))?;
    }
    Ok(None)
}

fn remarked_call(call: &ScalarFunction, scope: Scope<'_>) -> Result<Option<ScalarFunction>> {
    let (Some(function), count) = (PlaneFunction::of(&call.func), call.args.len()) else { return Ok(None) };
    let mut lineages =
        Vec::from_iter(call.args[..function.geometries(count)].iter().map(|shape| Lineage::of(shape, scope)));
    let has_lost_mark = lineages.iter().any(|lineage| lineage.has_lost_mark);
    if has_lost_mark && matches!(function.action, Action::Parse(_)) {
        return lineages.swap_remove(0).marked_by(call).map(|_| None);
    }
    let all = Vec::from_iter(lineages.iter().flat_map(Lineage::sources).map(|source| &**source));
    if has_lost_mark {
        function.check_sources(&all, count, true)?;
    }
    let known =
        all.iter().map(|source| Georeference::of(source)).fold(Georeference::default(), Georeference::or);
    let mut call = call.clone();
    if known.edges.is_some() && function.action.on_arcs(count) == OnArcs::Follows {
        // Even a mark that is there now may not survive the optimizer, and degrees would then pass for metres.
        for shape in &mut call.args[..lineages.len()] {
            *shape = plane_function("st_togeography").call(vec![shape.clone()]);
        }
    } else if has_lost_mark && function.reads_crs(count) {
        all.iter().try_for_each(|source| {
            known.check_goes_with("one value", &Georeference::of(source), source.name())
        })?;
        call.args[0] = marked(call.args[0].clone(), &known);
    } else {
        return Ok(None);
    }
    Ok(Some(call))
}

/// DataFusion keeps a column's mark only if all the parts have the very same one.
fn with_one_mark(mut union: Union, outer: Option<&Scope<'_>>) -> Result<Transformed<LogicalPlan>> {
    let mut marks = Vec::new();
    for column in 0..union.schema.fields().len() {
        let (mut merger, mut own) = (Merger::default(), Vec::new());
        for (part, input) in (1..).zip(&union.inputs) {
            let Some(field) = input.schema().fields().get(column) else { continue };
            let place = || format!("{} in part {part} of the UNION", field.name());
            add_value(&mut merger, place, field, Lineage::of_output(input, column, outer))?;
            own.push(field);
        }
        let differ = own.iter().all(|field| is_geometry(field) && field.data_type().is_binary())
            && own.iter().any(|field| field.metadata() != own[0].metadata());
        marks.push(differ.then(|| Georeference::of(&merger.mark(Field::clone(own[0])))));
    }
    if marks.iter().all(Option::is_none) {
        return Ok(Transformed::no(LogicalPlan::Union(union)));
    }
    for input in &mut union.inputs {
        let columns = input.schema().columns().into_iter().zip(&marks).map(|(column, mark)| match mark {
            Some(mark) => {
                marked(Expr::Column(column.clone()), mark).alias_qualified(column.relation, column.name)
            }
            None => Expr::Column(column),
        });
        *input =
            Arc::new(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::clone(input))?));
    }
    let fields = union.schema.iter().zip(marks).zip(union.inputs[0].schema().fields()).map(
        |(((table, field), mark), new)| {
            (
                table.cloned(),
                if mark.is_some() {
                    Arc::new(Field::clone(new).with_name(field.name()))
                } else {
                    Arc::clone(field)
                },
            )
        },
    );
    union.schema = Arc::new(DFSchema::new_with_metadata(fields.collect(), union.schema.metadata().clone())?);
    Ok(Transformed::yes(LogicalPlan::Union(union)))
}

/// A value that has lost its mark stands for each column that it may come from.
fn add_value(merger: &mut Merger, place: impl Fn() -> String, field: &Field, lineage: Lineage) -> Result<()> {
    if lineage.has_lost_mark && !matches!(field.data_type(), DataType::Struct(_)) {
        return lineage.sources().try_for_each(|source| merger.add(place(), "wkb", Georeference::of(source)));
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
    let (scope, (_, mut given)) = (Scope { node, outer: None }, uncast(value).to_field(schema)?);
    // As in PostGIS, a column of geography takes a geometry in degrees.
    if is_geometry(&given) && Georeference::of(target).edges.is_some() && target.data_type().is_binary() {
        *value = cast(
            plane_function("st_togeography").call(vec![uncast(value).clone()]),
            target.data_type().clone(),
        );
        given = uncast(value).to_field(schema)?.1;
    }
    let mut merger = Merger::default();
    merger.add_field(format!("column {}", target.name()), target)?;
    add_value(&mut merger, || "its new value".to_owned(), &given, Lineage::of(uncast(value), scope))?;
    if !is_geometry(&given) && is_text(given.data_type()) && target.data_type().is_binary() {
        *value = cast(parse_function().call(vec![uncast(value).clone()]), target.data_type().clone());
    }
    Ok(())
}
