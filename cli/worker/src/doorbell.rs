//! The worker's end of the doorbell: keeping a connection open, and passing on its hints.

use std::{convert::Infallible, ops::Range, time::Duration};

use futures::{SinkExt, StreamExt};
use leasehold_client::{
    Client,
    socket::{Message, Socket},
    terminal::note,
};
use leasehold_domain::{
    doorbell::{Hint, LONGEST_CONNECTION, LONGEST_SILENCE},
    id::{AgentId, SessionId},
};
use tokio::{
    sync::{Notify, broadcast, watch},
    time::{Instant, interval, sleep, sleep_until, timeout},
};

const CONNECT_WITHIN: Duration = Duration::from_secs(10);
/// A ping is free, and one that has no answer by the next shows that the connection is dead.
const PING_EVERY: Duration = Duration::from_secs(25);
/// Pings may not count against the gateway's idle limit, so a message is sent too.
const KEEP_OPEN: &str = r#"{"action":"ping"}"#;
/// The share of each of the gateway's limits that is used. A fleet thus spreads out in time.
const OF_A_LIMIT: Range<f64> = 0.6..0.85;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_mins(1);
/// A connection that lasted this long worked, and the next is tried soon.
const SOUND_AFTER: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    /// A first try is under way, which is not worth a long poll.
    Opening,
    Up,
    Down,
}

pub struct Doorbell {
    link: watch::Sender<Link>,
    hints: broadcast::Sender<Hint>,
    doubted: Notify,
}

/// What has been rung since it was made.
pub struct Ear {
    link: watch::Receiver<Link>,
    hints: broadcast::Receiver<Hint>,
}

fn jittered(longest: Duration, share: Range<f64>) -> Duration {
    longest.mul_f64(rand::random_range(share))
}

impl Doorbell {
    pub fn new() -> Self {
        Self {
            link: watch::Sender::new(Link::Down),
            hints: broadcast::Sender::new(64),
            doubted: Notify::new(),
        }
    }

    pub fn ear(&self) -> Ear {
        Ear { link: self.link.subscribe(), hints: self.hints.subscribe() }
    }

    pub fn link(&self) -> Link {
        *self.link.borrow()
    }

    /// The server does not know of the connection, so it is made again.
    pub fn doubt(&self) {
        self.set(Link::Down);
        self.doubted.notify_waiters();
    }

    fn set(&self, link: Link) {
        self.link.send_if_modified(|known| std::mem::replace(known, link) != link);
    }

    /// Stays connected, if there is a `url`. The link is opening from this call on.
    pub fn keep(&self, client: &Client, url: Option<&str>) -> impl Future<Output = Infallible> {
        self.set(url.map_or(Link::Down, |_| Link::Opening));
        async move {
            let Some(url) = url else { return std::future::pending().await };
            let mut pause = FIRST_PAUSE;
            let mut has_complained = false;
            loop {
                let began = Instant::now();
                let opened = timeout(CONNECT_WITHIN, client.socket(url)).await;
                match opened.map_err(anyhow::Error::from).and_then(|socket| Ok(socket?)) {
                    Ok(socket) => {
                        if std::mem::take(&mut has_complained) {
                            note("The doorbell is connected.");
                        }
                        self.set(Link::Up);
                        self.listen(socket).await;
                    }
                    Err(error) if !std::mem::replace(&mut has_complained, true) => {
                        note(format_args!("Polling, until the doorbell can be reached: {error}"));
                    }
                    Err(_) => {}
                }
                let was_sound = !has_complained && began.elapsed() >= SOUND_AFTER;
                pause = if was_sound { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
                self.set(if was_sound { Link::Opening } else { Link::Down });
                sleep(jittered(pause, 0.1..1.0)).await;
            }
        }
    }

    /// Returns when the connection has closed, seems dead, or is near the end of its life.
    async fn listen(&self, mut socket: Socket) {
        let until = Instant::now() + jittered(LONGEST_CONNECTION, OF_A_LIMIT);
        let mut speak_at = Instant::now() + jittered(LONGEST_SILENCE, OF_A_LIMIT);
        let mut pings = interval(PING_EVERY);
        pings.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut is_heard = true;
        let mut doubted = std::pin::pin!(self.doubted.notified());
        loop {
            let message = tokio::select! {
                biased;
                message = socket.next() => {
                    match message {
                        Some(Ok(Message::Text(text))) => self.pass_on(&text),
                        Some(Ok(Message::Close(_)) | Err(_)) | None => break,
                        Some(Ok(_)) => {}
                    }
                    is_heard = true;
                    continue;
                }
                _ = pings.tick() => match std::mem::take(&mut is_heard) {
                    true => Message::Ping(Default::default()),
                    false => break,
                },
                () = sleep_until(speak_at) => {
                    speak_at = Instant::now() + jittered(LONGEST_SILENCE, OF_A_LIMIT);
                    Message::text(KEEP_OPEN)
                }
                () = sleep_until(until) => break,
                () = &mut doubted => break,
            };
            if !timeout(CONNECT_WITHIN, socket.send(message)).await.is_ok_and(|sent| sent.is_ok()) {
                break;
            }
        }
        let _ = timeout(FIRST_PAUSE, socket.close(None)).await;
    }

    /// A later release may send hints of other kinds.
    fn pass_on(&self, text: &str) {
        if let Ok(hint) = serde_json::from_str(text) {
            let _ = self.hints.send(hint);
        }
    }
}

/// A run that outlives the doorbell must not wait to be rung.
impl Drop for Doorbell {
    fn drop(&mut self) {
        self.set(Link::Down);
    }
}

impl Ear {
    pub fn link(&self) -> Link {
        *self.link.borrow()
    }

    /// The next hint. `None` if some may have been missed, as when the link has changed.
    async fn next(&mut self) -> Option<Hint> {
        let hint = async {
            match self.hints.recv().await {
                // The doorbell has gone. Waiting here lets the link's last change through.
                Err(broadcast::error::RecvError::Closed) => std::future::pending().await,
                hint => hint.ok(),
            }
        };
        tokio::select! {
            Ok(()) = self.link.changed() => None,
            hint = hint => hint,
        }
    }

    /// Returns when it is worth looking for work, with the session that was rung for, if one was.
    pub async fn work(&mut self) -> Option<(AgentId, SessionId)> {
        loop {
            if let Hint::Work { agent_id, session_id } = self.next().await? {
                return Some((agent_id, session_id));
            }
        }
    }

    /// Returns when it is worth looking at a session that this worker holds.
    pub async fn news_of(&mut self, session_id: SessionId) {
        while self.next().await.is_some_and(|hint| hint != Hint::Session { session_id }) {}
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn every_ear_hears_once_that_the_doorbell_has_gone() {
        let doorbell = Doorbell::new();
        doorbell.set(Link::Up);
        // Many, since `select!` picks at random among what is ready.
        let ears: Vec<_> = (0..64).map(|_| doorbell.ear()).collect();
        drop(doorbell);
        for mut ear in ears {
            assert_eq!(ear.next().now_or_never(), Some(None));
            assert_eq!(ear.next().now_or_never(), None);
        }
    }
}
