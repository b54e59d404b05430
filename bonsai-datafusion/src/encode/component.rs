//! An expression for one part of a value.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;

use super::Part;
use crate::Expr;
use crate::eval::evaluate;

impl Part {
    pub fn of(self, whole: &Expr) -> Expr {
        self.of_all(std::slice::from_ref(whole))
    }

    /// Of a value that several expressions make up.
    pub fn of_all(self, wholes: &[Expr]) -> Expr {
        Arc::new(Component { wholes: wholes.to_vec(), part: self })
    }

    /// Undoes [`Part::of`].
    pub fn within(expr: &Expr) -> Option<(&Expr, Part)> {
        expr.downcast_ref::<Component>().map(|component| (&component.wholes[0], component.part))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Component {
    wholes: Vec<Expr>,
    part: Part,
}

impl Component {
    fn write(
        &self,
        f: &mut fmt::Formatter<'_>,
        whole: impl Fn(&Expr, &mut fmt::Formatter<'_>) -> fmt::Result,
    ) -> fmt::Result {
        let [open, close] = if self.wholes.len() > 1 { ["(", ")"] } else { ["", ""] };
        for (at, expr) in self.wholes.iter().enumerate() {
            f.write_str(if at == 0 { open } else { ", " })?;
            whole(expr, f)?;
        }
        write!(f, "{close}{}", self.part)
    }
}

impl fmt::Display for Component {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, |whole, f| write!(f, "{whole}"))
    }
}

impl PhysicalExpr for Component {
    fn data_type(&self, schema: &Schema) -> Result<DataType> {
        self.part.data_type(&self.wholes[0].data_type(schema)?)
    }

    fn nullable(&self, _: &Schema) -> Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let wholes = self.wholes.iter().map(|whole| evaluate(whole, batch)).collect::<Result<Vec<_>>>()?;
        self.part.extract(&wholes).map(ColumnarValue::Array)
    }

    fn children(&self) -> Vec<&Expr> {
        self.wholes.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Expr>) -> Result<Expr> {
        Ok(self.part.of_all(&children))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, |whole, f| whole.fmt_sql(f))
    }
}
