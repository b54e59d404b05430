//! Cuts text into statements, at the semicolons that are not in a string or a comment.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

#[derive(Debug, PartialEq)]
pub struct Split<'a> {
    pub statements: Vec<&'a str>,
    /// The start of a statement that has not ended; `None` if only space and comments are left.
    pub unfinished: Option<&'a str>,
}

pub fn split(text: &str) -> Split<'_> {
    let mut tokens = Vec::new();
    // An open string or comment is an error, and the tokens before it still count.
    let is_open = Tokenizer::new(&GenericDialect, text).tokenize_with_location_into_buf(&mut tokens).is_err();
    let mut characters = located(text);
    let (mut statements, mut start, mut has_content) = (Vec::new(), 0, false);
    for token in tokens {
        match token.token {
            Token::Whitespace(_) => {}
            Token::SemiColon => {
                let Some((_, end)) = characters.find(|(location, _)| *location == token.span.start) else {
                    break;
                };
                statements.extend(has_content.then(|| text[start..end].trim()));
                (start, has_content) = (end + 1, false);
            }
            _ => has_content = true,
        }
    }
    Split { statements, unfinished: (has_content || is_open).then(|| &text[start..]) }
}

/// Each character's place as the tokenizer counts it, and its offset.
fn located(text: &str) -> impl Iterator<Item = (Location, usize)> {
    text.char_indices().scan(Location::new(1, 1), |next, (offset, character)| {
        let here = *next;
        *next = if character == '\n' {
            Location::new(here.line + 1, 1)
        } else {
            Location::new(here.line, here.column + 1)
        };
        Some((here, offset))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn semicolons_in_text_and_comments_end_nothing() {
        let found = split("SELECT 'é;' AS \"a;b\"; -- c;d\r\nSELECT /* ; */ 2;; -- end");
        assert_eq!(found.statements, ["SELECT 'é;' AS \"a;b\"", "-- c;d\r\nSELECT /* ; */ 2"]);
        assert_eq!(found.unfinished, None);
    }

    #[test]
    fn an_open_statement_is_kept() {
        assert_eq!(
            split("SELECT 1; SELECT"),
            Split { statements: vec!["SELECT 1"], unfinished: Some(" SELECT") }
        );
        assert_eq!(
            split("SELECT 1;'a;\nb"),
            Split { statements: vec!["SELECT 1"], unfinished: Some("'a;\nb") }
        );
    }
}
