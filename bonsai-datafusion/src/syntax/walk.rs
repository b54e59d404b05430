//! Walks a statement's syntax tree.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};

type Visitor<'a> = dyn VisitorMut<Break = DataFusionError> + 'a;

/// The walk is a lot of code. Through this, it is compiled once and not for each visitor.
struct AnyVisitor<'a, 'b>(&'a mut Visitor<'b>);

macro_rules! forward {
    ($($before:ident, $after:ident: $node:ident;)*) => {$(
        fn $before(&mut self, node: &mut ast::$node) -> ControlFlow<DataFusionError> {
            self.0.$before(node)
        }

        fn $after(&mut self, node: &mut ast::$node) -> ControlFlow<DataFusionError> {
            self.0.$after(node)
        }
    )*};
}

impl VisitorMut for AnyVisitor<'_, '_> {
    type Break = DataFusionError;

    forward! {
        pre_visit_statement, post_visit_statement: Statement;
        pre_visit_query, post_visit_query: Query;
        pre_visit_select, post_visit_select: Select;
        pre_visit_table_factor, post_visit_table_factor: TableFactor;
        pre_visit_relation, post_visit_relation: ObjectName;
        pre_visit_expr, post_visit_expr: Expr;
        pre_visit_value, post_visit_value: ValueWithSpan;
    }
}

/// Shows `visitor` each part of `statement`, until it breaks.
pub fn visit(statement: &mut Statement, visitor: &mut Visitor) -> Result<()> {
    match statement {
        Statement::Statement(statement) => visit_part(statement, visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => visit_part(query, visitor),
            CopyToSource::Relation(_) => Ok(()),
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => Ok(()),
    }
}

pub(super) fn visit_part(part: &mut impl VisitMut, visitor: &mut Visitor) -> Result<()> {
    part.visit(&mut AnyVisitor(visitor)).break_value().map_or(Ok(()), Err)
}
