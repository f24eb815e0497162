//! A new session.

use super::Change;
use crate::{agent::Agent, id::SessionId, session::*};

impl Change {
    /// Makes a session of `agent` at `revision`. `input` has been validated.
    pub fn create(
        id: SessionId,
        agent: &Agent,
        revision: u32,
        input: &Input,
        world: World,
    ) -> Self {
        let timing = &input.timing;
        let spawned_in = input.parent.as_ref().and_then(|parent| parent.spawned_in);
        let lane = match (spawned_in, &input.local_owner, input.environment.or(agent.environment)) {
            (Some((lane, _)), ..) => lane,
            (_, Some(owner), _) => Lane::Local(agent.id, owner.digest()),
            (.., Some(environment)) => Lane::Environment(environment),
            _ => Lane::Cloud(agent.id),
        };
        let mut limits = input.limits.or(agent.limits);
        limits.turn_seconds =
            [limits.turn_seconds, timing.max_run_seconds].into_iter().flatten().min();
        let session = Session {
            workspace: agent.workspace,
            id,
            agent: agent.id,
            revision,
            lane,
            task: input.task,
            conversation: input.conversation,
            max_attempts: agent.max_attempts,
            limits,
            scheduling: Scheduling {
                priority: timing.priority.unwrap_or(DEFAULT_PRIORITY),
                not_before: timing.not_before,
                retry_at: None,
                start_by: timing.start_by,
                concurrency: timing.concurrency(),
                has_dependencies: !timing.depends_on.is_empty(),
                fairness: timing.fairness(agent.workspace),
            },
            status: Status::Idle,
            hold: None,
            attempts: 0,
            fence: 0,
            claim: None,
            ended_claim: None,
            run: None,
            totals: Totals::default(),
            head: 0,
            // The first event stands for the prompt.
            unread: input.texts.prompt.as_ref().map(|_| 1),
            notes: Notes::default(),
            followed: false,
            created_at: world.now,
            updated_at: world.now,
            started_at: None,
            finished_at: None,
            archived_at: None,
            deleted: false,
            check_at: None,
            turn: input.driven.then_some(Turn::New),
            calls: Vec::new(),
            last_message: 0,
            parent: input.parent.as_ref().map(|parent| parent.session),
            has_children: false,
            parent_fence: spawned_in.map_or(0, |(_, fence)| fence),
            cut_off: 0,
            restricted: !input.restrictions.is_empty(),
            budget_cents: input.budget_cents,
            has_loop: false,
            warned: Vec::new(),
            folder_opened: input.needs_folder.then_some(false),
            launch_delay: None,
            unawaited: true,
        };
        let mut change = Self::new(session, world);
        change.logged = None;
        if change.session.unread.is_some() || input.driven {
            change.open_run();
            change.enqueue();
        }
        change.note(Fact::Created);
        change.warn_of_restrictions(&input.restrictions);
        change.catch_up();
        change
    }
}
