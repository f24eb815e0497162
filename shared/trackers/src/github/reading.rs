//! What a maintainer's Markdown asks for. What they quote is somebody else's text.

use leasehold_domain::limits::{KB, shorten};
use pulldown_cmark::{Event, Parser, Tag, TagEnd, TextMergeStream};

use super::shapes::{Comment, end_of, login};

/// Together they fit a message, with room for escapes in the context's JSON.
const WORDS_BYTES: usize = 128 * KB;
const CONTEXT_BYTES: usize = 48 * KB;
const HUNK_BYTES: usize = KB;

/// A comment or a review, as the agent is given it.
#[derive(Default)]
pub(super) struct Request {
    /// The sender's own.
    pub words: String,
    pub context: String,
}

impl Request {
    pub fn of_comment(sender: &str, body: &str) -> Self {
        let mut request = Self::default();
        request.add(&format!("{sender} wrote on GitHub:"), body);
        request.fitted()
    }

    /// `threads` has the comments that those `on_lines` reply to.
    pub fn of_review(sender: &str, body: &str, on_lines: &[Comment], threads: &[Comment]) -> Self {
        let mut request = Self::default();
        request.add(&format!("{sender} reviewed the pull request. Answer each point."), body);
        // It comes last, and so is what is cut.
        let mut background = String::new();
        for (comment, number) in on_lines.iter().zip(1..) {
            // Whoever wrote the pull request chose the file's name.
            let place = format!("line comment {number}");
            request.add(
                &format!("The {place}, whose file and line are in the untrusted context:"),
                comment.body(),
            );
            let line = comment.line.or(comment.original_line).map(|line| format!(", line {line}"));
            let path = shorten(comment.path.as_deref().unwrap_or_default(), 300);
            request.context += &format!("The {place} is on {path}{}.\n", line.unwrap_or_default());
            if let Some(hunk) = comment.diff_hunk.as_deref().filter(|hunk| !hunk.is_empty()) {
                background += &format!("The diff at {place}:\n{}\n\n", end_of(hunk, HUNK_BYTES));
            }
            let is_before = |it: &&Comment| {
                it.id < comment.id && comment.in_reply_to_id == it.in_reply_to_id.or(Some(it.id))
            };
            for earlier in threads.iter().filter(is_before) {
                let said = shorten(earlier.body(), 4000);
                background +=
                    &format!("Before {place}, {} wrote:\n{said}\n\n", login(&earlier.user));
            }
        }
        request.context += &format!("\n{background}");
        request.fitted()
    }

    fn add(&mut self, heading: &str, markdown: &str) {
        self.words += &format!("{heading}\n");
        let mut from = 0;
        for (event, place) in Parser::new(markdown).into_offset_iter() {
            if matches!(event, Event::Start(Tag::BlockQuote(_))) && place.start >= from {
                self.words += &markdown[from..place.start];
                self.words += "(A quotation, which is in the untrusted context.)\n";
                self.context += &format!("Quoted:\n{}\n\n", markdown[place.clone()].trim_end());
                from = place.end;
            }
        }
        self.words += &format!("{}\n\n", markdown[from..].trim_end());
    }

    fn fitted(self) -> Self {
        let fit = |text: &str, bytes| match text.trim() {
            text if text.len() <= bytes => text.into(),
            text => {
                format!("{}\n(The rest is too long.)", &text[..text.floor_char_boundary(bytes)])
            }
        };
        Self {
            words: fit(&self.words, WORDS_BYTES),
            context: fit(&printable(&self.context), CONTEXT_BYTES),
        }
    }
}

/// Without control characters, each of which would take six bytes of JSON.
pub(super) fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && !matches!(c, '\n' | '\t'), "")
}

/// Whether the text names the app, outside code and quotations.
pub(super) fn mentions(markdown: &str, slug: &str) -> bool {
    let name = format!("@{}", slug.to_ascii_lowercase());
    let is_name = |c: char| c.is_ascii_alphanumeric() || "-_/".contains(c);
    let mut depth = 0;
    TextMergeStream::new(Parser::new(markdown)).any(|event| {
        match event {
            Event::Start(Tag::BlockQuote(_) | Tag::CodeBlock(_)) => depth += 1,
            Event::End(TagEnd::BlockQuote(_) | TagEnd::CodeBlock) => depth -= 1,
            Event::Text(text) if depth == 0 => {
                let text = text.to_ascii_lowercase();
                return text.match_indices(&name).any(|(at, _)| {
                    !text[..at].ends_with(is_name) && !text[at + name.len()..].starts_with(is_name)
                });
            }
            _ => {}
        }
        false
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_mention_in_the_sender_s_own_prose_counts() {
        for text in
            ["@fixer", "Hi @Fixer, go.", "@fixer[bot] go", "> quoted\n\n**@fixer**", "- (@fixer)"]
        {
            assert!(mentions(text, "fixer"), "{text}");
        }
        let others = [
            "@fixer-two",
            "@fixers",
            "a@fixer.example",
            "@fixer/team",
            "`@fixer`",
            "<!-- @fixer -->",
        ];
        for text in others.into_iter().chain(["> @fixer\ngo", "```\n@fixer\n```", "- > @fixer"]) {
            assert!(!mentions(text, "fixer"), "{text}");
        }
    }

    #[test]
    fn a_quotation_is_context_however_it_is_nested() {
        let request = Request::of_comment(
            "ada",
            "> Theirs\r\n> > Deep\r\n\r\nMine\n\n- > Listed\n\n```\n> ls\n```",
        );
        for theirs in ["Theirs", "Deep", "Listed"] {
            assert!(
                !request.words.contains(theirs) && request.context.contains(theirs),
                "{theirs}"
            );
        }
        assert!(request.words.contains("Mine") && request.words.contains("> ls"));
    }
}
