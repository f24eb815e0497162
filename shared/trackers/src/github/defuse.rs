//! Text that we did not write, made unable to mention anyone, close an issue or pass for our marker.
//!
//! Each of those is broken with a zero-width space, so the text reads as it did. Fenced code, which
//! people copy, is left alone as far as is safe.

use std::ops::Range;

use leasehold_domain::limits::shorten;
use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag};

const BREAK: char = '\u{200b}';
const CLOSING: [&str; 9] =
    ["close", "closes", "closed", "fix", "fixes", "fixed", "resolve", "resolves", "resolved"];
const SKIPPING: [&str; 5] = ["skip ci]", "ci skip]", "no ci]", "skip actions]", "actions skip]"];
/// How far after a closing word a reference is looked for.
const LOOKAHEAD_BYTES: usize = 400;

/// One line of at most `chars` visible characters.
pub(super) fn line(text: &str, chars: usize) -> String {
    let words: Vec<_> = text.split_whitespace().take(chars).collect();
    defuse(&shorten(&words.join(" "), chars), &[])
}

/// It must start a line, after a blank one, and end the comment: it may leave a block open.
pub(super) fn markdown(text: &str) -> String {
    defuse(text, &fenced(text))
}

/// The code blocks that no parser could see otherwise: fenced, at the margin, and before any HTML.
fn fenced(text: &str) -> Vec<Range<usize>> {
    let mut blocks = Vec::new();
    let mut depth = 0;
    let options = Options::ENABLE_TABLES | Options::ENABLE_FOOTNOTES;
    for (event, place) in Parser::new_ext(text, options).into_offset_iter() {
        match event {
            Event::Html(_) | Event::InlineHtml(_) => break,
            Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(_))) => {
                let is_plain = !text[place.clone()].replace("\r\n", "").contains('\r');
                let is_at_margin = place.start == 0 || text[..place.start].ends_with('\n');
                blocks.extend((depth == 0 && is_plain && is_at_margin).then_some(place));
                depth += 1;
            }
            Event::Start(_) => depth += 1,
            Event::End(_) => depth -= 1,
            _ => {}
        }
    }
    blocks
}

fn defuse(text: &str, code: &[Range<usize>]) -> String {
    let mut defused = String::with_capacity(text.len());
    let mut code = code.iter().peekable();
    for (at, c) in text.char_indices() {
        while code.next_if(|block| block.end <= at).is_some() {}
        let is_code = code.peek().is_some_and(|block| block.contains(&at));
        let (before, rest) = text.split_at(at);
        defused.push(c);
        // A squash merge copies the description into a commit, where nothing is code.
        if closes(before, rest) || is_marker(rest) || (!is_code && is_live(before, rest)) {
            defused.push(BREAK);
        }
    }
    defused
}

fn starts_with(text: &str, word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
}

/// Whether `rest` begins with a mention, a reference, a hidden comment, or an entity that could spell one.
fn is_live(before: &str, rest: &str) -> bool {
    let is_number = |it: &str| it.starts_with(|c: char| c.is_ascii_digit() || "&<*_".contains(c));
    match rest.split_at_checked(1) {
        Some(("@", name)) => !name.starts_with(char::is_whitespace) && !is_in_address(before),
        Some(("#", number)) => is_number(number),
        Some(("&", name)) => ["#", "commat", "num"].iter().any(|it| name.starts_with(it)),
        Some(("<", tag)) => tag.starts_with("!--"),
        // A title becomes a commit's subject, where these would turn the checks off.
        Some(("[", words)) => SKIPPING.iter().any(|it| starts_with(words, it)),
        _ if starts_with(rest, "gh-") => is_number(&rest[3..]),
        _ if starts_with(rest, "gh") => rest[2..].starts_with(['\\', '&', '<']),
        _ => starts_with(rest, "http") && follows_hidden_closing(before),
    }
}

/// Whether the text before ends in a closing word that markup has split, such as `fi**xes**`.
fn follows_hidden_closing(before: &str) -> bool {
    let near = &before[before.ceil_char_boundary(before.len().saturating_sub(LOOKAHEAD_BYTES))..];
    let untagged: String = near.split('<').map(|it| it.rsplit('>').next().unwrap_or(it)).collect();
    let letters =
        |word: &str| word.replace(|c: char| !c.is_ascii_alphabetic(), "").to_ascii_lowercase();
    let last = untagged.split_whitespace().rev().map(letters).find(|word| !word.is_empty());
    let plain = near.trim_end_matches(|c: char| c.is_whitespace() || c == ':').to_ascii_lowercase();
    last.is_some_and(|word| CLOSING.contains(&&*word) && !plain.ends_with(&word))
}

/// As in `git@host`, unless the word before is an entity or an escape.
fn is_in_address(before: &str) -> bool {
    let start = before.trim_end_matches(|c: char| c.is_ascii_alphanumeric());
    start.len() < before.len() && !start.ends_with(['&', '#', '\\'])
}

fn is_marker(rest: &str) -> bool {
    rest.strip_prefix("<!--").is_some_and(|inside| starts_with(inside.trim_start(), "leasehold"))
}

/// Whether `rest` begins with a word such as "fixes", and the next looks like an issue.
fn closes(before: &str, rest: &str) -> bool {
    if before.ends_with(|c: char| c.is_ascii_alphabetic()) {
        return false;
    }
    let rest = &rest[..rest.floor_char_boundary(LOOKAHEAD_BYTES)];
    let Some(word) = CLOSING.iter().rfind(|word| starts_with(rest, word)) else { return false };
    let after = &rest[word.len()..];
    let next = after.split_whitespace().find(|it| it.contains(char::is_alphanumeric));
    let is_reference = |it: &str| {
        let it = it.to_ascii_lowercase();
        ["#", "gh-", "://", "/issues/", "/pull/", "[", "<", "&"]
            .iter()
            .any(|sign| it.contains(sign))
    };
    // With nothing in sight, the reference may lie beyond a long gap.
    !after.starts_with(char::is_alphanumeric)
        && next.map_or(rest.len() + 4 > LOOKAHEAD_BYTES, is_reference)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_becomes(expected: &str) {
        assert_eq!(markdown(&expected.replace('|', "")).replace(BREAK, "|"), expected);
    }

    #[test]
    fn mentions_references_and_markers_are_broken() {
        assert_becomes(
            "@|ada _@|org/team_ \\@|ada `@|ada` &|#|64;ada &|commat;ada &nbsp@|ada @|<b></b>ada",
        );
        assert_becomes("F|ixes #|1, c|losed: acme/app#|2, **R|esolves** G|H-3");
        assert_becomes("f|ix\nhttps://github.com/acme/app/issues/4");
        assert_becomes("Fixes G|H\\-7, fi<x>xes h|ttps://github.com/acme/app/issues/8 [|Skip CI]");
        assert_becomes("<|!-- leasehold:status --> and <|!-- hidden");
    }

    #[test]
    fn ordinary_text_and_fenced_code_are_kept() {
        assert_becomes("# Fixes the prefix, as git@host.example asked @ noon. C# & <b>x</b>");
        assert_becomes("Use:\n\n```py\n@property\ncolour = '#123' <!-- x -->\n```\n@|ada");
    }

    #[test]
    fn code_is_no_hiding_place() {
        assert_becomes("```\nF|ixes #1 <|!-- Leasehold:status -->\n```");
        assert_becomes("<div>\n```\n@|ada\n```");
        assert_becomes("- a\n  ```\n@|ada\n```");
        assert_becomes("```\n```\r@|ada\n");
    }
}
