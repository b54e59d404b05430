//! What operators print in EXPLAIN.

use std::fmt::{self, Display};

use bonsai_planner::internal::{Condition, Program, Stmt, Test};
use datafusion::physical_plan::DisplayFormatType;

pub(crate) fn write_operator(
    f: &mut fmt::Formatter<'_>,
    format: DisplayFormatType,
    name: &str,
    attributes: impl IntoIterator<Item = (&'static str, String)>,
) -> fmt::Result {
    let attributes: Vec<String> =
        attributes.into_iter().map(|(key, value)| format!("{key}={value}")).collect();
    match format {
        DisplayFormatType::TreeRender => f.write_str(&attributes.join("\n")),
        DisplayFormatType::Default | DisplayFormatType::Verbose => {
            write!(f, "{name}: {}", attributes.join(", "))
        }
    }
}

pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}

/// The derived conditions on a subtree, from the program's first arm.
pub(crate) fn conditions(program: &Program) -> Vec<(&'static str, String)> {
    let mut tests: Vec<Test> = Vec::new();
    let mut stmt = program.arms.first().map(|arm| &arm.body);
    while let Some(Stmt::If { condition: Condition::Always(test) | Condition::Maybe(test), then, .. }) = stmt
    {
        tests.push(*test);
        stmt = Some(then);
    }
    let all = |pick: fn(&Test) -> _| {
        let texts: Vec<String> = tests.iter().map(|test| program.arena.display(pick(test))).collect();
        format!("[{}]", texts.join("] && ["))
    };
    let best = program
        .arms
        .first()
        .and_then(|arm| arm.scores)
        .map(|scores| ("bound", format!("[{}]", program.arena.display(scores.best))));
    [("always", all(|test| test.always)), ("maybe", all(|test| test.maybe))].into_iter().chain(best).collect()
}
