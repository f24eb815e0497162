//! Comments and reviews: which session they are for, and whether they are for it at all.

use leasehold_domain::{
    github::{Remark, RemarkKind, WRITTEN_ON},
    session::{Body, Command, UNTRUSTED_CONTEXT},
};
use serde_json::json;

use super::{
    failure::{Failure, Outcome},
    reading::{Request, mentions},
    shapes::Comment,
    signals::{Act, Linked},
};

impl Act<'_> {
    pub async fn said(&self, remark: &Remark) -> Outcome<()> {
        let Remark { id, number, kind, body } = remark;
        let slug = self.repo.app.profile().await?.slug;
        let seen = self.look_at(*number).await?;
        let pull = match kind {
            RemarkKind::IssueComment => None,
            _ => Some(self.repo.pull(*number).await?),
        };
        let author = match &pull {
            Some(pull) => self.author_of(pull).await?.filter(Linked::is_live),
            None => None,
        };
        if let Some(pull) = pull.as_ref().filter(|pull| !pull.is_open()) {
            let Some(author) = &author else { return Ok(()) };
            return self.record(author, pull).await;
        }
        let on_lines = match kind.is_review() {
            true => self.repo.line_comments(*number, *id).await?,
            false => Vec::new(),
        };

        let mut texts = on_lines.iter().map(Comment::body).chain([body.as_str()]);
        let is_request = texts.any(|text| mentions(text, &slug))
            || (author.is_some()
                && kind.asks_for_changes(!body.trim().is_empty(), !on_lines.is_empty()));
        let live = author.as_ref().or(seen.live.as_ref());
        let may_answer = live.filter(|_| !is_request && !kind.is_review());
        // The comment that it answers may be one whose id we have yet to learn.
        if may_answer.is_some_and(|it| !it.link.unconfirmed.is_empty()) {
            return Err(Failure::Early);
        }
        let is_answer = may_answer.is_some_and(|it| it.is_answered_by(*id, &it.view.session));
        if !(is_request || is_answer) || !self.is_from_maintainer().await? {
            return Ok(());
        }

        let request = self.request(remark, &on_lines).await?;
        let Some(live) = live else {
            let Some(issue) = self.repo.issue(*number).await? else { return Ok(()) };
            return self.start(&seen, &issue, pull.as_ref(), Some(&request)).await;
        };
        let mut data = json!({ WRITTEN_ON: number });
        if !request.context.is_empty() {
            data[UNTRUSTED_CONTEXT] = request.context.into();
        }
        // An approval that the agent waits for is left to the dashboard.
        let message = Command::Aside {
            body: Body { text: Some(request.words), data: Some(data) },
            author: None,
        };
        self.command(live, &message, |draft| {
            is_request || live.is_answered_by(*id, draft.session())
        })
        .await
    }

    async fn request(&self, remark: &Remark, on_lines: &[Comment]) -> Outcome<Request> {
        let sender = &self.received.sender;
        if !remark.kind.is_review() {
            return Ok(Request::of_comment(sender, &remark.body));
        }
        let threads = match on_lines.iter().any(|it| it.in_reply_to_id.is_some()) {
            true => self.repo.all_line_comments(remark.number).await?,
            false => Vec::new(),
        };
        Ok(Request::of_review(sender, &remark.body, on_lines, &threads))
    }
}
