//! PostGIS's operators and types.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::functions_nested::distance::array_distance_udf;
use datafusion::functions_nested::expr_fn::array_has_any;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};

use super::catalogue::plane_function;
use super::crs::Crs;
use super::function::item_of;
use super::georeference::Georeference;
use crate::eval::{is_text, plain_type};

/// `&&` and `<->`. Of lists, they mean what they do in PostgreSQL and pgvector.
#[derive(Debug)]
pub(crate) struct GeometryOperators;

impl ExprPlanner for GeometryOperators {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let (name, of_lists): (_, fn(Expr, Expr) -> Expr) = match raw.op {
            BinaryOperator::PGOverlap => ("st_intersects_extent", array_has_any),
            BinaryOperator::LtDashGt => ("st_distance", |a, b| array_distance_udf().call(vec![a, b])),
            _ => return Ok(PlannerResult::Original(raw)),
        };
        let fields = [raw.left.to_field(schema)?.1, raw.right.to_field(schema)?.1];
        let may_be_shape = |ty: &DataType| is_text(plain_type(ty)) || ty.is_nested() || ty.is_null();
        Ok(if fields.iter().any(|field| item_of(field).is_some()) {
            PlannerResult::Planned(of_lists(raw.left, raw.right))
        } else if fields.iter().all(|field| may_be_shape(field.data_type())) {
            PlannerResult::Planned(plane_function(name).call(vec![raw.left, raw.right]))
        } else {
            PlannerResult::Original(raw)
        })
    }
}

/// `geometry` or `geography`. Of the modifiers, as in `geometry(Point, 4326)`, only the SRID counts.
pub(crate) struct GeometryType {
    pub is_spherical: bool,
    pub srid: Option<i64>,
}

impl GeometryType {
    /// `None` for any other type.
    pub fn of(written: &ast::DataType) -> Result<Option<Self>> {
        let ast::DataType::Custom(name, modifiers) = written else { return Ok(None) };
        let is_spherical = match name.to_string().to_lowercase().as_str() {
            "geometry" => false,
            "geography" => true,
            _ => return Ok(None),
        };
        let srid = match &modifiers[..] {
            [] | [_] => None,
            [_, srid] if srid.parse::<i64>().is_ok() => srid.parse().ok(),
            _ => return plan_err!("{written} must have the form {name}(kind, srid)"),
        };
        Ok(Some(Self { is_spherical, srid }))
    }
}

/// A session has it as an extension too, unless it has a planner of types of its own.
#[derive(Debug)]
pub(crate) struct GeometryTypes;

impl TypePlanner for GeometryTypes {
    fn plan_type_field(&self, written: &ast::DataType) -> Result<Option<FieldRef>> {
        Ok(GeometryType::of(written)?.map(|GeometryType { is_spherical, srid }| {
            let crs = srid.and_then(Crs::of_srid).or(is_spherical.then(Crs::longitude_latitude));
            Arc::new(Georeference { crs, edges: is_spherical.then(|| "spherical".to_owned()) }.wkb_field(""))
        }))
    }
}
