//! What a function needs, as IAM actions on the stack's resources.

use std::collections::{BTreeMap, BTreeSet};

use leasehold_http::Need;
use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Permission {
    /// `table`, `indexes`, `bus`, `rules`, `secret`, `bucket`, `objects`, `lanes`, `connections`,
    /// or `queue:` and a queue's name.
    pub resource: &'static str,
    pub actions: BTreeSet<&'static str>,
}

fn grants(need: Need) -> &'static [(&'static str, &'static str)] {
    match need {
        Need::Read => &[
            ("table", "dynamodb:BatchGetItem"),
            ("table", "dynamodb:Query"),
            ("indexes", "dynamodb:Query"),
        ],
        // IAM judges a transaction by the actions inside it.
        Need::Write => &[
            ("table", "dynamodb:PutItem"),
            ("table", "dynamodb:DeleteItem"),
            ("table", "dynamodb:ConditionCheckItem"),
        ],
        Need::Update => &[("table", "dynamodb:UpdateItem")],
        Need::Meter => &[("meters", "dynamodb:UpdateItem")],
        Need::Publish => &[("bus", "events:PutEvents")],
        Need::ListRules => &[("rules", "events:ListRules")],
        Need::SetTimers => &[("queue:timers", "sqs:SendMessage")],
        Need::QueueDeliveries => &[("queue:deliveries", "sqs:SendMessage")],
        Need::QueueLinear => &[("queue:linear", "sqs:SendMessage")],
        Need::QueueGitHub => &[("queue:github", "sqs:SendMessage")],
        Need::OpenLanes => &[("lanes", "sqs:CreateQueue")],
        Need::WakeLanes => &[("lanes", "sqs:SendMessage")],
        Need::WaitOnLanes => &[("lanes", "sqs:ReceiveMessage"), ("lanes", "sqs:DeleteMessage")],
        Need::CloseLanes => &[("lanes", "sqs:DeleteQueue")],
        Need::Ring => &[("connections", "execute-api:ManageConnections")],
        // Without the right to list, S3 answers 403 for a missing object, and not 404.
        Need::ReadObjects => &[("objects", "s3:GetObject"), ("bucket", "s3:ListBucket")],
        Need::WriteObjects => &[("objects", "s3:PutObject")],
        Need::DeleteObjects => &[("objects", "s3:DeleteObject")],
        Need::Secret => &[("secret", "secretsmanager:GetSecretValue")],
    }
}

pub(crate) fn of(needs: &[Need]) -> Vec<Permission> {
    let mut by_resource = BTreeMap::<_, BTreeSet<_>>::new();
    for (resource, action) in needs.iter().flat_map(|need| grants(*need)) {
        by_resource.entry(*resource).or_default().insert(*action);
    }
    by_resource.into_iter().map(|(resource, actions)| Permission { resource, actions }).collect()
}
