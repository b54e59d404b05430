//! The plain texts of which a string must hold one, if a regular expression is to match it.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::patterns::{Anchor, fold_case};

/// An expression with more alternatives is taken to need no text.
const MOST_TEXTS: usize = 256;

type Texts = Vec<(String, Anchor)>;

fn any_string() -> Texts {
    vec![(String::new(), Anchor::Start)]
}

/// They hold if case is ignored, whatever the expression says of case. One that is not valid needs only the empty text,
/// so DataFusion gets to say what is wrong with it.
pub(crate) fn needed_texts(expression: &str, ignores_case: bool) -> Texts {
    ParserBuilder::new()
        .case_insensitive(ignores_case)
        .build()
        .parse(expression)
        .map_or_else(|_| any_string(), |parsed| needed(&parsed))
}

/// The parser limits how deep this goes.
fn needed(expression: &Hir) -> Texts {
    match expression.kind() {
        HirKind::Capture(group) => needed(&group.sub),
        HirKind::Repetition(repeated) if repeated.min > 0 => needed(&repeated.sub),
        HirKind::Alternation(branches) => Some(Vec::from_iter(branches.iter().flat_map(needed)))
            .filter(|all| all.len() <= MOST_TEXTS)
            .unwrap_or_else(any_string),
        HirKind::Concat(parts) => needed_by_sequence(parts),
        _ => plain_text(expression).map_or_else(any_string, |text| vec![(text, Anchor::Anywhere)]),
    }
}

/// Those of the part, or the run of plain parts, whose shortest text is longest.
fn needed_by_sequence(parts: &[Hir]) -> Texts {
    let shortest = |texts: &Texts| texts.iter().map(|(text, _)| text.len()).min();
    let is_look = |part: Option<&Hir>, look| part.is_some_and(|part| *part.kind() == HirKind::Look(look));
    let of_run = |run: &[Hir]| {
        let Some(text) = run.iter().map(plain_text).collect() else { return needed(&run[0]) };
        let anchor = match (is_look(run.first(), Look::Start), is_look(run.last(), Look::End)) {
            (true, true) => Anchor::Whole,
            (true, false) => Anchor::Start,
            (false, true) => Anchor::End,
            (false, false) => Anchor::Anywhere,
        };
        vec![(text, anchor)]
    };
    let runs = parts.chunk_by(|a, b| plain_text(a).is_some() && plain_text(b).is_some());
    runs.map(of_run).max_by_key(shortest).unwrap_or_else(any_string)
}

/// The one text that it can match, but for case.
fn plain_text(expression: &Hir) -> Option<String> {
    match expression.kind() {
        HirKind::Empty | HirKind::Look(_) => Some(String::new()),
        HirKind::Literal(bytes) => str::from_utf8(&bytes.0).ok().map(str::to_owned),
        HirKind::Class(Class::Unicode(class)) => {
            let mut members = class.iter().flat_map(|range| range.start()..=range.end()).map(fold_case);
            members.next().filter(|&first| members.all(|other| other == first)).map(String::from)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_expression_needs_its_longest_texts() {
        use Anchor::*;
        let cases: [(&str, &[(&str, Anchor)]); 9] = [
            (r"\brefund\b", &[("refund", Anywhere)]),
            (r"^44\d+", &[("44", Start)]),
            (r"a?\.example\.com$", &[(".example.com", End)]),
            ("(?i)^ok$", &[("OK", Whole)]),
            ("(?m)^ok$", &[("ok", Anywhere)]),
            ("a(late|never came)+", &[("late", Anywhere), ("never came", Anywhere)]),
            ("long(word)?|[xy]", &[("long", Anywhere), ("", Start)]),
            ("(word)*", &[("", Start)]),
            ("unclosed(", &[("", Start)]),
        ];
        for (expression, texts) in cases {
            assert_eq!(
                needed_texts(expression, false),
                Vec::from_iter(texts.iter().map(|&(text, anchor)| (text.to_owned(), anchor))),
                "{expression}"
            );
        }
    }
}
