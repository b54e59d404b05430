//! The expressions of a predicate that a file's statistics may bound.

use bonsai_planner::internal::{Arena, ExprId, Field, Side};
use datafusion::arrow::datatypes::DataType;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::functions::core::getfield::GetFieldFunc;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{Column, Literal};

use crate::Expr;
use crate::encode::{Part, Texts, held_type};
use crate::eval::{has_subquery, is_uniform, label, plain_type};
use crate::translate::Scope;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Origin {
    /// A column of the files, or a field of one that is a struct.
    Leaf(Vec<String>),
    /// A value that is the same throughout each file.
    Partition(usize),
    /// A coordinate of a geometry column's shapes, on this axis.
    Axis(String, usize),
    Unknown,
}

#[derive(Debug, Clone)]
pub(super) struct Bounded {
    expr: Expr,
    pub origin: Origin,
    pub data_type: DataType,
}

pub(super) struct FileScope<'a> {
    table: &'a TableSchema,
    pub fields: Vec<Bounded>,
    texts: &'a Texts,
    /// Whether it may add to `fields`.
    is_open: bool,
}

impl<'a> FileScope<'a> {
    /// It finds the fields. Until the query runs, a subquery's value is one.
    pub fn open(table: &'a TableSchema, texts: &'a Texts) -> Self {
        Self { table, fields: Vec::new(), texts, is_open: true }
    }

    pub fn of(table: &'a TableSchema, fields: &[Bounded], texts: &'a Texts) -> Self {
        Self { table, fields: fields.to_vec(), texts, is_open: false }
    }

    fn path(&self, expr: &Expr) -> Option<Vec<String>> {
        if let Some(column) = expr.downcast_ref::<Column>() {
            return Some(vec![self.table.file_schema().fields().get(column.index())?.name().clone()]);
        }
        let (whole, names) =
            ScalarFunctionExpr::try_downcast_func::<GetFieldFunc>(expr.as_ref())?.args().split_first()?;
        let name = |name: &Expr| Some(name.downcast_ref::<Literal>()?.value().try_as_str()??.to_owned());
        self.path(whole)?.into_iter().map(Some).chain(names.iter().map(name)).collect()
    }

    fn origin(&self, expr: &Expr) -> Option<Origin> {
        if let Some((geometry, Part::Plane(index))) = Part::within(expr) {
            let [name] = self.path(geometry)?.try_into().ok()?;
            return Some(if index < 4 { Origin::Axis(name, index % 2) } else { Origin::Unknown });
        }
        let partition = expr
            .downcast_ref::<Column>()
            .and_then(|column| column.index().checked_sub(self.table.file_schema().fields().len()));
        match partition {
            Some(index) => {
                (index < self.table.table_partition_cols().len()).then_some(Origin::Partition(index))
            }
            None if is_uniform(expr) && has_subquery(expr) => Some(Origin::Unknown),
            None => self.path(expr).map(Origin::Leaf),
        }
    }
}

impl Scope for FileScope<'_> {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        let origin = self.origin(expr)?;
        let data_type = plain_type(&expr.data_type(self.table.table_schema()).ok()?).clone();
        let (ty, field) = (held_type(&data_type)?, Bounded { expr: expr.clone(), origin, data_type });
        let known = self.fields.iter().position(|known| known.expr.eq(expr));
        let column = known.or(self.is_open.then_some(self.fields.len()))?;
        self.fields.extend(known.is_none().then_some(field));
        Some(arena.field(Field { side: Side::Inner, column }, &label(expr), ty))
    }

    fn texts(&self) -> Option<&Texts> {
        Some(self.texts)
    }
}
