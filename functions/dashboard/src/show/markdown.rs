//! Markdown that runs nothing and loads nothing.
//!
//! HTML in it is shown as text, and an image as a link. The sanitiser then enforces that, and the
//! page's policy would refuse whatever got past both.

use std::{collections::HashSet, sync::LazyLock};

use ammonia::{Builder, UrlRelative};
use leasehold_domain::limits::{self, KB};
use linkify::{LinkFinder, LinkKind};
use maud::{Markup, PreEscaped, html};
use pulldown_cmark::{
    CodeBlockKind, Event, HeadingLevel, LinkType, Options, Parser, Tag, TagEnd, TextMergeStream,
};

/// Past either of these it is shown as plain text. The sanitiser is slow on deep nesting, and a
/// table or a reference can grow without bound.
const DEEPEST: usize = 32;
const MOST_GROWTH: usize = 4;

static SANITISER: LazyLock<Builder<'static>> = LazyLock::new(|| {
    let tags =
        "a blockquote br code del em h3 h4 hr li ol p pre strong table tbody td th thead tr ul";
    let mut builder = Builder::empty();
    builder
        .tags(tags.split(' ').collect())
        .generic_attributes(HashSet::new())
        .tag_attributes([("a", ["href"].into()), ("ol", ["start"].into())].into())
        .url_schemes(["http", "https"].into())
        .url_relative(UrlRelative::Deny)
        // A wide one scrolls, which a keyboard must be able to do.
        .set_tag_attribute_value("table", "tabindex", "0");
    builder
});

pub fn show(text: &str) -> Markup {
    match to_html(text) {
        Some(markup) => {
            html! { div.markdown { (PreEscaped(SANITISER.clean(&markup).to_string())) } }
        }
        None => html! { div.text { (text) } },
    }
}

/// The page has the first two levels.
fn lowered(level: HeadingLevel) -> HeadingLevel {
    if level <= HeadingLevel::H2 { HeadingLevel::H3 } else { HeadingLevel::H4 }
}

fn to_html(text: &str) -> Option<String> {
    let options =
        Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    let mut events = Vec::new();
    // For each open tag, whether it was kept.
    let mut open: Vec<bool> = Vec::new();
    let mut is_in_link = false;
    for event in TextMergeStream::new(Parser::new_ext(text, options)) {
        match event {
            Event::Start(_) if open.len() >= DEEPEST => return None,
            Event::Start(tag) => {
                let is_image = matches!(tag, Tag::Image { .. });
                let tag = tame(tag).filter(|tag| !(is_in_link && matches!(tag, Tag::Link { .. })));
                is_in_link |= matches!(tag, Some(Tag::Link { .. }));
                open.push(tag.is_some());
                events.extend(tag.map(Event::Start));
                events.extend(is_image.then(|| Event::Text("[image] ".into())));
            }
            Event::End(end) if open.pop() == Some(true) => {
                // A link with no words gets its address.
                if let Some(Event::Start(Tag::Link { dest_url, .. })) = events.last() {
                    events.push(Event::Text(dest_url.clone()));
                }
                is_in_link &= !matches!(end, TagEnd::Link | TagEnd::Image);
                events.push(Event::End(match end {
                    TagEnd::Image => TagEnd::Link,
                    TagEnd::HtmlBlock => TagEnd::CodeBlock,
                    TagEnd::Heading(level) => TagEnd::Heading(lowered(level)),
                    other => other,
                }));
            }
            Event::End(_) => {}
            Event::Html(markup) | Event::InlineHtml(markup) => events.push(Event::Text(markup)),
            Event::Text(words)
                if !is_in_link
                    && !matches!(events.last(), Some(Event::Start(Tag::CodeBlock(_)))) =>
            {
                link_addresses(&words, &mut events);
            }
            // As in a chat, a line break is meant.
            Event::SoftBreak => events.push(Event::HardBreak),
            Event::TaskListMarker(is_done) => {
                events.push(Event::Text(if is_done { "☑ " } else { "☐ " }.into()));
            }
            other => events.push(other),
        }
    }
    let mut markup = String::new();
    pulldown_cmark::html::push_html(&mut markup, events.into_iter());
    (markup.len() <= text.len() * MOST_GROWTH + 4 * KB).then_some(markup)
}

fn link_addresses(words: &str, events: &mut Vec<Event<'_>>) {
    for span in LinkFinder::new().kinds(&[LinkKind::Url]).spans(words) {
        let text = || span.as_str().to_owned().into();
        let link = span.kind().and_then(|_| {
            tame(Tag::Link {
                link_type: LinkType::Inline,
                dest_url: text(),
                title: "".into(),
                id: "".into(),
            })
        });
        let end = link.is_some().then_some(Event::End(TagEnd::Link));
        events.extend(link.map(Event::Start).into_iter().chain([Event::Text(text())]).chain(end));
    }
}

/// `None` for a link that does not lead to the web. Its words stay.
fn tame(tag: Tag<'_>) -> Option<Tag<'_>> {
    Some(match tag {
        Tag::Link { link_type, dest_url, title, id }
        | Tag::Image { link_type, dest_url, title, id } => {
            limits::web_url("a link", &dest_url).ok()?;
            Tag::Link { link_type, dest_url, title, id }
        }
        Tag::HtmlBlock => Tag::CodeBlock(CodeBlockKind::Indented),
        Tag::Heading { level, id, classes, attrs } => {
            Tag::Heading { level: lowered(level), id, classes, attrs }
        }
        other => other,
    })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn markup_is_text_and_an_image_is_a_link() {
        let rel = r#"rel="noopener noreferrer""#;
        for (text, shown) in [
            ("# A\n*b*\nc", "<h3>A</h3>\n<p><em>b</em><br>\nc</p>\n".to_owned()),
            ("[](http://x/)", format!(r#"<p><a href="http://x/" {rel}>http://x/</a></p>"#) + "\n"),
            (
                "At http://x/a_b.",
                format!(r#"<p>At <a href="http://x/a_b" {rel}>http://x/a_b</a>.</p>"#) + "\n",
            ),
            ("a <b onclick=x>", "<p>a &lt;b onclick=x&gt;</p>\n".into()),
            (
                "<script>x</script>",
                "<pre><code>&lt;script&gt;x&lt;/script&gt;</code></pre>\n".into(),
            ),
            ("[a](javascript:x) [b](/dashboard) ![c](data:x)", "<p>a b [image] c</p>\n".into()),
            (
                "![a](http://x/)",
                format!(r#"<p><a href="http://x/" {rel}>[image] a</a></p>"#) + "\n",
            ),
            (
                "[![a](http://x/)](http://y/)",
                format!(r#"<p><a href="http://y/" {rel}>[image] a</a></p>"#) + "\n",
            ),
        ] {
            assert_eq!(show(text).0, format!(r#"<div class="markdown">{shown}</div>"#));
        }
    }

    #[test]
    fn what_nests_or_grows_too_much_is_plain_text() {
        let table = format!("{}\n{}\n{}", "|a".repeat(300), "|-".repeat(300), "x\n".repeat(300));
        for text in [">".repeat(50_000), table] {
            assert!(show(&text).0.starts_with(r#"<div class="text">"#));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn nothing_makes_a_tag_that_runs_or_loads(
            text in r#"(<img src=x>|<script>|<!--|\[|!\[|\]\(|\)|javascript:x|http://x/|"|`|\*|\n|> |\||<|a){0,40}"#
        ) {
            let shown = show(&text).0;
            for forbidden in ["<img", "<script", "<!--", "href=\"javascript"] {
                prop_assert!(!shown.contains(forbidden), "{shown}");
            }
        }
    }
}
