//! What a webhook, or a session's destination, is sent.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use leasehold_domain::{
    Error, Result,
    delivery::{Delivery, Parcel},
    dialect::durable_events,
    id::SessionId,
    session::Seq,
};
use leasehold_http::App;
use leasehold_store::keys;
use serde_json::json;

/// A request that lacks only its signatures.
pub struct Outgoing {
    pub url: String,
    pub content_type: &'static str,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
    pub signers: Vec<standardwebhooks::Webhook>,
    /// For a webhook, whether it is known to be failing.
    pub is_failing: Option<bool>,
}

/// The receiver is read anew for each attempt, so a mended URL or secret takes effect.
pub async fn address(app: &App, delivery: &Delivery) -> Result<Option<Outgoing>> {
    let body = match &delivery.parcel {
        Parcel::Webhook { body } => body,
        Parcel::Destination { session, seq } => {
            return address_destination(app, delivery, *session, *seq).await;
        }
    };
    let webhook = app.store().value(&keys::webhook(delivery.workspace, delivery.receiver)).await?;
    let Some(webhook) = webhook.filter(|webhook| webhook.enabled) else { return Ok(None) };
    let keyring = app.auth.keyring().await?;
    let signer = |sealed| {
        standardwebhooks::Webhook::new(&keyring.open(webhook.workspace, sealed)?)
            .map_err(Error::internal)
    };
    Ok(Some(Outgoing {
        url: webhook.url.clone(),
        content_type: "application/cloudevents+json; charset=utf-8",
        headers: vec![
            ("x-one-webhook-key", keyring.open(webhook.workspace, &webhook.key)?),
            ("x-one-event-id", delivery.event.to_string()),
            ("x-one-event-type", delivery.event_type.clone()),
        ],
        body: body.clone(),
        signers: webhook.signing_secrets(app.now()).map(signer).collect::<Result<_>>()?,
        is_failing: Some(webhook.failing_since.is_some()),
    }))
}

/// The key that the vendor's SDK derives: the secret's base64 bytes if it is base64, else its text.
fn signing_key(secret: &str) -> Vec<u8> {
    let encoded = secret.strip_prefix("whsec_").unwrap_or(secret).trim_end_matches('=');
    STANDARD_NO_PAD
        .decode(encoded)
        .ok()
        .filter(|key| !key.is_empty())
        .unwrap_or_else(|| secret.into())
}

async fn address_destination(
    app: &App,
    delivery: &Delivery,
    id: SessionId,
    seq: Seq,
) -> Result<Option<Outgoing>> {
    let workspace = delivery.workspace;
    let destination = keys::destination(workspace, id, delivery.receiver);
    let session = keys::session(workspace, id);
    let brief = keys::brief(workspace, id);
    let texts = keys::full_texts(workspace, id);
    let wanted = [destination.raw(), session.raw(), brief.raw()]
        .into_iter()
        .chain((seq == 1).then(|| texts.raw()));
    let fetched = app.store().fetch(wanted.collect()).await?;
    let destination = fetched.value(&destination)?.filter(|destination| destination.enabled);
    let (Some(destination), Some(session), Some(brief)) =
        (destination, fetched.value(&session)?, fetched.value(&brief)?)
    else {
        return Ok(None);
    };
    let texts = fetched.value(&texts)?.map_or(brief.input.texts, |full| full.texts);
    let event = app.events_at(&session, &[seq]).await?.pop();
    let Some(mut event) =
        event.and_then(|event| durable_events::Event::new(id, event, Some(&texts)))
    else {
        return Ok(None);
    };
    if !destination.include_raw {
        event.body.remove("raw");
    }
    let event = event.bounded();

    let mut signers = Vec::new();
    if let Some(secret) = &destination.secret {
        let key = signing_key(&app.auth.keyring().await?.open(workspace, secret)?);
        signers.push(standardwebhooks::Webhook::from_bytes(key).map_err(Error::internal)?);
    }
    let body = json!({ "type": event.kind, "sessionId": id, "eventId": event.id, "metadata": brief.input.metadata, "event": event });
    Ok(Some(Outgoing {
        url: destination.url,
        content_type: "application/json",
        headers: vec![
            ("x-oc-delivery-id", delivery.id.to_string()),
            ("x-oc-session-id", id.to_string()),
        ],
        body: body.to_string(),
        signers,
        is_failing: None,
    }))
}

#[test]
fn a_secret_is_decoded_only_if_it_survives_a_base64_round_trip() {
    assert_eq!(signing_key("whsec_YWJjZA=="), b"abcd");
    assert_eq!(signing_key("abcd1234").len(), 6);
    assert_eq!(signing_key("testsecret"), b"testsecret");
    assert_eq!(signing_key("whsec_not base64"), b"whsec_not base64");
}
