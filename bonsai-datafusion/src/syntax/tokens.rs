//! Respells what the parser lacks. It works on tokens, so errors keep their places, and text stays text.
//!
//! | Written | Parsed |
//! | --- | --- |
//! | `ASOF LEFT JOIN q ON ...` | `GLOBAL LEFT JOIN q ON ...` |
//! | `JOIN q EXACT NEAREST 3 BY DISTANCE e` | `JOIN q ON __bonsai_nearest(3, false) OR e` |
//! | `FROM t WHERE ...` | `SELECT * FROM t WHERE ...` |
//! | `a <-> b` | `a && __bonsai_distance && b` |
//!
//! OR binds least of all, so the parser finds where `e` ends.

use datafusion::common::{Result, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub(super) const NEAREST: &str = "__bonsai_nearest";
pub(super) const DISTANCE: &str = "__bonsai_distance";

/// `None` if `sql` has none of them. Joins count only if it `takes_joins`.
pub(super) fn parse(sql: &str, state: &SessionState, takes_joins: bool) -> Result<Option<Statement>> {
    let options = &state.config_options().sql_parser;
    let Some(dialect) = dialect_from_str(options.dialect) else { return Ok(None) };
    let Ok(mut tokens) = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location() else {
        return Ok(None);
    };
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let bare = bare_froms(&tokens);
    for &at in bare.iter().rev() {
        let select = [Token::make_keyword("SELECT"), Token::Mul]
            .map(|token| TokenWithSpan::new(token, tokens[at].span));
        tokens.splice(at..at, select);
    }
    let (mut spelled, mut at, mut is_respelled) = (Vec::new(), 0, !bare.is_empty());
    while at < tokens.len() {
        let rest = &tokens[at..];
        let (taken, replacement) =
            match nearest(rest).or_else(|| as_of(rest)).filter(|_| takes_joins).or_else(|| distance(rest)) {
                Some(found) => {
                    is_respelled = true;
                    found
                }
                // DataFusion ignores the word.
                None if is_word(rest, 0, &["GLOBAL"]) && join_follows(&rest[1..]).is_some() => {
                    (1, Vec::new())
                }
                None => (1, vec![rest[0].token.clone()]),
            };
        spelled.extend(replacement.into_iter().map(|token| TokenWithSpan::new(token, rest[0].span)));
        at += taken;
    }
    if !is_respelled {
        return Ok(None);
    }
    let parser = DFParserBuilder::new(spelled).with_dialect(dialect.as_ref());
    let mut statements =
        parser.with_recursion_limit(options.recursion_limit.get()).build()?.parse_statements()?;
    if statements.len() > 1 {
        return not_impl_err!("The context currently only supports a single SQL statement");
    }
    Ok(statements.pop_front())
}

fn is_word(tokens: &[TokenWithSpan], at: usize, words: &[&str]) -> bool {
    matches!(tokens.get(at).map(|token| &token.token), Some(Token::Word(word))
        if word.quote_style.is_none() && words.iter().any(|one| word.value.eq_ignore_ascii_case(one)))
}

/// The place of each FROM whose query has no SELECT, before it or after.
fn bare_froms(tokens: &[TokenWithSpan]) -> Vec<usize> {
    // For each open bracket: whether a FROM there would be bare, and the one that is so far.
    let (mut levels, mut found) = (vec![(true, None)], Vec::new());
    for (at, token) in tokens.iter().enumerate() {
        let follows_star = at > 0 && tokens[at - 1].token == Token::Mul;
        let Some((is_open, from)) = levels.last_mut() else { break };
        if token.token == Token::LParen {
            let starts_query = is_word(tokens, at + 1, &["FROM", "WITH"])
                || tokens.get(at + 1).is_some_and(|next| next.token == Token::LParen);
            let is_call = at > 0 && is_word(tokens, at - 1, &["TRIM", "SUBSTRING", "OVERLAY"]);
            levels.push((starts_query && !is_call, None));
        } else if token.token == Token::RParen {
            found.extend(levels.pop().and_then(|(_, from)| from));
        } else if is_word(tokens, at, &["SELECT", "DELETE", "UPDATE", "SHOW"]) {
            (*is_open, *from) = (false, None);
        } else if is_word(tokens, at, &["UNION", "INTERSECT", "EXCEPT"]) && !follows_star {
            found.extend(from.take());
            *is_open = true;
        } else if *is_open
            && is_word(tokens, at, &["FROM"])
            && !(at > 1 && is_word(tokens, at - 2, &["IS", "NOT"]))
        {
            (*is_open, *from) = (false, Some(at));
        }
    }
    found.extend(levels.into_iter().filter_map(|(_, from)| from));
    found.sort_unstable();
    found
}

/// How many tokens the start of a join takes, with the word JOIN.
fn join_follows(tokens: &[TokenWithSpan]) -> Option<usize> {
    let types = ["INNER", "LEFT", "RIGHT", "FULL", "OUTER", "SEMI", "ANTI"];
    let length = (0..3).find(|&at| !is_word(tokens, at, &types))?;
    is_word(tokens, length, &["JOIN"]).then_some(length + 1)
}

/// How many tokens to replace, and by what. The parser knows an ASOF JOIN that has a MATCH_CONDITION.
fn as_of(tokens: &[TokenWithSpan]) -> Option<(usize, Vec<Token>)> {
    let start = 1 + is_word(tokens, 0, &["ASOF"]).then(|| join_follows(&tokens[1..]))??;
    let mut depth = 0;
    let clause = (start..tokens.len()).find(|&at| {
        depth += i32::from(tokens[at].token == Token::LParen) - i32::from(tokens[at].token == Token::RParen);
        depth < 0 || depth == 0 && is_word(tokens, at, &["ON", "USING", "MATCH_CONDITION", "JOIN"])
    });
    match clause.is_some_and(|at| is_word(tokens, at, &["MATCH_CONDITION"])) {
        // It keeps every left row, as LEFT says.
        true if start > 2 && is_word(tokens, 1, &["LEFT"]) && !is_word(tokens, 2, &["SEMI", "ANTI"]) => {
            Some((start, ["ASOF", "JOIN"].map(Token::make_keyword).to_vec()))
        }
        true => None,
        false => Some((1, vec![Token::make_keyword("GLOBAL")])),
    }
}

fn nearest(tokens: &[TokenWithSpan]) -> Option<(usize, Vec<Token>)> {
    let word = usize::from(is_word(tokens, 0, &["EXACT", "APPROX"]));
    let next = &tokens.get(word + 1).filter(|_| is_word(tokens, word, &["NEAREST"]))?.token;
    let (count, by) = match next {
        Token::Number(..) => (next.clone(), word + 2),
        _ => (Token::Number("1".to_owned(), false), word + 1),
    };
    (is_word(tokens, by, &["BY"]) && is_word(tokens, by + 1, &["DISTANCE", "SIMILARITY"])).then_some(())?;
    let is_falling =
        Token::make_keyword(if is_word(tokens, by + 1, &["DISTANCE"]) { "FALSE" } else { "TRUE" });
    let call =
        [Token::make_word(NEAREST, None), Token::LParen, count, Token::Comma, is_falling, Token::RParen];
    Some((by + 2, [&[Token::make_keyword("ON")], &call[..], &[Token::make_keyword("OR")]].concat()))
}

/// `&&` binds as tightly as `<->` does in PostgreSQL.
fn distance(tokens: &[TokenWithSpan]) -> Option<(usize, Vec<Token>)> {
    let is_arrow = matches!(tokens, [less, arrow, ..]
        if less.token == Token::Lt && arrow.token == Token::Arrow && less.span.end == arrow.span.start);
    is_arrow.then(|| (2, vec![Token::Overlap, Token::make_word(DISTANCE, None), Token::Overlap]))
}
