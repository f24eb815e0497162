//! A session with its texts, as the APIs show it.

use std::collections::HashMap;

use leasehold_domain::{
    Error, Missing, Result,
    agent::AgentConfig,
    config::{Harness, Level, Resolved},
    folder::Folder,
    github::PullRequest,
    id::HarnessId,
    repository::{self, Repository, Start},
    session::{Body, Event, Input, Seq, Session},
    time::Timestamp,
};
use leasehold_store::{Fetched, RawKey, keys};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    Engine,
    log::{event_in, event_keys},
    plan::Applied,
};

#[derive(Debug, Clone)]
pub struct SessionView {
    pub session: Session,
    pub input: Input,
    /// The revision of the agent that the session pinned. A claim comes with it.
    pub config: Option<AgentConfig>,
    /// Every layer of configuration, merged. A claim comes with it.
    pub resolved: Option<Resolved>,
    pub folder: Option<Folder>,
    /// Only after [`Engine::add_configs`].
    pub agent_name: Option<String>,
    /// What the request added to the log.
    pub events: Vec<Event>,
    pub replayed: bool,
    /// Whether its agent or its workspace has a budget. A claim comes with it.
    pub has_budget: bool,
    /// When the request was decided. Time left on a claim counts from here.
    pub as_of: Timestamp,
    notes: HashMap<Seq, Body>,
}

impl SessionView {
    fn note(&self, seq: Option<Seq>) -> Option<&Body> {
        self.notes.get(&seq?)
    }

    pub fn plan(&self) -> Option<Value> {
        let body = self.note(self.session.notes.plan)?;
        // In a list, a long plan has been cut down to the start of its JSON.
        body.field("plan").or(body.data.as_ref()).cloned()
    }

    pub fn external_url(&self) -> Option<&str> {
        self.note(self.session.notes.external_url)?.field("externalUrl")?.as_str()
    }

    pub fn result(&self) -> Option<&Body> {
        self.note(self.session.notes.result)
    }

    pub fn error(&self) -> Option<&str> {
        self.note(self.session.notes.error)?.text.as_deref()
    }

    /// The merged configuration's model if that is at hand, or else the session's or its agent's.
    pub fn model(&self) -> Option<&str> {
        if let Some(resolved) = &self.resolved {
            return resolved.model.as_deref();
        }
        self.input.model.as_deref().or(self.config.as_ref()?.model.as_deref())
    }

    pub fn pull_request(&self) -> Option<PullRequest> {
        PullRequest::deserialize(self.note(self.session.notes.pull_request)?.data.as_ref()?).ok()
    }

    /// What came with the result, and the session's pull request.
    pub fn artifacts(&self) -> Vec<Value> {
        let listed = self
            .result()
            .filter(|result| result.text.is_some())
            .and_then(|result| result.field("artifacts")?.as_array());
        let pull = self.pull_request().map(|it| json!({ "type": "pull_request", "url": it.url }));
        listed.into_iter().flatten().cloned().chain(pull).collect()
    }

    /// A field of what the last worker left for whoever resumes.
    pub fn context(&self, field: &str) -> Option<&str> {
        self.note(self.session.notes.context)?.field(field)?.as_str()
    }

    /// A text field of the session's metadata.
    pub fn label(&self, field: &str) -> Option<&str> {
        self.input.label(field)
    }

    pub fn question(&self) -> Option<&Body> {
        self.note(self.session.notes.question)
    }

    pub fn blueprint(&self) -> Option<HarnessId> {
        self.input.parent.as_ref()?.blueprint
    }

    /// The session's own, or else its agent's, or else the base harness.
    pub fn harness(&self) -> HarnessId {
        self.input
            .harness
            .or(self.config.as_ref().and_then(|config| config.harness))
            .unwrap_or_else(Harness::base_id)
    }

    /// Its own, or else its agent's. A subagent pushes nothing.
    pub fn repositories(&self) -> Vec<Repository> {
        let of_agent = self.config.as_ref().map_or(&[][..], |config| config.layer.repositories());
        let mut all = repository::merge(of_agent, self.input.texts.layer.repositories.as_deref());
        for repository in all.iter_mut().filter(|_| self.input.parent.is_some()) {
            repository.push = false;
            repository.pull_request = false;
        }
        all
    }

    /// The commits that it has started from, or else was told to.
    pub fn starts(&self) -> Vec<Start> {
        let mut starts: Vec<_> = self.folder.iter().flat_map(Folder::starts).collect();
        let told = self.input.starts.iter().filter(|start| !starts.contains(start));
        starts.extend(told.cloned().collect::<Vec<_>>());
        starts
    }

    /// The layers under the session's own.
    pub fn levels<'a>(&'a self, lineage: &'a [Harness]) -> Vec<Level<'a>> {
        let agent = self.config.as_ref().filter(|_| self.blueprint().is_none());
        lineage.iter().map(Harness::level).chain(agent.map(AgentConfig::level)).collect()
    }
}

fn folder_key(session: &Session) -> Option<RawKey> {
    session.has_folder().then(|| keys::folder(session.workspace, session.id).raw())
}

impl Engine {
    /// Reads, in at most one round trip, whatever of the session's texts is not at hand.
    pub async fn view(&self, applied: &Applied, with_config: bool) -> Result<SessionView> {
        let Applied { session, events, replayed, .. } = applied;
        let brief_key = keys::brief(session.workspace, session.id);
        let texts_key = keys::full_texts(session.workspace, session.id);
        let revision = keys::revision(session.workspace, session.agent, session.revision);
        let brief = applied.fetched.value(&brief_key)?;
        let fresh = |seq: Seq| events.iter().find(|event| event.seq == seq);

        let mut wanted: Vec<_> = with_config.then(|| revision.raw()).into_iter().collect();
        if applied.input.is_none() {
            wanted.extend(brief.is_none().then(|| brief_key.raw()));
            wanted.extend(
                brief.as_ref().is_none_or(|brief| brief.shortened).then(|| texts_key.raw()),
            );
        }
        wanted.extend(folder_key(session));
        let unread = session.notes.seqs().filter(|seq| fresh(*seq).is_none());
        wanted.extend(unread.flat_map(|seq| event_keys(session, seq, true)));
        let fetched = self.store.fetch(wanted).await?;

        let stored = brief.or(fetched.value(&brief_key)?).map(|brief| brief.input);
        let mut input =
            applied.input.clone().or(stored).ok_or_else(|| Error::not_found(Missing::Session))?;
        if let Some(full) = fetched.value(&texts_key)? {
            input.texts = full.texts;
        }
        let mut view = self.view_from(session.clone(), input, &fetched);
        let noted = session.notes.seqs().filter_map(fresh);
        view.notes.extend(noted.map(|event| (event.seq, event.body.clone())));
        Ok(SessionView {
            config: fetched.value(&revision)?.map(|it| view.input.overrides.apply(it.config)),
            as_of: events.last().filter(|_| !replayed).map_or(view.as_of, |event| event.at),
            events: events.clone(),
            replayed: *replayed,
            has_budget: with_config && has_budget(session, &applied.fetched),
            ..view
        })
    }

    fn view_from(&self, session: Session, input: Input, fetched: &Fetched) -> SessionView {
        let noted = session.notes.seqs().filter_map(|seq| event_in(fetched, &session, seq));
        let notes = noted.map(|event| (event.seq, event.body)).collect();
        let (config, agent_name, resolved, events, replayed) = Default::default();
        SessionView {
            has_budget: false,
            folder: fetched.readable(&keys::folder(session.workspace, session.id)),
            session,
            input,
            config,
            agent_name,
            resolved,
            events,
            replayed,
            as_of: self.now(),
            notes,
        }
    }

    /// With its whole texts and its agent's configuration.
    pub async fn configured(&self, session: Session) -> Result<SessionView> {
        self.view(&Applied::unchanged(session, Fetched::default()), true).await
    }

    /// Views with long texts shortened.
    pub async fn summaries(&self, sessions: Vec<Session>) -> Result<Vec<SessionView>> {
        let brief = |session: &Session| keys::brief(session.workspace, session.id);
        let wanted = sessions.iter().flat_map(|session| {
            let notes = session.notes.seqs().flat_map(|seq| event_keys(session, seq, false));
            notes.chain([brief(session).raw()]).chain(folder_key(session))
        });
        let fetched = self.store.fetch(wanted.collect()).await?;
        let views = sessions.into_iter().filter_map(|session| {
            let input = fetched.readable(&brief(&session))?.input;
            Some(self.view_from(session, input, &fetched))
        });
        Ok(views.collect())
    }

    /// Adds to each view its agent's name, and the revision that it pinned.
    pub async fn add_configs(&self, views: &mut [SessionView]) -> Result<()> {
        let agent = |session: &Session| keys::agent(session.workspace, session.agent);
        let key =
            |session: &Session| keys::revision(session.workspace, session.agent, session.revision);
        let wanted =
            views.iter().flat_map(|view| [key(&view.session).raw(), agent(&view.session).raw()]);
        let fetched = self.store.fetch(wanted.collect()).await?;
        for view in views {
            view.agent_name = fetched.readable(&agent(&view.session)).map(|agent| agent.name);
            view.config = fetched
                .readable(&key(&view.session))
                .map(|it| view.input.overrides.apply(it.config));
        }
        Ok(())
    }
}

fn has_budget(session: &Session, fetched: &Fetched) -> bool {
    let agent = fetched.readable(&keys::agent(session.workspace, session.agent));
    let workspace = fetched.readable(&keys::workspace(session.workspace));
    workspace.is_some_and(|workspace| workspace.has_budget(agent.as_ref()))
}
