//! What a session waits to hear from a person, with the forms that answer it. Its own page and the
//! inbox both show these.

use leasehold_auth::Visitor;
use leasehold_domain::{
    config::Policy,
    session::{Event, Seq, Session, Status, Wait},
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
    is_in_inbox: bool,
    /// The question and the calls, whole.
    events: Vec<Event>,
}

impl<'a> Requests<'a> {
    /// The inbox has many sessions, and shows only each one's first few calls.
    pub async fn read(
        app: &App,
        visitor: &'a Visitor,
        session: &'a Session,
        is_in_inbox: bool,
    ) -> Result<Self> {
        let mut requests = Self { visitor, session, is_in_inbox, events: Vec::new() };
        let seqs = requests.calls().map(|(seq, _)| seq).chain(session.notes.question);
        requests.events = app.events_at(session, &seqs.collect::<Vec<_>>()).await?;
        Ok(requests)
    }

    fn calls(&self) -> impl Iterator<Item = (Seq, &'a Wait)> {
        let waits =
            self.session.calls.iter().filter_map(|call| Some((call.seq, call.wait.as_ref()?)));
        let shown = waits
            .filter(|(_, wait)| !self.is_in_inbox || wait.policy() == Policy::RequiresApproval);
        shown.take(if self.is_in_inbox { 2 } else { usize::MAX })
    }

    fn event(&self, seq: Seq) -> Option<&Event> {
        self.events.iter().find(|event| event.seq == seq)
    }

    fn hidden_fields(&self) -> Markup {
        html! { (proof(self.visitor)) @if self.is_in_inbox { input type="hidden" name="inbox"; } }
    }

    fn heading(&self, words: Markup) -> Markup {
        html! { @if self.is_in_inbox { h3 { (words) } } @else { h2 { (words) } } }
    }

    pub fn approvals(&self) -> Markup {
        let unshown = self.session.approvals().count().saturating_sub(self.calls().count());
        html! {
            @for (seq, _) in self.calls() { (self.approval(seq, false)) }
            @if unshown > 0 { p.muted { (unshown) " more will follow these." } }
        }
    }

    /// Nothing, unless the session waits on the call at `seq`. Only a call that is shown whole can
    /// be approved.
    pub fn approval(&self, seq: Seq, has_the_page: bool) -> Markup {
        let mut room = if has_the_page { Room::page() } else { Room::ample() };
        let Some((_, wait)) = self.calls().find(|(at, _)| *at == seq) else { return html! {} };
        let id = self.session.id;
        let asks = wait.policy() == Policy::RequiresApproval;
        let call = self.event(seq).map(|call| tool::call(&call.body, &mut room));
        let is_whole = call.is_some() && !room.is_exceeded;
        html! {
            div.card.callout.request id={ "call-" (id) "-" (seq) } {
                (self.heading(html! {
                    @if asks { "The agent asks to use " } @else { "Waiting for the client's result of " }
                    code { (show::literal(&wait.name)) }
                }))
                (call.unwrap_or_default())
                @if asks {
                    form method="post" action=(session_path(id)) data-done="Answered." {
                        (self.hidden_fields())
                        input type="hidden" name="call" value=(wait.id);
                        // Not an `input`, in which Enter would approve.
                        label.grow { "Reason, if you have one" textarea name="text" rows="1" {} }
                        @if is_whole {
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

    pub fn is_asked(session: &Session) -> bool {
        let is_parked = session.calls.iter().any(|call| call.wait.is_some());
        session.status == Status::AwaitingInput && (!is_parked || session.notes.question.is_some())
    }

    /// The answer to its question, or else a conversation's next message.
    pub fn reply(&self) -> Markup {
        let session = self.session;
        let asked = Self::is_asked(session);
        let is_open = session.conversation && !session.status.is_finished() && !self.is_in_inbox;
        let question = session.notes.question.and_then(|seq| self.event(seq));
        html! {
            @if asked || is_open {
                form.card.stack.request.callout[asked] id={ "message-" (session.id) } method="post" action=(session_path(session.id)) data-done="Sent." {
                    (self.hidden_fields())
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
