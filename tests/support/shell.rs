// SPDX-License-Identifier: GPL-2.0

//! The shell that the tests' scripts run in.
//!
//! A script fails when one of its commands does. `bash -e` makes two exceptions that turn a check
//! into one that cannot fail: it carries on after `! command`, whatever the command did, and after
//! a failure of `a` in `a && b`. A script with either is refused before it runs. It can say
//! `fails command` and `a; b` instead.
//!
//! A script of more than a few lines is a `.sh` file beside its test, so that ShellCheck sees it.
//! The test includes its text, and passes values to it through [`with_variables`].

use std::fmt::Display;
use std::process::{Command, Stdio};

/// Defines `fails COMMAND...`, which succeeds only if the command runs and fails. The statuses 126
/// and 127 mean that it could not be started. This is one line, so that a script's line numbers
/// hold.
const PRELUDE: &str = r#"fails() { local status=0; "$@" || status=$?; case $status in 0 | 126 | 127) echo "fails $*: the status was $status" >&2; return 1; esac; }; "#;

/// After `&&`, these only report the outcome or act on it, so the list is a short `if`.
const REACTIONS: [&str; 5] = ["break", "continue", "echo", "exit", "return"];

/// Returns the command that runs `script` in a bash that stops at the first failure.
///
/// # Panics
///
/// If the script has a check whose failure bash would ignore.
#[track_caller]
pub fn bash(script: &str) -> Command {
    if let Some(advice) = ignored_check(script) {
        panic!("{advice}, in this script:\n{script}");
    }
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-O", "inherit_errexit", "-c"]);
    command
        .arg(format!("{PRELUDE}{script}"))
        .stdin(Stdio::null());
    command
}

/// Returns `script` with assignments of `variables` before it. They are part of the text, because
/// the environment does not reach a script in a VM.
pub fn with_variables(variables: &[(&str, &dyn Display)], script: &str) -> String {
    let assign = |(name, value): &(&str, &dyn Display)| {
        format!("{name}='{}'; ", value.to_string().replace('\'', r"'\''"))
    };
    variables.iter().map(assign).collect::<String>() + script
}

/// Says what to change, if `script` has a check whose failure bash would ignore.
pub fn ignored_check(script: &str) -> Option<&'static str> {
    let tokens = tokens(script);
    let (mut starts_command, mut in_condition) = (true, false);
    for (index, &token) in tokens.iter().enumerate() {
        let rest = &tokens[index + 1..];
        match token {
            "if" | "elif" | "while" | "until" if starts_command => in_condition = true,
            "then" | "do" if starts_command => in_condition = false,
            "!" if starts_command && !in_condition && !is_handled(rest) => {
                return Some("bash -e ignores `! command`: write `fails command`");
            }
            "&&" if !in_condition && !is_handled(rest) && !is_reaction(rest) => {
                return Some("bash -e ignores a failure of `a` in `a && b`: write `a; b`");
            }
            _ => {}
        }
        starts_command = OPERATORS.contains(&token) || starts_command && KEYWORDS.contains(&token);
    }
    None
}

/// Tells whether the list that continues with `rest` has an `||` to handle a failure.
fn is_handled(rest: &[&str]) -> bool {
    rest.iter()
        .take_while(|token| ![";", "\n"].contains(token))
        .any(|&token| token == "||")
}

/// Tells whether the command at the start of `rest` is one of [`REACTIONS`].
fn is_reaction(rest: &[&str]) -> bool {
    rest.iter()
        .find(|&&token| token != "{")
        .is_some_and(|word| REACTIONS.contains(word))
}

/// The operators after which a command starts. The longer ones come first.
const OPERATORS: [&str; 8] = ["&&", "||", ";", "\n", "&", "|", "(", ")"];

/// The reserved words after which a command starts.
const KEYWORDS: [&str; 9] = [
    "if", "elif", "while", "until", "then", "do", "else", "time", "{",
];

/// The beginnings and ends of the parts of a word in which operators mean nothing.
const QUOTES: [(&str, &str); 5] = [
    ("'", "'"),
    ("\"", "\""),
    ("$'", "'"),
    ("[[ ", " ]]"),
    ("((", "))"),
];

/// Splits `script` into operators and words, and leaves out comments and here-documents.
fn tokens(script: &str) -> Vec<&str> {
    let (mut tokens, mut rest) = (Vec::new(), script);
    // The line that ends the here-document which starts after the current line.
    let mut delimiter = None;
    loop {
        rest = rest.trim_start_matches([' ', '\t']);
        if rest.starts_with('#') {
            rest = rest.trim_start_matches(|character| character != '\n');
        }
        if rest.is_empty() {
            return tokens;
        }
        let token;
        (token, rest) = rest.split_at(token_len(rest));
        tokens.push(token);
        if let Some(name) = token
            .strip_prefix("<<")
            .filter(|name| !name.starts_with('<'))
        {
            let next = rest.split_whitespace().next().unwrap_or_default();
            let name = Some(name.trim_start_matches('-')).filter(|name| !name.is_empty());
            delimiter = Some(name.unwrap_or(next).trim_matches(['\'', '"', ';']));
        }
        if let Some(delimiter) = delimiter.take_if(|_| token == "\n") {
            let body = rest
                .split_inclusive('\n')
                .take_while(|line| line.trim() != delimiter);
            rest = &rest[body.map(str::len).sum()..];
        }
    }
}

/// Returns the length of the operator or word at the start of `text`.
fn token_len(text: &str) -> usize {
    let mut characters = text.char_indices();
    let mut quote_end: Option<&str> = None;
    let mut takes_escapes = true;
    while let Some((at, character)) = characters.next() {
        let rest = &text[at..];
        let quote = QUOTES.iter().find(|(start, _)| rest.starts_with(start));
        let operator = OPERATORS
            .iter()
            .find(|operator| rest.starts_with(**operator));
        let taken = match (quote_end, quote, operator) {
            _ if character == '\\' && takes_escapes => 2,
            (Some(end), ..) if rest.starts_with(end) => {
                (quote_end, takes_escapes) = (None, true);
                end.len()
            }
            (Some(_), ..) => 1,
            (None, Some(&(start, end)), _) => {
                (quote_end, takes_escapes) = (Some(end), start != "'");
                start.len()
            }
            (None, None, Some(operator)) if at == 0 => return operator.len(),
            (None, None, Some(_)) => return at,
            _ if matches!(character, ' ' | '\t') => return at,
            _ => 1,
        };
        characters.by_ref().take(taken - 1).for_each(drop);
    }
    text.len()
}
