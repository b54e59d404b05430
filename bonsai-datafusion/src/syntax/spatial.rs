//! Rewrites PostGIS's spellings as calls: casts, aggregates that share a name with a function, and `ST_Dump` as rows.
//!
//! DataFusion plans none of them, so they apply with `bonsai.enabled` off too.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, DataType, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArguments, Ident, ObjectName, OrderBy, Query, Select, SelectItem, SetExpr, Statement, TableAlias,
    TableFactor, Value, VisitorMut, visit_expressions, visit_expressions_mut,
};

use super::tokens::DISTANCE;
use super::{flow, formula};
use crate::functions::plane::{GeometryType, GeometryTypes, PlaneFunction};

pub(super) struct Spatial<'a> {
    pub state: &'a SessionState,
    /// Whether a lone argument of `ST_Union` and its kin has turned out to be a list.
    pub has_lists: bool,
}

fn only_argument(arguments: &[FunctionArg]) -> Option<&Expr> {
    if let [FunctionArg::Unnamed(FunctionArgExpr::Expr(only))] = arguments { Some(only) } else { None }
}

fn is_list(expr: &Expr) -> bool {
    match expr {
        Expr::Array(_) => true,
        Expr::Nested(inner) => is_list(inner),
        Expr::Function(call) => {
            ["array", "array_agg", "make_array"].contains(&call.name.to_string().to_lowercase().as_str())
        }
        _ => false,
    }
}

fn mentions(order: &OrderBy, name: &Ident) -> bool {
    let visit = |part: &Expr| match part {
        Expr::Identifier(own) if own.value.eq_ignore_ascii_case(&name.value) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(order, visit).is_break()
}

/// The SRID at the start of a constant in PostGIS's extended WKT.
fn embedded_srid(expr: &Expr) -> Option<i64> {
    let Expr::Value(value) = expr else { return None };
    value
        .clone()
        .into_string()?
        .trim_start()
        .to_uppercase()
        .strip_prefix("SRID=")?
        .split_once(';')?
        .0
        .parse()
        .ok()
}

impl Spatial<'_> {
    /// The name in small letters, if it is that of one of Bonsai's own functions among `names`.
    fn own(&self, name: &ObjectName, names: &[&str]) -> Option<String> {
        let name = &name.0.first()?.as_ident()?.value;
        let name = names.iter().find(|known| name.eq_ignore_ascii_case(known))?;
        PlaneFunction::of(self.state.scalar_functions().get(*name)?).map(|_| (*name).to_owned())
    }

    fn has_types(&self) -> bool {
        self.state.config().get_extension::<GeometryTypes>().is_some()
    }

    fn aggregate(&self, call: &mut Function) {
        if let Some(name) = self.own(&call.name, &["st_union", "st_collect", "st_makeline"])
            && let FunctionArguments::List(list) = &call.args
            && only_argument(&list.args).is_some_and(|only| !self.has_lists && !is_list(only))
        {
            call.name = ObjectName::from(vec![Ident::new(format!("{name}_agg"))]);
        }
    }

    fn is_dump(&self, root: &Expr) -> bool {
        matches!(root, Expr::Nested(inner) if matches!(&**inner, Expr::Function(call) if self.own(&call.name, &["st_dump"]).is_some()))
    }

    /// `None` unless it is a cast to one of the two types.
    fn cast(&self, expr: &Expr) -> Result<Option<Expr>> {
        let (operand, data_type) = match expr {
            Expr::Cast { expr, data_type, .. } => (&**expr, data_type),
            _ => return Ok(None),
        };
        let Some(GeometryType { is_spherical, srid }) =
            GeometryType::of(data_type)?.filter(|_| self.has_types())
        else {
            return Ok(None);
        };
        if matches!(expr, Expr::Cast { kind: CastKind::TryCast | CastKind::SafeCast, .. }) {
            return not_impl_err!("TRY_CAST cannot give {data_type}; write CAST");
        }
        let srid =
            srid.or_else(|| embedded_srid(operand)).map_or_else(String::new, |srid| format!(", {srid}"));
        formula(
            &format!("st_to{}(_0{srid})", if is_spherical { "geography" } else { "geometry" }),
            &[operand],
        )
        .map(Some)
    }

    fn expr(&self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Function(call) => self.aggregate(call),
            Expr::CompoundFieldAccess { root, access_chain } if self.is_dump(root) => {
                **root = formula("unnest(_0)", &[root])?;
                // After a call, DataFusion takes a field's name only as text.
                if let Some(AccessExpr::Dot(field)) = access_chain.first_mut()
                    && let Expr::Identifier(name) = field
                {
                    *field = Expr::value(Value::SingleQuotedString(name.value.to_lowercase()));
                }
            }
            Expr::BinaryOp { left, op: op @ BinaryOperator::PGOverlap, .. } => {
                if let Expr::BinaryOp { left: operand, op: BinaryOperator::PGOverlap, right: mark } = &**left
                    && matches!(&**mark, Expr::Identifier(name) if name.value == DISTANCE)
                {
                    (*left, *op) = (operand.clone(), BinaryOperator::LtDashGt);
                }
            }
            _ => self.cast(expr)?.into_iter().for_each(|call| *expr = call),
        }
        Ok(())
    }

    /// The name that PostgreSQL gives a column, where a rewrite would change it.
    fn column_name(&self, expr: &Expr) -> Option<Ident> {
        match expr {
            Expr::CompoundFieldAccess { root, access_chain } if self.is_dump(root) => {
                match access_chain.last()? {
                    AccessExpr::Dot(Expr::Identifier(name)) => Some(name.clone()),
                    _ => None,
                }
            }
            Expr::Cast { expr: operand, .. } if matches!(self.cast(expr), Ok(Some(_))) => match &**operand {
                Expr::Identifier(name) => Some(name.clone()),
                Expr::CompoundIdentifier(parts) => parts.last().cloned(),
                _ => None,
            },
            _ => None,
        }
    }

    fn dumped(
        &self,
        name: &ObjectName,
        arguments: &[FunctionArg],
        alias: &Option<TableAlias>,
    ) -> Result<Option<TableFactor>> {
        let is_free = !self.state.table_functions().contains_key("st_dump");
        let (Some(name), Some(shape)) =
            (self.own(name, &["st_dump"]).filter(|_| is_free), only_argument(arguments))
        else {
            return Ok(None);
        };
        let rows =
            "(SELECT part['path'] AS path, part['geom'] AS geom FROM (SELECT unnest(st_dump(_0)) AS part))";
        let Expr::Subquery(subquery) = formula(rows, &[shape])? else { return Ok(None) };
        let own = || TableAlias { explicit: true, name: Ident::new(name), columns: Vec::new(), at: None };
        let (lateral, alias) = (super::forms::reads_rows(shape), Some(alias.clone().unwrap_or_else(own)));
        Ok(Some(TableFactor::Derived { lateral, subquery, alias, sample: None }))
    }
}

impl VisitorMut for Spatial<'_> {
    type Break = DataFusionError;

    /// DataFusion would cast the query's columns to bare bytes.
    fn pre_visit_statement(&mut self, statement: &mut Statement) -> ControlFlow<DataFusionError> {
        let is_geometry =
            |written: &DataType| self.has_types() && matches!(GeometryType::of(written), Ok(Some(_)));
        match statement {
            Statement::CreateTable(create)
                if create.query.is_some()
                    && create.columns.iter().any(|column| is_geometry(&column.data_type)) =>
            {
                flow(not_impl_err!(
                    "CREATE TABLE ... AS cannot declare a geometry column; cast it in the query, or use INSERT"
                ))
            }
            Statement::Prepare { data_types, statement, .. } => {
                // A parameter's value comes with no mark.
                let _ = visit_expressions_mut(statement, |part| {
                    if let Expr::Value(value) = &*part
                        && let Value::Placeholder(name) = &value.value
                        && let Some(written) =
                            name[1..].parse::<usize>().ok().and_then(|at| data_types.get(at.checked_sub(1)?))
                        && is_geometry(written)
                    {
                        let (expr, data_type) = (Box::new(part.clone()), written.clone());
                        *part =
                            Expr::Cast { kind: CastKind::Cast, expr, data_type, array: false, format: None };
                    }
                    ControlFlow::<()>::Continue(())
                });
                ControlFlow::Continue(())
            }
            _ => ControlFlow::Continue(()),
        }
    }

    /// Within an expression of ORDER BY, a name means the input's column, but DataFusion would prefer an alias.
    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        if let (SetExpr::Select(select), Some(order)) = (&mut *query.body, &query.order_by) {
            for item in &mut select.projection {
                if let SelectItem::UnnamedExpr(expr @ Expr::Cast { .. }) = item
                    && let Some(name) = self.column_name(expr)
                    && mentions(order, &name)
                {
                    *expr = Expr::Nested(Box::new(expr.clone()));
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && let Some(alias) = self.column_name(expr)
            {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        // DataFusion looks a table function up as it is written.
        if let TableFactor::Table { name, args: Some(_), .. } = factor
            && let [small, written] = [name.to_string().to_lowercase(), name.to_string()]
            && !self.state.table_functions().contains_key(&written)
            && self.state.table_functions().contains_key(&small)
        {
            *name = ObjectName::from(vec![Ident::new(small)]);
        }
        let rows = match factor {
            TableFactor::Table { name, args: Some(call), alias, with_ordinality: false, .. } => {
                self.dumped(name, &call.args, alias)
            }
            TableFactor::Function { name, args, alias, with_ordinality: false, .. } => {
                self.dumped(name, args, alias)
            }
            _ => Ok(None),
        };
        flow(rows.map(|rows| rows.into_iter().for_each(|rows| *factor = rows)))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        flow(self.expr(expr))
    }
}
