//! Translates functions of lists whose length is known.

use std::sync::Arc;

use bonsai_planner::internal::{Monotone, Type};
use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_nested::make_array::make_array_udf;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, lit};

use super::literal::constant;
use super::{Formula, Translator, arithmetic_type};
use crate::Expr;
use crate::encode::{LONGEST_LIST, Part};

impl<'a> Translator<'a> {
    pub(super) fn distance(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let [from, to] = arguments else { return None };
        let (from, to) = (self.elements(from)?, self.elements(to)?);
        if from.len() != to.len() {
            return None;
        }
        let square = |(a, b)| {
            let difference = self.expr(a).filter(|a| a.ty() == Some(Type::F64))? - self.expr(b)?;
            Some(difference * difference)
        };
        let squares = from.iter().zip(&to).map(square).collect::<Option<Vec<_>>>()?;
        Some(squares.into_iter().reduce(|sum, square| sum + square)?.apply(Monotone::Sqrt))
    }

    pub(super) fn element(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let [list, position] = arguments else { return None };
        let &ScalarValue::Int64(Some(position @ 1..)) = constant(position)? else { return None };
        self.expr(self.elements(list)?.get(position as usize - 1)?)
    }

    /// Each is NULL where the list is.
    fn elements(&self, list: &Expr) -> Option<Vec<Expr>> {
        let elements: Vec<Expr> = if let Some(scalar) = constant(list).filter(|scalar| !scalar.is_null()) {
            let values = match scalar {
                ScalarValue::List(lists) => lists.value(0),
                ScalarValue::LargeList(lists) => lists.value(0),
                ScalarValue::FixedSizeList(lists) => lists.value(0),
                _ => return None,
            };
            let element = |index| ScalarValue::try_from_array(&values, index).ok().map(lit);
            (0..values.len().min(LONGEST_LIST + 1)).map(element).collect::<Option<_>>()?
        } else if let DataType::FixedSizeList(..) = self.data_type(list)? {
            Part::all_of(&self.data_type(list)?)?.into_iter().map(|part| part.of(list)).collect()
        } else if let Some(cast) = list.downcast_ref::<CastExpr>() {
            let (DataType::List(item) | DataType::LargeList(item)) = cast.cast_type() else { return None };
            self.elements(cast.expr())?
                .into_iter()
                .map(|element| self.widened(element, item.data_type()))
                .collect::<Option<_>>()?
        } else {
            list.downcast_ref::<ScalarFunctionExpr>()
                .filter(|call| *call.fun() == *make_array_udf())?
                .args()
                .to_vec()
        };
        (elements.len() <= LONGEST_LIST).then_some(elements)
    }

    /// `None` if the cast could fail, which would fail the list's other elements too.
    fn widened(&self, element: Expr, to: &DataType) -> Option<Expr> {
        let from = self.data_type(&element)?;
        if from == *to {
            return Some(element);
        }
        arithmetic_type(&from).filter(|_| *to == DataType::Float64)?;
        Some(Arc::new(CastExpr::new(element, to.clone(), None)))
    }
}
