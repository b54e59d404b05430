//! Reads a constant time that has no seconds, which Arrow's cast refuses.

use datafusion::common::{Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use super::scope::map_parts;
use super::{has_part, with_nodes_changed};

/// It follows coercion, which makes a cast of each text that is compared with a time.
#[derive(Debug)]
pub(crate) struct TimesWithoutSeconds;

impl AnalyzerRule for TimesWithoutSeconds {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let has_one = |node: &LogicalPlan| has_part(node, |part| completed(part).is_some());
        with_nodes_changed(plan, has_one, |node| map_parts(node, |part| Ok(completed(&part).unwrap_or(part))))
    }

    fn name(&self) -> &str {
        "bonsai_times"
    }
}

fn completed(expr: &Expr) -> Option<Expr> {
    let Expr::Cast(cast) = expr else { return None };
    cast.field.data_type().is_temporal().then_some(())?;
    let text = with_seconds(cast.expr.as_literal()?.try_as_str()??)?;
    let mut cast = cast.clone();
    *cast.expr = Expr::Literal(ScalarValue::Utf8(Some(text)), None);
    Some(Expr::Cast(cast))
}

/// `None` unless `text` is an ISO date, an hour and minutes, and then at most a zone.
pub(crate) fn with_seconds(text: &str) -> Option<String> {
    let (date, rest) = text.split_at_checked("2024-01-31".len())?;
    let (hour, rest) = rest.strip_prefix([' ', 'T', 't'])?.split_once(':')?;
    let (minutes, zone) = rest.split_at_checked(2)?;
    let are_digits =
        |text: &str| matches!(text.len(), 1 | 2) && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_zone = zone.is_empty() || zone.starts_with(['Z', 'z', '+', '-', ' ']);
    (date.as_bytes()[4] == b'-' && are_digits(hour) && are_digits(minutes) && is_zone)
        .then(|| format!("{date} {hour:0>2}:{minutes}:00{zone}"))
}
