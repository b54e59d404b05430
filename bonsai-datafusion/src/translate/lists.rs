//! Conditions on what a list holds, bounded by signatures of the elements.

use bonsai_planner::internal::Bitwise;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::functions_nested::array_has::{array_has_all_udf, array_has_any_udf, array_has_udf};
use datafusion::functions_nested::cardinality::cardinality_udf;
use datafusion::functions_nested::empty::array_empty_udf;
use datafusion::functions_nested::length::array_length_udf;
use datafusion::functions_nested::position::array_position_udf;
use datafusion::functions_nested::set_ops::array_intersect_udf;
use datafusion::physical_expr::expressions::{IsNotNullExpr, NotExpr};

use super::Translator;
use super::counts::needs_positive;
use super::formula::Formula;
use crate::Expr;
use crate::encode::Part;
use crate::eval::{arguments_of, element_type, is_constant_without_elements, label, plain_type, uncast};

/// What a list must hold of its other operand. To a second list's elements, NULL is a value like any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sharing {
    Element,
    Any,
    All,
}

pub(crate) struct Inclusion<'a> {
    pub sharing: Sharing,
    pub list: &'a Expr,
    pub other: &'a Expr,
    /// Of the elements of both.
    pub data_type: DataType,
}

impl<'a> Inclusion<'a> {
    pub fn of(expr: &'a Expr, schema: &Schema) -> Option<Self> {
        let tests = [
            (array_has_udf(), Sharing::Element),
            (array_has_any_udf(), Sharing::Any),
            (array_has_all_udf(), Sharing::All),
        ];
        tests
            .into_iter()
            .find_map(|(function, sharing)| Self::new(sharing, arguments_of(expr, &function)?, schema))
    }

    /// One that holds wherever `expr` does: it finds a position, or that an intersection has elements. Both take NULL for a value.
    pub fn implied_by(expr: &'a Expr, schema: &Schema) -> Option<Self> {
        let of_intersection =
            |list| Self::new(Sharing::Any, arguments_of(list, &array_intersect_udf())?, schema);
        let of_position =
            |call| Self::new(Sharing::Element, arguments_of(call, &array_position_udf())?.get(..2)?, schema);
        if let Some(not) = expr.downcast_ref::<NotExpr>() {
            return of_intersection(arguments_of(not.arg(), &array_empty_udf())?.first()?);
        }
        if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            return of_position(test.arg());
        }
        let of_count = |count: &'a Expr| {
            let counted =
                arguments_of(count, &cardinality_udf()).or_else(|| arguments_of(count, &array_length_udf()));
            counted.and_then(|arguments| of_intersection(arguments.first()?)).or_else(|| of_position(count))
        };
        let mut parts = vec![expr];
        while let Some(part) = parts.pop() {
            match of_count(part) {
                Some(found) if needs_positive(expr, part, schema) => return Some(found),
                _ => parts.extend(part.children()),
            }
        }
        None
    }

    fn new(sharing: Sharing, arguments: &'a [Expr], schema: &Schema) -> Option<Self> {
        let [list, other] = arguments else { return None };
        (!arguments.iter().any(is_constant_without_elements)).then_some(())?;
        let (list_type, other_type) = (list.data_type(schema).ok()?, other.data_type(schema).ok()?);
        let data_type = element_type(&list_type).filter(|element| !element.is_null())?.clone();
        let held =
            if sharing == Sharing::Element { plain_type(&other_type) } else { element_type(&other_type)? };
        (*held == data_type).then_some(Self { sharing, list, other, data_type })
    }
}

impl<'a> Translator<'a> {
    pub(super) fn inclusion(&self, sharing: Sharing, arguments: &[Expr]) -> Option<Formula<'a>> {
        let Inclusion { list, other, .. } =
            Inclusion::new(sharing, arguments, self.schema).filter(|found| !found.data_type.is_nested())?;
        let keeps_signature = |from: &DataType, to: &DataType| {
            element_type(from).zip(element_type(to)).is_some_and(|(from, to)| {
                from == to || from.is_integer() && to.is_integer() || from.is_string() && to.is_string()
            })
        };
        let members = |list| self.sketch(uncast(list, self.schema, keeps_signature), Part::Members);
        let own = members(list)?;
        let needed = match sharing {
            Sharing::Element => self.sketch(other, Part::Member)?.without(own).equals(0),
            Sharing::Any => members(other)?.with(Bitwise::And, own).is_not_zero(),
            Sharing::All => members(other)?.without(own).equals(0),
        };
        let name = ["array_has", "array_has_any", "array_has_all"][sharing as usize];
        Some(needed & self.unknown(&format!("{name}({}, {})", label(list), label(other))))
    }
}
