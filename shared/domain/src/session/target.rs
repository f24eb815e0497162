//! Which session a request means, and whether it may see it.

use super::Session;
use crate::{
    audit::Actor,
    id::{AgentId, Digest, EnvironmentId, SessionId, WorkspaceId},
};

/// A session as a request names it.
#[derive(Debug, Clone)]
pub struct Target {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    /// If given, it must be the session's agent.
    pub agent: Option<AgentId>,
    /// Whom the audit log names. Without one, nothing is entered there.
    pub actor: Option<Actor>,
    viewer: Viewer,
}

#[derive(Debug, Clone, Copy)]
enum Viewer {
    /// Timers and the like, which see everything.
    System,
    Caller(Option<Digest>),
    /// An environment's key, which sees what waits there.
    Environment(EnvironmentId),
}

impl Target {
    /// `user` is absent for a key. A token sees what its maker saw.
    pub fn seen_by(workspace: WorkspaceId, session: SessionId, user: Option<Digest>) -> Self {
        Self { viewer: Viewer::Caller(user), ..Self::system(workspace, session) }
    }

    pub fn under(self, agent: Option<AgentId>) -> Self {
        Self { agent, ..self }
    }

    pub fn by(self, actor: Actor) -> Self {
        Self { actor: Some(actor), ..self }
    }

    pub fn in_environment(
        workspace: WorkspaceId,
        environment: EnvironmentId,
        session: SessionId,
    ) -> Self {
        Self { viewer: Viewer::Environment(environment), ..Self::system(workspace, session) }
    }

    pub fn system(workspace: WorkspaceId, session: SessionId) -> Self {
        Self { workspace, session, agent: None, actor: None, viewer: Viewer::System }
    }

    pub fn of(session: &Session) -> Self {
        Self { agent: Some(session.agent), ..Self::system(session.workspace, session.id) }
    }

    pub fn admits(&self, session: &Session) -> bool {
        let is_seen = match self.viewer {
            Viewer::System => true,
            Viewer::Caller(user) => session.visible_to(user),
            Viewer::Environment(id) => {
                session.visible_to(None) && session.environment() == Some(id)
            }
        };
        is_seen && self.agent.is_none_or(|agent| agent == session.agent)
    }
}
