//! The numbers under which a session's fields are stored.
//!
//! A new field takes the next number, and is an `Option`, a number, a `bool` or a `Vec`, so that
//! older items have its default. A number is never used again. A variant is stored by name: an
//! earlier release cannot read an item that has a new one.

use leasehold_domain::{
    fairness::Fairness, id::*, launch::Delay, session::*, task::TriggerSet, time::Timestamp,
};

use crate::{Error, codec::corrupt, packed::*};

records! {
    Session {
        0 workspace, 1 id, 2 agent, 3 revision, 4 lane, 5 task, 6 conversation, 7 max_attempts,
        8 limits, 9 scheduling, 10 status, 11 hold, 12 attempts, 13 fence, 14 claim, 15 ended_claim,
        16 run, 17 totals, 18 head, 19 unread, 20 notes, 21 followed, 22 created_at, 23 updated_at,
        24 started_at, 25 finished_at, 26 archived_at, 27 deleted, 28 check_at, 29 turn, 30 calls,
        31 last_message, 32 parent, 33 has_children, 34 parent_fence,
        35 cut_off, 36 restricted, 37 budget_cents, 38 has_loop, 39 warned, 40 folder_opened,
        41 launch_delay, 42 unawaited,
    }
    Claim by id {
        0 id, 1 worker, 2 owner, 3 phase, 4 triggers, 5 claimed_at, 6 lease_seconds, 7 expires_at,
        8 seen_at, 9 silence_seconds, 10 deadline, 11 follows_up, 12 tools_only, 13 unannounced,
        14 last_batch,
    }
    Run by number {
        0 number, 1 queued_at, 2 started_at, 3 input, 4 usage, 5 active_ms, 6 stop, 7 end,
        8 answered, 9 handout, 10 summary, 11 follows_loss, 12 said, 13 writing,
        14 has_cost, 15 estimated_micros, 16 unpriced_tokens,
    }
    RunEnd { 0 at, 1 reason, 2 attempts, 3 result, 4 error }
    Handout by number {
        0 number, 1 owner, 2 acknowledged_at, 3 first_beat, 4 last_beat, 5 owners, 6 worker,
        7 contested, 8 used_before, 9 vouched,
    }
    OpenCall by seq { 0 seq, 1 wait }
    Wait { 0 id, 1 name, 2 until }
    Scheduling {
        0 priority, 1 not_before, 2 retry_at, 3 start_by, 4 concurrency, 5 has_dependencies,
        6 fairness,
    }
    Fairness { 0 key, 1 stride }
    Concurrency { 0 key, 1 limit }
    Limits { 0 tokens, 1 turn_seconds, 2 turns, 3 cost_usd }
    Totals {
        0 usage, 1 active_ms, 2 runs_started, 3 runs_reported, 4 delegated, 5 delegated_micros,
        6 estimated_micros, 7 unpriced_tokens,
    }
    Usage {
        0 input_tokens, 1 output_tokens, 2 cache_creation_tokens, 3 cache_read_tokens, 4 cost_usd,
    }
    Notes { 0 plan, 1 external_url, 2 result, 3 error, 4 question, 5 context, 6 pull_request }
}

leaves!(WorkspaceId, SessionId, AgentId, TaskId, ClaimId, WorkerId, Digest, TriggerSet, Timestamp => 0);
leaves!(Delay, Lane, Status, Hold, Phase, Turn, YieldReason);
leaves!((ClaimId, ClaimEnd), (Seq, Seq), (Timestamp, YieldReason));
