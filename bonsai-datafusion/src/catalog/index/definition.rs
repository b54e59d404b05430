//! What CREATE INDEX says, and the columns of a tree that its keys become.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::utils::quote_identifier;
use datafusion::common::{Column, DFSchema, Result, TableReference, not_impl_err, plan_err};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{CreateIndex, Expr as LogicalExpr, ExprSchemable, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::unparser::expr_to_sql;

use super::segment::IndexColumn;
use crate::Expr;
use crate::encode::{Part, VectorPart, held_type, plane_fields, space_kind};
use crate::eval::{element_type, is_text, same_expr};
use crate::functions::plane::{Action, PlaneFunction, is_geometry};
use crate::functions::space::{SolidKind, makes_point};

pub(crate) struct Definition {
    pub name: Option<String>,
    pub table: TableReference,
    pub method: Option<String>,
    /// The keys, then the INCLUDE columns.
    pub columns: Vec<LogicalExpr>,
    pub key_count: usize,
    pub leaf_size: Option<usize>,
    /// Whether the volumes round 3D shapes are spheres, and not boxes.
    pub has_spheres: bool,
    pub unique: bool,
    pub if_not_exists: bool,
}

impl Definition {
    pub fn new(statement: &CreateIndex) -> Self {
        Self {
            name: statement.name.clone(),
            table: statement.table.clone(),
            method: statement.using.clone(),
            columns: statement.columns.iter().map(|sort| sort.expr.clone()).collect(),
            key_count: statement.columns.len(),
            leaf_size: None,
            has_spheres: false,
            unique: statement.unique,
            if_not_exists: statement.if_not_exists,
        }
    }

    pub fn of(
        name: String,
        table: TableReference,
        (keys, included): (&[LogicalExpr], &[LogicalExpr]),
        leaf_size: Option<usize>,
    ) -> Self {
        let (columns, key_count) = ([keys, included].concat(), keys.len());
        let (method, has_spheres, unique, if_not_exists) = Default::default();
        Self {
            name: Some(name),
            table,
            method,
            columns,
            key_count,
            leaf_size,
            has_spheres,
            unique,
            if_not_exists,
        }
    }

    /// Its keys, with no table's name in them.
    pub fn plain_keys(&self) -> Vec<LogicalExpr> {
        self.columns[..self.key_count].iter().cloned().map(unqualified).collect()
    }

    /// The CREATE INDEX that would make it on `table`. With no `name`, one is chosen.
    pub fn statement(&self, name: Option<&str>, table: &str) -> String {
        let spelled = |columns: &[LogicalExpr]| {
            let spell = |column: &LogicalExpr| match unqualified(column.clone()) {
                LogicalExpr::Column(column) => quoted(&column.name),
                key => {
                    format!("({})", expr_to_sql(&key).map_or_else(|_| key_label(&key), |sql| sql.to_string()))
                }
            };
            Vec::from_iter(columns.iter().map(spell)).join(", ")
        };
        let (keys, included) = self.columns.split_at(self.key_count);
        let name = name.map_or(String::new(), |name| format!("{} ", quoted(name)));
        let mut clauses = vec![format!("CREATE INDEX {name}ON {table} ({})", spelled(keys))];
        clauses.extend((!included.is_empty()).then(|| format!("INCLUDE ({})", spelled(included))));
        let leaf_size = self.leaf_size.map(|size| format!("leaf_size = {size}"));
        let options = Vec::from_iter(
            leaf_size.into_iter().chain(self.has_spheres.then(|| "volume = 'sphere'".to_owned())),
        );
        clauses.extend((!options.is_empty()).then(|| format!("WITH ({})", options.join(", "))));
        clauses.join(" ")
    }

    pub fn check(&self) -> Result<()> {
        if self.unique {
            return not_impl_err!("UNIQUE indexes are not supported: a Bonsai index enforces no constraint");
        }
        if let Some(method) = self.method.as_ref().filter(|method| !method.eq_ignore_ascii_case("bonsai")) {
            return not_impl_err!(
                "the index method {method} is not supported; write USING bonsai, or leave it out"
            );
        }
        if self.name.as_deref() == Some("") {
            return plan_err!("an index name must not be empty");
        }
        if self.key_count == 0 {
            return plan_err!("an index needs at least one key");
        }
        match self.columns.iter().enumerate().find(|(at, column)| self.columns[..*at].contains(column)) {
            Some((_, column)) => plan_err!("the index names {} twice", key_label(column)),
            None => Ok(()),
        }
    }

    pub fn key_labels(&self) -> Vec<String> {
        self.columns[..self.key_count].iter().map(key_label).collect()
    }

    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| {
            format!("{}_{}_idx", self.table.table(), self.key_labels().join("_"))
                .replace(|c: char| !c.is_alphanumeric(), "_")
        })
    }
}

pub(crate) fn unqualified(expr: LogicalExpr) -> LogicalExpr {
    let strip = |part| match part {
        LogicalExpr::Column(column) => Ok(Transformed::yes(Column::new_unqualified(column.name).into())),
        other => Ok(Transformed::no(other)),
    };
    expr.transform_up(strip).map_or_else(|_| LogicalExpr::default(), |stripped| stripped.data)
}

/// A name as SQL must have it.
pub(crate) fn quoted(name: &str) -> String {
    let is_read_as_name = |text: &str| {
        let parsed =
            Parser::new(&GenericDialect).try_with_sql(text).and_then(|mut parser| parser.parse_expr());
        matches!(parsed, Ok(ast::Expr::Identifier(_)))
    };
    if quote_identifier(name) == name && !is_read_as_name(name) {
        format!("\"{name}\"")
    } else {
        quote_identifier(name).into_owned()
    }
}

/// The tree's columns, and how many of them are keys.
pub(super) fn resolve_all(
    definition: &Definition,
    schema: &Arc<DFSchema>,
    session: &dyn Session,
) -> Result<(Vec<IndexColumn>, usize)> {
    let options = Arc::clone(session.config().options());
    let context =
        SimplifyContext::builder().with_schema(Arc::clone(schema)).with_config_options(options).build();
    let mut resolver = Resolver {
        schema,
        session,
        simplifier: ExprSimplifier::new(context),
        columns: Vec::new(),
        unwrapped: Vec::new(),
        sketches: Vec::new(),
        has_spheres: definition.has_spheres,
    };
    let mut key_count = 0;
    for (index, expr) in definition.columns.iter().enumerate() {
        let name = key_label(expr);
        check_is_of_one_row(expr, &name)?;
        resolver
            .add(expr, if matches!(expr, LogicalExpr::Column(_)) { name } else { format!("({name})") })?;
        if index < definition.key_count {
            key_count = resolver.columns.len();
        }
    }
    let sketches = std::mem::take(&mut resolver.sketches);
    resolver.push(sketches);
    while let Some(argument) = resolver.unwrapped.pop() {
        resolver.add(&argument, key_label(&argument))?;
    }
    if definition.has_spheres && resolver.columns.iter().all(|column| space_kind(&column.expr).is_none()) {
        return plan_err!(
            "volume = 'sphere' needs a 3D shape among the keys; scalars and 2D geometry use 'box'"
        );
    }
    Ok((resolver.columns, key_count))
}

fn key_label(expr: &LogicalExpr) -> String {
    match expr {
        LogicalExpr::Column(column) => column.name.clone(),
        // DataFusion's short form leaves casts out.
        LogicalExpr::Cast(cast) => format!("CAST({} AS {})", key_label(&cast.expr), cast.field.data_type()),
        _ => expr.human_display().to_string(),
    }
}

fn check_is_of_one_row(expr: &LogicalExpr, name: &str) -> Result<()> {
    let reads_more_than_a_row = |part: &LogicalExpr| {
        use LogicalExpr::*;
        Ok(match part {
            ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
            _ => matches!(
                part,
                AggregateFunction(_)
                    | WindowFunction(_)
                    | ScalarSubquery(_)
                    | InSubquery(_)
                    | Exists(_)
                    | SetComparison(_)
                    | Placeholder(_)
            ),
        })
    };
    if expr.exists(reads_more_than_a_row)? || !expr.any_column_refs() {
        return plan_err!("the index key {name} must depend on one row's columns, and on nothing else");
    }
    Ok(())
}

/// DataFusion turns a comparison of these with a constant into one of their argument.
fn unwrapped(key: &LogicalExpr) -> Option<&LogicalExpr> {
    match key {
        LogicalExpr::Cast(cast) => Some(&cast.expr),
        LogicalExpr::TryCast(cast) => Some(&cast.expr),
        LogicalExpr::ScalarFunction(call) if matches!(call.name(), "floor" | "date_part") => call.args.last(),
        _ => None,
    }
}

struct Resolver<'a> {
    schema: &'a Arc<DFSchema>,
    session: &'a dyn Session,
    simplifier: ExprSimplifier,
    columns: Vec<IndexColumn>,
    /// What queries on the columns so far may be rewritten to test, and the index must bound too.
    unwrapped: Vec<LogicalExpr>,
    /// Of the columns so far. They are kept, but not sorted by.
    sketches: Vec<(String, Expr)>,
    has_spheres: bool,
}

impl Resolver<'_> {
    fn add(&mut self, expr: &LogicalExpr, name: String) -> Result<()> {
        // As a query's planning would, so that the two can be matched.
        let simplified = self.simplifier.simplify(self.simplifier.coerce(expr.clone(), self.schema)?)?;
        let data_type = simplified.get_type(self.schema)?;
        if is_geometry(&simplified.to_field(self.schema)?.1) {
            return self.add_geometry(simplified, &name);
        }
        if let Some(kind) = SolidKind::of(&data_type) {
            return self.add_space_shape(simplified, kind, name);
        }
        if let DataType::Struct(fields) = &data_type
            && !fields.is_empty()
        {
            return fields.iter().map(|field| field.name()).try_for_each(|field| {
                self.add(&simplified.clone().field(field.as_str()), format!("{name}.{field}"))
            });
        }
        let is_number = |argument: &&LogicalExpr| {
            argument.get_type(self.schema).is_ok_and(|ty| held_type(&ty).is_some() && !is_text(&ty))
        };
        self.unwrapped.extend(unwrapped(&simplified).filter(is_number).cloned());
        let whole = self.session.create_physical_expr(simplified, self.schema)?;
        let named = |part: Part| (format!("{name}{part}"), part.of(&whole));
        self.sketches.extend(Part::sketches(&data_type).into_iter().map(named));
        let columns: Vec<_> = match (Part::all_of(&data_type), element_type(&data_type)) {
            (Some(parts), _) => parts.into_iter().map(named).collect(),
            _ if held_type(&data_type).is_some() => vec![(name, whole)],
            (_, Some(element)) if element.is_floating() => {
                VectorPart::of_gap().map(Part::Vector).map(named).collect()
            }
            (_, Some(element)) if held_type(element).is_some() => vec![named(Part::Members)],
            _ => {
                return not_impl_err!(
                    "cannot index {name}, of type {data_type}; an index takes numbers, booleans, dates, times, intervals, \
                     strings, binary, geometry and 3D shapes, structs of those, and lists of plain values"
                );
            }
        };
        self.push(columns);
        Ok(())
    }

    /// Queries see through `ST_Point` to its arguments, so those are the keys.
    fn add_geometry(&mut self, geometry: LogicalExpr, name: &str) -> Result<()> {
        let mut unparsed = &geometry;
        while let LogicalExpr::ScalarFunction(call) = unparsed
            && PlaneFunction::of(&call.func)
                .is_some_and(|function| matches!(function.action, Action::Parse(_)))
        {
            unparsed = &call.args[0];
        }
        if let LogicalExpr::ScalarFunction(call) = unparsed
            && PlaneFunction::of(&call.func).is_some_and(|function| function.is_plain_point(call.args.len()))
        {
            return self.add_coordinates(&call.args[..2]);
        }
        let fields = plane_fields(&self.session.create_physical_expr(geometry, self.schema)?);
        self.push((0..).zip(fields).map(|(index, field)| (format!("{name}{}", Part::Plane(index)), field)));
        Ok(())
    }

    /// Queries see through `point3` too, but its arguments' bounds make only a box.
    fn add_space_shape(&mut self, shape: LogicalExpr, kind: SolidKind, name: String) -> Result<()> {
        match (&shape, kind) {
            (_, SolidKind::Ray) => {
                return plan_err!(
                    "cannot index {name}: no volume holds a ray; index the shapes that it may hit"
                );
            }
            (LogicalExpr::ScalarFunction(call), _) if makes_point(&call.func) && !self.has_spheres => {
                return self.add_coordinates(&call.args);
            }
            // It may be a plain struct to its user, who then filters on its fields.
            (LogicalExpr::Column(_), SolidKind::Point) => {
                self.unwrapped.extend(["z", "y", "x"].map(|axis| shape.clone().field(axis)));
            }
            _ => {}
        }
        let field = Part::Space(kind).of(&self.session.create_physical_expr(shape, self.schema)?);
        self.push([(name, field)]);
        Ok(())
    }

    fn add_coordinates(&mut self, arguments: &[LogicalExpr]) -> Result<()> {
        let is_number =
            |argument: &&LogicalExpr| argument.get_type(self.schema).is_ok_and(|ty| ty.is_numeric());
        let uncast = |argument| match argument {
            &LogicalExpr::Cast(_) => unwrapped(argument).filter(is_number).unwrap_or(argument),
            _ => argument,
        };
        let coordinates: Vec<&LogicalExpr> =
            arguments.iter().map(uncast).filter(|axis| axis.any_column_refs()).collect();
        coordinates.into_iter().try_for_each(|axis| self.add(axis, key_label(axis)))
    }

    fn push(&mut self, columns: impl IntoIterator<Item = (String, Expr)>) {
        for (name, expr) in columns {
            if !self.columns.iter().any(|column| same_expr(&column.expr, &expr)) {
                self.columns.push(IndexColumn { name, expr });
            }
        }
    }
}
