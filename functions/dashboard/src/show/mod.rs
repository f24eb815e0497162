//! Agents' and users' content, as markup that is safe and of a bounded size.

pub mod chart;
pub mod diff;
pub mod markdown;
pub mod tool;

use leasehold_domain::{limits::KB, session::Body};
use maud::{Markup, html};

/// How much more of one event a page will show. A function's reply is at most 6 MB, and a line of
/// a diff is many times its own size as markup.
pub struct Room {
    size: usize,
    bytes: usize,
    rows: usize,
    /// Whether something has been left out.
    pub is_exceeded: bool,
}

impl Room {
    fn new(bytes: usize, rows: usize) -> Self {
        Self { size: bytes, bytes, rows, is_exceeded: false }
    }

    /// For one of a page's many events.
    pub fn preview() -> Self {
        Self::new(16 * KB, 150)
    }

    /// For what a person is to read through: a message, or a call to be approved.
    pub fn ample() -> Self {
        Self::new(32 * KB, 400)
    }

    /// For a page that has nothing else.
    pub fn page() -> Self {
        Self::new(640 * KB, 10_000)
    }

    /// As much of `text` as fits.
    pub fn fit<'a>(&mut self, text: &'a str) -> &'a str {
        let kept = text.floor_char_boundary(self.bytes);
        self.bytes -= kept;
        self.is_exceeded |= kept < text.len();
        &text[..kept]
    }

    fn take_row(&mut self) -> bool {
        self.is_exceeded |= self.rows == 0;
        self.rows = self.rows.saturating_sub(1);
        !self.is_exceeded
    }
}

/// Code as it would run. A character that hides or reorders text is shown by its number, so that
/// what a person approves is what they read.
pub fn literal(code: &str) -> String {
    let is_hidden = |letter: char| {
        (letter.is_control() && !matches!(letter, '\n' | '\t'))
            || matches!(letter, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
            || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
            || matches!(letter, '\u{e0000}'..='\u{e007f}')
    };
    // Joiners, selectors, fillers and other spaces belong in emoji and in other scripts only.
    let is_out_of_place = |letter: char| {
        (letter.is_whitespace() && !letter.is_ascii())
            || matches!(letter, '\u{ad}' | '\u{34f}' | '\u{115f}' | '\u{1160}' | '\u{180e}')
            || matches!(letter, '\u{200c}' | '\u{200d}' | '\u{2800}' | '\u{3164}' | '\u{ffa0}')
            || matches!(letter, '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}')
    };
    let mut shown = String::with_capacity(code.len());
    let mut follows_ascii = true;
    for letter in code.chars() {
        match letter {
            // As a terminal shows them, such as ^M.
            '\0'..' ' if is_hidden(letter) => shown.extend(['^', char::from(b'@' + letter as u8)]),
            _ if is_hidden(letter) || (follows_ascii && is_out_of_place(letter)) => {
                shown.push_str(&format!("‹{:x}›", letter as u32));
            }
            _ => {
                follows_ascii = letter.is_ascii();
                shown.push(letter);
            }
        }
    }
    shown
}

pub fn code(text: &str, room: &mut Room) -> Markup {
    html! { pre { code { (literal(room.fit(text))) } } }
}

/// Words and data, neither of them interpreted.
pub fn plain(body: &Body, room: &mut Room) -> Markup {
    html! {
        @if let Some(text) = &body.text { div.text { (room.fit(text)) } }
        @if let Some(data) = &body.data { (code(&format!("{data:#}"), room)) }
    }
}

/// Its words as Markdown, with its data folded beneath them.
pub fn message(body: &Body, room: &mut Room) -> Markup {
    let Some(text) = &body.text else { return plain(body, room) };
    html! {
        (markdown::show(room.fit(text)))
        @if let Some(data) = &body.data {
            details { summary.muted { "Data" } (code(&format!("{data:#}"), room)) }
        }
    }
}

#[test]
fn what_hides_in_code_is_shown_and_other_scripts_are_left_alone() {
    assert_eq!(literal("a\u{200d}\u{fe0f}b\u{a0}c\u{1b}\u{202e}"), "a‹200d›‹fe0f›b‹a0›c^[‹202e›");
    for text in ["👨\u{200d}👩 ❤\u{fe0f}", "می\u{200c}خواهم", "a\tb\n"] {
        assert_eq!(literal(text), text);
    }
}
