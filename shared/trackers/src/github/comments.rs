//! Our comments. GitHub has no idempotency key, so each begins with a marker by which it is found again.

use leasehold_domain::id::SessionId;

use super::{
    defuse,
    failure::Outcome,
    reporter::Reporter,
    shapes::{Comment, login},
};

/// GitHub allows 65,536 characters, and no character is less than a byte.
const BODY_BYTES: usize = 65_000;

/// A body: our own `head`, and then the agent's words, which nothing of ours may follow.
pub(super) fn compose(session: SessionId, tag: &str, head: &str, said: &str) -> String {
    let said = defuse::markdown(&said[..said.floor_char_boundary(2 * BODY_BYTES)]);
    let start = format!("{}\n{head}", marker(session, tag));
    if start.len() + said.len() <= BODY_BYTES {
        return format!("{start}\n\n{said}").trim_end().into();
    }
    let whole =
        format!("{start}\n\nThis is too long for GitHub. The session has all of it.\n\n{said}");
    format!("{}…", &whole[..whole.floor_char_boundary(BODY_BYTES)])
}

fn marker(session: SessionId, tag: &str) -> String {
    format!("<!-- leasehold:{session}:{tag} -->")
}

impl Reporter<'_, '_> {
    /// Returns the comment's id. One that an earlier try posted unheard is brought up to date instead.
    pub async fn post_once(&mut self, number: u64, tag: &str, body: &str) -> Outcome<u64> {
        let mut found = None;
        if self.link.unconfirmed.iter().any(|sent| sent == tag) {
            found = self.find(number, tag).await?;
        } else {
            self.link.unconfirmed.push(tag.into());
            self.link.keep().await?;
        }
        let id = match found {
            Some(it) if it.body() == body || self.repo.edit_comment(it.id, body).await? => it.id,
            _ => self.repo.comment(number, body).await?,
        };
        self.link.unconfirmed.retain(|sent| sent != tag);
        Ok(id)
    }

    /// Anyone can write a marker, so it counts only in the app's own comments.
    async fn find(&self, number: u64, tag: &str) -> Outcome<Option<Comment>> {
        let marker = marker(self.link.session, tag);
        let comments = self.repo.comments(number).await?.into_iter();
        let mut own = comments.filter(|it| self.profile.is_own(login(&it.user)));
        Ok(own.find(|it| it.body().starts_with(&marker)))
    }
}
