//! What a session waits to hear from a person, with the forms that answer it. Its own page and the
//! inbox both show these.

use leasehold_auth::Visitor;
use leasehold_domain::{
    config::Policy,
    session::{Event, Seq, Session, Wait},
};
use leasehold_http::{App, Result};
use maud::{Markup, html};

use super::{event_path, within};
use crate::{
    forms::proof,
    show::{self, Room, tool},
    widgets::session_path,
};

pub struct Requests<'a> {
    visitor: &'a Visitor,
    session: &'a Session,
    /// In the inbox, how many sessions come before the page.
    inbox: Option<usize>,
    /// The question and the calls, whole.
    events: Vec<Event>,
}

impl<'a> Requests<'a> {
    /// The inbox has many sessions, and shows only each one's first few calls.
    pub async fn read(
        app: &App,
        visitor: &'a Visitor,
        session: &'a Session,
        inbox: Option<usize>,
    ) -> Result<Self> {
        let mut requests = Self { visitor, session, inbox, events: Vec::new() };
        let seqs = requests.calls().map(|(seq, _)| seq).chain(session.notes.question);
        requests.events = app.events_at(session, &seqs.collect::<Vec<_>>()).await?;
        Ok(requests)
    }

    fn calls(&self) -> impl Iterator<Item = (Seq, &'a Wait)> {
        let waits =
            self.session.calls.iter().filter_map(|call| Some((call.seq, call.wait.as_ref()?)));
        let shown = waits
            .filter(|(_, wait)| self.inbox.is_none() || wait.policy() == Policy::RequiresApproval);
        shown.take(if self.inbox.is_some() { 2 } else { usize::MAX })
    }

    fn event(&self, seq: Seq) -> Option<&Event> {
        self.events.iter().find(|event| event.seq == seq)
    }

    fn hidden_fields(&self) -> Markup {
        html! { (proof(self.visitor)) @if let Some(skipped) = self.inbox { input type="hidden" name="inbox" value=(skipped); } }
    }

    fn heading(&self, words: Markup) -> Markup {
        html! { @if self.inbox.is_some() { h3 { (words) } } @else { h2 { (words) } } }
    }

    pub fn approvals(&self) -> Markup {
        let unshown = self.session.approvals().count().saturating_sub(self.calls().count());
        html! {
            @for (seq, _) in self.calls() { (self.approval(seq, false)) }
            @if unshown > 0 { p.muted { (unshown) " more will follow these." } }
        }
    }

    /// Nothing, unless the session waits on the call at `seq`. It can be approved only where all
    /// that the log has of it is shown.
    pub fn approval(&self, seq: Seq, has_the_page: bool) -> Markup {
        let mut room = if has_the_page { Room::page() } else { Room::ample() };
        let Some((_, wait)) = self.calls().find(|(at, _)| *at == seq) else { return html! {} };
        let id = self.session.id;
        let asks = wait.policy() == Policy::RequiresApproval;
        let call = self.event(seq).map(|call| tool::call(&call.body, &mut room));
        let is_cut = self.event(seq).is_some_and(|call| tool::is_cut(&call.body));
        let is_whole = call.is_some() && !room.is_exceeded;
        html! {
            div.card.callout.request id={ "call-" (id) "-" (seq) } {
                (self.heading(html! {
                    @if asks { "The agent asks to use " } @else { "Waiting for the client's result of " }
                    code { (show::literal(&wait.name)) }
                }))
                (call.unwrap_or_default())
                @if is_cut { p.yellow { "This call was too long for the log, and some of it is missing here." } }
                @if asks {
                    form method="post" action=(session_path(id)) data-done="Answered." {
                        (self.hidden_fields())
                        input type="hidden" name="call" value=(wait.id);
                        input type="hidden" name="shown" value=(seq);
                        // Not an `input`, in which Enter would approve.
                        label.grow { "Reason, if you have one" textarea name="text" rows="1" {} }
                        @if is_whole && is_cut {
                            button.danger name="action" value="allow" { "Approve, with part unseen" }
                        } @else if is_whole {
                            button.primary name="action" value="allow" { "Approve" }
                        } @else if has_the_page {
                            p { "It is too long for a page. Read it with " code { "leasehold session export" } ", and approve it with " code { "leasehold session approve" } "." }
                        } @else {
                            a.button.primary href=(event_path(id, seq)) { "Read all of it to approve" }
                        }
                        button name="action" value="deny" { "Deny" }
                    }
                }
            }
        }
    }

    /// The answer to its question, or else a conversation's next message.
    pub fn reply(&self) -> Markup {
        let session = self.session;
        let asked = session.awaits_answer();
        let is_open = session.conversation && !session.status.is_finished() && self.inbox.is_none();
        let question = session.notes.question.and_then(|seq| self.event(seq));
        html! {
            @if asked || is_open {
                form.card.stack.request.callout[asked] id={ "message-" (session.id) } method="post" action=(session_path(session.id)) data-done="Sent." {
                    (self.hidden_fields())
                    input type="hidden" name="shown" value=[session.notes.question] data-pinned;
                    @if asked { (self.heading(html! { "The agent asks" })) }
                    @if let Some(question) = question {
                        div { (within(Room::ample(), (session.id, question.seq), |room| show::message(&question.body, room))) }
                    }
                    label { @if asked { "Your answer" } @else { "Message" } textarea name="text" rows="3" required {} }
                    div { button.primary name="action" value="message" { @if asked { "Send answer" } @else { "Send message" } } }
                }
            }
        }
    }
}
