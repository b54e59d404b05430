//! Shows where in its statement an error lies.

use datafusion::common::{DataFusionError, Location, Span};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use unicode_width::UnicodeWidthStr;

/// On each side of the place.
const MOST_CHARACTERS: usize = 60;

/// The line of `sql` that `error` is about, and marks beneath the place. `None` if no place is known.
pub fn excerpt(error: &DataFusionError, sql: &str) -> Option<String> {
    let message = error.strip_backtrace();
    let known = error.iter().find_map(|error| error.diagnostic()?.span);
    let Span { start, end } =
        known.or_else(|| by_parser(&message, sql)).or_else(|| by_quotation(&message, sql))?;
    let line = sql.lines().nth((start.line as usize).checked_sub(1)?)?;
    // A URL may hold a secret.
    if line.contains("://") {
        return Some(format!("At line {}, column {}.", start.line, start.column));
    }
    let letters = Vec::from_iter(line.chars().map(|letter| if letter.is_control() { ' ' } else { letter }));
    let first = (start.column as usize).saturating_sub(1).min(letters.len());
    let length = if end.line == start.line {
        end.column.saturating_sub(start.column) as usize
    } else {
        letters.len() - first
    };
    let (from, to) = (first.saturating_sub(MOST_CHARACTERS), letters.len().min(first + MOST_CHARACTERS));
    let [opening, closing] = [from > 0, to < letters.len()].map(|is_cut| if is_cut { "..." } else { "" });
    let before = format!("LINE {}: {opening}{}", start.line, String::from_iter(&letters[from..first]));
    let marks = "^".repeat(length.min(to - first).max(1));
    Some(format!(
        "{before}{}{closing}\n{}{marks}",
        String::from_iter(&letters[first..to]),
        " ".repeat(before.width())
    ))
}

/// The parser has places only in its text.
fn by_parser(message: &str, sql: &str) -> Option<Span> {
    let number = |text: &str| text[..text.bytes().take_while(u8::is_ascii_digit).count()].parse().ok();
    let start = match message.rsplit_once(" at Line: ") {
        Some((_, place)) => {
            Location { line: number(place)?, column: number(place.split_once("Column: ")?.1)? }
        }
        None if message.contains("found: EOF") => {
            let (number, line) = (1..).zip(sql.trim_end().lines()).last()?;
            Location { line: number, column: line.chars().count() as u64 + 1 }
        }
        None => return None,
    };
    Some(Span::new(start, start))
}

/// The first word or string that the message quotes, of those that the statement has once.
fn by_quotation(message: &str, sql: &str) -> Option<Span> {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location().ok()?;
    let place = |quoted: &str| {
        let mut matching = tokens.iter().filter(|token| match &token.token {
            Token::Word(word) => {
                quoted.split('(').next().is_some_and(|name| word.value.eq_ignore_ascii_case(name))
            }
            Token::SingleQuotedString(text) => text == quoted,
            _ => false,
        });
        Span::try_from_sqlparser_span(matching.next().filter(|_| matching.next().is_none())?.span)
    };
    // A file's fault quotes its cells, and not the statement.
    message.split('\'').skip(1).step_by(2).take_while(|_| !message.contains("error: in '")).find_map(place)
}
