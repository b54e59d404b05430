//! Tells apart the columns of a select list that have one name. The later ones become `name:1` and on, as DataFusion
//! names them in a subquery.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Select, SelectItem, SetExpr, VisitorMut, visit_expressions,
};

use super::{flow, formula};

pub(super) fn is_clash(error: &str) -> bool {
    ["require unique expression names", "which would be ambiguous", "Schema contains duplicate"]
        .iter()
        .any(|words| error.contains(words))
}

pub(super) struct Renamer<'a> {
    /// The errors so far, which name the columns that a wildcard clashes with.
    clashes: &'a [String],
    normalizer: IdentNormalizer,
    /// How many aggregates and other calls lie around the place that it visits.
    calls: usize,
}

impl<'a> Renamer<'a> {
    pub fn new(clashes: &'a [String], state: &SessionState) -> Self {
        let normalizer = IdentNormalizer::new(state.config_options().sql_parser.enable_ident_normalization);
        Self { clashes, normalizer, calls: 0 }
    }

    /// The table and the name that DataFusion gives a column, or a text that differs where those do.
    fn name_of(&self, expr: &Expr) -> (Option<String>, String) {
        let normal = |name: &Ident| self.normalizer.normalize(name.clone());
        match expr {
            Expr::Identifier(name) => (None, normal(name)),
            Expr::CompoundIdentifier(parts) if parts.len() > 1 => {
                (Some(normal(&parts[parts.len() - 2])), normal(&parts[parts.len() - 1]))
            }
            Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => self.name_of(inner),
            _ => (None, expr.to_string()),
        }
    }

    fn is_in_error(&self, name: &str) -> bool {
        let ends = [format!(".{name}"), format!("\"{name}"), format!(" {name}")];
        let is_whole = |error: &String, end: &String| {
            let follows = |(at, _): (usize, &str)| error[at + end.len()..].chars().next();
            error.match_indices(end.as_str()).map(follows).any(|next| matches!(next, None | Some('"' | ' ')))
        };
        self.clashes.iter().any(|error| ends.iter().any(|end| is_whole(error, end)))
    }
}

fn has_subquery(expr: &Expr) -> bool {
    let visit = |part: &Expr| match part {
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(expr, visit).is_break()
}

impl VisitorMut for Renamer<'_> {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        let is_wildcard =
            |item: &SelectItem| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..));
        let has_wildcard = select.projection.iter().any(is_wildcard);
        let (mut seen, mut given) = (Vec::<(Option<String>, String)>::new(), HashSet::new());
        for item in &mut select.projection {
            let (expr, (table, name), is_named) = match &*item {
                SelectItem::UnnamedExpr(expr) => (expr, self.name_of(expr), !has_subquery(expr)),
                SelectItem::ExprWithAlias { expr, alias } => {
                    (expr, (None, self.normalizer.normalize(alias.clone())), true)
                }
                _ => continue,
            };
            let is_same = |(other_table, other): &(Option<String>, String)| {
                *other == name && (table.is_none() || other_table.is_none() || table == *other_table)
            };
            let is_taken = seen.iter().any(is_same) || has_wildcard && self.is_in_error(&name);
            // DataFusion's name for a subquery leaves out most of it.
            if is_taken || !is_named {
                let mut free = (usize::from(is_taken)..)
                    .map(|at| if at == 0 { name.clone() } else { format!("{name}:{at}") });
                let alias = Ident::with_quote(
                    '"',
                    free.find(|alias| given.insert(alias.clone())).unwrap_or_default(),
                );
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
            seen.push((table, name));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        self.calls += usize::from(matches!(expr, Expr::Function(_)));
        ControlFlow::Continue(())
    }

    /// Two aggregates of different subqueries would have one name too. Each subquery is named by its text.
    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        self.calls -= usize::from(matches!(expr, Expr::Function(_)));
        let is_about_groups = self.clashes.iter().any(|error| error.contains("Schema contains duplicate"));
        if self.calls == 0 || !is_about_groups || !matches!(expr, Expr::Subquery(_) | Expr::Exists { .. }) {
            return ControlFlow::Continue(());
        }
        let item =
            SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', expr.to_string()) };
        flow(formula("(SELECT 1)", &[]).map(|mut wrapper| {
            if let Expr::Subquery(query) = &mut wrapper
                && let SetExpr::Select(select) = &mut *query.body
            {
                select.projection = vec![item];
            }
            *expr = wrapper;
        }))
    }
}
