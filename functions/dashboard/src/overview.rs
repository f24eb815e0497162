//! A workspace at a glance. Every read is bounded, so it costs the same however large that is.

use futures::{StreamExt, TryStreamExt, future::try_join_all, stream, try_join};
use leasehold_auth::User;
use leasehold_domain::Result;
use leasehold_domain::{
    session::{Lane, Run, Session, Status},
    time::Timestamp,
};
use leasehold_http::App;
use leasehold_service::{agents, environments};
use leasehold_store::{
    Page, PageRequest,
    keys::{self, Selection},
};

const COUNTED: usize = 1000;
const LISTED: usize = 100;
const CHARTED: usize = 500;

/// A number, which is only a lower bound if `more` is set.
#[derive(Debug, Clone, Copy)]
pub struct Count {
    pub number: usize,
    pub more: bool,
}

impl<T> From<&Page<T>> for Count {
    fn from(page: &Page<T>) -> Self {
        Self { number: page.items.len(), more: page.next.is_some() }
    }
}

pub struct Queue {
    pub name: String,
    pub lane: Lane,
    pub depth: Count,
    pub oldest: Option<Timestamp>,
}

pub struct Overview {
    pub counts: Vec<(Status, Count)>,
    pub queues: Vec<Queue>,
    /// The latest run of each of the newest sessions.
    pub runs: Vec<Run>,
    pub charted: Count,
}

pub async fn overview(app: &App, user: &User) -> Result<Overview> {
    let (workspace, viewer) = (user.workspace, Some(user.id.digest()));
    let seen = |sort: &str| Selection::may_be_seen_by(sort, viewer);
    let count = async |status| {
        let range = Selection { agent: None, status: Some(status) }.range(workspace);
        Result::Ok((
            status,
            Count::from(
                &app.store().hits(&range, &PageRequest::first(COUNTED), Some(&seen)).await?,
            ),
        ))
    };
    let newest = async {
        let range = Selection::default().range(workspace).newest_first();
        let hits = app
            .store()
            .hits(&range, &PageRequest::first(CHARTED), Some(&seen))
            .await?
            .map(|hit| hit.key);
        let sessions =
            app.store().get_all(&hits.items).await?.into_iter().map(|stored| stored.value);
        Ok((
            sessions.filter(|session| session.visible_to(viewer)).collect::<Vec<_>>(),
            Count::from(&hits),
        ))
    };
    let (counts, queues, (sessions, charted)) =
        try_join!(try_join_all(Status::ALL.map(count)), queues(app, user), newest)?;
    let runs = sessions.into_iter().filter_map(|session: Session| session.run).collect();
    Ok(Overview { counts, queues, runs, charted })
}

async fn queues(app: &App, user: &User) -> Result<Vec<Queue>> {
    let page = PageRequest::first(LISTED);
    let (agents, environments) = try_join!(
        agents::list(app.store(), user, &page),
        environments::list(app.store(), user, &page)
    )?;
    let mut lanes: Vec<_> = environments
        .items
        .into_iter()
        .map(|environment| (environment.name, Lane::Environment(environment.id)))
        .collect();
    for agent in agents.items.into_iter().map(|view| view.agent) {
        lanes.extend(
            agent.environment.is_none().then(|| (agent.name.clone(), Lane::Cloud(agent.id))),
        );
        lanes.push((agent.name, Lane::Local(agent.id, user.id.digest())));
    }
    let queues = stream::iter(lanes).map(|(name, lane)| queue(app, user, name, lane));
    let mut queues: Vec<_> = queues.buffered(16).try_collect().await?;
    queues.retain(|queue| queue.depth.number > 0 || !matches!(queue.lane, Lane::Local(..)));
    queues.sort_by_key(|queue| (queue.oldest.is_none(), queue.oldest));
    Ok(queues)
}

async fn queue(app: &App, user: &User, name: String, lane: Lane) -> Result<Queue> {
    let hits = app
        .store()
        .hits(&keys::queued(user.workspace, lane), &PageRequest::first(COUNTED), None)
        .await?;
    let oldest = match hits.next {
        Some(_) => app.oldest_queued(user.workspace, lane).await?,
        None => hits.items.iter().filter_map(|hit| Some(keys::place(&hit.sort)?.queued_at)).min(),
    };
    Ok(Queue { name, lane, depth: Count::from(&hits), oldest })
}
