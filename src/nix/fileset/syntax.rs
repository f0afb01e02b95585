//! Parses Nix code, within limits that `rnix` does not keep by itself.
//!
//! `rnix` recurses without a bound on lists and on chains of operators, and takes quadratic time
//! on deep trees. The tokens are therefore checked first. Its recovery from errors can skip closing
//! brackets, so the parse also gets a stack that is large enough for any order of those tokens.

use rnix::{ParseError, Root, SyntaxKind, WalkEvent};

use super::stack;
use crate::error::{Error, Result};

/// Brackets within brackets.
const MAX_NESTING: usize = 500;
/// Tokens in one chain of operators or arguments, with those of the chains around it.
const MAX_CHAIN: usize = 4000;
/// Levels of the finished tree.
const MAX_DEPTH: usize = 2000;
const MAX_TOKENS: usize = 500_000;
const MAX_WORD_BYTES: usize = 4096;

const STACK_AT_LEAST: usize = 16 << 20;
const STACK_PER_TOKEN: usize = 512;

/// Why the text is refused, and at which byte.
struct SyntaxError(usize, Error);

/// Parses `text`. An error starts with `name`, the line and the column.
pub(super) fn parse_nix(name: &str, text: &str) -> Result<Root> {
    let locate = |SyntaxError(offset, error)| error.about(position(name, text, offset));
    let tokens = check_tokens(text).map_err(locate)?;
    let parse = || {
        let parsed = Root::parse(text);
        if let Some(error) = parsed.errors().first() {
            return Err(from_parse_error(error, text));
        }
        check_depth(&parsed.syntax()).map(|()| parsed)
    };
    let parsed = stack::on_stack_of(STACK_AT_LEAST + tokens * STACK_PER_TOKEN, parse)?;
    let parsed = parsed.unwrap_or_else(|_panic| Err(unexpected(text, 0)));
    parsed.map(|parsed| parsed.tree()).map_err(locate)
}

/// `name:line:column`.
pub(super) fn position(name: &str, text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let line = before.split('\n').count();
    let column = before.rsplit('\n').next().unwrap_or("").chars().count() + 1;
    format!("{name}:{line}:{column}")
}

/// The start of `code`, short enough for a message.
pub(super) fn excerpt(code: &str) -> String {
    let line = code.lines().next().unwrap_or("");
    let start: String = line.chars().take(40).collect();
    let more = if start.len() < code.len() { "…" } else { "" };
    format!("`{start}{more}`")
}

/// An open bracket.
struct OpenBracket {
    closer: SyntaxKind,
    offset: usize,
    /// The length of the chains around it.
    outer_chain: usize,
}

/// Checks the limits and that brackets match. Returns the number of tokens, without trivia.
fn check_tokens(text: &str) -> Result<usize, SyntaxError> {
    use SyntaxKind::*;
    let mut open: Vec<OpenBracket> = Vec::new();
    let mut end = 0;
    let mut word_end = 0;
    let mut count = 0;
    let mut chain = 0;
    for (kind, token) in rnix::tokenize(text) {
        let offset = end;
        end += token.len();
        if kind.is_trivia() || kind == TOKEN_STRING_CONTENT {
            continue;
        }
        count += 1;
        // The tokenizer looks ahead to the end of the word for each token in it.
        if offset >= word_end {
            let in_word = |c: &u8| c.is_ascii_alphanumeric() || b"/_.+-<".contains(c);
            word_end = offset
                + text.as_bytes()[offset..]
                    .iter()
                    .take_while(|c| in_word(c))
                    .count();
        }
        let inside = open.last().map(|level| level.closer);
        let is_item = matches!(inside, Some(TOKEN_R_BRACK | TOKEN_STRING_END)) && kind != TOKEN_OR;
        chain += usize::from(!is_item);
        let closer = match kind {
            TOKEN_L_PAREN => Some(TOKEN_R_PAREN),
            TOKEN_L_BRACK => Some(TOKEN_R_BRACK),
            TOKEN_L_BRACE => Some(TOKEN_R_BRACE),
            TOKEN_STRING_START => Some(TOKEN_STRING_END),
            TOKEN_INTERPOL_START => Some(TOKEN_INTERPOL_END),
            _ => None,
        };
        if let Some(closer) = closer {
            open.push(OpenBracket {
                closer,
                offset,
                outer_chain: chain,
            });
        }
        match kind {
            _ if inside == Some(kind) => chain = open.pop().map_or(0, |level| level.outer_chain),
            TOKEN_ERROR if inside == Some(TOKEN_STRING_END) => break,
            TOKEN_R_PAREN | TOKEN_R_BRACK | TOKEN_R_BRACE | TOKEN_INTERPOL_END | TOKEN_ERROR => {
                return Err(unexpected(text, offset));
            }
            TOKEN_SEMICOLON | TOKEN_COMMA => chain = open.last().map_or(0, |l| l.outer_chain),
            _ => {}
        }
        if open.len() > MAX_NESTING {
            return Err(too_deep(offset));
        }
        let excess = if chain > MAX_CHAIN {
            format!("one expression has more than {MAX_CHAIN} tokens")
        } else if count > MAX_TOKENS {
            format!("there are more than {MAX_TOKENS} tokens")
        } else if word_end - offset > MAX_WORD_BYTES {
            format!("a name or path is longer than {MAX_WORD_BYTES} bytes")
        } else {
            continue;
        };
        let error = Error::usage(format!("{excess}, which is past the limit"));
        return Err(SyntaxError(
            offset,
            error.hint("split it into smaller parts"),
        ));
    }
    match open.pop() {
        None => Ok(count),
        Some(OpenBracket { offset, .. }) => {
            let code = excerpt(&text[offset..]);
            let error = Error::usage(format!("syntax error: {code} is never closed"));
            Err(SyntaxError(
                offset,
                error.hint("add the closing bracket or quote"),
            ))
        }
    }
}

fn check_depth(root: &rnix::SyntaxNode) -> Result<(), SyntaxError> {
    let mut depth = 0;
    for event in root.preorder() {
        match event {
            WalkEvent::Enter(node) if depth == MAX_DEPTH => {
                return Err(too_deep(node.text_range().start().into()));
            }
            WalkEvent::Enter(_) => depth += 1,
            WalkEvent::Leave(_) => depth -= 1,
        }
    }
    Ok(())
}

fn from_parse_error(error: &ParseError, text: &str) -> SyntaxError {
    match error {
        ParseError::RecursionLimitExceeded => too_deep(0),
        ParseError::Unexpected(range)
        | ParseError::UnexpectedExtra(range)
        | ParseError::UnexpectedWanted(_, range, _)
        | ParseError::UnexpectedDoubleBind(range)
        | ParseError::DuplicatedArgs(range, _) => unexpected(text, range.start().into()),
        _ => unexpected(text, text.trim_end().len()),
    }
}

fn too_deep(offset: usize) -> SyntaxError {
    let error = Error::usage(format!(
        "the expression is nested too deeply: the limit is {MAX_NESTING} levels"
    ));
    SyntaxError(offset, error.hint("name the inner parts with `let`"))
}

fn unexpected(text: &str, offset: usize) -> SyntaxError {
    let rest = text.get(offset..).unwrap_or("").trim_end();
    let word = rest.split(' ').next().unwrap_or(rest);
    let what = match rest {
        "" => "end of the expression".to_owned(),
        _ => excerpt(rest),
    };
    let hint = if !word.is_ascii() {
        "Nix takes only plain quotes, and only ASCII outside them: write ./. + \"/naïve.md\""
    } else if word.ends_with('/') {
        "a path cannot end in a slash: write ./src for a directory, and ./. for this one"
    } else if word.starts_with(',') {
        "the items of a list are separated by spaces alone"
    } else {
        "this is the Nix language: a path starts with ./, and a binding ends with ;"
    };
    let error = Error::usage(format!("syntax error: unexpected {what}"));
    SyntaxError(offset, error.hint(hint))
}
